"""The checks that a report runs, and how far they let its estimates be trusted."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nmix_jax.analysis.diagnose.checks import diagnose
from nmix_jax.analysis.diagnose.findings import Finding, Severity, worst
from nmix_jax.analysis.goodness_of_fit.assess import LEVEL, goodness_of_fit
from nmix_jax.analysis.goodness_of_fit.predictive import posterior_check
from nmix_jax.analysis.goodness_of_fit.statistics import Locations
from nmix_jax.data.tables.source import listed
from nmix_jax.errors import InputError
from nmix_jax.inference.drawing import Seed
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.result import state_of

_MISFIT = "Its intervals are then too narrow, and abundance may be biased. Try other covariates, or another model."
_EXTREME = 0.01
"""A posterior check fails when fewer than this share of the replicates lie to one side of the survey."""
_FEWEST_DRAWS = 100


class Assessment(NamedTuple):
    """What is known about a result's worth.

    Attributes:
        findings: One for each check that was made.
        skipped: For each check that was not, the reason.
        tests: The figures behind the check of fit, if it was made. They may be by species or protocol.
        total: The result's `total()`, with the number that the counts prove, if the counts determine one.
    """

    findings: tuple[Finding, ...]
    skipped: tuple[str, ...]
    tests: pd.DataFrame | None
    total: pd.DataFrame | None

    @property
    def severity(self) -> Severity:
        return worst(self.findings)


def status_of(result: Fit | Posterior) -> str:
    return result.status if isinstance(result, Fit) else "sampled"


def assess(result: Fit | Posterior, replicates: int, coordinates: Locations | None, seed: Seed) -> Assessment:
    findings = _diagnosis(result) if isinstance(result, Fit) else _sampling(result)
    skipped = []
    tests = None
    total = _total(result)
    if total is None and result.model.with_role("abundance") and worst(tuple(findings)) != "ok":
        # A check that passed may quote an abundance, found in some other way, which would read as the answer.
        findings = [finding for finding in findings if finding.severity != "ok"]
    try:
        finding, tests = (
            _bootstrap(result, replicates, coordinates, seed)
            if isinstance(result, Fit)
            else _predictive(result, replicates, seed)
        )
        findings.append(finding)
    except InputError as reason:
        skipped.append(f"Goodness of fit was not tested. {reason}")
    return Assessment(tuple(findings), tuple(skipped), tests, total)


def _total(result: Fit | Posterior) -> pd.DataFrame | None:
    if not result.model.with_role("abundance") or status_of(result) in ("unbounded", "not_converged"):
        return None
    proven = np.reshape(result.model.proven(state_of(result).design), (len(result.survey.sites), -1))
    total = result.total().assign(proven=proven.sum(0))
    total = total[total["sites"] > 0]
    return total if len(total) and np.isfinite(total[["estimate", "upper"]].to_numpy()).all() else None


def _diagnosis(fit: Fit) -> list[Finding]:
    """The findings of `diagnose`, and any of the fit's own warnings that they do not repeat."""
    try:
        findings = list(diagnose(fit).findings)
    except InputError as reason:
        findings = [Finding("diagnosis", "caution", f"The checks of the estimates could not be made. {reason}", "", {})]
    said = " ".join(f"{finding.verdict} {finding.advice}" for finding in findings)
    return findings + [Finding("warning", "caution", doubt, "", {}) for doubt in fit.warnings if doubt not in said]


def _sampling(posterior: Posterior) -> list[Finding]:
    if not posterior.warnings:
        return [Finding("sampling", "ok", "The draws show no sign of trouble.", "", {})]
    severity: Severity = "problem" if state_of(posterior).chains.disagree else "caution"
    return [Finding("sampling", severity, doubt, "", {}) for doubt in posterior.warnings]


def _bootstrap(fit: Fit, replicates: int, coordinates: Locations | None, seed: Seed) -> tuple[Finding, pd.DataFrame]:
    _require_some(replicates)
    found = goodness_of_fit(fit, replicates=replicates, coordinates=coordinates, seed=seed)
    if found.replicates + 1 < 1 / LEVEL:
        raise InputError(f"{found.replicates} refitted surveys are too few to show a bad fit.")
    by_part = [table for table in (found.protocols, found.species) if table is not None]
    return _fit_finding(found.p_value > LEVEL, found.verdict), pd.concat(by_part) if by_part else found.tests


def _predictive(posterior: Posterior, replicates: int, seed: Seed) -> tuple[Finding, pd.DataFrame]:
    _require_some(replicates)
    tests = posterior_check(posterior, draws=max(replicates, _FEWEST_DRAWS), seed=seed)
    failed = tests.index[np.minimum(tests["p"], 1 - tests["p"]) < _EXTREME]
    if tests.index.nlevels > 1:
        tests = tests["p"].unstack(sort=False).rename(columns="p of {}".format)
        # Among so many checks, a few would fail by chance.
        failed = failed.unique(0) if len(failed) > int(4 * _EXTREME * tests.size) else failed[:0]
        if len(failed):
            return _fit_finding(False, f"The model does not reproduce the counts of {listed(failed, 12)}."), tests
    if len(failed):
        return _fit_finding(False, f"The model does not reproduce the survey's {', '.join(failed)}."), tests
    return _fit_finding(True, "Surveys simulated from the model resemble the real one."), tests


def _require_some(replicates: int) -> None:
    if not replicates:
        raise InputError("The report was made with 0 replicates.")


def _fit_finding(good: bool, verdict: str) -> Finding:
    return Finding("goodness of fit", "ok" if good else "caution", verdict, "" if good else _MISFIT, {})
