"""A cheap stand-in for a log-likelihood: a Gaussian process through its values and gradients at some points."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import cho_factor, cho_solve

_LENGTH = 7.0  # The kernel's, in units over which the log-likelihood changes by about 1.
_NOISE = 1e-7
_NUGGETS = (1e-11, 1e-8, 1e-5)


def plausible_drop(size: int) -> float:
    """A draw of this many coordinates seldom has a log-likelihood further below the highest."""
    return size / 2 + 3 * np.sqrt(size / 2) + 3


class Emulator(eqx.Module):
    """A quadratic, to which the Matérn 5/2 kernel adds what is needed to match the points.

    Far from them only the quadratic is left, so a sampler finds no false peaks there.

    Where a rate can be 0, the likelihood is level in its logarithm on one side and a cliff on the other. Such
    coordinates are first bent back to the rate's own scale, so that a few points cover the whole tail.

    Attributes:
        centre: Of the points' θ.
        bends: For each coordinate, the κ of (exp(κ(θ − centre)) − 1) / κ.
        metric: Takes the bent θ to coordinates in which the kernel has length 1.
        points: In those coordinates. They are padded with points of weight 0, so that more of them reuse the code.
        weights: For each point, those of the kernel and then of its slopes.
        top: The quadratic's highest value.
    """

    centre: Float[np.ndarray | Array, " coordinates"]
    bends: Float[np.ndarray | Array, " coordinates"]
    metric: Float[np.ndarray | Array, "coordinates coordinates"]
    points: Float[np.ndarray | Array, "points coordinates"]
    weights: Float[np.ndarray | Array, "points terms"]
    top: Float[np.ndarray | Array, ""]

    @classmethod
    def through(cls, thetas: np.ndarray, values: np.ndarray, gradients: np.ndarray, most: int) -> "Emulator":
        """Fit it to up to `most` points, of which there are more than coordinates. Cost: (points × coordinates)³."""
        count, size = thetas.shape
        drops = values.max() - values
        excess = np.maximum(drops - max(plausible_drop(size), np.sort(drops)[size + 1]), 0)
        usual = excess == 0
        centre = thetas[usual].mean(0)
        bends = _bends(thetas[usual] - centre, gradients[usual])
        turned = np.clip(bends * (thetas - centre), -30, 30)
        bent = np.expm1(turned) / bends
        gradients = gradients / np.exp(turned)
        # The gradients' size shows where the surface is steep. A level direction takes its scale from the points.
        covariance = np.atleast_2d(np.cov(bent[usual].T))
        information = gradients[usual].T @ gradients[usual] / usual.sum()
        metric = np.linalg.cholesky(information + np.linalg.inv(9 * covariance))
        points = bent @ metric
        slopes = np.linalg.solve(metric, gradients.T).T
        residuals = np.column_stack([(points**2).sum(1) / 2 - drops, (slopes + points) * _LENGTH])
        # An implausible point only has to stay so. Matching it exactly would ripple through the rest.
        noise = np.repeat(_NOISE * excess**2, size + 1)
        points = points / _LENGTH
        weights = _solve(_covariance(points[:, None] - points), noise, residuals.ravel()).reshape(count, -1)
        points, weights = (np.pad(x, [(0, most - count), (0, 0)]) for x in (points, weights))
        return cls(centre, bends, metric / _LENGTH, points, weights, np.asarray(values.max()))

    def __call__(self, theta: Float[np.ndarray | Array, " coordinates"]) -> Float[Array, ""]:
        at = (jnp.expm1(self.bends * (theta - self.centre)) / self.bends) @ self.metric
        gaps = at - self.points
        distance = jnp.sqrt((gaps**2).sum(1) + 1e-30)
        along = (gaps * self.weights[:, 1:]).sum(1)
        terms = self.weights[:, 0] * (1 + distance + distance**2 / 3) + along * (1 + distance) / 3
        return self.top - _LENGTH**2 / 2 * at @ at + terms @ jnp.exp(-distance)


def _bends(centred: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """How fast each gradient's size grows along its own coordinate, shrunk towards 0 by its standard error."""
    sizes = np.log(np.abs(gradients) + 1e-100)
    squares = (centred**2).sum(0) + 1e-100
    sizes -= sizes.mean(0)
    slopes = (centred * sizes).sum(0) / squares
    variances = ((sizes - slopes * centred) ** 2).mean(0) / squares
    return np.where(slopes**2 > 9 * variances, slopes - 4 * variances / np.where(slopes, slopes, 1), 0) + 1e-8


def _covariance(gaps: np.ndarray) -> np.ndarray:
    """Between the value and the slopes at every point, for the kernel (1 + r + r²/3) exp(−r)."""
    count, _, size = gaps.shape
    distance = np.linalg.norm(gaps, axis=-1)
    decay = np.exp(-distance) / 3
    slope = (1 + distance) * decay
    across = gaps.swapaxes(1, 2)
    matrix = np.empty((count, size + 1, count, size + 1))
    matrix[:, 0, :, 0] = (3 + 3 * distance + distance**2) * decay
    matrix[:, 0, :, 1:] = slope[..., None] * gaps
    matrix[:, 1:, :, 0] = -slope[:, None] * across
    np.multiply((-decay[:, None] * across)[..., None], gaps[:, None], out=matrix[:, 1:, :, 1:])
    for axis in range(1, size + 1):
        matrix[:, axis, :, axis] += slope
    return matrix.reshape(count * (size + 1), -1)


def _solve(matrix: np.ndarray, noise: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """With the least nugget that rounding allows, or zeros if none does."""
    for nugget in _NUGGETS:
        matrix[np.diag_indices(len(matrix))] += noise + nugget
        try:
            return cho_solve(cho_factor(matrix.T, check_finite=False), targets, check_finite=False)
        except np.linalg.LinAlgError:
            continue
    return np.zeros_like(targets)
