"""The forward algorithm on N = 0..K − 1, in scaled probabilities, where a step is a product with shared matrices."""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from nmix_jax.kernels import grid_steps
from nmix_jax.kernels.forward import Message, Step, forward, log_total, sample_backward, weigh
from nmix_jax.kernels.special import IMPOSSIBLE
from nmix_jax.models.observations.base import Thinning
from nmix_jax.models.open.chain import Chain, Seasons
from nmix_jax.models.parameter import Eta

Sharing = Literal["all", "season", "none"]
"""Which steps have the same rates: all, those of one season, or none."""
Move = Callable[[Message, PyTree], tuple[Message, Array | float, Array | float]]
"""A step before its counts: the new message, the log-factor taken out, and a slope in N still to be applied."""


def log_ways(seasons: Seasons, size: int) -> Float[np.ndarray, "seasons sites nodes"] | None:
    """log Π C(N, total), if the observation model thins N. It is free of parameters."""
    if not isinstance(seasons.observation, Thinning):
        return None
    records = seasons.records
    n = np.arange(size)
    table = grid_steps.log_factorials(size)
    totals = np.arange(int(records.total.max()) + 1)[:, None]
    choose = np.where(n >= totals, table - table[totals] - table[np.abs(n - totals)], IMPOSSIBLE)
    ways = np.zeros((records.units, size))
    rows = np.flatnonzero(records.total)
    first = np.flatnonzero(np.diff(records.unit[rows], prepend=-1))
    if len(rows):
        ways[records.unit[rows[first]]] = np.add.reduceat(choose[records.total[rows].astype(int)], first)
    ways[:, n > (seasons.bound or size)] = IMPOSSIBLE
    return np.ascontiguousarray(ways.reshape(-1, len(seasons.reached), size).swapaxes(0, 1))


