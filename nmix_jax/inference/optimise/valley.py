"""Following a narrow, curved valley with gradients alone, where a Hessian costs several of them.

A straight step climbs the valley's side, and short steps at right angles to it return to the floor. Towards a
parameter's limit the floor levels off exponentially, and Newton's steps would all be alike, so the step is repeated
at twice the length for as long as the floor keeps falling.

This is for large surveys. With few counts the time saved is slight, and exact Hessians are the safer guide: on sparse
beta-binomial counts these steps can end on a lesser peak, or stall in rounding on the ridge to infinite abundance.
"""

import numpy as np

from nmix_jax.inference.objective.surface import Point, Searchable
from nmix_jax.inference.optimise.secant import updated_hessian
from nmix_jax.inference.optimise.steps import LEVEL, MOST_RADIUS, Quadratic, improves, tolerance
from nmix_jax.models.truncation import Tolerance

_MOST_CORRECTIONS = 4
_MOST_STRIDES = 6
_SETTLED = 1e-3  # A correction is worth a gradient if it promises this share of what the step has gained.
_STILL_FALLING = 0.25  # The share of the slope that is left. On an exponential, Newton's step leaves 1/e.


def along_valley(surface: Searchable, point: Point, quadratic: Quadratic, trial: Point) -> Point:
    """The best point found beyond the step from `point` to `trial`. It has no Hessian."""
    best = _on_floor(surface, point._replace(hessian=quadratic.hessian), trial)
    if not (best.finite and improves(best, point)):
        return best._replace(hessian=None)
    stride = best.theta - point.theta
    steep = best.gradient @ stride < _STILL_FALLING * point.gradient @ stride
    for _ in range(_MOST_STRIDES if steep else 0):
        if best.error > Tolerance.SEARCH or best.gradient @ stride > -tolerance(best):
            break
        stride = stride * min(2, MOST_RADIUS / float(np.linalg.norm(stride)))
        further = _on_floor(surface, best, surface(best.theta + stride, False))
        if not (further.finite and further.value < best.value):
            break
        stride = further.theta - best.theta
        best = further
    return best._replace(hessian=None)


def _on_floor(surface: Searchable, origin: Point, trial: Point) -> Point:
    """`trial`, moved downhill at right angles to the step from `origin`, whose rough Hessian it takes over."""
    step = trial.theta - origin.theta
    radius = np.asarray(np.linalg.norm(step) / 4)
    plane = np.linalg.svd(step[None])[2][1:]
    trial = trial._replace(hessian=origin.hessian)
    for _ in range(_MOST_CORRECTIONS):
        if not (trial.finite and radius):
            break
        across = trial._replace(gradient=plane @ trial.gradient, hessian=plane @ trial.hessian @ plane.T)
        correction = Quadratic.at(across).step(radius) @ plane
        promised = -correction @ trial.gradient
        if promised < _SETTLED * (origin.value - trial.value) or np.linalg.norm(across.gradient) < LEVEL / 2:
            break
        moved = surface(trial.theta + correction, False)
        if not moved.finite:
            break
        trial = (moved if improves(moved, trial) else trial)._replace(hessian=updated_hessian(trial, moved))
    return trial
