"""One step of a population in S stages, on one site's joint grid with about K nodes on each axis.

Survivors move up a stage, the last stage keeps its own, and its members bear the first. The grid's axes are the
first stage and then the others from the last down, an order in which three stages need no transposed copy.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from nmix_jax.kernels.grid_steps import arrival_matrix, gains, staircase, thinning_matrix
from nmix_jax.kernels.stages import log_times


def axis_order(stages: int) -> tuple[int, ...]:
    """The stage on each axis of the grid."""
    return (0, *range(stages - 1, 0, -1))


def birth_matrix(log_rate: Float[Array, ""], adults: int, young: int) -> Float[Array, "young adults"]:
    """Poisson(b; γ a) at [b, a]. Cost: K²."""
    return gains(log_times(jnp.arange(adults, dtype=log_rate.dtype), log_rate), young).T


def maturing_matrices(
    logit_survival: Float[Array, " 2"], log_immigration: Float[Array, ""] | None, juniors: int, adults: int
) -> Float[Array, "adults adults juniors"]:
    """P(b = Binomial(j, ω₁) + Binomial(a, ω₂) + Poisson(ι)) at [a, b, j]. Cost: K⁴."""
    staying = thinning_matrix(logit_survival[1], adults, adults)
    if log_immigration is not None:
        staying = staying @ arrival_matrix(log_immigration, adults)
    joining = thinning_matrix(logit_survival[0], juniors, adults)
    return jnp.einsum("ax,jxb->abj", staying, staircase(jnp.repeat(joining[:, None], adults, 1), 1))


def age(
    message: Float[Array, "*nodes"],
    growing: Sequence[Float[Array, "_before _after"]],
    maturing: Float[Array, "adults adults juniors"],
    births: Float[Array, "young adults"],
) -> Float[Array, "*nodes"]:
    """The next season's joint weights. `growing` thins each of the first S − 2 stages into the next.

    The births wait until the last product. Until then the old number of adults holds their axis, so that no
    array has more than S axes. Cost: S · K^(S + 1).
    """
    if not growing:
        return births @ jnp.einsum("abj,ja->ab", maturing, message)
    message = jnp.tensordot(message, growing[0], (0, 0))
    for stage, matrix in enumerate(growing[1:], 1):
        message = jnp.moveaxis(jnp.tensordot(message, matrix, (-1 - stage, 0)), -1, -1 - stage)
    return jnp.tensordot(births, jnp.einsum("abj,aj...->ab...", maturing, message), 1)