class Grid(Chain):
    """Quick for many sites with modest N. `probe` reports both the mass at K and any lost to underflow.

    Attributes:
        seasons: The block.
        ways: From `log_ways`, or None to compute the counts' probabilities at each call.
        size: K, a multiple of 8.
        sharing: Which steps can share a matrix.
        normal: For Parker's approximate transitions, the rows of them that can be exact; otherwise 0.
    """

    ways: Float[Array | np.ndarray, "seasons sites nodes"] | None
    size: int = eqx.field(static=True)
    sharing: Sharing = eqx.field(static=True)
    normal: int = eqx.field(static=True)

    @property
    def largest_n(self) -> int:
        return self.seasons.bound or self.size - 1

    @property
    def _staged(self) -> bool:
        """Whether to take the stages in turn, rather than first make them one matrix, which many steps repay."""
        dynamics = self.seasons.dynamics
        repaid = self.sharing == "all" and dynamics.has_survivors and self.seasons.reached.size >= 2 * self.size
        return dynamics.staged and not (self.normal or repaid)

    @property
    def light(self) -> bool:
        return self.seasons.reached.shape[1] <= 16 and self._staged

    @property
    def work(self) -> float:
        seasons, sites = self.seasons.reached.shape
        size = self.size
        steps = seasons * sites * size * (20 + size / 10)
        if self._staged:
            return steps + 8 * size**2
        matrices = {"all": 1, "season": seasons, "none": seasons * sites}[self.sharing]
        return steps + matrices * size**2 * (10 + size * self.seasons.dynamics.has_survivors)

    def __call__(self, eta: Eta, probe: ArrayLike = 0.0, tilt: ArrayLike = 0.0) -> Float[Array, " sites"]:
        first, step, inputs, log_factor = self.chain(eta, probe, tilt)
        last, log_factors, _ = forward(first, step, inputs)
        if 0 < self.normal < 3 * self.size // 8:
            rates = {name: x[..., None] for name, x in self.seasons.rates(eta).items()}
            gains = self.seasons.dynamics.flows(rates, jnp.linspace(0, self.size, 9))[1][:-1].max((0, 2))
            log_factor += probe * 1e-3 * (3 * gains / 8 > self.normal)  # Asks for a new layout, with more rows.
        return log_factor + log_factors + log_total(last, probe)

    def smoothed(self, eta: Eta) -> tuple[Array, Array, Array]:
        shape = (*self.seasons.reached.shape, self.size)
        probability = jax.grad(lambda tilt: self(eta, 0.0, tilt).sum())(jnp.zeros(shape)).swapaxes(0, 1)
        return jnp.broadcast_to(jnp.arange(self.size) * 1.0, probability.shape), probability, jnp.ones(())

    def path(self, eta: Eta, uniforms: Float[Array, "more_seasons sites"]) -> Float[Array, "sites seasons"]:
        first, step, inputs, _ = self.chain(eta, 0.0, 0.0)
        return sample_backward(first, step, inputs, uniforms[1:], logs=False).T * 1.0

    def chain(self, eta: Eta, probe: ArrayLike, tilt: ArrayLike) -> tuple[Message, Step, PyTree, Array]:
        """The first message, the step, its inputs, and the part of the log-likelihood that is outside them."""
        seasons = self.seasons
        n = jnp.arange(self.size, dtype=eta["abundance"].dtype)
        if isinstance(seasons.observation, Thinning) and self.ways is not None:
            log_weight, log_miss = map(seasons.by_season, seasons.observation.thinning(eta, seasons.records))
            table = self.ways + tilt
        else:
            table = seasons.log_emission(eta, jnp.broadcast_to(n, (*seasons.reached.shape, self.size))) + tilt
            log_weight = log_miss = jnp.zeros(seasons.reached.shape, n.dtype)
        # Where the last node is negligible, the tail beyond it is less than K/16 times its mass.
        edge = jnp.asarray(probe)[..., None] * (n == self.size - 1) * max(self.size / 16, 1) * (seasons.bound is None)
        underflow = 0.0 if self.normal else probe
        move, rates = self._staged_move(eta, n, underflow) if self._staged else self.matrix_move(eta, n)

        def step(message: Message, given: PyTree) -> tuple[Message, Array]:
            rates, table, log_miss, reached = given
            moved, log_factor, slope = move(message, rates)
            weighed, log_scale = weigh(moved, table + (log_miss + slope)[:, None] * n + edge, underflow)
            return jnp.where(reached[:, None], weighed, message), jnp.where(reached, log_factor + log_scale, 0)

        start, hidden = self._log_start(eta, n, table[0] + log_miss[0][:, None] * n)
        first, log_scale = weigh(jnp.ones_like(start), start + edge, underflow)
        log_factor = log_scale + log_weight.sum(0) + probe * hidden
        return first, step, (rates, table[1:], log_miss[1:], seasons.reached[1:]), log_factor

    def _log_start(self, eta: Eta, n: Array, log_counts: Message) -> tuple[Message, Array | float]:
        """log P(N, the first season's counts), and 1 where structural zeros hide a mode that lies beyond the grid."""
        mixture = self.seasons.mixture
        own = mixture.pick(eta, np.s_[:, None])
        base = mixture.log_base(own, n)
        if mixture.log_shares(own) is None:
            return base + log_counts, 0.0
        prior = mixture.with_zeros(own, base, n == 0)[0]
        rising = (base + log_counts).argmax(-1) == self.size - 1
        return prior + log_counts, rising * (self.seasons.bound is None) * jnp.ones((), n.dtype)

    def _staged_move(self, eta: Eta, n: Array, probe: ArrayLike) -> tuple[Move, PyTree]:
        """Each stage is a matrix at the block's mean rate, between two scalings that carry each site's own."""
        taken = self.seasons.reached[1:]
        matrices = []
        tilts = []
        for stage in self.seasons.dynamics.stages({name: x[:-1] for name, x in self.seasons.rates(eta).items()}):
            mean = jax.lax.stop_gradient(jnp.where(taken, stage.rate, 0).sum() / jnp.maximum(taken.sum(), 1))
            matrices.append(type(stage)(mean).on_grid(self.size))
            tilts.append(type(stage)(jnp.where(taken, stage.rate, mean)).tilt(mean))
        slopes = [u + (tilts[i - 1][1] if i else 0) for i, (u, _, _) in enumerate(tilts)]

        def move(message: Message, given: PyTree) -> tuple[Message, Array, Array]:
            slopes, last_slope, log_factor = given
            for matrix, slope in zip(matrices, slopes, strict=True):
                message, log_scale = weigh(message, slope[:, None] * n, probe)
                message = message @ matrix
                log_factor = log_factor + log_scale
            return message, log_factor, last_slope

        return move, (slopes, tilts[-1][1], sum(c for _, _, c in tilts))

    def matrix_move(self, eta: Eta, n: Array) -> tuple[Move, PyTree]:
        """The transition matrix is built in full: once, once a season, or once for each site and season."""
        dynamics = self.seasons.dynamics
        rates = {name: x[:-1, :, None] for name, x in self.seasons.rates(eta).items()}

        def matrix(rates: Eta) -> Array:
            survival, log_gains = dynamics.rates_at(rates, n)
            if self.normal:
                assert survival is not None
                return grid_steps.normal_transition_matrix(survival, log_gains, self.size, self.normal)
            return grid_steps.transition_matrix(survival, log_gains, self.size)

        if self.sharing == "all":
            shared = matrix({name: x[0, 0] for name, x in rates.items()})
            return lambda message, _: (message @ shared, 0.0, 0.0), None

        @jax.checkpoint
        def moved(message: Message, rates: Eta) -> Message:
            if self.sharing == "season":
                return message @ matrix({name: x[0] for name, x in rates.items()})
            if self.normal:
                return (message[..., None] * matrix(rates)).sum(1)
            return grid_steps.propagate(message, *dynamics.rates_at(rates, n))

        return lambda message, rates: (moved(message, rates), 0.0, 0.0), rates
