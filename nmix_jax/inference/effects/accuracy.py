"""How finely random effects are integrated: a first choice, and a finer one for as long as the answer moves."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nmix_jax.inference.effects.copies import assign_copies
from nmix_jax.inference.effects.quadrature import SiteQuadrature
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.results.estimate import Estimate, Quadrature
from nmix_jax.models.observations.varying import CHUNK, REACH
from nmix_jax.models.truncation import TooWideError

_CLOSE = 2e-3  # In log-likelihood: a rule that moves by less than this when refined is kept.
_CLOSE_UNBOUNDED = 0.1  # Such a fit has no estimate of abundance to sharpen, and each search of it is long.
_CLOSE_LAPLACE = 0.01  # Quadrature in its place is many times slower.
_WRONG = 1.0  # An error that changes AIC by 2.
_SLIGHT = 0.03  # Of log-likelihood for each effect.
_MOST_SHIFT = 1.0  # In standard errors.
_FIRST_SITE_POINTS = {0: 0, 1: 33, 2: 17}  # By the number of effects at a site.
_MOST_SITE_POINTS = {0: 0, 1: 257, 2: 33}
_MOST_VISIT_POINTS = 1536
_FIRST_POINTS = 16
_MOST_POINTS = 61


def first_quadrature(problem: Problem) -> Quadrature:
    """Enough points for ordinary variances. The larger a count, the narrower its visit's integrand."""
    visit_points = 3 * CHUNK
    while visit_points < min(2 * REACH * np.sqrt(1 + problem.design.counts.max() / 4), _MOST_VISIT_POINTS):
        visit_points *= 2
    in_blocks = SiteQuadrature.of(problem, Quadrature(1, 1, visit_points))
    site_points = _FIRST_SITE_POINTS[in_blocks.effects_per_site]
    return Quadrature(1, site_points, visit_points if in_blocks.visit else 0)


def is_possible(quadrature: Quadrature) -> bool:
    """Whether a fit could have used these numbers of points."""
    points, site_points, visit_points = quadrature
    sites_valid = site_points == 0 or 17 <= site_points <= _MOST_SITE_POINTS[1]
    return 1 <= points <= 100 and sites_valid and visit_points in range(0, _MOST_VISIT_POINTS + 1, CHUNK)


def refined(
    problem: Problem,
    search: Callable[[Quadrature, Estimate | None], Estimate],
    loglik: Callable[[Quadrature, Estimate], float],
    laplace_error: Callable[[Estimate], float],
    laplace_shift: Callable[[Estimate], float],
) -> Estimate:
    """The maximum under a rule that has been tested there. If none is accurate enough, the status says so.

    Args:
        problem: A problem with random effects.
        search: Finds the maximum under a rule, starting from an earlier estimate if there is one.
        loglik: The log-likelihood at an estimate, under another rule.
        laplace_error: The true log-likelihood at an estimate, less its Laplace approximation.
        laplace_shift: The most standard errors by which that difference moves any parameter.
    """
    quadrature = first_quadrature(problem)
    in_blocks = SiteQuadrature.of(problem, quadrature)
    shared = in_blocks.remaining.design
    scalar = bool(shared.effects) and assign_copies(shared, problem.model.independent_sites).is_scalar
    most = Quadrature(_MOST_POINTS, _MOST_SITE_POINTS[in_blocks.effects_per_site], _MOST_VISIT_POINTS)
    estimate = search(quadrature, None)

    def change(other: Quadrature) -> float:
        try:
            return loglik(other, estimate) - estimate.loglik if other != estimate.quadrature else 0.0
        except TooWideError:
            return np.nan

    while True:
        points, site_points, visit_points = quadrature = estimate.quadrature
        finer = Quadrature(2 * points - 1, max(2 * site_points - 1, 0), 2 * visit_points)
        error = change(finer)
        approximation = 0.0
        close = _CLOSE_UNBOUNDED if estimate.status == "unbounded" else _CLOSE
        if abs(error) > close and all(wanted <= limit for wanted, limit in zip(finer, most, strict=True)):
            estimate = search(finer, estimate)
            continue
        if points == 1 and shared.effects:
            instead = quadrature._replace(points=_FIRST_POINTS)
            approximation = change(instead) if scalar else laplace_error(estimate)
            if scalar and not abs(approximation) < _CLOSE_LAPLACE:
                estimate = search(instead, estimate)
                continue
        total = error + approximation
        slight = abs(error) < _WRONG <= abs(total) < _SLIGHT * shared.covariance.n_effects
        if slight and estimate.status != "not_converged" and (shift := laplace_shift(estimate)) < _MOST_SHIFT:
            return _with_caution(estimate, total, shift)
        return _judged(estimate, total, not abs(approximation) <= abs(error))


def _with_caution(estimate: Estimate, error: float, shift: float) -> Estimate:
    """Slight errors in hundreds of effects add up, yet their sum hardly depends on the parameters."""
    doubt = (
        f"The Laplace approximation over the random effects is off by about {abs(error):.2g} in log-likelihood, so do "
        f"not trust differences in AIC below {2 * abs(error):.2g}. It moves no estimate by more than about "
        f"{max(shift, 0.1):.1f} of its standard error. sample() needs no approximation."
    )
    return replace(estimate, integration_error=error, doubts=(*estimate.doubts, doubt))


def _judged(estimate: Estimate, error: float, laplace: bool) -> Estimate:
    estimate = replace(estimate, integration_error=error)
    if abs(error) < _WRONG or (np.isnan(error) and estimate.status in ("unbounded", "not_converged")):
        return estimate
    method = "the Laplace approximation" if laplace else "the finest quadrature"
    size = f"is off by about {abs(error):.3g} in log-likelihood" if np.isfinite(error) else "could not be checked"
    doubt = (
        f"The fit did not converge to the true maximum: {method} of the integral over the random effects {size}. "
        "Use sample(), which needs no approximation, or simpler random effects. quadrature=1 gives the Laplace "
        "approximation as it is."
    )
    return replace(estimate, status="not_converged", infinite=False, doubts=(doubt,))


def integration_in_words(problem: Problem, estimate: Estimate) -> str:
    points, site_points, visit_points = estimate.quadrature
    in_blocks = SiteQuadrature.of(problem, estimate.quadrature)
    methods = []
    if in_blocks.sites:
        methods.append(f"quadrature at each site ({site_points} points)")
    if in_blocks.visit:
        methods.append(f"quadrature at each visit ({visit_points} points)")
    if in_blocks.shared.any():
        methods.append(f"adaptive quadrature with {points} points" if points > 1 else "the Laplace approximation")
    error = abs(estimate.integration_error)
    tested = "untested" if np.isnan(error) else f"to within about {max(error, 0.001):.1g} of log-likelihood"
    return f"Random effects integrated out by {' and '.join(methods)}, {tested}"
