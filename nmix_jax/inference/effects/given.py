"""The covariances of random terms, as users give them in `sd`."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nmix_jax.data.design.covariance import Covariance
from nmix_jax.data.design.design import Design
from nmix_jax.errors import InputError, unknown
from nmix_jax.inference.drawing import Sources
from nmix_jax.inference.objective.coefficients import by_parameter, by_term
from nmix_jax.inference.objective.term_names import Value, matched

GivenSds: TypeAlias = Mapping[Any, Any] | pd.Series | None


def given_factors(design: Design, sd: GivenSds, otherwise: Sources) -> Sources:
    """Each term's L, from its scales or covariance matrix in `sd`, or `otherwise` its source here."""
    if not isinstance(sd, Mapping | pd.Series | None):
        raise InputError(
            f"sd must map each grouping, such as 'abundance|site', to values, not be a {type(sd).__name__}."
        )
    given = {} if sd is None else by_parameter(sd)
    for name in given.keys() - design.effects.keys():
        raise unknown("random effect in sd", name, design.effects)
    factors = dict(otherwise)
    for name, random in design.effects.items():
        if name in otherwise and name not in given:
            continue
        matrix = _as_matrix(random.term.covariance, _in_order(design, name, given.get(name, np.nan)))
        if matrix is None:
            scales = design.scales[name]
            all_sds = all(scale.name.startswith("sd") for scale in scales)
            keys = ", ".join(scale.key if all_sds else scale.name for scale in scales)
            what = "standard deviations" if all_sds else "values"
            raise InputError(f"sd[{name!r}] must be the {what} of {keys}, or their covariance matrix.")
        variances, axes = np.linalg.eigh(matrix)
        factors[name] = axes * np.sqrt(np.maximum(variances, 0))
    return factors


def _as_matrix(covariance: Covariance, given: ArrayLike) -> np.ndarray | None:
    """The covariance matrix that was given, or that a vector of scales stands for. None if it is neither."""
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        return None
    if values.shape == (covariance.n_scales,):
        with np.errstate(divide="ignore", invalid="ignore"):
            factor = covariance.factor(np.pad(np.log(values), (0, len(covariance.pairs))))
            values = factor @ factor.T
    if values.shape != (covariance.width,) * 2 or not np.isfinite(values).all():
        return None
    return values if np.allclose(values, values.T) and np.linalg.eigvalsh(values)[0] >= -1e-12 else None


def _in_order(design: Design, name: str, given: pd.DataFrame | dict[str, float] | ArrayLike) -> ArrayLike:
    """Put in order a labelled matrix, scales by name, or the "sd a" and "cor a, b" of `variance_components`."""
    term = design.effects[name].term

    def ordered(keys: tuple[str, ...], named: Mapping[Any, Value]) -> list[Value]:
        return matched(f"sd[{name!r}]", keys, named, term.learnt().levels)

    if isinstance(given, pd.DataFrame) and isinstance(by_term(name, given.iloc[0]), dict):
        return ordered(term.terms, {label: ordered(term.terms, dict(row)) for label, row in given.iterrows()})
    if not isinstance(given, dict):
        return given
    numbered = list(enumerate(term.terms))
    pairs = {f"cor {a}, {b}": (i, j) for i, a in numbered for j, b in numbered if i != j}
    named = {str(key).removeprefix("sd "): value for key, value in given.items() if key not in pairs}
    scales = ordered(tuple(scale.key for scale in design.scales[name]), named)
    if given.keys().isdisjoint(pairs):
        return scales
    correlation = np.eye(len(term.terms))
    for key in given.keys() & pairs.keys():
        correlation[pairs[key]] = correlation[pairs[key][::-1]] = given[key]
    return correlation * np.outer(scales, scales)
