"""The Kalman filter and smoother for one N at each site, and the Fisher information of a normal likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Series = Float[Array, "seasons sites"]


class Filtered(NamedTuple):
    """N's mean and variance before and after each season's counts, and the slope of the step out of it."""

    prior_mean: Series
    prior_variance: Series
    mean: Series
    variance: Series
    slope: Series


def kalman_filter(
    mean: Float[Array, " sites"],
    variance: Float[Array, " sites"],
    observe: Callable[[Array, Any], tuple[Array, Array]],
    advance: Callable[[Array, Any], tuple[Array, Array, Array]],
    inputs: Any,
) -> Filtered:
    """Filter from N's first mean and variance. Cost: O(1) for each site and season.

    Args:
        mean: Of the first season's N.
        variance: Likewise.
        observe: Maps the prior mean m and a season's inputs to Σ p²/v and Σ p(y − pm)/v over its counts y,
            each of which has mean pN and variance v.
        advance: Maps the filtered mean and the same inputs to the next mean, its slope and the added variance.
        inputs: A tree of arrays with a leading axis of seasons.
    """

    def season(prior: tuple[Array, Array], given: Any) -> tuple[tuple[Array, Array], Filtered]:
        precision, pull = observe(prior[0], given)
        variance = prior[1] / (1 + prior[1] * precision)
        mean = prior[0] + variance * pull
        following, slope, noise = advance(mean, given)
        return (following, slope**2 * variance + noise), Filtered(*prior, mean, variance, slope)

    return jax.lax.scan(season, (mean, variance), inputs)[1]


def smooth(filtered: Filtered, normals: Series | None = None) -> tuple[Series, Series]:
    """N's mean and variance given all the counts. With standard `normals`, the first is a joint draw instead."""
    later_mean, later_variance = (jnp.concatenate([x[1:], jnp.ones_like(x[:1])]) for x in filtered[:2])
    gain = (filtered.variance * filtered.slope / jnp.maximum(later_variance, 1e-30)).at[-1].set(0)
    residual = jnp.maximum(filtered.variance - gain**2 * later_variance, 0)
    base = filtered.mean - gain * later_mean + (0 if normals is None else jnp.sqrt(residual) * normals)

    def season(later: tuple[Array, Array], given: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        base, gain, residual = given
        now = base + gain * later[0], residual + gain**2 * later[1]
        return now, now

    return jax.lax.scan(season, (jnp.zeros_like(base[0]),) * 2, (base, gain, residual), reverse=True)[1]


def fisher_information(
    moments: Callable[[Array], tuple[Float[Array, "sites counts"], Float[Array, "sites counts counts"]]],
    theta: Float[Array, " parameters"],
) -> Float[Array, "parameters parameters"]:
    """Σ over sites of μ′ᵀ Σ⁻¹ μ′ + ½ tr(Σ⁻¹ Σ′ Σ⁻¹ Σ′), where `moments(theta)` gives each site's μ and Σ.

    Cost: O(counts³) for each site and parameter.
    """
    precision = jnp.linalg.inv(moments(theta)[1])
    mean_slopes, covariance_slopes = jax.jacfwd(moments)(theta)
    scaled = jnp.einsum("sab,sbcj->sacj", precision, covariance_slopes)
    from_mean = jnp.einsum("saj,sab,sbk->jk", mean_slopes, precision, mean_slopes)
    return from_mean + 0.5 * jnp.einsum("sabj,sbak->jk", scaled, scaled)
