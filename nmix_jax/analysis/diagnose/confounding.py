"""Confounded parameters, from the Fisher information (Brintz, Fuentes and Madsen 2018)."""

import jax
import numpy as np

from nmix_jax.analysis.diagnose.findings import Finding, Severity, listed
from nmix_jax.analysis.fisher_information import scaled_information
from nmix_jax.errors import InputError
from nmix_jax.inference.distributed.parts import surface_for
from nmix_jax.inference.effects.summaries import component_index
from nmix_jax.inference.optimise.maximum_likelihood import position_of
from nmix_jax.inference.optimise.search import accurate
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.truncation import Tolerance

_NOTHING = 1e-5
_CONFOUNDED = 0.01  # The least eigenvalue of two estimates whose correlation is 0.99.
_INVOLVED = 0.05


def information_finding(fit: Fit) -> Finding | None:
    """The matrix is scaled to a unit diagonal, so that its determinant is 1 for independent estimates."""
    state = state_of(fit)
    owners = [name for name, span in state.problem.coordinates.free.items() for _ in range(span.stop - span.start)]
    owners += list(component_index(state.design).get_level_values(0))
    if not owners:
        return None
    matrix, kind = _information(fit)
    names = np.array(owners)
    if not np.isfinite(matrix).all():
        return None
    informed = np.diag(matrix) > _NOTHING
    size = np.sqrt(np.diag(matrix)[informed])
    strengths, axes = np.linalg.eigh(matrix[np.ix_(informed, informed)] / np.outer(size, size))
    weights = np.square(axes[:, strengths < _CONFOUNDED]).sum(1)
    confounded = [name for name in dict.fromkeys(owners) if weights[names[informed] == name].sum() > _INVOLVED]
    silent = list(dict.fromkeys(names[~informed].tolist()))
    least = max(float(strengths.min(initial=1)), 0.0)
    values = {
        "kind": kind,
        "determinant": float(np.maximum(strengths, 0).prod() * informed.all()),
        "least_eigenvalue": least,
        "confounded": confounded,
        "uninformed": silent,
    }
    if not confounded and not silent:
        verdict = f"No parameters are confounded: the scaled {kind} information has a least eigenvalue of {least:.2g}."
        return Finding("information", "ok", verdict, "", values)
    source = "The means and covariances of the counts" if kind == "expected" else "The counts"
    parts = [f"say nothing about {listed(silent)} at this estimate"] if silent else []
    if confounded:
        what = listed(confounded) if confounded[1:] else f"the coefficients of {confounded[0]}"
        parts.append(f"{'cannot' if least < _NOTHING else 'can barely'} tell {what} apart (eigenvalue {least:.2g})")
    severity: Severity = "problem" if fit.status == "unbounded" else "caution"
    advice = "Hold one of them with fixed=, simplify the model, or collect more visits."
    return Finding("information", severity, f"{source} {', and '.join(parts)}.", advice, values)


def _information(fit: Fit) -> tuple[np.ndarray, str]:
    """The expected information of the Gaussian likelihood where there is one, or else the observed information."""
    state = state_of(fit)
    try:
        return scaled_information(fit), "expected"
    except InputError:
        position = position_of(state.problem, state.estimate)
    with jax.enable_x64(True):
        surface = surface_for(state.problem, position, state.estimate.quadrature)
        try:
            hessian = accurate(surface, surface(position), Tolerance.SEARCH).hessian
        except InputError:
            hessian = None
    return np.array([[np.nan]]) if hessian is None else hessian, "observed"
