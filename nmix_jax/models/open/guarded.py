"""An open likelihood for parameters that cannot be known in advance."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from nmix_jax.models.blocks import Likelihood, Table
from nmix_jax.models.open.grid import Grid
from nmix_jax.models.open.window import Window
from nmix_jax.models.parameter import Eta


class Guarded(Likelihood):
    """The grid if it proves accurate at the parameters given, else the windows. Where both fail, NaN."""

    grid: Grid | None
    window: Window | None

    @property
    def _surest(self) -> Grid | Window:
        chain = self.window or self.grid
        assert chain is not None
        return chain

    def __call__(self, eta: Eta, probe: ArrayLike = 0.0) -> Float[Array, " sites"]:
        grid, window, seasons = self.grid, self.window, self._surest.seasons
        padding = ~seasons.by_season(seasons.records.sum(jnp.ones_like(seasons.records.count))).any(0)
        allowed = max(1e-9, 10 * float(jnp.finfo(eta["abundance"].dtype).eps))

        def by_window(eta: Eta) -> Array:
            assert window is not None
            loglik, missed = window.checked(eta)
            return loglik * jnp.where((missed <= allowed) | padding, 1, jnp.nan)

        if grid is None:
            return by_window(eta)
        missed = jax.grad(lambda probe: grid(jax.lax.stop_gradient(eta), probe).sum())(jnp.zeros_like(eta["abundance"]))
        accurate = (missed <= allowed) | padding
        if window is None:
            return grid(eta) * jnp.where(accurate, 1, jnp.nan)
        # Without the checkpoint, the branch not taken would fill its share of the gradient's memory with zeros.
        return jax.lax.cond(accurate.all(), lambda eta: grid(eta), jax.checkpoint(by_window), eta)

    def moments(self, eta: Eta) -> tuple[Array, Array]:
        return self._surest.moments(eta)

    def distribution(self, eta: Eta) -> Table:
        return self._surest.distribution(eta)
