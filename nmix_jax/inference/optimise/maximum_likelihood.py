"""The maximum of a likelihood: where to start, when to stop, and what to check at the end."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import jax
import numpy as np

from nmix_jax.errors import InputError
from nmix_jax.inference.distributed.parts import agreed, surface_for
from nmix_jax.inference.distributed.processes import current_group
from nmix_jax.inference.effects.accuracy import refined
from nmix_jax.inference.effects.flexibility import basis_doubts, vague_ranges
from nmix_jax.inference.effects.integral import Integral
from nmix_jax.inference.effects.start import initial_hyperparameters
from nmix_jax.inference.effects.summaries import component_doubts, conditional_variances
from nmix_jax.inference.objective.allowance import Allowance
from nmix_jax.inference.objective.coordinates import AT_LIMIT
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import Surface
from nmix_jax.inference.optimise.paths import Paths, RejoinedError
from nmix_jax.inference.optimise.ridge_penalty import Penalised, RidgePenalty
from nmix_jax.inference.optimise.search import Outcome, Report, accurate, minimise, silent
from nmix_jax.inference.optimise.vague import error_of_total
from nmix_jax.inference.optimise.verdict import judge
from nmix_jax.inference.results.estimate import LAPLACE, Estimate, Quadrature
from nmix_jax.models.blocks import bounded
from nmix_jax.models.model import whole_number
from nmix_jax.models.truncation import TooWideError

Lead = Callable[[np.ndarray, Quadrature], Outcome]
"""Another kind of search, from a start and under a rule for the random effects, which Newton's method finishes."""

_LARGE_COUNT = 10_000
_MOST_POINTS = 100
_NO_CEILING = 1e7  # The logarithm of a capacity that has no effect.


def checked_quadrature(problem: Problem, quadrature: int | None) -> Quadrature | None:
    if quadrature is None:
        return None
    points = whole_number("quadrature", quadrature)
    if points > _MOST_POINTS or (points > 1 and not problem.design.effects):
        raise InputError(f"quadrature takes up to {_MOST_POINTS} points, for a model with one scalar random effect.")
    return Quadrature(points)


def maximise(
    problem: Problem,
    report: Report = silent,
    points: Quadrature | None = None,
    near: np.ndarray | None = None,
    lead: Lead | None = None,
) -> Estimate:
    """Search from `near` and then each of the model's starting points, until one converges to a sharp maximum.

    Random effects are integrated by the rule of `points` as it is, or with none by a rule that is chosen and tested.
    A `lead` searches first, under the first rule.
    """

    def search(quadrature: Quadrature, earlier: Estimate | None) -> Estimate:
        if earlier is None and lead is not None:
            return _led_search(problem, lead, report, quadrature)
        if earlier is not None and earlier.status == "converged":
            return _best_search(problem, position_of(problem, earlier), report, quadrature)
        return _best_search(problem, near, report, quadrature)

    def loglik(quadrature: Quadrature, estimate: Estimate) -> float:
        return _loglik_at(problem, replace(estimate, quadrature=quadrature))

    at_estimate = functools.lru_cache(1)(functools.partial(Integral.at, problem))

    def laplace_error(estimate: Estimate) -> float:
        integral, position = at_estimate(estimate)
        return integral.laplace_error(position)

    def laplace_shift(estimate: Estimate) -> float:
        integral, position = at_estimate(estimate)
        return integral.laplace_shift(position, root_of(problem, estimate))

    with jax.enable_x64(True):
        if points is None and problem.design.effects:
            best = refined(problem, search, loglik, laplace_error, laplace_shift)
        else:
            best = search(points or LAPLACE, None)
        _require_possible(problem, best)
        return _with_bound_checked(problem, with_model_doubts(problem, best))


def with_model_doubts(problem: Problem, estimate: Estimate) -> Estimate:
    doubts = problem.model.doubts(problem.design, problem.linear(estimate.values, estimate.mixed.effects))
    return replace(estimate, doubts=(*estimate.doubts, *doubts))


def starts(problem: Problem, near: np.ndarray | None = None) -> Iterator[np.ndarray]:
    if near is not None:
        yield near
    for levels in problem.model.initial(problem.design):
        start = np.append(problem.coordinates.start(levels), initial_hyperparameters(problem.design))
        yield current_group().agree(start)


def better(earlier: Estimate | None, found: Estimate) -> Estimate:
    return found if earlier is None or _merit(found) > _merit(earlier) + 1e-6 else earlier


