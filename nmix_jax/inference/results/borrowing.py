"""Which species of a community owe their estimated abundance to the others."""

import jax
import numpy as np
import pandas as pd

from nmix_jax.data.community import species_of
from nmix_jax.data.tables.source import listed
from nmix_jax.inference.objective.problem import Draws, Problem
from nmix_jax.inference.results.species import counted_by_species
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.model import Plan
from nmix_jax.models.parameter import Values
from nmix_jax.models.truncation import TooWideError

_STEP = 0.01
_MOST_STEPS = 10
_SETTLED = 0.05  # In log-likelihood.
_MANY_TIMES = 10
_DROP = 1.92  # That at the end of a 95% profile interval.
_MOST_NAMED = 12

NEVER_SEEN = "never seen"
NOT_FITTED = "not fitted"
BORROWED = "borrowed"
OWN = "own counts"

_loglik = quick_jit(lambda likelihood, eta: likelihood(eta))


def evidence(problem: Problem, at: Draws) -> pd.Series:
    """What each species' abundance rests on: `OWN`, `BORROWED`, `NEVER_SEEN` or `NOT_FITTED`."""
    counted = counted_by_species(problem.design)
    vague = _sets_no_limit(problem, at) if len(counted) > 1 else False
    kinds = np.where(counted > 0, np.where(vague, BORROWED, OWN), np.where(counted == 0, NEVER_SEEN, NOT_FITTED))
    return pd.Series(kinds, problem.design.survey.species, object, "evidence")


def species_doubts(problem: Problem, at: Draws) -> list[str]:
    if not len(problem.design.survey.species):
        return []
    kinds = evidence(problem, at)
    doubts = []
    if len(lost := kinds.index[kinds == NOT_FITTED]):
        doubts.append(
            f"No count was used of {len(lost):,} of the {len(kinds):,} species: {listed(lost, _MOST_NAMED)}. Each "
            "lacks all its counts, or a trait or covariate that a formula needs."
        )
    if len(unseen := kinds.index[kinds == NEVER_SEEN]):
        doubts.append(
            f"{len(unseen):,} of the {len(kinds):,} species {'was' if len(unseen) == 1 else 'were'} never seen: "
            f"{listed(unseen, _MOST_NAMED)}. Any abundance given for such a species is a guess from the others, and it "
            "may be absent."
        )
    if len(vague := kinds.index[kinds == BORROWED]):
        doubts.append(
            f"For {len(vague):,} of the {len(kinds):,} species, only the others determine abundance: "
            f"{listed(vague, _MOST_NAMED)}. Their own counts cannot tell it from detection, so their estimates hold "
            "only if they are about as easy to detect as the rest. evidence() lists them."
        )
    return doubts


def _sets_no_limit(problem: Problem, at: Draws) -> np.ndarray:
    """Whether each species' own counts fit about as well with many times the animals, that are harder to detect."""
    detection = [p.name for p in problem.model.all_with_role("detection") if p.name not in problem.fixed]
    if not detection or not problem.abundances:
        return np.zeros(len(problem.design.survey.species), bool)
    values = at.values(problem, 0)
    nearby = np.max([_profile(problem, values, detection, factor) for factor in (0.5, 1, 2)], 0)
    try:
        far = _profile(problem, values, detection, _MANY_TIMES)
    except TooWideError:
        far = _profile(problem, values, detection, 3)
    return far > nearby - _DROP


def _profile(problem: Problem, values: Values, detection: list[str], factor: float) -> np.ndarray:
    """Each species' log-likelihood with `factor` times its animals, at the best shift of its own detection."""
    model, design, _, _ = problem
    size = len(design.survey.species)
    species = species_of(design.survey)
    of_unit = {name: species[design.site_of(name)] for name in detection}
    more = {**values, **{p.name: values[p.name] + np.log(factor) for p in problem.abundances}}
    shift = np.full(size, -np.log(factor))

    def shifted(shift: np.ndarray) -> dict[str, np.ndarray]:
        return more | {name: values[name] + shift[own] for name, own in of_unit.items()}

    blocks = model.blocks(design, Plan(shifted(shift)))

    def loglik(shift: np.ndarray) -> np.ndarray:
        moved = shifted(shift)
        total = np.zeros(size)
        with jax.enable_x64(True):
            for block in blocks:
                by_site = np.asarray(_loglik(block.likelihood, block.eta(design, moved)))
                total += np.bincount(species[block.sites[block.real]], by_site[block.real], size)
        return np.nan_to_num(total, nan=-1e300)

    best = np.full(size, -np.inf)
    for _ in range(_MOST_STEPS):
        below, here, above = (loglik(shift + step) for step in (-_STEP, 0, _STEP))
        best = np.maximum(best, here)
        slope = (above - below) / (2 * _STEP)
        step = slope / np.maximum((2 * here - above - below) / _STEP**2, np.abs(slope) + 1e-9)
        if (slope * step < _SETTLED).all():
            break
        shift = shift + step
    return best
