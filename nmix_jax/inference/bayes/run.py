"""From a problem and priors to a posterior."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np

from nmix_jax.errors import InputError
from nmix_jax.files import PathLike
from nmix_jax.inference.bayes import convergence, routes
from nmix_jax.inference.bayes.choose_priors import choose_priors
from nmix_jax.inference.bayes.emulated import MOST_COORDINATES, emulator_doubts
from nmix_jax.inference.bayes.frame import Frame, find_frame
from nmix_jax.inference.bayes.nuts import Settings
from nmix_jax.inference.bayes.sensitivity import prior_doubts
from nmix_jax.inference.checkpoint import Checkpoint
from nmix_jax.inference.distributed.processes import current_group
from nmix_jax.inference.effects.flexibility import basis_doubts
from nmix_jax.inference.effects.summaries import component_index
from nmix_jax.inference.objective.joined import Coverage
from nmix_jax.inference.objective.problem import Draws, Problem
from nmix_jax.inference.objective.surface import Surface
from nmix_jax.inference.results.borrowing import species_doubts
from nmix_jax.inference.results.chains import Chains
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.models.truncation import Tolerance, TooWideError

_FRAME = ("centre", "root", "effects", "follow", "scales")
_POOR_APPROXIMATION = 1.0
_NARROW = 0.25  # A posterior standard deviation, on the link scale.


def run(
    problem: Problem,
    priors: Mapping | None,
    settings: Settings | None,
    shape: tuple[int, int],
    rng: np.random.Generator,
    path: PathLike | None,
    seed: int | None,
    emulate: bool | None,
) -> Posterior:
    """Sample (chains, draws) by NUTS, or with no `settings` from the variational approximation."""
    group = current_group()
    may_emulate = _may_emulate(problem, settings, emulate)
    prior, described = choose_priors(problem, priors)
    # numpyro orders a distribution's arrays differently in each process, so only plain arrays are sent or saved.
    rows, means, sds, words = group.agree((prior.rows, prior.means, prior.sds, list(described.values())))
    prior = replace(prior, rows=rows, means=means, sds=sds)
    described = dict(zip(described, words, strict=True))
    with Checkpoint(path, problem, described, settings, shape, seed) as checkpoint:
        rng = np.random.default_rng(group.agree(int(checkpoint.generator(rng).integers(2**63))))
        found, surface = find_frame(problem, prior)
        arrays: list = checkpoint.settle("frame", [getattr(found, name) for name in _FRAME])
        bases, structure = jax.tree.flatten(found.bases)
        settled = jax.tree.unflatten(structure, checkpoint.settle("bases", bases) if found.covariance.bases else bases)
        frame = replace(found, bases=settled, **dict(zip(_FRAME, arrays, strict=True)))
        sample = None
        if settings and may_emulate and isinstance(surface, Surface) and (emulate or _pays(surface, frame)):
            sample = routes.emulated(surface, frame, settings, shape, rng.spawn(1)[0], checkpoint)
        sample = sample or routes.direct(problem, frame, settings, shape, rng, checkpoint)
    draws, statistics, error, coverage, misfit = sample
    reported = np.hstack([draws.coefficients, draws.components(problem)]).reshape(*shape, -1)
    r_hat, ess = convergence.mixing(reported)
    doubts = problem.model.doubts(problem.design, problem.linear(draws.coefficients.mean(0), draws.effects.mean(0)))
    doubts += basis_doubts(problem.design, *draws.spread()) + prior_doubts(problem, prior, draws)
    doubts += species_doubts(problem, draws.mean())
    if settings is not None:
        labels = [" ".join(label) for label in (*problem.index, *component_index(problem.design))]
        doubts += convergence.doubts(labels, r_hat, ess, statistics["diverging"]) + emulator_doubts(statistics)
    elif not misfit < _POOR_APPROXIMATION:
        doubts.append(
            f"The variational approximation is rough: its log-density is off by {misfit:.2g} on average, so intervals "
            "may be too narrow. Check it against NUTS on part of the survey."
        )
    if error > Tolerance.DRAWS:
        doubts.append(
            f"The posterior reaches abundances too large to sum over: at some draws {min(error, 1):.2g} of a site's "
            "likelihood is cut off, which holds abundance down. Use tighter priors on abundance and detection."
        )
    doubts += _bound_doubts(problem, draws, coverage)
    return Posterior(problem, Chains(draws, shape, statistics, r_hat, ess, described, tuple(doubts)))


def _may_emulate(problem: Problem, settings: Settings | None, emulate: bool | None) -> bool:
    obstacles = {
        "method='nuts'": settings is None,
        "a model without random effects": problem.design.effects,
        f"at most {MOST_COORDINATES} coefficients": problem.coordinates.size > MOST_COORDINATES,
        "a run on one machine": current_group().size > 1,
    }
    needs = [need for need, lacking in obstacles.items() if lacking]
    if emulate and needs:
        raise InputError(f"emulate=True needs {needs[0]}.")
    return emulate is not False and not needs


def _pays(surface: Surface, frame: Frame) -> bool:
    """Whether to emulate unasked. Where plain NUTS is bearable, only a posterior too narrow to have a ridge will do."""
    return surface.costly or (surface.laborious and routes.largest_sd(frame) < _NARROW)


def _bound_doubts(problem: Problem, draws: Draws, coverage: Coverage) -> list[str]:
    """Whether a `max_abundance` set by the user matters anywhere in the posterior."""
    bound = problem.model.options().get("max_abundance")
    if bound is None:
        return []
    some = draws.representatives(problem, 50)
    try:
        free = Coverage(problem._replace(model=problem.model.replace(max_abundance=None)), some.values(problem, 0))
        lost = (free.by_site(some) - coverage.by_site(some)).sum(1).max()
    except TooWideError:
        lost = np.inf
    doubt = (
        f"max_abundance={bound} changes the answer: at some draws it cuts {lost:.3g} off the log-likelihood, and holds "
        "abundance down. Leave it out to have no bound."
    )
    return [doubt] if lost > 1e-2 else []
