"""One model fitted to many sets of counts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np

from nmix_jax.data.design import Design
from nmix_jax.errors import InputError, warn
from nmix_jax.files import PathLike
from nmix_jax.inference.checkpoint import Checkpoint
from nmix_jax.inference.fit import Fit
from nmix_jax.inference.maximum_likelihood import maximise, position_of
from nmix_jax.inference.problem import Problem
from nmix_jax.inference.progress import Progress
from nmix_jax.models.model import Model, design_for

Measured = TypeVar("Measured")


@dataclass(frozen=True)
class FailedFit:
    """What `fit_many` gives for a survey that could not be fitted. Its one warning says why."""

    warnings: tuple[str, ...]
    status: ClassVar[str] = "failed"


def fit_many(model: Model, surveys: Any, *, fixed: Mapping[str, float] | None = None) -> Any:
    """Fit one model to each of many surveys: a list for a sequence, a dict for a mapping."""
    named = dict(surveys) if isinstance(surveys, Mapping) else dict(enumerate(surveys))
    results: dict[Any, Fit | FailedFit] = {}
    with Progress("Fitting", len(named), "fit") as progress:
        for name, survey in named.items():
            try:
                problem = Problem.of(model, design_for(model, survey), fixed)
                results[name] = Fit(problem, maximise(problem))
            except InputError as error:
                results[name] = FailedFit((str(error),))
                warn(f"{name!r} could not be fitted. {error}")
            progress.advance()
    return results if isinstance(surveys, Mapping) else list(results.values())


def refit(fit: Fit, design: Design) -> Fit:
    """The same model on the same design with other counts."""
    problem = fit._problem._replace(design=design)
    near = position_of(fit._problem, fit._estimate) if fit.status == "converged" else None
    return Fit(problem, maximise(problem, points=fit._estimate.quadrature, near=near))


def refit_replicates(
    fit: Fit,
    count: int,
    rng: np.random.Generator,
    measure: Callable[[Fit], Measured],
    *,
    checkpoint: PathLike | None = None,
    settings: tuple[Any, ...] = (),
) -> list[Measured | None]:
    """`measure` of the refit to each of `count` surveys simulated from the fit; None where it did not converge.

    With a `checkpoint` path, `measure` must give numbers of one shape, which come back as arrays, and
    `settings` should hold the seed and whatever identifies the measure.
    """
    results: list[Any] = []
    with (
        Checkpoint(checkpoint, fit._problem, count, *settings) as saved,
        Progress("Refitting", count, "fit") as progress,
    ):
        for number, own in enumerate(saved.generator(rng).spawn(count)):
            kept = saved.recall(str(number))
            if kept is None:
                try:
                    found = refit(fit, fit._replicate(own))
                    kept = [] if found.status == "not_converged" else [measure(found)]
                except InputError:
                    kept = []
                saved.keep(str(number), kept)
            results.append(kept[0] if kept else None)
            progress.advance()
    return results
