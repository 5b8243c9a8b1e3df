"""A region's totals from a maximum-likelihood estimate, where a cell's mean and variance have a closed form.

The gradient of each total is added up over the cells first, so the delta method is applied once, and no covariance
between cells is ever formed.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from nmix_jax.data.design.random_terms import Matrix, TermDesign
from nmix_jax.inference.region.cells import Cells
from nmix_jax.inference.region.linked import linked_share
from nmix_jax.inference.results.estimate import Estimate
from nmix_jax.inference.results.state import FitState
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.model import Model
from nmix_jax.models.parameter import Eta

_POINTS = 24
_STEP = 1e-4


class Totals(NamedTuple):
    """Shaped (groups, totals), but for `usable`, which says whether each cell had all its covariates.

    `outside` is the part of the estimate that is in cells with a covariate outside its fitted range.
    """

    estimate: np.ndarray
    se: np.ndarray
    outside: np.ndarray
    usable: np.ndarray

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def table(self, fitted: Estimate, z: float) -> np.ndarray:
        """A row for each total, with its error and a log-normal interval of `z` standard errors."""
        factor = np.exp(z * np.sqrt(np.log1p((self.se / self.estimate) ** 2)))
        table = np.stack([self.estimate, self.se, self.estimate / factor, self.estimate * factor], -1).reshape(-1, 4)
        lost = np.isinf(table[:, 1]) | (fitted.status == "unbounded")
        table[lost] = [np.inf if fitted.infinite else np.nan, np.inf, np.nan, np.inf]
        return table


class NoClosedFormError(Exception):
    """An unknown effect bears on N in some way other than through the first season's mean."""


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def delta_totals(state: FitState, cells: Cells, seasons: int, scatter: bool = True) -> Totals:
    """Without the `scatter` of N about its mean, the errors are those of the expected totals."""
    model, design, coordinates, _ = state.problem
    estimate = state.estimate
    covariance = design.covariance
    mixed = estimate.mixed
    abundance = cells.abundance
    coefficients = coordinates.split(estimate.values)
    effects = covariance.split_effects(mixed.effects)
    hyperparameters = covariance.split_hyperparameters(mixed.hyperparameters)
    hyperparameter_places = covariance.split_hyperparameters(np.arange(covariance.size))
    factors = covariance.factors(mixed.hyperparameters)
    count = len(cells.labels) * seasons
    total, of_n, outside, through_start = np.zeros((4, count))
    by_coefficient, by_hyperparameter, by_effect = (np.zeros((count, len(part[0]))) for part in estimate.as_draw())
    first_mean = np.zeros(len(cells))
    usable = np.zeros(len(cells), bool)
    any_unknown = False
    size = min(max(2**21 // max(cells.width, 16 * seasons**2), 1), 1 << (len(cells) - 1).bit_length())
    for part, raw in cells.chunks(size):
        encoded = {name: own.given(hyperparameters) for name, own in raw.items()}
        eta = {name: own.linear(coefficients[name], effects).reshape(len(part), -1) for name, own in encoded.items()}
        usable[part] = known = np.all([np.isfinite(values).all(1) for values in eta.values()], 0)
        unknown = {name: np.nan_to_num(own.unknown_variance(factors)) for name, own in encoded.items()}
        if any(np.any(variance > 0) for name, variance in unknown.items() if name != abundance):
            raise NoClosedFormError
        any_unknown |= bool(np.any(unknown[abundance] > 0))
        mean, variance, slopes = _cell_moments(model, eta, abundance, unknown[abundance], known, size)
        place = (cells.group[part, None] * seasons + np.arange(seasons)).ravel()
        for sums, values in ((total, mean), (of_n, variance), (outside, mean * cells.outside[part, None])):
            sums += np.bincount(place, values.ravel(), count)
        through_start += np.bincount(place, slopes[abundance].sum(-1).ravel(), count)
        first_mean[part] = mean[:, 0]
        for name, own in encoded.items():
            by_unit = _by_unit(slopes[name], place, count)
            by_coefficient[:, coordinates.spans[name]] += by_unit @ np.nan_to_num(own.matrix)
            for before, random in zip(raw[name].effects, own.effects, strict=True):
                by_effect[:, covariance.places[random.name].ravel()] += _by_effect(by_unit, random)
                moves = random.term.drift(random, hyperparameters[random.name], effects[random.name])
                moves += _variance_slopes(before, random, hyperparameters[random.name]) / 2
                by_hyperparameter[:, hyperparameter_places[random.name]] += by_unit @ np.nan_to_num(moves)
    more = by_hyperparameter @ mixed.root + by_effect @ mixed.follow
    errors = estimate.standard_errors(by_coefficient, 1 / np.maximum(total, 1e-300), more)
    variance = errors**2 + state.uncertainty.variance(by_effect) + (of_n if scatter else 0)
    if any_unknown and scatter:
        variance += linked_share(cells, first_mean, hyperparameters).repeat(seasons) * through_start**2
    shape = len(cells.labels), seasons
    return Totals(total.reshape(shape), np.sqrt(np.maximum(variance, 0)).reshape(shape), outside.reshape(shape), usable)


def _cell_moments(
    model: Model,
    eta: Mapping[str, np.ndarray],
    abundance: str,
    unknown: np.ndarray | float,
    known: np.ndarray,
    size: int,
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Each cell's (cells, seasons) mean and variance of N, and the mean's (cells, seasons, units) derivatives.

    The mean is linear in exp(abundance), so an unknown effect adds half its variance to that. All are 0 unless `known`.
    """
    padding = [(0, size - len(known)), (0, 0)]
    padded = {name: np.pad(np.where(known[:, None], values, 0), padding) for name, values in eta.items()}
    sd = np.pad(np.sqrt(np.reshape(unknown, (len(known), -1) if np.ndim(unknown) else ()) * known[:, None]), padding)

    def shifted(shift: np.ndarray) -> dict[str, Any]:
        return padded | {abundance: padded[abundance] + shift}

    with jax.enable_x64(True):
        slopes, (mean, variance) = jax.device_get(_with_slopes(model.abundance_moments, shifted(sd**2 / 2)))
        if sd.any():
            nodes, weights = np.polynomial.hermite_e.hermegauss(_POINTS)
            at_nodes = (np.asarray(_moments(model.abundance_moments, shifted(sd * node))) for node in nodes)
            pairs = zip(weights / weights.sum(), at_nodes, strict=True)
            variance = sum(weight * (within + (own - mean) ** 2) for weight, (own, within) in pairs)

    def kept(values: np.ndarray) -> np.ndarray:
        return (values[: len(known)].T * known).T

    return kept(mean), kept(variance), {name: kept(own) for name, own in slopes.items()}


@quick_jit
def _moments(moments: jax.tree_util.Partial, eta: Eta) -> Array:
    return jax.numpy.stack(jax.vmap(moments)(eta))


@quick_jit
def _with_slopes(moments: jax.tree_util.Partial, eta: Eta) -> tuple[Eta, tuple[Array, Array]]:
    def mean(own: Eta) -> tuple[Array, tuple[Array, Array]]:
        both = moments(own)
        return both[0], both

    return jax.vmap(jax.jacfwd(mean, has_aux=True))(eta)


def _by_unit(slopes: np.ndarray, place: np.ndarray, count: int) -> Matrix:
    """The derivative of each total by each unit's linear predictor."""
    from scipy.sparse import csr_array

    cells, _, units = slopes.shape
    columns = np.broadcast_to(np.arange(cells * units).reshape(cells, 1, units), slopes.shape)
    return csr_array((slopes.ravel(), (place.repeat(units), columns.ravel())), (count, cells * units))


def _by_effect(by_unit: Matrix, random: TermDesign) -> np.ndarray:
    from scipy.sparse import csr_array

    if isinstance(random.matrix, np.ndarray) and not random.term.columns:
        return by_unit @ np.nan_to_num(random.matrix)
    columns, weights = random.entries()
    first = np.maximum(random.first_effects(0), 0)[:, None]
    values = np.nan_to_num(weights) * ~random.unknown[:, None]
    starts = np.arange(len(values) + 1) * values.shape[1]
    matrix = csr_array((values.ravel(), (first + columns).ravel(), starts), (len(values), np.prod(random.term.shape)))
    return (by_unit @ matrix).toarray()


def _variance_slopes(rows: TermDesign, given: TermDesign, hyperparameters: np.ndarray) -> np.ndarray | float:
    """How the variance of what is unknown at each row moves with each hyperparameter."""

    def variance(own: TermDesign, at: np.ndarray) -> np.ndarray | float:
        return own.unknown_variance({own.name: own.term.covariance.factor(at)} if own.unknown.any() else {})

    centre = variance(given, hyperparameters)
    if not np.any(centre):
        return 0.0
    moved = hyperparameters + _STEP * np.eye(len(hyperparameters))
    return np.transpose([variance(rows.term.given(rows, at), at) - centre for at in moved]) / _STEP
