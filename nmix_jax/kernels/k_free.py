"""The closed likelihood with no bound on N.

The product Π C(N, y_j) over a site's counts is a polynomial in N, and equals Σ_M c_M · N!/(N − M)! for M
from max y to Σ y: the number of distinct animals seen. Its expectation against qᴺ is therefore a finite
sum of the mixture's factorial moments. This is the multivariate Poisson and negative binomial likelihood of
Dennis, Morgan and Ridout (2015), at polynomial cost.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Real

from nmix_jax.kernels.reuse import stored
from nmix_jax.kernels.segments import add_by, gather
from nmix_jax.kernels.special import IMPOSSIBLE, log_rising

TILE = 4
"""Terms are stored in rows of this many, so that a site pays for its own terms and not the widest site's."""


class Expansion(NamedTuple):
    """The terms of every site's polynomial, in tiles. A tile whose `site` is out of range is padding."""

    site: Int[Array | np.ndarray, " tiles"]
    first: Float[Array | np.ndarray, " tiles"]
    log_coefficient: Float[Array | np.ndarray, "4 tiles"]


def expansion_width(
    counts: Real[np.ndarray, " rows"], site: Int[np.ndarray, " rows"], sites: int
) -> Int[np.ndarray, " sites"]:
    """How many terms each site's polynomial has: Σ y − max y + 1. Cost: O(rows)."""
    largest = np.zeros(sites)
    np.maximum.at(largest, site, counts)
    return (np.bincount(site, counts, sites) - largest + 1).astype(np.int64)


