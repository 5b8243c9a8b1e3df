"""A sum of exponentials in N, which is what a mixture of thinnings comes to."""

import jax
from jaxtyping import Array, Float

from nmix_jax.kernels.special import log_sum_exp

_MOST_STORED = 2**22  # With more terms than this, the gradient computes them again rather than store them.


def log_exponentials(
    intercept: Float[Array, "terms groups"], slope: Float[Array, "terms groups"], n: Float[Array, "groups nodes"]
) -> Float[Array, "groups nodes"]:
    """log Σ_k exp(intercept_k + slope_k · n), for constant n. Cost: one `exp` for each term, group and node."""

    def one(group: tuple[Array, Array, Array]) -> Array:
        intercept, slope, n = group
        return log_sum_exp(intercept[:, None] + slope[:, None] * n, 0)

    groups = intercept.T, slope.T, jax.lax.stop_gradient(n)
    if len(slope) * n.size <= _MOST_STORED:
        return jax.vmap(one)(groups)
    together = 1 << max((_MOST_STORED // 16 // (len(slope) * n.shape[1])).bit_length() - 1, 0)
    return jax.lax.map(jax.checkpoint(one), groups, batch_size=together)
