"""The forward algorithm in logarithms, on windows of N that follow each site's posterior from season to season.

Its cost grows with the posterior's width over the transitions' and not with N, and nothing underflows.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PyTree

from nmix_jax.kernels import window_steps
from nmix_jax.kernels.forward import Message, Step, forward, pick, sample_backward
from nmix_jax.kernels.reuse import already_known, kept
from nmix_jax.kernels.special import IMPOSSIBLE, log_sum_exp
from nmix_jax.models.open.chain import Chain
from nmix_jax.models.open.placement import Placement, guess, lowest_nodes, widest_spacing
from nmix_jax.models.parameter import Eta

_MOST_MOVES = 60
_COVERED = 1e-11


class _Placing(NamedTuple):
    """The placement last tried, the next, and what the last one gave."""

    tried: Placement
    following: Placement
    loglik: Float[Array, " sites"]
    missed: Float[Array, " sites"]
    moves: Int[Array, ""]


class Window(Chain):
    """`size` nodes for each site and season. Structural zeros get a chain of their own, with its own windows."""

    size: int = eqx.field(static=True)

    @property
    def work(self) -> float:
        dynamics = self.seasons.dynamics
        cubic = dynamics.has_survivors and not dynamics.staged
        return self.seasons.reached.size * self.size**2 * (150 + self.size if cubic else 40)

    def __call__(self, eta: Eta, probe: ArrayLike = 0.0) -> Float[Array, " sites"]:
        loglik, missed = self.checked(eta, len(eta["abundance"]))
        return loglik + probe * missed

    def checked(self, eta: Eta, sites: int) -> tuple[Float[Array, " sites"], Float[Array, " sites"]]:
        def component(empty: Array) -> tuple[Array, Array]:
            placement, loglik, missed = kept(self._place(jax.lax.stop_gradient(eta), empty))
            return already_known(loglik, self._log_likelihood(eta, empty, placement)), missed

        loglik, shares, missed = self._mix(eta, component)
        return loglik, jax.lax.stop_gradient(jnp.where(shares > 0, shares * missed, 0).sum(0))

    def smoothed(self, eta: Eta) -> tuple[Array, Array, Array]:
        def component(empty: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            placement = self._place(eta, empty)[0]
            loglik, probability, _ = self._marginals(eta, empty, placement)
            n = placement.nodes(self.size)[0]
            return loglik, (n, probability[0], placement.spacing[:, None] + 0 * n)

        _, shares, (n, probability, spacing) = self._mix(eta, component)
        weighted = jnp.where(shares[:, None, :, None] > 0, probability * shares[:, None, :, None], 0)
        n, weighted, spacing = (jnp.concatenate(list(x), -1).swapaxes(0, 1) for x in (n, weighted, spacing))
        if len(shares) > 1:
            n, weighted, spacing = jax.lax.sort((n, weighted, spacing), num_keys=1)
        return n, weighted, spacing

    def path(self, eta: Eta, uniforms: Float[Array, "more_seasons sites"]) -> Float[Array, "sites seasons"]:
        def component(empty: Array) -> tuple[Array, Array]:
            placement = self._place(eta, empty)[0]
            chosen = sample_backward(*self._chain(eta, empty, placement), uniforms[1:], logs=True)
            return self._log_likelihood(eta, empty, placement), (placement.first[0] + placement.spacing * chosen).T

        _, shares, paths = self._mix(eta, component)
        return paths[pick(shares.T, uniforms[0]), jnp.arange(shares.shape[1])]

    def _mix(self, eta: Eta, component: Callable[[Array], tuple[Array, PyTree]]) -> tuple[Array, Array, PyTree]:
        """The log-likelihood, the shares of it due to the base and to structural zeros, and the extras of each.

        `component` maps whether each site starts empty to its log-likelihood and any extras.
        """
        mixture = self.seasons.mixture
        unseen = lowest_nodes(self.seasons)[0, 0] == 0
        if mixture.log_shares(eta) is None:
            logliks, extras = jax.tree.map(lambda x: x[None], component(jnp.zeros_like(unseen)))
        else:
            logliks, extras = jax.lax.map(component, jnp.stack([jnp.zeros_like(unseen), unseen]))
        return *mixture.with_zeros(eta, logliks[0], unseen, logliks[-1]), extras

    def _chain(
        self, eta: Eta, empty: Array, placement: Placement, tilt: Array | None = None, probe: ArrayLike = 0.0
    ) -> tuple[Message, Step, PyTree]:
        """The first message, the step and its inputs. `tilt` and `probe` are zeros, to differentiate by."""
        seasons = self.seasons
        dynamics = self.seasons.dynamics
        n, survivors = placement.nodes(self.size)
        log_spacing = jnp.log(placement.spacing)[:, None]
        weights = log_spacing + (jnp.zeros((2, len(n), 1, 1), n.dtype) if tilt is None else tilt)
        emission = seasons.log_emission(eta, n) + weights[0]
        probes = jnp.zeros_like(placement.spacing) + probe

        def step(message: Message, given: PyTree) -> tuple[Message, Array]:
            rates, crossing, weight, emission, reached = given
            a, s, b = crossing.before, crossing.survivors, crossing.after
            if dynamics.staged:
                *earlier, final = dynamics.stages(rates)
                moved = window_steps.through_stage(message, earlier[0], a, s) + weight if earlier else message
                moved = window_steps.through_stage(moved, final, s if earlier else a, b)
            else:
                survival, log_gains = dynamics.rates_at({name: x[:, None] for name, x in rates.items()}, a)
                if survival is None:
                    moved = window_steps.through_gains(message, log_gains, b)
                else:
                    moved = window_steps.through_both(message, survival, log_gains, crossing, weight, probes)
            moved = jnp.maximum(moved + emission, IMPOSSIBLE)
            top = jax.lax.stop_gradient(moved.max(-1))
            return jnp.where(reached[:, None], moved - top[:, None], message), jnp.where(reached, top, 0)

        base = seasons.mixture.log_base(seasons.mixture.pick(eta, np.s_[:, None]), n[0])
        start = jnp.where(empty[:, None], jnp.where(n[0] == 0, -log_spacing, IMPOSSIBLE), base)
        rates = {name: x[:-1] for name, x in seasons.rates(eta).items()}
        gains = jnp.maximum(placement.mean[0, 1:] - placement.mean[1, :-1], 0)
        crossings = window_steps.Crossing(n[:-1], survivors[:-1], n[1:], placement.mean[1, :-1], gains)
        inputs = rates, crossings, weights[1, :-1], emission[1:], seasons.reached[1:]
        return start + emission[0], step if dynamics.staged else jax.checkpoint(step), inputs

    def _log_likelihood(self, eta: Eta, empty: Array, placement: Placement, *zeros: Array) -> Array:
        last, log_factors, _ = forward(*self._chain(eta, empty, placement, *zeros))
        return log_factors + log_sum_exp(last)

    def _marginals(self, eta: Eta, empty: Array, placement: Placement) -> tuple[Array, Array, Array]:
        """The log-likelihood, the probability of every node given the counts, and that of terms near underflow."""
        tilt = jnp.zeros((*placement.first.shape, self.size), placement.first.dtype)
        probe = jnp.zeros_like(placement.spacing)
        loglik, pull_back = jax.vjp(lambda *zeros: self._log_likelihood(eta, empty, placement, *zeros), tilt, probe)
        probability, faint = pull_back(jnp.ones_like(loglik))
        return loglik, probability, faint

    def _place(self, eta: Eta, empty: Array) -> tuple[Placement, Array, Array]:
        """Windows that hold the posterior, if any of this size can, with their log-likelihood and the share missed."""
        lowest = lowest_nodes(self.seasons)
        reached = self.seasons.reached
        stepping = jnp.roll(reached, -1, 0).at[-1].set(False) & self.seasons.dynamics.has_survivors
        used = jnp.stack([reached, stepping])

        def around(centre: Array, mean: Array, spacing: Array) -> Placement:
            return Placement(window_steps.centred(centre, lowest, spacing, self.size), mean, spacing)

        def move(state: _Placing) -> _Placing:
            placement = state.following
            loglik, probability, faint = self._marginals(eta, empty, placement)
            probability = jnp.where(used[..., None], probability, 0)
            mean, variance, middle = window_steps.describe(placement.nodes(self.size), probability)
            at_floor = placement.first == lowest
            spilled = probability[..., -1] + probability[..., 0] * (~at_floor | (placement.spacing > 1))
            safe = widest_spacing(self.seasons, mean, jnp.where(spilled[0] > 1e-3, jnp.inf, variance[0]))
            safe = jnp.where((at_floor & (probability[..., 0] > _COVERED)).any((0, 1)), 1, safe)
            # The spacing has a margin, so one that is slightly wider than the latest estimate will do.
            missed = 4 * spilled.sum((0, 1)) + faint + (placement.spacing > 1.15 * safe)
            better = around(jnp.where(used, middle, lowest), mean, safe)
            settled = missed <= _COVERED
            following = jax.tree.map(lambda old, new: jnp.where(settled, old, new), placement, better)
            return _Placing(placement, following, loglik, missed, state.moves + 1)

        def moving(state: _Placing) -> Array:
            tried, following, _, _, moves = state
            distance = jnp.maximum(jnp.abs(following.first - tried.first), jnp.abs(following.mean - tried.mean) / 8)
            shifted = distance > tried.spacing
            return (moves == 0) | ((moves < _MOST_MOVES) & (shifted.any() | (following.spacing != tried.spacing).any()))

        mean, variance = guess(self.seasons, eta, empty)
        first = around(mean, mean, widest_spacing(self.seasons, mean, variance))
        unknown = jnp.ones_like(first.spacing)
        last = jax.lax.while_loop(moving, move, _Placing(first, first, unknown, unknown, jnp.array(0)))
        return last.tried, last.loglik, last.missed
