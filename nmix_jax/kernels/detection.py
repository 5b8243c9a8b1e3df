"""Probabilities of detection: at least once in several tries, and within a band of distances."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmix_jax.kernels.special import IMPOSSIBLE, log_sum_exp, softplus

_LINEAR = -30.0  # Below this logarithm, 1 − e⁻ˣ and log(1 + x) are both x to 1e-13.
_CERTAIN = 3.7  # Above this log rate, 1 − e⁻ˣ is 1.
_DROP = 30.0  # An integrand is followed until it has fallen by e³⁰.
_SHOULDER_END = 1.5
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(20)


def log_any(log_rate: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """log(1 − exp(−rate)): the log-probability of at least one event. Cost: O(1) an element."""
    small = log_rate < _LINEAR
    rate = jnp.exp(jnp.where(small, 0, jnp.where(log_rate > _CERTAIN, _CERTAIN, log_rate)))
    return jnp.where(small, log_rate, jnp.log(-jnp.expm1(-rate)))


def log_hazard(logit_p: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """log(−log(1 − p)), so that `log_any(log_hazard(x) + log n)` is log(1 − (1 − p)ⁿ). Cost: O(1) an element."""
    small = logit_p < _LINEAR
    return jnp.where(small, logit_p, jnp.log(softplus(jnp.where(small, 0, logit_p))))


def log_key(key: str, log_ratio: Array, log_shape: Array | None = None) -> Array:
    """log g(x), the probability of detection at distance x, from log(x/σ).

    g is exp(−x²/2σ²) for "halfnormal", exp(−x/σ) for "exponential", and 1 − exp(−(x/σ)⁻ᵇ) for "hazard".
    The arguments broadcast. Cost: O(1) an element.
    """
    if key == "hazard":
        assert log_shape is not None
        return log_any(-jnp.exp(log_shape) * log_ratio)
    power = _power(key)
    return -jnp.exp(power * log_ratio) / power


def log_band(
    key: str,
    dimension: int,
    near: Float[Array | np.ndarray, " rows"],
    far: Float[Array | np.ndarray, " rows"],
    log_scale: Float[Array, " rows"],
    log_shape: Float[Array, " rows"] | None = None,
) -> Float[Array, " rows"]:
    """log ∫ g(x) d(xᵈ) from `near` to `far`, where the dimension d is 1 for a line and 2 for a point.

    Distances and σ are in units of the farthest distance. The relative error is under 1e-8.
    Cost: a closed form for half-normal points and exponential lines, and otherwise 20 or 40 terms a row.
    """
    near, far = jnp.asarray(near), jnp.asarray(far)
    log_scale = jnp.clip(log_scale, -20, 20)
    if key == "hazard":
        assert log_shape is not None
        return _hazard_band(dimension, near, far, log_scale, jnp.clip(log_shape, -20, 20))
    power = _power(key)
    log_steepness = -power * log_scale - float(np.log(power))  # g(x) = exp(−steepness · x^power)
    steepness = jnp.exp(log_steepness)
    if power == dimension:
        return log_any(log_steepness + jnp.log(far**power - near**power)) - log_steepness - steepness * near**power
    most_excess = _DROP / jax.lax.stop_gradient(steepness)  # The excess is x^power − near^power.
    reach = most_excess if power == 1 else most_excess / (jnp.sqrt(near**2 + most_excess) + near)
    beyond, log_weight = _panel(jnp.zeros_like(near), jnp.minimum(far - near, reach))
    excess = beyond if power == 1 else beyond * (2 * near + beyond)
    log_density = jnp.log(2 * (near + beyond)) if dimension == 2 else 0
    return log_sum_exp(log_weight + log_density - steepness * excess, 0) - steepness * near**power


def _power(key: str) -> int:
    return {"halfnormal": 2, "exponential": 1}[key]


def _panel(start: Array, stop: Array) -> tuple[Float[Array, "nodes rows"], Float[Array, "nodes rows"]]:
    """Gauss-Legendre nodes and log-weights."""
    roots, weights = (x[:, None].astype(start.dtype) for x in ((_ROOTS + 1) / 2, np.log(_WEIGHTS / 2)))
    width = stop - start
    return start + width * roots, weights + jnp.where(width > 0, jnp.log(jnp.where(width > 0, width, 1)), IMPOSSIBLE)


def _hazard_band(dimension: int, near: Array, far: Array, log_scale: Array, log_shape: Array) -> Array:
    """Integrate over log x in three parts, cut to suit σ and b: where g is 1, its shoulder, and its tail."""
    centre, shape = jax.lax.stop_gradient((log_scale, jnp.exp(log_shape)))
    low, high = jnp.where(near > 0, jnp.log(jnp.where(near > 0, near, 1)), -200), jnp.log(far)
    falls, flattens = (jnp.clip(centre + edge / shape, low, high) for edge in (-_CERTAIN, _SHOULDER_END))
    # In the tail the integrand is close to exp((d − b) log x), which may rise or fall.
    slope = dimension - shape
    length = jnp.minimum(high - flattens, _DROP / jnp.maximum(jnp.abs(slope), 1e-9))
    tail_start = jnp.where(slope > 0, high - length, flattens)
    shoulder = _panel(jnp.maximum(falls, flattens - _DROP / dimension), flattens)
    log_x, log_weight = map(jnp.concatenate, zip(shoulder, _panel(tail_start, tail_start + length), strict=True))
    terms = log_weight + float(np.log(dimension)) + dimension * log_x + log_key("hazard", log_x - log_scale, log_shape)
    share = -jnp.expm1(dimension * (low - falls))
    flat = jnp.where(share > 0, dimension * falls + jnp.log(jnp.where(share > 0, share, 1)), IMPOSSIBLE)
    return log_sum_exp(jnp.concatenate([flat[None], terms]), 0)
