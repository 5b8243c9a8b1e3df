"""Whether the counts determine a fit's estimates."""

from collections.abc import Iterable
from functools import partial

from nmix_jax.analysis.arguments import require_fit
from nmix_jax.analysis.diagnose.bound import bound_finding, checked_bounds
from nmix_jax.analysis.diagnose.confounding import information_finding
from nmix_jax.analysis.diagnose.findings import Diagnosis, Finding, Severity, listed, worst
from nmix_jax.analysis.diagnose.moments import moment_findings
from nmix_jax.analysis.diagnose.protocols import protocol_finding
from nmix_jax.analysis.diagnose.ridge import ridge_finding
from nmix_jax.analysis.planned_surveys import visits_made
from nmix_jax.inference.progress import Progress
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.prediction import tail
from nmix_jax.inference.results.result import state_of

_BY_STATUS: dict[str, tuple[Severity, str]] = {
    "converged": ("ok", ""),
    "boundary": ("caution", "Fit the simpler model that the limit stands for, or use profile_intervals."),
    "unbounded": ("problem", "Report expected counts and covariate effects, not abundance or detection."),
    "not_converged": ("problem", "Drop terms or parameters until the fit converges."),
}


def diagnose(fit: Fit, *, level: float = 0.95, max_abundance: int | Iterable[int] | None = None) -> Diagnosis:
    """Check whether the counts determine a fit's estimates, with every check that applies to its model.

    This does not ask whether the model describes the counts, which is the job of `goodness_of_fit`.

    Args:
        fit: A maximum-likelihood fit, of any status.
        level: The coverage of the intervals reported.
        max_abundance: Bounds on N at which to refit, to compare with software that needs one. By default,
            unmarked's bound and twice that, if they would cut anything off.
    """
    tail(level)
    bounds = checked_bounds(require_fit(fit), max_abundance)
    found = [_convergence(fit), _visits(fit), *moment_findings(fit)]
    if fit.status != "not_converged":
        slow = (
            partial(ridge_finding, level=level),
            information_finding,
            protocol_finding,
            partial(bound_finding, bounds=bounds),
        )
        with Progress("Checking", len(slow), "check") as progress:
            for check in slow:
                found.append(check(fit))
                progress.advance()
    findings = tuple(finding for finding in found if finding is not None)
    return Diagnosis(_verdict(fit, findings), findings)


def _verdict(fit: Fit, findings: tuple[Finding, ...]) -> str:
    if fit.status == "not_converged":
        return "The fit did not converge, so none of its estimates should be used."
    if fit.status == "unbounded":
        return "These counts give no finite estimate of abundance, so report only what the ridge check lists as usable."
    severity = worst(findings)
    if severity == "ok":
        return "The counts determine the estimates, provided that the model describes them."
    names = [finding.name for finding in findings if finding.severity == severity]
    opening = "The estimates should not be trusted" if severity == "problem" else "Use the estimates with care"
    return f"{opening}: see the {listed(names)} {'checks' if names[1:] else 'check'}."


def _convergence(fit: Fit) -> Finding:
    severity, advice = _BY_STATUS[fit.status]
    if severity == "ok" and fit.warnings:
        severity = "caution"
        advice = "Act on the warning before using the estimates."
    if not state_of(fit).design.counts.any():
        severity = "problem"
        advice = "Report that nothing was counted, with the effort made."
    verdict = " ".join(fit.warnings) or "The search reached a maximum, with finite standard errors."
    return Finding("convergence", severity, verdict, advice, {"status": fit.status, "loglik": fit.loglik})


def _visits(fit: Fit) -> Finding | None:
    """Whether any N was counted twice. A multinomial protocol measures detection within one visit."""
    model = fit.model
    design = state_of(fit).design
    detection = model.with_role("detection")
    if detection is None or detection.name in fit.fixed or (model.protocol and model.protocol.measures_detection):
        return None
    dynamic = model.is_seasonal
    visits = visits_made(design, dynamic)
    values = {"most_visits": int(visits.max()), "share_repeated": float((visits > 1).mean())}
    if visits.max() > 1:
        units = "site-seasons" if dynamic else "sites"
        units = f"species' {units}" if len(design.survey.species) > 1 else units
        verdict = f"{(visits > 1).sum():,} of {len(visits):,} {units} were counted more than once."
        return Finding("visits", "ok", verdict, "", values)
    if dynamic:
        verdict = (
            "No site was counted twice in a season, so only the assumed dynamics tell a missed animal from an "
            "absent one."
        )
        return Finding("visits", "caution", verdict, "Compare other dynamics, or repeat some visits.", values)
    verdict = "No site was counted twice, so the counts measure only abundance times detection."
    if design.predictors[detection.name].varies:
        verdict += (
            " Covariates separate the two only through the assumed curve of the link (Knape and Korner-Nievergelt "
            "2015)."
        )
    return Finding("visits", "problem", verdict, "Revisit some sites, or hold detection with fixed=.", values)
