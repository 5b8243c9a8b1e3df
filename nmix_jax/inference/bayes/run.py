"""From a problem and priors to a posterior."""

import contextlib
import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from nmix_jax.errors import InputError
from nmix_jax.files import PathLike
from nmix_jax.inference.bayes import convergence
from nmix_jax.inference.bayes.chains import run_chains
from nmix_jax.inference.bayes.choose_priors import choose_priors
from nmix_jax.inference.bayes.emulated import MOST_COORDINATES, Corrected, emulator_doubts, train
from nmix_jax.inference.bayes.emulator import Emulator
from nmix_jax.inference.bayes.ladder import Ladder
from nmix_jax.inference.bayes.nuts import Nuts, Settings
from nmix_jax.inference.bayes.target import Frame, Target, find_frame
from nmix_jax.inference.bayes.variational import approximate
from nmix_jax.inference.checkpoint import Checkpoint
from nmix_jax.inference.mixed import spread_index
from nmix_jax.inference.posterior import Chains, Posterior
from nmix_jax.inference.problem import Draws, Problem
from nmix_jax.inference.surface import Surface
from nmix_jax.inference.team import current_team
from nmix_jax.inference.whole import Coverage
from nmix_jax.models.blocks import TooWideError
from nmix_jax.models.compiling import quick_jit

_ALLOWED = 1e-6  # The share of a site's likelihood that the range of N may miss at a draw.
_CHECKED = 500
_ATTEMPTS = 4
_FRAME = ("centre", "root", "effects", "follow", "scales")
_POOR_APPROXIMATION = 1.0

_unpack = quick_jit(jax.vmap(Frame.__call__, (None, 0)))


class _Sample(NamedTuple):
    """`error` is the largest share of a site's likelihood that was missed at a draw."""

    draws: Draws
    statistics: dict[str, np.ndarray]
    error: float
    coverage: Coverage
    misfit: float = 0.0


def _draws(problem: Problem, frame: Frame, z: np.ndarray) -> Draws:
    theta, numbers, effects, _ = jax.device_get(_unpack(frame, z))
    return Draws(theta @ problem.coordinates.basis.T + problem.coordinates.shift, numbers, effects)


def run(
    problem: Problem,
    priors: Mapping[Any, Any] | None,
    settings: Settings | None,
    shape: tuple[int, int],
    rng: np.random.Generator,
    path: PathLike | None,
    seed: int | None,
    emulate: bool | None,
) -> Posterior:
    """Sample (chains, draws) by NUTS, or with no `settings` from the variational approximation."""
    team = current_team()
    may_emulate = _may_emulate(problem, settings, emulate)
    prior, described = choose_priors(problem, priors)
    # numpyro orders a distribution's arrays differently in each process, so only plain arrays are sent or saved.
    rows, means, sds, words = team.agree((prior.rows, prior.means, prior.sds, list(described.values())))
    prior, described = replace(prior, rows=rows, means=means, sds=sds), dict(zip(described, words, strict=True))
    with Checkpoint(path, problem, described, settings, shape, seed) as checkpoint:
        rng = np.random.default_rng(team.agree(int(checkpoint.generator(rng).integers(2**63))))
        found, surface = find_frame(problem, prior)
        arrays: list[Any] = checkpoint.settle("frame", [getattr(found, name) for name in _FRAME])
        frame = replace(found, **dict(zip(_FRAME, arrays, strict=True)))
        sample = None
        if settings and may_emulate and isinstance(surface, Surface) and (emulate or surface.costly):
            sample = _emulated(surface, frame, settings, shape, rng.spawn(1)[0], checkpoint)
        draws, statistics, error, coverage, misfit = sample or _direct(problem, frame, settings, shape, rng, checkpoint)
    reported = np.hstack([draws.coefficients, draws.spread(problem)]).reshape(*shape, -1)
    r_hat, ess = convergence.mixing(reported)
    doubts = problem.model.doubts(problem.design, problem.linear(draws.coefficients.mean(0), draws.effects.mean(0)))
    if settings is not None:
        labels = [" ".join(label) for label in (*problem.index, *spread_index(problem.design))]
        doubts += convergence.doubts(labels, r_hat, ess, statistics["diverging"]) + emulator_doubts(statistics)
    elif not misfit < _POOR_APPROXIMATION:
        doubts.append(
            f"The variational approximation is rough: its log-density is off by {misfit:.2g} on average, so intervals "
            "may be too narrow. Check it against NUTS on part of the survey."
        )
    if error > _ALLOWED:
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
        "a run on one machine": current_team().size > 1,
    }
    needs = [need for need, lacking in obstacles.items() if lacking]
    if emulate and needs:
        raise InputError(f"emulate=True needs {needs[0]}.")
    return emulate is not False and not needs


