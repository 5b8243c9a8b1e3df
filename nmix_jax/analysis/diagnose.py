"""Whether the counts determine a fit's estimates."""

from nmix_jax.analysis.arguments import require_fit
from nmix_jax.analysis.findings import Diagnosis, Finding
from nmix_jax.inference.fit import Fit


def diagnose(fit: Fit) -> Diagnosis:
    """Check whether the counts determine a fit's estimates."""
    good = require_fit(fit).status == "converged"
    verdict = " ".join(fit.warnings) or "The search reached a maximum."
    finding = Finding("convergence", "ok" if good else "problem", verdict, "", {"status": fit.status})
    return Diagnosis(verdict.split(". ")[0].rstrip(".") + ".", (finding,))