def sharp(problem: Problem, estimate: Estimate) -> bool:
    """Whether each parameter's mean is known to within 1 on its link scale. If not, a higher peak may exist."""
    if estimate.status != "converged":
        return False
    centres = problem.coordinates.centres
    roots = problem.coordinates.split(estimate.root)
    return all(np.linalg.norm(centres[name][0] @ root) < 1 for name, root in roots.items())


def _merit(estimate: Estimate) -> float:
    """The log-likelihood, less a little for a search that never settled."""
    loglik = float(np.nan_to_num(estimate.loglik, nan=-np.inf))
    return loglik - 1e-3 if estimate.status == "not_converged" else loglik


def position_of(problem: Problem, estimate: Estimate) -> np.ndarray:
    """Where on `surface_for`'s surface an estimate lies."""
    return np.append(problem.coordinates.position(estimate.values), estimate.mixed.hyperparameters)


def root_of(problem: Problem, estimate: Estimate) -> np.ndarray:
    """The root of its covariance there."""
    basis = problem.coordinates.basis
    free = basis.any(1)
    return np.vstack([np.linalg.solve(basis[free], estimate.root[free]), estimate.mixed.root])


def penalised(problem: Problem, surface: Surface | Integral, start: np.ndarray, ceilings: bool = False) -> Penalised:
    """The surface, closed off where abundance is as good as infinite, and with `ceilings` where a capacity is."""
    reach = min(block.likelihood.reach for block in surface.blocks)
    parameters = [p for p in problem.model.parameters if p.animals and (ceilings or p.role != "ceiling")]
    ridge_penalty = RidgePenalty.of(problem, parameters, reach, problem.design.counts, start)
    return Penalised(surface, current_group().agree(ridge_penalty))


def conclude(problem: Problem, outcome: Outcome, start: np.ndarray, ridge_penalty: RidgePenalty) -> Estimate:
    """What a search under this penalty found."""
    end = outcome.point
    loglik = float(ridge_penalty.penalty(end.theta)) - end.value
    found = judge(problem, outcome, start, ridge_penalty.touched(end.theta), loglik)
    if found.status in ("converged", "boundary") and problem.design.counts.max() > _LARGE_COUNT:
        return _with_rounding_checked(problem, found)
    return found


def _best_search(problem: Problem, near: np.ndarray | None, report: Report, points: Quadrature) -> Estimate:
    best: Estimate | None = None
    paths = Paths(report)
    for start in starts(problem, near):
        with contextlib.suppress(RejoinedError):
            best = better(best, _search(problem, start, paths.next(start, best), points))
        assert best is not None
        if sharp(problem, best) or (best.status == "not_converged" and Allowance.of(problem)):
            break
    assert best is not None
    return best


def _led_search(problem: Problem, lead: Lead, report: Report, points: Quadrature) -> Estimate:
    """A lead that went astray may have left Newton's method on a plateau or a lesser peak, so is not relied on."""
    start = next(starts(problem))
    outcome = lead(start, points)
    try:
        found = _search(problem, start, report, points, resume=outcome.point.theta)
    except TooWideError:
        return _best_search(problem, None, report, points)
    if outcome.converged and sharp(problem, found):
        return found
    return better(_best_search(problem, None, report, points), found)


def _search(
    problem: Problem, start: np.ndarray, report: Report, points: Quadrature, resume: np.ndarray | None = None
) -> Estimate:
    """One search, perhaps resumed part of the way. Its verdict asks how far it has come from `start`."""
    surface = surface_for(problem, start, points)
    closed = penalised(problem, surface, start)
    capped = penalised(problem, surface, start, ceilings=True)
    outcome = minimise(capped, start if resume is None else resume, report, surface.costly)
    if len(capped.ridge_penalty.touched(outcome.point.theta)) > len(closed.ridge_penalty.touched(outcome.point.theta)):
        outcome = _past_ceilings(problem, closed, outcome, report, surface.costly)
    end = outcome.point
    found = conclude(problem, outcome, start, closed.ridge_penalty)
    if isinstance(surface, Integral):
        found = _with_effects(surface, found, end.theta)
    bounds = [n for block in surface.blocks if (n := block.likelihood.largest_n) is not None]
    error = sum(float(missed.sum()) for missed in end.missed)
    return agreed(replace(found, largest_n=max(bounds, default=None), truncation_error=error, quadrature=points))


