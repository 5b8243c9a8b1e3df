"""The exact likelihood: the forward algorithm on the joint grid of every state's N, in scaled probabilities."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PyTree

from nmix_jax.kernels.forward import Message, Step, forward, log_total, sample_backward
from nmix_jax.kernels.grid_steps import log_factorials
from nmix_jax.kernels.joint_grid import Sizes, exchange_matrices
from nmix_jax.models.blocks import Distribution, Likelihood
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.multistate.processes import Process, switching
from nmix_jax.models.multistate.tally import Tally, seasonal
from nmix_jax.models.multistate.weights import category_factors, weigh_by, weigh_mistaken
from nmix_jax.models.parameter import Eta

_MOST_STORED = 2**22  # With more nodes in all, the gradient goes through each chunk twice rather than store it.


class JointGrid(Likelihood):
    """`probe` reports both the mass on the grid's far faces and any lost to underflow.

    Attributes:
        process: The dynamics.
        tally: The counts.
        ways: From `log_ways`.
        reached: Whether the chain is followed as far as this season. None if always.
        sizes: The nodes for each state.
        chunk: How many sites are taken at once. It divides the block's.
        by_site: The parameters that may differ between sites.
        by_season: Those that may differ between seasons.
    """

    process: Process
    tally: Tally[Array]
    ways: tuple[Float[Array | np.ndarray, "sites seasons _totals"], ...]
    reached: Bool[Array | np.ndarray, "sites seasons"] | None
    sizes: Sizes = eqx.field(static=True)
    chunk: int = eqx.field(static=True)
    by_site: frozenset[str] = eqx.field(static=True)
    by_season: frozenset[str] = eqx.field(static=True)

    reach = 100.0
    bounded = True

    @property
    def largest_n(self) -> int:
        return max(self.sizes) - 1

    @property
    def work(self) -> float:
        sites, seasons, visits, _ = self.tally.count.shape
        return sites * seasons * (1 + visits * self.tally.mistakes) * math.prod(self.sizes) * sum(self.sizes)

    def __call__(self, eta: Eta, probe: ArrayLike = 0.0, tilt: Array | None = None) -> Float[Array, " sites"]:
        given = eta, jnp.broadcast_to(probe, len(self.tally.count)), tilt
        if self.process.site_by_site and len(self.tally.count) > 1:
            return self._each_chunk(_one_site, *given)
        shared = self._constant_matrices(eta)
        return self._each_chunk(lambda part, *given: part.of_chunk(*given, shared), *given)

    def of_chunk(self, eta: Eta, probe: Array, tilt: Array | None, shared: dict[str, PyTree] | None = None) -> Array:
        """The log-likelihoods of a block that is one chunk. `shared` has the constant matrices."""
        first, step, inputs, log_factor = self.chain(shared or self._constant_matrices(eta), eta, probe, tilt)
        last, log_factors, _ = forward(first, step, inputs)
        last, log_scale = weigh_by(last, [], probe)
        return log_factor + log_factors + log_scale + log_total(last, probe)

    def marginals(self, eta: Eta) -> Float[Array, "sites seasons states nodes"]:
        """The distribution of each N given all the counts."""
        shape = (*self.tally.count.shape[:2], self.process.states, self.largest_n + 1)
        return jax.grad(lambda tilt: self(eta, 0.0, tilt).sum())(jnp.zeros(shape))

    def moments(self, eta: Eta) -> tuple[Float[Array, "sites seasons states"], Float[Array, "sites seasons states"]]:
        probability = self.marginals(eta)
        n = np.arange(self.largest_n + 1)
        mean = (probability * n).sum(-1)
        return mean, (probability * (n - mean[..., None]) ** 2).sum(-1)

    def distribution(self, eta: Eta) -> Distribution:
        probability = np.asarray(_marginals(self, eta))
        return Distribution(np.broadcast_to(np.arange(self.largest_n + 1.0), probability.shape), probability)

    def path(self, eta: Eta, uniforms: Float[Array, "sites seasons"]) -> Float[Array, "sites seasons states"]:
        """A joint draw of N, from uniform numbers."""
        sizes = self.sizes
        order = self.process.order
        shared = self._constant_matrices(eta)

        def draw(part: JointGrid, eta: Eta, uniforms: Array) -> Array:
            first, step, inputs, _ = part.chain(shared, eta, jnp.zeros(self.chunk), None)
            chosen = sample_backward(first, step, inputs, uniforms.T, logs=False)
            nodes = jnp.unravel_index(chosen.T, [sizes[i] for i in order])
            return jnp.stack(nodes, -1)[..., np.argsort(order)] * 1.0

        return self._each_chunk(draw, eta, uniforms)

    def draw(self, eta: Eta, rng: np.random.Generator) -> np.ndarray:
        return np.asarray(_path(self, eta, rng.random(self.tally.count.shape[:2])))

    def _each_chunk(self, function: Callable[..., Array], eta: Eta, *by_site: PyTree) -> Array:
        """`function(part of self, its eta, its part of each array)` for every chunk of sites."""
        sites, seasons = self.tally.count.shape[:2]
        given = self, self.tally.shaped(eta), *by_site
        if sites == self.chunk:
            return function(*given)
        if not self.process.site_by_site and sites * seasons * math.prod(self.sizes) > _MOST_STORED:
            function = jax.checkpoint(function)
        chunks = jax.tree.map(lambda x: x.reshape(-1, self.chunk, *x.shape[1:]), given)
        results = jax.lax.map(lambda chunk: function(*chunk), chunks)
        return results.reshape(sites, *results.shape[2:])

    def _matrix(self, name: str, rates: Eta) -> PyTree:
        rates = {key: x if key in self.by_site else x[:1] for key, x in rates.items()}
        if name == "mistakes":
            return exchange_matrices(switching(rates["misclassification"]), self.sizes)
        return self.process.matrix(name, rates, self.sizes)

    def _constant_matrices(self, eta: Eta) -> dict[str, PyTree]:
        """The matrices that serve every site and season."""
        reads = self.process.reads | ({"mistakes": ("misclassification",)} if self.tally.mistakes else {})
        rates = {name: x[:1, 0] for name, x in seasonal(self.tally.shaped(eta)).items()}
        constant = [name for name in reads if (self.by_site | self.by_season).isdisjoint(reads[name])]
        return {name: self._matrix(name, rates) for name in constant}

    def _log_weights(self, eta: Eta, probe: Array, tilt: Array | None) -> list[Array]:
        """For each state, by site, season and N: the first season's prior, and terms whose value is zero."""
        seasons = self.tally.count.shape[1]
        slope = jnp.pad(eta["abundance"][:, None], [(0, 0), (0, seasons - 1), (0, 0)])
        if slopes := self.process.slopes({name: x[:, :-1] for name, x in seasonal(eta).items()}):
            taken = 1 if self.reached is None else self.reached[:, 1:, None]
            slope += sum(jnp.pad(x * taken, [(0, 0), (i, 1 - i), (0, 0)]) for i, x in enumerate(slopes))
        weights = []
        for state, size in enumerate(self.sizes):
            n = np.arange(size, dtype=slope.dtype)
            first = np.arange(seasons)[:, None] == 0
            # Where the last node is negligible, the tail beyond it is less than K/16 times its mass.
            edge = probe[:, None, None] * (n == size - 1) * max(size / 16, 1)
            own = slope[..., state, None] * n - (first * log_factorials(size)).astype(n.dtype) + edge
            weights.append(own if tilt is None else own + tilt[:, :, state, :size])
        return weights

    def chain(
        self, shared: dict[str, PyTree], eta: Eta, probe: Array, tilt: Array | None
    ) -> tuple[Message, Step, PyTree, Array]:
        """The first message, the step, its inputs, and the part of the log-likelihood that is outside them."""
        process = self.process
        tally = self.tally
        shape = (self.chunk, *(self.sizes[i] for i in process.order))
        own = self._log_weights(eta, probe, tilt)
        factors, log_factor = category_factors(tally, self.ways, eta, own, process.order)
        visits = (tally.count, tally.made, eta["detection"], eta["misclassification"]) if tally.mistakes else None

        def matrix(name: str, rates: Eta) -> PyTree:
            return shared[name] if name in shared else self._matrix(name, rates)

        def observe(prior: Array, factors: list[Array], visits: PyTree) -> tuple[Message, Array]:
            message, log_scale = weigh_by(prior, factors, probe)
            if visits:
                count, made, logit_p, logit_wrong = visits
                mistakes = matrix("mistakes", {"misclassification": logit_wrong})
                message, log_counts = weigh_mistaken(message, count, made, logit_p, mistakes, probe)
                log_scale += log_counts
            return message.reshape(self.chunk, -1), log_scale

        def step(message: Message, given: PyTree) -> tuple[Message, Array]:
            rates, counts, reached = given
            moved = process.move(message.reshape(shape), {name: matrix(name, rates) for name in process.reads})
            weighed, log_scale = observe(moved, *counts)
            if reached is None:
                return weighed, log_scale
            return jnp.where(reached[:, None], weighed, message), jnp.where(reached, log_scale, 0)

        first, log_scale = observe(jnp.ones(shape, probe.dtype), *jax.tree.map(lambda x: x[:, 0], (factors, visits)))
        rates = {name: x[:, :-1].swapaxes(0, 1) for name, x in seasonal(eta).items()}
        later = jax.tree.map(lambda x: x[:, 1:].swapaxes(0, 1), ((factors, visits), self.reached))
        return first, step, (rates, *later), log_factor + log_scale - jnp.exp(eta["abundance"]).sum(-1)


@jax.custom_jvp
def _one_site(site: JointGrid, *given: PyTree) -> Array:
    """Its gradient is finished before the next site begins, so that no grid outlives its site."""
    return site.of_chunk(*given)


def _one_site_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The gradient by those arguments that have tangents, times the tangents."""
    site, *given = primals
    tangent_leaves, tree = jax.tree.flatten(tangents[1:])
    moving = {i: x for i, x in enumerate(tangent_leaves) if not isinstance(x, SymbolicZero)}
    leaves = jax.tree.leaves(given)

    def at(moved: dict[int, Array]) -> Array:
        return site.of_chunk(*jax.tree.unflatten(tree, [moved.get(i, x) for i, x in enumerate(leaves)]))[0]

    value, gradient = jax.value_and_grad(at)({i: leaves[i] for i in moving})
    return value[None], sum(((gradient[i] * x).sum() for i, x in moving.items()), jnp.zeros(1, value.dtype))


_one_site.defjvp(_one_site_jvp, symbolic_zeros=True)
_marginals = quick_jit(JointGrid.marginals)
_path = quick_jit(JointGrid.path)
