"""Profile-likelihood intervals for coefficients."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_fit, require_maximum
from nmix_jax.analysis.intervals.profile import HIGHER, Profile
from nmix_jax.errors import unknown, warn
from nmix_jax.inference.effects.summaries import component_index
from nmix_jax.inference.progress import Progress
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.prediction import normal_quantile
from nmix_jax.inference.results.result import state_of


def profile_intervals(fit: Fit, parameters: str | Sequence[str] | None = None, *, level: float = 0.95) -> pd.DataFrame:
    """Profile-likelihood intervals: the values that a likelihood-ratio test would not reject.

    They follow the likelihood where it is lopsided, and exist where there is no standard error. A side on which
    the counts set no limit is infinite.

    Args:
        fit: The fit, which may be at a boundary or unbounded.
        parameters: The parameters, or groupings of random effects such as "abundance|site", to profile. All by
            default.
        level: The coverage.

    Returns:
        The estimate, lower and upper of each coefficient on its link scale, then of each random effect's
        standard deviation.
    """
    fall = normal_quantile(level) ** 2 / 2
    require_maximum(require_fit(fit), "maximum to profile from")
    state = state_of(fit)
    known = [*state.design.predictors, *state.design.effects]
    chosen = known if parameters is None else list(parameters) if isinstance(parameters, list | tuple) else [parameters]
    for name in chosen:
        if name not in known:
            raise unknown("parameter", name, known)
    targets = [target for target in _targets(fit) if target[0][0] in chosen]
    table = {}
    gain = 0.0
    with Progress("Profiling", len(targets), "coefficient") as progress:
        for label, row, estimate, error in targets:
            limits = estimate, estimate
            if row.any():
                profile = Profile(fit, row, error)
                limits = profile.interval(fall)
                gain = max(gain, profile.gain)
            values = np.array([estimate if np.isfinite(error) else _end(fit, limits), *limits])
            table[label] = np.exp(values) if label[0] in state.design.effects else values
            progress.advance()
    index = pd.MultiIndex.from_tuples(list(table), names=["parameter", "term"])
    result = pd.DataFrame(list(table.values()), index, ["estimate", "lower", "upper"])
    _warn_of_trouble(result, gain)
    return result


def _targets(fit: Fit) -> Iterator[tuple[tuple[str, str], np.ndarray, float, float]]:
    """The label, the row of the search coordinates, the estimate and the error of all that can be profiled."""
    state = state_of(fit)
    coordinates, mixed = state.problem.coordinates, state.estimate.mixed
    yield from zip(state.index, coordinates.basis, fit.coef, state.errors, strict=True)
    axes = np.eye(coordinates.size + len(mixed.hyperparameters))[coordinates.size :]
    for i, label in enumerate(component_index(state.design)):
        if state.design.covariance.is_scale[i]:
            yield (
                label,
                axes[i],
                mixed.hyperparameters[i],
                np.inf if mixed.loose[i] else float(np.linalg.norm(mixed.root[i])),
            )


def _end(fit: Fit, limits: tuple[float, float]) -> float:
    """The estimate of a coefficient with no standard error: the infinite end of its interval, if it ran there."""
    ends = [limit for limit in limits if np.isinf(limit)]
    return ends[0] if len(ends) == 1 and (state_of(fit).estimate.infinite or fit.status == "boundary") else np.nan


def _warn_of_trouble(table: pd.DataFrame, gain: float) -> None:
    lost = table.index[table[["lower", "upper"]].isna().any(axis=1)]
    if len(lost):
        warn(f"The profile of {', '.join(map(' '.join, lost))} could not be followed to its limit, which is NaN.")
    if gain > HIGHER:
        warn(
            f"Profiling found a log-likelihood {gain:.3g} above the fit's, so the likelihood has another peak. "
            "Neither the estimates nor these intervals can be trusted. Try a simpler model."
        )