def expand(counts: Real[np.ndarray, " rows"], site: Int[np.ndarray, " rows"], sites: int) -> Expansion:
    """Expand Π C(N, y) for each site. It depends on the counts alone, so it runs once, in NumPy.

    Args:
        counts: One whole number for each visit made; leave out the visits that were missed.
        site: Which site, from 0 to `sites` − 1, each count belongs to.
        sites: The number of sites.

    Cost: O(width²) for each distinct set of counts.
    """
    seen = counts > 0
    y, site = counts[seen].astype(np.int64), site[seen]
    # Sites with the same counts in any order share the work. A sum of scrambled counts identifies them.
    signature = np.zeros(sites, np.uint64)
    np.add.at(signature, site, _scramble(y))
    _, example, pattern = np.unique(signature, return_index=True, return_inverse=True)
    chosen = example[pattern[site]] == site
    largest, width, start, table = _coefficients(y[chosen], pattern[site[chosen]], len(example))

    tiles = -(-width[pattern] // TILE)
    owner = np.repeat(np.arange(sites), tiles)
    position = _ranks(tiles)
    tile_pattern = pattern[owner]
    first = largest[tile_pattern] + TILE * position
    return Expansion(owner.astype(np.int32), first.astype(float), table[start[tile_pattern] + position].T)


def log_series(
    expansion: Expansion,
    slope: Float[Array | np.ndarray, " sites"],
    size: Float[Array | np.ndarray, " sites"] | None = None,
) -> Float[Array, " sites"]:
    """log Σ_M c_M · exp(slope · M) · Γ(size + M)/Γ(size) for each site; without `size`, no Γ.

    With q = Π(1 − p), the Poisson likelihood is Π (p/(1 − p))^y · exp(−λ(1 − q)) times this series at
    slope = log λq. The negative binomial's has `size` α.

    Cost: one `exp` for each term, for the value, the gradient and the Hessian together.
    """
    return _series(expansion, (slope,) if size is None else (slope, size))


@jax.jit
def _taylor(expansion: Expansion, at: tuple[Array, ...]) -> tuple[Array, list[Array], list[list[Array]]]:
    """The series with its first and second derivatives, which are means and covariances over its terms.

    Taking them in one pass keeps the terms out of automatic differentiation. That halves compilation, and
    makes the cost of the terms independent of the number of coefficients.
    """
    site = expansion.site
    sites = len(at[0])
    axes = range(len(at))
    order = expansion.first + jnp.arange(TILE)[:, None]
    terms = expansion.log_coefficient + gather(at[0], site) * order
    scores = [order]
    factors = bends = jnp.ones((), terms.dtype)
    if len(at) > 1:
        log_first, factors, size_scores, bends = _rising_in_tiles(gather(at[1], site), expansion.first)
        terms += log_first
        scores.append(size_scores)
    pairs = [(i, j) for i in axes for j in axes if i <= j]
    products = [scores[i] * scores[j] + (bends if i else 0) for i, j in pairs]

    highest = functools.reduce(jnp.maximum, jax.lax.stop_gradient(terms))
    top = jnp.full(sites, IMPOSSIBLE, terms.dtype).at[site].max(highest, indices_are_sorted=True, mode="drop")
    weight = jnp.exp(terms - gather(top, site)) * factors
    total, *sums = (add_by(functools.reduce(jnp.add, weight * x), site, sites) for x in (1, *scores, *products))
    means = [x / (total + (total == 0)) for x in sums]
    second = dict(zip(pairs, means[len(at) :], strict=True))
    curvature = [[second[min(i, j), max(i, j)] - means[i] * means[j] for j in axes] for i in axes]
    return jnp.where(total > 0, jnp.log(total + (total == 0)) + top, 0), means[: len(at)], curvature


def _rising_in_tiles(size: Array, first: Array | np.ndarray) -> tuple[Array, Array, Array, Array]:
    """Γ(size + M)/Γ(size) for a tile's M, as a logarithm and a factor, and two derivatives of its log by `size`.

    Only the first M needs gamma functions. Each further one multiplies by size + M, of which the logarithm takes
    the part that could overflow.
    """
    base = size + first
    log_first, slope, bend = (stored(log_rising(size, first, derivative)) for derivative in range(3))
    later = np.arange(TILE)[:, None] > np.arange(TILE - 1)[:, None, None]
    scale = 1 / (base + 1)
    inverses = [stored(1 / (base + j)) for j in range(TILE - 1)]
    factors = math.prod(
        (jnp.where(mask, (base + j) * scale, 1) for j, mask in enumerate(later)), start=jnp.ones_like(base)
    )
    slopes = slope + sum(mask * inverse for mask, inverse in zip(later, inverses, strict=True))
    bends = bend - sum(mask * inverse**2 for mask, inverse in zip(later, inverses, strict=True))
    return log_first + later.sum(0) * jnp.log1p(base), factors, slopes, bends


def _along(slopes: list[Array], tangents: tuple[Array, ...]) -> Array:
    return functools.reduce(jnp.add, map(jnp.multiply, slopes, tangents))


# The derivatives of the series and of its gradient are read from `_taylor`. An expansion has no tangent.
_series = jax.custom_jvp(lambda expansion, at: _taylor(expansion, at)[0])
_gradient = jax.custom_jvp(lambda expansion, at: _taylor(expansion, at)[1])
_series.defjvp(lambda x, dx: (_series(*x), _along(_gradient(*x), dx[1])))
_gradient.defjvp(lambda x, dx: (_gradient(*x), [_along(row, dx[1]) for row in _taylor(*x)[2]]))


def _scramble(values: np.ndarray) -> np.ndarray:
    """The SplitMix64 finaliser: two sets of counts share a sum of these with probability 2⁻⁶⁴."""
    z = values.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def _ranks(sizes: np.ndarray) -> np.ndarray:
    """0, 1, ..., size − 1 for each size in turn."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def _coefficients(y: np.ndarray, pattern: np.ndarray, patterns: int) -> tuple[np.ndarray, ...]:
    """Each pattern's largest count, width and first tile, and the tiles of log c_M.

    Start from the largest count's N!/(N − y)!. Any other count multiplies by (N − k) for k = 0..y − 1, and
    (N − k) · N!/(N − m)! = N!/(N − m − 1)! + (m − k) · N!/(N − m)!. As m > k, nothing ever cancels.
    """
    order = np.lexsort((-y, pattern))
    y, pattern = y[order], pattern[order]
    leads = np.diff(pattern, prepend=-1) > 0
    largest = np.zeros(patterns, np.int64)
    largest[pattern[leads]] = y[leads]
    steps = np.bincount(pattern[~leads], y[~leads], patterns).astype(np.int64)
    factors = _ranks(y[~leads])
    first_factor = np.cumsum(steps) - steps
    distinct, which = np.unique(y, return_inverse=True)
    scale = np.bincount(pattern, np.array([math.lgamma(n + 1) for n in distinct])[which], patterns)

    tiles = steps // TILE + 1
    start = np.cumsum(tiles) - tiles
    table = np.full(tiles.sum() * TILE, IMPOSSIBLE)
    longest_first = np.argsort(-steps, kind="stable")
    remaining = np.searchsorted(-steps[longest_first], -np.arange(steps.max() + 2), side="right")
    log_c = -scale[longest_first, None]
    for step in range(steps.max() + 1):
        going = remaining[step + 1]
        span = np.arange(step + 1)
        table[TILE * start[longest_first[going : remaining[step]], None] + span] = log_c[going:]
        active = longest_first[:going]
        moved = log_c[:going]
        log_c = np.empty((going, step + 2))
        log_c[:, :-1] = moved + np.log((largest[active] - factors[first_factor[active] + step])[:, None] + span)
        log_c[:, -1] = moved[:, -1]
        np.logaddexp(log_c[:, 1:-1], moved[:, :-1], out=log_c[:, 1:-1])
    return largest, steps + 1, start, table.reshape(-1, TILE)
