"""Intervals for any function of a model's parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_maximum
from nmix_jax.analysis.intervals.bootstrap import Bootstrap, measured_replicates, percentiles
from nmix_jax.errors import InputError
from nmix_jax.inference.objective.problem import Draws
from nmix_jax.inference.progress import Progress
from nmix_jax.inference.results.estimate import NOTICEABLE, EffectEstimates, Estimate
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.prediction import COLUMNS, normal_quantile
from nmix_jax.inference.results.result import Result, state_of

_STEP = 1e-3
_MOST_DRAWS = 1000


def derived_interval(
    result: Fit | Bootstrap | Posterior, quantity: Callable[[Fit], Any], *, level: float = 0.95
) -> pd.DataFrame:
    """The estimate, se, lower and upper of anything that can be computed from a fit.

    Args:
        result: A fit, for the delta method; a bootstrap, for percentile limits; or a posterior, for its quantiles.
        quantity: Called with fits of the same survey that differ in their coefficients. It returns a number, an
            array, a mapping, a Series, or a table from `predict` or `total`, whose `estimate` is used.
        level: The coverage.
    """
    reach = normal_quantile(level)
    if not isinstance(result, Fit | Bootstrap | Posterior):
        raise InputError(f"Expected the result of fit(), bootstrap() or sample(), not {type(result).__name__}.")
    if not callable(quantity):
        raise InputError(f"quantity must be a function of a fit, such as lambda fit: fit.total(), not {quantity!r}.")
    measure = _Measure(result.fit if isinstance(result, Bootstrap) else result, quantity)
    if isinstance(result, Fit):
        return _delta(result, measure, reach)
    if isinstance(result, Bootstrap):
        return percentiles(measure.centre, measured_replicates(result, measure.each), level, measure.index)
    state = state_of(result)
    draws = state.draws(min(_MOST_DRAWS, int(np.prod(state.chains.shape))), np.random.default_rng(0))
    values = measure.each(draws)
    return percentiles(values.mean(0), values, level, measure.index)


class _Measure:
    """The quantity at any values of the parameters, which it sees as a fit with no uncertainty."""

    def __init__(self, result: Result, quantity: Callable[[Fit], Any]) -> None:
        state = state_of(result)
        self._problem = state.problem
        self._quantity = quantity
        self.origin = state.centre()
        self._quadrature = state.quadrature
        self._covariance = state.design.covariance
        first = self._at(*(part[0] for part in self.origin))
        self.centre = first.to_numpy()
        self.index = first.index

    def _at(self, values: np.ndarray, hyperparameters: np.ndarray, effects: np.ndarray) -> pd.Series:
        root, hyperparameter_root, follow = (np.empty((len(part), 0)) for part in (values, hyperparameters, effects))
        conditional = np.zeros((len(effects), self._covariance.widest))
        basis_root = np.zeros((len(self._covariance.in_bases), 0))
        loose = np.zeros(len(hyperparameters), bool)
        mixed = EffectEstimates(hyperparameters, hyperparameter_root, loose, effects, follow, conditional, basis_root)
        estimate = Estimate(values, root, root, mixed, np.nan, 0, "converged", quadrature=self._quadrature)
        return _as_series(self._quantity(Fit(self._problem, estimate)))

    def each(self, draws: Draws) -> np.ndarray:
        """A row for each draw."""
        table = np.empty((len(draws.coefficients), len(self.index)))
        with Progress("Deriving", len(table), "draw") as progress:
            for row, draw in zip(table, zip(*draws, strict=True), strict=True):
                found = self._at(*draw)
                if not found.index.equals(self.index):
                    raise InputError("quantity must return the same labels, or as many numbers, for every fit.")
                row[:] = found.to_numpy()
                progress.advance()
        return table

    def slopes(self, *directions: np.ndarray) -> np.ndarray:
        """Along each row of these changes to the coefficients, the spreads' numbers and the effects."""
        ahead, behind = (
            self.each(Draws(*(at + step * along for at, along in zip(self.origin, directions, strict=True))))
            for step in (_STEP, -_STEP)
        )
        return (ahead - behind) / (2 * _STEP)


def _as_series(value: Any) -> pd.Series:
    if isinstance(value, pd.DataFrame) and "estimate" in value.columns:
        value = value["estimate"]
    try:
        if value is None:
            raise TypeError
        return pd.Series(value if isinstance(value, pd.Series | Mapping) else np.atleast_1d(value), dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            "quantity must return a number, or a list, mapping or Series of numbers, or a table with an estimate "
            f"column. It returned a {type(value).__name__} that is none of these."
        ) from None


def _delta(fit: Fit, measure: _Measure, reach: float) -> pd.DataFrame:
    """A quantity that changes along a flat direction of the likelihood is not determined by the counts."""
    require_maximum(fit, "uncertainty to pass on")
    state = state_of(fit)
    estimate, mixed = state.estimate, state.estimate.mixed

    def still(count: int) -> list[np.ndarray]:
        return [np.zeros((count, part.shape[1])) for part in measure.origin]

    follow = mixed.follow.T if mixed.effects.size else still(estimate.root.shape[1])[2]
    slopes = [measure.slopes(estimate.root.T, mixed.root.T, follow)]
    if mixed.effects.size:
        probes = state.uncertainty.probes()
        slopes.append(measure.slopes(*still(len(probes))[:2], probes))
    se = np.linalg.norm(np.vstack(slopes), axis=0)
    drift = np.abs(measure.slopes(estimate.flat.T, *still(estimate.flat.shape[1])[1:])).max(0, initial=0)
    lost = drift > NOTICEABLE * se
    se = np.where(lost, np.inf, se)
    centre = measure.centre
    table = [np.where(lost & (fit.status == "unbounded"), np.nan, centre), se, centre - reach * se, centre + reach * se]
    return pd.DataFrame(np.column_stack(table), measure.index, COLUMNS)
