"""One model fitted to many sets of counts."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple, TypeVar, cast, overload

import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, abridged, warn
from nmix_jax.files import PathLike
from nmix_jax.inference.checkpoint import Checkpoint
from nmix_jax.inference.drawing import Sources
from nmix_jax.inference.objective.coordinates import checked_fixed
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.optimise.batch import Batch, FailedFit, attempt
from nmix_jax.inference.optimise.maximum_likelihood import position_of
from nmix_jax.inference.progress import Progress
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.model import Model, design_for

Key = TypeVar("Key")
Measured = TypeVar("Measured")
Fixed = Mapping[str, float] | None

_FEWEST_BATCHED = 8
_MOST_NAMED = 5


@overload
def fit_many(model: Model, surveys: Mapping[Key, Survey], *, fixed: Fixed = None) -> dict[Key, Fit | FailedFit]: ...
@overload
def fit_many(
    model: Model, surveys: Sequence[Survey] | Iterator[Survey], *, fixed: Fixed = None
) -> list[Fit | FailedFit]: ...
def fit_many(
    model: Model, surveys: Mapping[Key, Survey] | Iterable[Survey], *, fixed: Fixed = None
) -> dict[Key, Fit | FailedFit] | list[Fit | FailedFit]:
    """Fit one model to each of many surveys, such as species or simulated replicates.

    Surveys of about the same size share their compiled code. Those that differ only in their counts are quickest.

    Args:
        model: The model.
        surveys: A sequence of surveys, or a mapping from names to surveys.
        fixed: Parameters to hold, as for `fit`.

    Returns:
        A list of fits, or a dict for a mapping. A survey that cannot be fitted gets a `FailedFit`, whose `status`
        is "failed" and whose `warnings` say why. One `FitWarning` counts the results that did not converge.
    """
    if not isinstance(model, Model):
        raise InputError(f"Expected a model such as Closed() as the first argument, not {type(model).__name__}.")
    if not isinstance(surveys, Iterable) or isinstance(surveys, str | bytes | pd.DataFrame):
        raise InputError(f"surveys must be a list or a mapping of surveys, not a {type(surveys).__name__}.")
    checked_fixed(model, fixed)
    if isinstance(surveys, Mapping):
        return _fit_named(model, surveys, fixed)
    return list(_fit_named(model, dict(enumerate(surveys)), fixed).values())


def _fit_named(model: Model, surveys: Mapping[Key, Survey], fixed: Fixed) -> dict[Key, Fit | FailedFit]:
    results = {}
    with Progress("Fitting", len(surveys), "fit") as progress:
        for name, result in _fits(model, surveys, fixed):
            if isinstance(result, Fit):
                result.warnings = (*model.survey_doubts(state_of(result).design), *result.warnings)
            results[name] = result
            progress.advance()
    in_order = {name: results[name] for name in surveys}
    _warn_of_trouble(in_order)
    return in_order


def _fits(model: Model, surveys: Mapping[Key, Survey], fixed: Fixed) -> Iterator[tuple[Key, Fit | FailedFit]]:
    shared: Problem | None = None
    alike: dict[Key, Design] = {}
    for name, survey in surveys.items():
        try:
            design = design_for(model, survey)
            if shared is None or not _differ_only_in_counts(shared.design, design):
                problem = Problem.of(model, design, fixed)
                yield from _fit_alike(shared, alike)
                shared = problem
                alike = {}
            alike[name] = design
        except InputError as error:
            yield name, FailedFit((str(error),))
    yield from _fit_alike(shared, alike)


def _fit_alike(problem: Problem | None, designs: dict[Key, Design]) -> Iterator[tuple[Key, Fit | FailedFit]]:
    if problem is None:
        return
    if len(designs) < _FEWEST_BATCHED:
        yield from ((name, attempt(problem._replace(design=design))) for name, design in designs.items())
        return
    batch = Batch(problem)
    left = iter(designs.items())
    while part := dict(islice(left, batch.size)):
        yield from zip(part, batch.fit(list(part.values())), strict=True)


def _differ_only_in_counts(one: Design, other: Design) -> bool:
    first, second = one.survey.frame, other.survey.frame
    if not (np.array_equal(one.rows, other.rows) and first.columns.equals(second.columns)):
        return False
    return all(first[name].equals(second[name]) for name in first.columns if name != "count")


def _warn_of_trouble(results: Mapping[Key, Fit | FailedFit]) -> None:
    troubled = {name: result for name, result in results.items() if result.warnings}
    if not troubled:
        return
    names = abridged(map(repr, troubled), _MOST_NAMED)
    kinds = Counter("converged with a warning" if r.status == "converged" else r.status for r in troubled.values())
    tally = ", ".join(f"{count:,} {kind}" for kind, count in kinds.items())
    failures = (f" {name!r} failed: {r.warnings[0]}" for name, r in troubled.items() if isinstance(r, FailedFit))
    warn(f"{len(troubled):,} of {len(results):,} fits ({names}) have warnings: {tally}.{next(failures, '')}")


class Refits(NamedTuple):
    """A source of refitted replicates: `make(rng, wanted)` gives the first `wanted` of a batch of `size`."""

    make: Callable[[np.random.Generator, int], list[Fit | FailedFit]]
    size: int = 1

    @classmethod
    def simulated(cls, batch: Batch, coefficients: np.ndarray, sources: Sources, near: np.ndarray | None) -> "Refits":
        def make(rng: np.random.Generator, wanted: int) -> list[Fit | FailedFit]:
            try:
                designs = list(islice(batch.simulate(coefficients, sources, rng), wanted))
            except InputError as error:
                return [FailedFit((str(error),))] * wanted
            return batch.fit(designs, near)

        return cls(make, batch.size)

    @classmethod
    def parametric(cls, fit: Fit, same_species: bool = False) -> "Refits":
        state = state_of(fit)
        batch = Batch(state.problem, state.estimate.quadrature)
        sources = state.centre().sources(state.problem, 0, same_species=same_species)
        return cls.simulated(batch, state.estimate.values, sources, warm_start(fit))

    def measured(
        self,
        count: int,
        rng: np.random.Generator,
        measure: Callable[[Fit], Measured],
        saved: Checkpoint,
        progress: Progress,
        name: str = "batch",
    ) -> list[Measured | None]:
        """`measure` of `count` refits, or None for those that failed. Each batch has its own stream of numbers."""
        results: list[Measured | None] = []
        for number, stream in enumerate(rng.spawn(math.ceil(count / self.size))):
            kept = saved.recall(f"{name} {number}")
            if kept is None:
                found = [_measure(refit, measure) for refit in self.make(stream, min(self.size, count - len(results)))]
                saved.keep(f"{name} {number}", [[x is not None for x in found], *(x for x in found if x is not None)])
            else:
                values = iter(kept[1:])
                found = [cast(Measured, next(values)) if succeeded else None for succeeded in kept[0]]
            results += found
            progress.advance(len(found))
        return results


def _measure(refit: Fit | FailedFit, measure: Callable[[Fit], Measured]) -> Measured | None:
    try:
        return None if isinstance(refit, FailedFit) or refit.status == "not_converged" else measure(refit)
    except InputError:
        return None


def warm_start(fit: Fit) -> np.ndarray | None:
    """Where to start a refit. From a limit the likelihood is too flat to show the way back."""
    state = state_of(fit)
    return position_of(state.problem, state.estimate) if fit.status == "converged" else None


def refit_replicates(
    fit: Fit,
    count: int,
    rng: np.random.Generator,
    measure: Callable[[Fit], Measured],
    *,
    checkpoint: PathLike | None = None,
    settings: tuple[object, ...] = (),
    refits: Refits | None = None,
) -> list[Measured | None]:
    """`measure` of the refit to each of `count` surveys simulated from the fit; None where it did not converge.

    With a `checkpoint`, `measure` must give an array, and `settings` must hold the seed and whatever else
    identifies the run. `refits` replaces the simulation by another source.
    """
    state = state_of(fit)
    rule = [points for points in state.estimate.quadrature if points]
    with (
        Checkpoint(checkpoint, state.problem, count, *rule, *settings) as saved,
        Progress("Refitting", count, "fit") as progress,
    ):
        return (refits or Refits.parametric(fit)).measured(count, saved.generator(rng), measure, saved, progress)