def _past_ceilings(problem: Problem, surface: Penalised, outcome: Outcome, report: Report, costly: bool) -> Outcome:
    """Go on with a search in which a capacity has grown large, first trying it at infinity.

    Under Gompertz dynamics the likelihood levels off only as 1 / log capacity, so no search would get there by steps.
    """
    end = outcome.point
    outward = np.zeros(len(end.theta))
    for parameter in (p for p in problem.model.parameters if p.role == "ceiling"):
        outward[: problem.coordinates.size] += problem.coordinates.mean(parameter.name)[0]
    beyond = minimise(surface, end.theta + _NO_CEILING * outward, report, costly)
    if not (beyond.point.value <= end.value and beyond.point.gradient @ outward <= 0):
        beyond = minimise(surface, end.theta, report, costly)
    return beyond._replace(steps=outcome.steps + beyond.steps)


def _with_effects(surface: Integral, estimate: Estimate, position: np.ndarray) -> Estimate:
    root = root_of(surface.problem, estimate)
    mixed = surface.with_effects(estimate.mixed, position)
    mixed = mixed._replace(follow=surface.differences(position, surface.effects) @ root)
    design = surface.problem.design
    doubts = component_doubts(design, mixed) if estimate.status == "boundary" else []
    if estimate.status in ("converged", "boundary"):
        doubts += basis_doubts(design, mixed.hyperparameters, conditional_variances(design, mixed))
        doubts += vague_ranges(design, mixed)
    return replace(estimate, mixed=mixed, doubts=(*estimate.doubts, *doubts))


def _with_rounding_checked(problem: Problem, estimate: Estimate) -> Estimate:
    """The curvature in log abundance is a small difference of sums the size of ΣN, each good to about 1e-9."""
    abundance = problem.model.with_role("abundance")
    total = np.nansum(np.exp(problem.linear(estimate.values)[abundance.name])) if abundance else 0.0
    if 1e-9 * total * error_of_total(problem, estimate.values, estimate.root) ** 2 < 0.1:
        return estimate
    doubt = (
        "The fit did not converge: with counts this large and so little to tell abundance from detection, "
        "rounding error swamps the likelihood's curvature. Hold detection with fixed=, or collect more visits."
    )
    return replace(estimate, status="not_converged", doubts=(doubt,))


def _loglik_at(problem: Problem, estimate: Estimate) -> float:
    theta = position_of(problem, estimate)
    surface = surface_for(problem, theta, estimate.quadrature)
    return -accurate(surface, surface(theta, False), 1e-6).value


def _require_possible(problem: Problem, estimate: Estimate) -> None:
    """Refuse a value fixed at its limit that rules the counts out: the likelihood then hangs on `AT_LIMIT`."""
    coordinates = problem.coordinates
    limited = np.abs(coordinates.shift) == AT_LIMIT
    if limited.any():
        eased = replace(coordinates, shift=np.where(limited, coordinates.shift / 2, coordinates.shift))
        if not abs(_loglik_at(problem._replace(coordinates=eased), estimate) - estimate.loglik) < 1:
            names = " and ".join(name for name, part in coordinates.split(limited).items() if part.any())
            raise InputError(f"These counts are impossible with {names} fixed at that value. Estimate it instead.")


def _with_bound_checked(problem: Problem, estimate: Estimate) -> Estimate:
    """Measure what a `max_abundance` set by the user cuts off, and say so if it matters."""
    bound = problem.model.options().get("max_abundance")
    if bound is None:
        return estimate
    try:
        unbounded = problem._replace(model=problem.model.replace(max_abundance=None))
        lost = _loglik_at(unbounded, estimate) - estimate.loglik
    except TooWideError:
        lost = np.inf
    doubt = (
        f"max_abundance={bound} changes the answer: it cuts {lost:.3g} off the log-likelihood, and holds "
        "abundance down. Leave it out to have no bound."
    )
    estimate = replace(estimate, largest_n=bound, truncation_error=max(lost, 0))
    if 1e-8 < lost < np.inf and estimate.status in ("converged", "boundary") and _runs_away(unbounded, estimate):
        doubt = (
            f"max_abundance={bound} changes the answer: it alone keeps abundance finite. Without it there is no "
            "finite estimate, so abundance, detection and their standard errors reflect the bound, not the counts."
        )
        return replace(estimate, status="boundary", doubts=(*estimate.doubts, doubt))
    return replace(estimate, doubts=(*estimate.doubts, doubt)) if lost > 1e-4 else estimate


def _runs_away(problem: Problem, estimate: Estimate) -> bool:
    """Whether a search from `estimate` ends unbounded. Not tried where a growing N costs ever more."""
    theta = position_of(problem, estimate)
    if bounded(Surface(problem, theta).blocks):
        return False
    return _search(problem, theta, silent, estimate.quadrature).status == "unbounded"
