"""The columns of an interaction that cannot be estimated because a combination of its factors never occurs."""

import math

import numpy as np

from nmix_jax.data.formula.columns import ColumnPlan
from nmix_jax.data.formula.parse import Formula
from nmix_jax.data.formula.rank import dependent_columns
from nmix_jax.data.formula.values import Value

Aliases = dict[str, dict[str, float]]
"""For each column that is dropped, the weights of the others that add up to it in the fitted rows."""

_NEGLIGIBLE = 1e-7


def find_aliases(
    formula: Formula, plan: ColumnPlan, variables: dict[str, Value], matrix: np.ndarray
) -> tuple[Aliases, list[int]]:
    """Those columns, which as in R are the later ones. Also any other collinear columns, as `dependent_columns` has."""
    if not (involved := dependent_columns(matrix)):
        return {}, []
    incomplete = {
        label
        for label, term in zip(formula.term_labels, formula.terms, strict=True)
        if _has_empty_cell([variables[node.label] for node in term])
    }
    empty = np.count_nonzero(matrix, axis=0) == 0
    kept = [at for at, owner in enumerate(plan.owners) if not (empty[at] and owner in incomplete)]
    while involved := [kept[at] for at in dependent_columns(matrix[:, kept])]:
        if plan.owners[involved[-1]] not in incomplete:
            return {}, involved
        kept.remove(involved[-1])
    dropped = sorted(set(range(len(plan.names))) - set(kept))
    sizes = np.linalg.norm(matrix, axis=0)
    scaled = np.linalg.lstsq(matrix[:, kept] / sizes[kept], matrix[:, dropped])[0]
    aliases = {}
    for at, weights in zip(dropped, scaled.T, strict=True):
        needed = [
            (other, weight) for other, weight in zip(kept, weights, strict=True) if abs(weight) > 1e-10 * sizes[at]
        ]
        aliases[plan.names[at]] = {plan.names[other]: float(weight / sizes[other]) for other, weight in needed}
    return aliases, []


def _has_empty_cell(variables: list[Value]) -> bool:
    factors = [value for value in variables if value.labelled]
    if len(factors) < 2:
        return False
    occurring = np.unique([factor.data for factor in factors], axis=1).shape[1]
    return occurring < math.prod(len(factor.levels) for factor in factors)


def without_aliases(matrix: np.ndarray, names: tuple[str, ...], aliases: Aliases) -> np.ndarray:
    """The other columns. A row whose prediction would depend on a dropped coefficient becomes NaN."""
    place = {name: at for at, name in enumerate(names)}
    if not (own := [name for name in aliases if name in place]):
        return matrix
    unknown = np.zeros(len(matrix), bool)
    for name in own:
        parts = [weight * matrix[:, place[other]] for other, weight in aliases[name].items() if other in place]
        column = matrix[:, place[name]]
        unknown |= np.abs(column - sum(parts)) > _NEGLIGIBLE * (np.abs(column) + sum(map(np.abs, parts)))
    return np.where(unknown[:, None], np.nan, matrix[:, [at for name, at in place.items() if name not in aliases]])
