"""How the numbers in each state change: as rates for each animal, and as a step on the joint grid.

Rates are on their link scales, with a last axis for the parameter's copies.
"""

import abc
from collections.abc import Mapping
from typing import ClassVar, Generic, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from nmix_jax.kernels import ageing, joint_grid
from nmix_jax.kernels.grid_steps import arrival_matrix, thinning_matrix
from nmix_jax.kernels.joint_grid import Sizes
from nmix_jax.kernels.special import ArrayT
from nmix_jax.kernels.stages import Grow, Survive
from nmix_jax.models.mixtures import draw_poisson
from nmix_jax.models.parameter import Eta, expit


class Flows(NamedTuple, Generic[ArrayT]):
    """At [..., i, j], the chance that an animal in i is next in j, and its mean young there; then mean arrivals."""

    moves: ArrayT
    births: ArrayT
    arrivals: ArrayT


def chance(logit: ArrayT) -> ArrayT:
    """The inverse logit, in NumPy or JAX."""
    return expit(logit) if isinstance(logit, np.ndarray) else jax.nn.sigmoid(logit)


def switching(logit_leave: ArrayT, log_odds: ArrayT | None = None) -> ArrayT:
    """P(i → j), from the logit of leaving i and the log odds of each destination against the first other state."""
    xp = logit_leave.__array_namespace__()
    states = logit_leave.shape[-1]
    stay = np.eye(states, dtype=logit_leave.dtype)
    shares = (1 - stay) / (states - 1)
    if log_odds is not None:
        log_odds = log_odds.reshape(*log_odds.shape[:-1], states, states - 2)
        log_odds = xp.concat([xp.zeros_like(log_odds[..., :1]), log_odds], axis=-1)
        odds = xp.exp(log_odds - log_odds.max(-1, keepdims=True))
        others = np.array([np.delete(stay, state, 0) for state in range(states)])
        shares = (odds[..., None] * others).sum(-2) / odds.sum(-1, keepdims=True)
    return chance(-logit_leave)[..., None] * stay + chance(logit_leave)[..., None] * shares


