"""Refitting a model to other counts, for the tests and scores that need it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.errors import warn
from nmix_jax.inference.optimise.many import Refits, refit_replicates, warm_start
from nmix_jax.inference.optimise.maximum_likelihood import maximise
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.result import state_of


def refit(fit: Fit, design: Design) -> Fit:
    """`design` has the fit's own encoding, with other counts or fewer rows."""
    state = state_of(fit)
    problem = state.problem._replace(design=design)
    return Fit(problem, maximise(problem, points=state.estimate.quadrature, near=warm_start(fit)))


def refitted(
    fit: Fit, count: int, rng: np.random.Generator, measure: Callable[[Fit], Any], same_species: bool = False
) -> list[Any]:
    """The measures of the replicates that could be refitted, with a warning if many could not."""
    refits = Refits.parametric(fit, same_species)
    kept = [found for found in refit_replicates(fit, count, rng, measure, refits=refits) if found is not None]
    if len(kept) < 0.9 * count:
        warn(f"{count - len(kept):,} of {count:,} simulated surveys could not be refitted, so p may be biased.")
    return kept
