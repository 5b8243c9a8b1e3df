"""Predictions that allow for not knowing which model is right."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from nmix_jax.analysis.compare.comparable import Results, comparable
from nmix_jax.analysis.compare.criteria import ranking
from nmix_jax.errors import InputError, warn
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.prediction import COLUMNS, NewData, normal_quantile, tail
from nmix_jax.inference.results.result import Result
from nmix_jax.models.meaning import OWN_FUNCTION, meaning
from nmix_jax.models.parameter import Link

_NEGLIGIBLE = 1e-6
_FAR = 700.0  # On a log or logit scale, as good as infinite.


def model_average(
    fits: Results,
    parameter: str,
    newdata: NewData = None,
    *,
    criterion: str | None = None,
    c_hat: float | None = None,
    level: float = 0.95,
    effects: bool = True,
) -> pd.DataFrame:
    """The fits' predictions, averaged with the weights of `compare`: estimate, se, lower and upper.

    The standard error includes the disagreement between models. The limits leave the right probability in the
    weighted average of the models' tails (Turek and Fletcher 2012). A `c_hat` also widens each model's
    uncertainty by its square root. The other arguments are those of `compare` and `predict`.

    A fit that did not converge has no weight. A name that means different things in the models is refused.
    """
    named = comparable(fits)
    outside = tail(level)
    link = _shared_link(named, parameter)
    weights = ranking(named, criterion, c_hat)["weight"]
    weights = weights[weights > _NEGLIGIBLE]
    if weights.empty:
        raise InputError("None of the fits converged, so there is nothing to average. See their warnings.")
    tables = {
        name: result.predict(parameter, newdata, level=level, effects=effects)
        for name in weights.index
        if isinstance(result := named[name], Fit | Posterior)
    }
    index = next(iter(tables.values())).index
    for name, table in tables.items():
        if not table.index.equals(index):
            raise InputError(f"The models predict {parameter} for different rows. Give newdata with every covariate.")
        if np.isinf(table["se"]).any():
            warn(f"{name!r} cannot estimate {parameter}, and with a weight of {weights[name]:.2g} nor can the average.")
    predictions = np.array([table[COLUMNS].to_numpy().T for table in tables.values()]).swapaxes(0, 1)
    shares = weights.to_numpy() / weights.sum()
    widening = np.sqrt(max(c_hat or 1, 1))
    with np.errstate(all="ignore"):
        mean = shares @ predictions[0]
        se = np.sqrt(shares @ (np.square(widening * predictions[1]) + np.square(predictions[0] - mean)))
        se[np.isinf(predictions[1]).any(0)] = np.inf
        limits = _limits(predictions, shares, link, widening, outside, normal_quantile(level))
    return pd.DataFrame(np.column_stack([mean, se, *limits]), index, COLUMNS)


def _shared_link(named: Mapping[str, Result], parameter: str) -> Link:
    """The quantity's link, once it is certain that every model means the same thing by its name."""
    for name, result in named.items():
        if not isinstance(parameter, str) or parameter not in result.model.quantities():
            raise InputError(
                f"{name!r} has no {parameter!r} to average. It predicts: {', '.join(result.model.quantities())}."
            )
    meanings = {name: meaning(result.model, result.survey, parameter) for name, result in named.items()}
    (first, ours), *others = meanings.items()
    for name, theirs in others:
        for aspect in (aspect for aspect in ours | theirs if ours.get(aspect) != theirs.get(aspect)):
            if aspect == OWN_FUNCTION:
                warn(f"{first!r} and {name!r} have different cell probabilities. Check that {parameter} is alike.")
                continue
            raise InputError(
                f"{parameter} means different things in these models, so it cannot be averaged. They differ in its "
                f"{aspect}: {ours.get(aspect)!r} in {first!r}, and {theirs.get(aspect)!r} in {name!r}. Average only "
                "the models that agree, or a quantity that all of them share."
            )
    return named[first].model.quantities()[parameter].link


def _limits(
    predictions: np.ndarray, shares: np.ndarray, link: Link, widening: float, outside: float, reach: float
) -> list[np.ndarray]:
    """By bisection. On the link scale, each model's tail is the normal one that gives its own limit."""
    from scipy.special import ndtr

    centre = np.clip(link.apply(predictions[0]), -_FAR, _FAR)
    limits = []
    for sign, own in ((-1, predictions[2]), (1, predictions[3])):
        margin = widening * np.maximum(sign * (np.clip(link.apply(own), -_FAR, _FAR) - centre), 1e-300)
        # A model that cannot estimate the quantity puts its whole weight beyond any limit.
        lost = np.isinf(predictions[1])
        ends = sign * centre + margin
        near = np.where(lost, -_FAR, ends).min(0)
        far = np.where(lost, _FAR, ends).max(0)
        for _ in range(60):
            middle = (near + far) / 2
            beyond = shares @ np.where(lost, 1, ndtr(reach * (sign * centre - middle) / margin)) > outside
            near, far = np.where(beyond, middle, near), np.where(beyond, far, middle)
        limits.append(link.invert(sign * np.where(far >= _FAR, np.inf, far)))
    return limits