class Process(eqx.Module):
    """Animals that survive, move and breed independently of each other."""

    states: int = eqx.field(static=True)
    site_by_site: ClassVar[bool] = False
    """Whether `move` takes one site at a time."""
    breeds: ClassVar[bool] = False
    """Whether gains depend on N, which gives N a longer tail than a Poisson's."""

    @property
    def order(self) -> tuple[int, ...]:
        """The state on each axis of the grid."""
        return tuple(range(self.states))

    @property
    @abc.abstractmethod
    def reads(self) -> dict[str, tuple[str, ...]]:
        """The matrices of a step, each with the parameters that it depends on."""

    @abc.abstractmethod
    def flows(self, rates: Mapping[str, ArrayT]) -> Flows[ArrayT]:
        """In NumPy or JAX, as the rates are."""

    @abc.abstractmethod
    def matrix(self, name: str, rates: Eta, sizes: Sizes) -> PyTree:
        """One entry of `reads`, from rates shaped (sites or 1, copies)."""

    @abc.abstractmethod
    def move(self, message: Array, matrices: Mapping[str, PyTree]) -> Array:
        """The next season's weights on the grid, which follows an axis of sites."""

    @abc.abstractmethod
    def largest_matrix(self, sizes: Sizes) -> int:
        """How many numbers it holds."""

    def slopes(self, rates: Eta) -> tuple[Array, Array] | None:
        """Zeros that carry the derivatives left out of the matrices: log-weights per animal, before and after."""
        return None

    def sample(self, rates: Mapping[str, np.ndarray], n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw N, shaped (sites, states), a season later."""
        moves, births, arrivals = self.flows(rates)
        return share_out(n, moves, rng) + draw_poisson((n[..., None] * births).sum(-2) + arrivals, rng)


class Switching(Process):
    """Survival, then a change of state, then recruits into each state."""

    @property
    def reads(self) -> dict[str, tuple[str, ...]]:
        changes = ("transition", "destination")[: self.states - 1]
        return {"survive": ("survival",), "recruit": ("recruitment",)} | ({"exchange": changes} if changes else {})

    def flows(self, rates: Mapping[str, ArrayT]) -> Flows[ArrayT]:
        moves = chance(rates["survival"])[..., None]
        xp = rates["survival"].__array_namespace__()
        if self.states > 1:
            moves = moves * switching(rates["transition"], rates.get("destination"))
        return Flows(moves, xp.zeros_like(moves), xp.exp(rates["recruitment"]))

    def matrix(self, name: str, rates: Eta, sizes: Sizes) -> PyTree:
        if name == "survive":
            return [thinning_matrix(rates["survival"][:, i], size, size) for i, size in enumerate(sizes)]
        if name == "recruit":
            return [arrival_matrix(rates["recruitment"][:, i], size) for i, size in enumerate(sizes)]
        return joint_grid.exchange_matrices(switching(rates["transition"], rates.get("destination")), sizes)

    def move(self, message: Array, matrices: Mapping[str, PyTree]) -> Array:
        message = joint_grid.sites_to_back(message, matrices["survive"])
        if self.states > 1:
            message = joint_grid.exchange(message, matrices["exchange"])
        return joint_grid.sites_to_front(message, matrices["recruit"])

    def largest_matrix(self, sizes: Sizes) -> int:
        totals, width = joint_grid.exchange_shape(sizes)
        return max(totals * width**2, max(sizes) ** 2)


class Ageing(Process):
    """Survivors move up a stage, and the last stage keeps its own, bears the first and takes any immigrants."""

    immigrants: bool = eqx.field(static=True)
    site_by_site = True
    breeds = True

    @property
    def order(self) -> tuple[int, ...]:
        return ageing.axis_order(self.states)

    @property
    def reads(self) -> dict[str, tuple[str, ...]]:
        maturing = ("survival", "immigration") if self.immigrants else ("survival",)
        return {"growing": ("survival",), "maturing": maturing, "births": ("recruitment",)}

    def flows(self, rates: Mapping[str, ArrayT]) -> Flows[ArrayT]:
        xp = rates["survival"].__array_namespace__()
        stage = np.eye(self.states, dtype=rates["survival"].dtype)
        moves = chance(rates["survival"])[..., None] * stage[[*range(1, self.states), -1]]
        births = xp.exp(rates["recruitment"])[..., None] * np.outer(stage[-1], stage[0])
        arriving = xp.exp(rates["immigration"]) if self.immigrants else xp.zeros_like(rates["recruitment"])
        return Flows(moves, births, arriving * stage[-1])

    def matrix(self, name: str, rates: Eta, sizes: Sizes) -> PyTree:
        if name == "births":
            return ageing.birth_matrix(jax.lax.stop_gradient(rates["recruitment"][0, 0]), sizes[-1], sizes[0])
        if name == "growing":
            held = jax.lax.stop_gradient(rates["survival"][0])
            return [thinning_matrix(held[i], sizes[i], sizes[i + 1]) for i in range(self.states - 2)]
        immigration = rates["immigration"][0, 0] if self.immigrants else None
        return ageing.maturing_matrices(rates["survival"][0, -2:], immigration, *sizes[-2:])

    def move(self, message: Array, matrices: Mapping[str, PyTree]) -> Array:
        return ageing.age(message[0], **matrices)[None]

    def largest_matrix(self, sizes: Sizes) -> int:
        return sizes[-1] ** 2 * sizes[-2]

    def slopes(self, rates: Eta) -> tuple[Array, Array]:
        growing = Survive(rates["survival"][..., :-2])
        births = Grow(rates["recruitment"])
        young, older, _ = growing.tilt(jax.lax.stop_gradient(growing.rate))
        parents, born, zero = births.tilt(jax.lax.stop_gradient(births.rate))
        return jnp.concatenate([young, zero, parents], -1), jnp.concatenate([born, older, zero], -1)


def share_out(n: np.ndarray, chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """How many animals end in each j, when each of the n[..., i] goes there with chances[..., i, j], or nowhere."""
    with_rest = np.concatenate([chances * (1 - 1e-14), np.zeros_like(chances[..., :1])], -1)
    return rng.multinomial(n.astype(np.int64), with_rest)[..., :-1].sum(-2)
