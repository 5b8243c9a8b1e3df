"""Naming a set of fits, checking that their likelihoods measure the same thing, and putting them in order."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_result
from nmix_jax.data.design.levels import unit_index
from nmix_jax.errors import InputError, warn
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.result import Result, state_of
from nmix_jax.models.model import Model
from nmix_jax.models.observations.base import ANY_RECORD, UNDECLARED, Observation

Results: TypeAlias = Sequence[Result] | Mapping[Any, Result]


def comparable(fits: Results) -> dict[str, Result]:
    """The fits by name, once it is certain that they can be compared."""
    named = _named(fits)
    if len({isinstance(result, Fit) for result in named.values()}) > 1:
        raise InputError("Maximum-likelihood fits and posteriors cannot be compared with each other. Pass one kind.")
    (first, one), *others = named.items()
    for name, other in others:
        if reason := _other_counts(one, other) or _other_measure(one.model, other.model):
            raise InputError(f"{first!r} and {name!r} cannot be compared: {reason}")
    _require_one_kind_of_record(named)
    return named


def converged(result: Result) -> bool:
    """Whether its likelihood can be ranked. A search that broke down may stop at any value, too high or too low."""
    if isinstance(result, Posterior):
        return not state_of(result).chains.disagree
    return isinstance(result, Fit) and result.status != "not_converged"


def ranked(table: pd.DataFrame, criterion: str, eligible: Sequence[bool]) -> pd.DataFrame:
    """The table with `delta`, the best first. Rows that are not `eligible` come last with no delta, and a warning."""
    scores = table[criterion].where(np.array(eligible))
    if left_out := [name for name, counts in zip(table.index, eligible, strict=True) if not counts]:
        outcome = "so there is no ranking" if len(left_out) == len(table) else "and got no rank and no weight"
        warn(f"{', '.join(map(repr, left_out))} did not converge, {outcome}. See the warnings of each.")
    return table.assign(delta=scores - scores.min()).sort_values("delta", kind="stable")


def _named(fits: Results) -> dict[str, Result]:
    if not isinstance(fits, Mapping | Sequence) or isinstance(fits, str):
        raise InputError(f"Expected a list of fits, or a mapping of names to fits, not {type(fits).__name__}.")
    if not len(fits):
        raise InputError("There are no fits to compare.")
    results = [require_result(fit) for fit in (fits.values() if isinstance(fits, Mapping) else fits)]
    names = [str(name) for name in fits] if isinstance(fits, Mapping) else _labels(results)
    if len(set(names)) < len(names):
        names = [f"{number}: {name}" for number, name in enumerate(names, 1)]
    return dict(zip(names, results, strict=True))


def _labels(results: Sequence[Result]) -> list[str]:
    """For each, what sets it apart from the others."""
    described = []
    for result in results:
        model = result.model
        options = {
            name: f"{value}" if isinstance(value, str) else f"{name}={value}"
            for name, option in model.options().items()
            if isinstance(value := option.title if isinstance(option, Observation) else option, str | int | float)
        }
        formulas = {name: f"{name} {text}" for name, text in model.formulas.items()}
        fixed = {name: f"{name}={value:g}" for name, value in result.fixed.items()}
        described.append({"model": type(model).__name__, **options, **formulas, **fixed})
    differing = {key for own in described for key in own if len({x[key] for x in described if key in x}) > 1}
    # A formula that only some of the models have is worth showing unless it is the plain one.
    differing |= {
        key
        for own in described
        for key, text in own.items()
        if any(key not in other for other in described) and text not in (f"{key} ~ 1", "exact")
    }
    return [", ".join(text for key, text in own.items() if key in differing) or own["model"] for own in described]


def _row_labels(result: Result) -> pd.Index:
    return unit_index(result.survey, "visit")[state_of(result).design.rows]


def _other_counts(one: Result, other: Result) -> str:
    ours, theirs = _row_labels(one), _row_labels(other)
    if len(ours) != len(theirs):
        return (
            f"they were fitted to {len(ours):,} and {len(theirs):,} counts. If a covariate has missing values, fit "
            "every model to Survey.from_long(survey.to_frame().dropna(subset=[...])), naming all that any of them uses."
        )
    if not ours.equals(theirs):
        return "they were fitted to different sites or visits, or to the same ones in another order."
    differs = state_of(one).design.counts != state_of(other).design.counts
    if differs.any():
        return f"they were fitted to different counts (at site {ours[int(np.argmax(differs))][0]}, for one)."
    recorded = [set(result.model.protocol.responses if result.model.protocol else ()) for result in (one, other)]
    found = state_of(one).design.counts > 0
    values = [
        result.survey.frame[sorted(names)].to_numpy(float, na_value=np.nan)[state_of(result).design.rows[found]]
        for result, names in zip((one, other), recorded, strict=True)
    ]
    if all(recorded) and not np.array_equal(values[0], values[1], equal_nan=True):
        return f"they were fitted to different values of {min(recorded[0])!r}, or to the same in other units."
    return ""


def _other_measure(one: Model, other: Model) -> str:
    if one.is_density == other.is_density:
        return ""
    return "one likelihood is a Gaussian density and the other a probability. Fit both with the same likelihood."


def _require_one_kind_of_record(named: Mapping[str, Result]) -> None:
    kinds = {result.model.kind_of_record: name for name, result in named.items()}
    kinds.pop(ANY_RECORD, None)
    if (undeclared := kinds.pop(UNDECLARED, None)) and kinds:
        warn(
            f"The observation model of {undeclared!r} has no kind_of_record. Check that it reads the numbers as "
            f"{next(iter(kinds))}, or the likelihoods cannot be compared."
        )
    if len(kinds) > 1:
        (kind, name), (other_kind, other_name), *_ = kinds.items()
        raise InputError(
            f"{name!r} and {other_name!r} cannot be compared: one reads the numbers as {kind} and the other as "
            f"{other_kind}. The protocol that was followed decides which is right."
        )
