"""The test of closure of Dail and Madsen (2011)."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from nmix_jax.analysis.arguments import require_fit
from nmix_jax.errors import InputError, warn
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import Surface
from nmix_jax.inference.optimise.maximum_likelihood import maximise
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.closed.model import Closed
from nmix_jax.models.open.model import Open

_SITES = 2000  # The information is the covariance of this many simulated sites' scores.
_NEAR = -30.0
_STEP = 1e-6


@dataclass(frozen=True)
class ClosureTest:
    """The result of `closure_test`.

    Attributes:
        statistic: Twice the open model's log-likelihood less the closed model's.
        p_value: The chance of one as large if the population is closed.
        weights: Those of χ² with 0, 1 and 2 degrees of freedom in the statistic's distribution.
        closed: The closed fit.
    """

    statistic: float
    p_value: float
    weights: tuple[float, float, float]
    closed: Fit

    def __repr__(self) -> str:
        verdict = "N changes between seasons" if self.p_value < 0.05 else "no evidence that N changes between seasons"
        return f"Test of closure: {verdict} (likelihood ratio {self.statistic:.2f}, p = {self.p_value:.3g})"


def closure_test(fit: Fit) -> ClosureTest:
    """Test whether survival is 1 and recruitment 0, given an exact `Open` fit with constant or autoreg dynamics.

    Both values are limits, so the likelihood ratio follows the mixture of χ² distributions of Self and Liang
    (1987, case 7), whose weights come from the correlation of the two estimates under closure.
    """
    model = require_fit(fit).model
    design = state_of(fit).design
    if (
        not isinstance(model, Open)
        or model.likelihood != "exact"
        or model.dynamics.reads != ("recruitment", "survival")
    ):
        raise InputError(
            "The test of closure needs an exact Open fit with 'constant' or 'autoreg' dynamics, and no immigration "
            f"or density dependence. This is: {model.title}."
        )
    if any(design.predictors[name].varies or name in fit.fixed for name in model.dynamics.reads) or design.effects:
        raise InputError(
            "The test of closure needs recruitment and survival estimated with '~ 1', and no random effects."
        )
    formulas: dict[str, Any] = {name: text for name, text in model.formulas.items() if name not in model.dynamics.reads}
    options = {name: value for name, value in model.options().items() if name != "dynamics"}
    null = Closed(**formulas, **options)
    problem = Problem.of(null, null.design(design.with_counts(design.counts).survey), fit.fixed)
    closed = Fit(problem, maximise(problem))
    if closed.status in ("unbounded", "not_converged") or fit.status in ("unbounded", "not_converged"):
        warn(f"The test of closure is unreliable: the open fit is {fit.status} and the closed fit {closed.status}.")
    both = 0.25 + math.asin(_correlation(fit, closed) if closed.status != "unbounded" else 0) / (2 * math.pi)
    statistic = max(2 * (fit.loglik - closed.loglik), 0)
    p_value = 0.5 * math.erfc(math.sqrt(statistic / 2)) + both * math.exp(-statistic / 2) if statistic > 1e-6 else 1.0
    return ClosureTest(statistic, p_value, (0.5 - both, 0.5, both), closed)


def _correlation(fit: Fit, closed: Fit) -> float:
    """That of the unconstrained estimates of recruitment and mortality, from the expected information at closure."""
    problem = state_of(fit).problem
    rng = np.random.default_rng(0)
    state = state_of(closed)
    spans = problem.coordinates.spans
    null = state.problem.coordinates.split(state.estimate.values)
    at = np.concatenate([{**null, "recruitment": [_NEAR], "survival": [-_NEAR]}[name] for name in spans])
    theta = problem.coordinates.position(at)
    free = problem.coordinates.free
    # The two rates step from 0 on their natural scales, and the others on their link scales.
    steps = _STEP * np.eye(len(theta))
    rates = [free["recruitment"].start, free["survival"].start]
    steps[rates, rates] = np.array([1, -1]) * (math.log(_STEP) - _NEAR)
    scores = []
    with jax.enable_x64(True):
        for _ in range(-(-_SITES // fit.n_sites)):
            surface = Surface(problem._replace(design=problem.design.with_counts(state.replicate(rng).counts)), theta)
            base = surface.by_site(theta)
            scores.append(np.array([np.expm1(surface.by_site(theta + step) - base) / _STEP for step in steps]))
    every = np.hstack(scores)
    covariance = np.linalg.pinv(every @ every.T, rcond=1e-12, hermitian=True)[np.ix_(rates, rates)]
    return float(np.clip(covariance[0, 1] / math.sqrt(covariance[0, 0] * covariance[1, 1] or 1), -1, 1))