def _emulated(
    surface: Surface,
    frame: Frame,
    settings: Settings,
    shape: tuple[int, int],
    rng: np.random.Generator,
    checkpoint: Checkpoint,
) -> _Sample | None:
    """By NUTS on an emulator, unless none good enough is found, or plain NUTS has already begun."""
    if checkpoint.recall("attempt 0, chain 0"):
        return None
    problem, ladder, (training, sampling) = surface.problem, Ladder(surface), rng.spawn(2)
    saved = checkpoint.recall("emulator")
    if not (arrays := saved or jax.tree.leaves(train(frame, ladder, settings, math.prod(shape), training))):
        return None
    emulator = Emulator(*checkpoint.settle("emulator", arrays))
    coverage = Coverage(problem, _draws(problem, frame, np.zeros((1, frame.size))).values(problem, 0))
    exact = functools.partial(ladder.value, allowed=_ALLOWED, tight=coverage.whole.placed())
    z, statistics = run_chains(Corrected(frame, emulator, settings, exact), shape, sampling, checkpoint, "emulated")
    error = float(statistics.pop("missed").max())
    return _Sample(_draws(problem, frame, z), statistics, error, coverage)


def _direct(
    problem: Problem,
    frame: Frame,
    settings: Settings | None,
    shape: tuple[int, int],
    rng: np.random.Generator,
    checkpoint: Checkpoint,
) -> _Sample:
    """On the likelihood itself, and again with a wider range of N for as long as the draws call for one."""
    team, coverage = current_team(), _first_coverage(problem, frame)
    statistics: dict[str, np.ndarray] = {}
    for attempt in range(_ATTEMPTS):
        target, misfit = Target(frame, coverage.whole, team if team.size > 1 else None), 0.0
        if settings is None:
            z, misfit = approximate(target, shape[0] * shape[1], rng)
        else:
            kernel = Nuts(target.placed(), settings, target.alone)
            z, statistics = run_chains(kernel, shape, rng, checkpoint, f"attempt {attempt}")
        draws = _draws(problem, frame, z)
        error, widened = _check(coverage, draws.representatives(problem, _CHECKED), attempt + 1 < _ATTEMPTS)
        if not widened:
            break
    return _Sample(draws, statistics, error, coverage, misfit)


def _first_coverage(problem: Problem, frame: Frame) -> Coverage:
    """A likelihood whose range of N holds four standard deviations out from the mode, if that is possible."""
    head = 4 * np.eye(len(frame.centre), frame.size)
    far = _draws(problem, frame, np.vstack([np.zeros(frame.size), head, -head]))
    coverage = Coverage(problem, far.values(problem, 0))
    # Along a ridge the normal approximation reaches much further than the posterior does.
    near = (
        np.abs(np.array([problem.coordinates.position(c - far.coefficients[0]) for c in far.coefficients])).max(
            1, initial=0
        )
        < 1
    )
    for _ in range(_ATTEMPTS):
        if not _check(coverage, far.take(near), True)[1]:
            break
    return coverage


def _check(coverage: Coverage, draws: Draws, may_widen: bool) -> tuple[float, bool]:
    """The largest share missed at any of the draws, and whether the range of N was widened for it."""
    missed, widened = coverage.missed(draws), False
    if missed.max() > _ALLOWED and may_widen:
        with contextlib.suppress(TooWideError):
            coverage.widen(draws, missed)
            widened = True
    errors, changes = zip(*current_team().gather((float(missed.max()), widened)), strict=True)
    return max(errors), any(changes)


def _bound_doubts(problem: Problem, draws: Draws, coverage: Coverage) -> list[str]:
    """Whether a `max_abundance` set by the user matters anywhere in the posterior."""
    bound, some = problem.model.options().get("max_abundance"), draws.representatives(problem, 50)
    if bound is None:
        return []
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
