"""An open likelihood for parameters that cannot be known in advance."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from nmix_jax.models.open.chain import Chain, Seasons
from nmix_jax.models.parameter import Eta


class Guarded(Chain):
    """The first of `choices` that proves accurate at the parameters given. If none does, the site gets NaN."""

    choices: tuple[Chain, ...]

    @property
    def seasons(self) -> Seasons:  # type: ignore[override]
        return self.choices[0].seasons

    def __call__(self, eta: Eta, probe: ArrayLike = 0.0) -> Float[Array, " sites"]:
        first, *others = self.choices
        zeros = jnp.zeros_like(eta["abundance"])
        missed = jax.grad(lambda probe: first(jax.lax.stop_gradient(eta), probe).sum())(zeros)
        # Padding has no counts, and is not checked.
        counted = self.seasons.by_season(self.seasons.records.sum(jnp.ones_like(self.seasons.records.count))).any(0)
        accurate = (missed <= max(1e-9, 10 * float(jnp.finfo(zeros.dtype).eps))) | ~counted
        if not others:
            return first(eta) * jnp.where(accurate, 1, jnp.nan)
        # Without the checkpoint, the branch not taken would fill its share of the gradient's memory with zeros.
        fallback = jax.checkpoint(lambda eta: Guarded(tuple(others))(eta))
        return jax.lax.cond(accurate.all(), lambda eta: first(eta), fallback, eta)

    def smoothed(self, eta: Eta) -> tuple[Array, Array, Array]:
        return self.choices[-1].smoothed(eta)

    def path(self, eta: Eta, uniforms: Float[Array, "more_seasons sites"]) -> Float[Array, "sites seasons"]:
        return self.choices[-1].path(eta, uniforms)
