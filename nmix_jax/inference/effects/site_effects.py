"""A block's likelihood with the random effects that belong to single sites integrated out."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from nmix_jax.data.design.covariance import Covariance, split_last
from nmix_jax.inference.objective.inputs import HYPERPARAMETERS
from nmix_jax.kernels.forward import pick
from nmix_jax.kernels.normal_integral import Nodes, Rule, place
from nmix_jax.kernels.special import log_sum_exp
from nmix_jax.models.blocks import Distribution, Likelihood
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.observations.varying import VISIT_SD
from nmix_jax.models.parameter import Eta
from nmix_jax.models.tables import mixed_table

Standard = Float[Array, "sites effects"]
Output = TypeVar("Output")

_COSTLY_REACH = 300.0  # As for the other likelihoods whose every step along the ridge is slow.
_MOST_TOGETHER = 300  # The nodes at which a light likelihood is evaluated at once.


class Integrated(Likelihood):
    """`eta[HYPERPARAMETERS]` holds those of the site effects, and then the log SD of any visit effect.

    Attributes:
        inner: The likelihood given the site effects. It integrates a visit effect by itself.
        loadings: For each term, its design: shaped as its parameter is in `eta`, with a last axis of columns.
        owners: For each term, the position of the site behind each entry of its parameter.
        covariances: For each term, that of a site's effects. There may be none.
        parameters: For each term, its parameter.
        sites: The number of sites in the block.
        points: The number of nodes for each effect.
    """

    inner: Likelihood
    loadings: tuple[np.ndarray | Array, ...]
    owners: tuple[np.ndarray | Array, ...]
    covariances: tuple[Covariance, ...] = eqx.field(static=True)
    parameters: tuple[str, ...] = eqx.field(static=True)
    sites: int = eqx.field(static=True)
    points: int = eqx.field(static=True)

    @property
    def reach(self) -> float:  # type: ignore[override]
        return min(self.inner.reach, Likelihood.reach if self.inner.light else _COSTLY_REACH)

    @property
    def bounded(self) -> bool:  # type: ignore[override]
        return self.inner.bounded

    @property
    def largest_n(self) -> int | None:
        return self.inner.largest_n

    @property
    def work(self) -> float:
        """At one node, so that an allowance buys as many gradients as it would without the effects."""
        return self.inner.work

    @property
    def rule(self) -> Rule:
        return Rule.of(self.points, sum(covariance.width for covariance in self.covariances))

    def effects(self, eta: Eta, standard: Float[Array, "*nodes sites effects"]) -> list[Float[Array, "*nodes sites _"]]:
        """Each term's effects, from standard normal ones."""
        parts = split_last(standard, (covariance.width for covariance in self.covariances))
        hyperparameters = split_last(eta[HYPERPARAMETERS], (covariance.size for covariance in self.covariances))
        by_term = zip(self.covariances, hyperparameters, parts, strict=True)
        return [u @ covariance.factor(own, jnp).T for covariance, own, u in by_term]

    def given(self, eta: Eta, standard: Standard | None = None) -> Eta:
        """The inner likelihood's `eta`, with these effects in it."""
        own = {name: values for name, values in eta.items() if name != HYPERPARAMETERS}
        if len(eta[HYPERPARAMETERS]) > sum(covariance.size for covariance in self.covariances):
            own[VISIT_SD] = jnp.exp(eta[HYPERPARAMETERS][-1])
        effects = [] if standard is None else self.effects(eta, standard)
        for name, loading, owner, effect in zip(self.parameters, self.loadings, self.owners, effects, strict=False):
            own[name] = own[name] + (loading * effect[owner]).sum(-1)
        return own

    def _at_each(
        self, function: Callable[[Eta], Output], eta: Eta, nodes: Float[Array, "nodes sites effects"]
    ) -> Output:
        def one(standard: Standard) -> Output:
            return function(self.given(eta, standard))

        if self.inner.light and len(nodes) <= _MOST_TOGETHER:
            return jax.vmap(one)(nodes)
        return jax.lax.map(jax.checkpoint(one), nodes)

    def nodes(self, eta: Eta) -> Nodes:
        held = jax.lax.stop_gradient(eta)
        return place(lambda nodes: self._at_each(self.inner, held, nodes), self.rule, self.sites)

    def __call__(self, eta: Eta, probe: ArrayLike = 0.0) -> Float[Array, " sites"]:
        if not self.covariances:
            return self.inner(self.given(eta), probe)
        nodes = self.nodes(eta)
        values = self._at_each(lambda own: self.inner(own, probe), eta, nodes.effects)
        return log_sum_exp(values + nodes.log_weight, 0)

    def moments(self, eta: Eta) -> tuple[Float[Array, "sites ..."], Float[Array, "sites ..."]]:
        if not self.covariances:
            return self.inner.moments(self.given(eta))
        nodes = self.nodes(eta)
        means, variances = self._at_each(self.inner.moments, eta, nodes.effects)
        share = nodes.share.reshape(nodes.share.shape + (1,) * (means.ndim - 2))
        mean = (share * means).sum(0)
        return mean, (share * (variances + (means - mean) ** 2)).sum(0)

    def total_variance(self, eta: Eta, real: Array) -> Array:
        if not self.covariances:
            return self.inner.total_variance(self.given(eta), real)
        return super().total_variance(eta, real)

    def distribution(self, eta: Eta) -> Distribution:
        if not self.covariances:
            return self.inner.distribution(self.given(eta))
        # Quantiles need closer nodes than moments do, or they would move in steps.
        closer = replace(self, points=max(self.points, 65) if self.rule.nodes.shape[1] == 1 else self.points)
        nodes, (mean, variance) = jax.device_get((_nodes(closer, eta), _moments(self, eta)))
        shares = nodes.share.reshape(nodes.share.shape + (1,) * (mean.ndim - 1))
        parts = (
            (share, self.inner.distribution(_given(self, eta, standard)))
            for share, standard in zip(shares, nodes.effects, strict=True)
            if share.max() > 1e-9
        )
        return mixed_table(parts, mean, variance)

    def draw(self, eta: Eta, rng: np.random.Generator) -> np.ndarray:
        return self.draw_jointly(eta, rng)[0]

    def draw_jointly(self, eta: Eta, rng: np.random.Generator) -> tuple[np.ndarray, list[np.ndarray]]:
        """One draw of N, and of each term's effects, given the counts."""
        if not self.covariances:
            return self.inner.draw(self.given(eta), rng), []
        uniforms = rng.random((self.sites, 1 + self.rule.nodes.shape[1]))
        given, effects = jax.device_get(_draw_effects(self, eta, uniforms))
        return self.inner.draw(given, rng), effects


_nodes = quick_jit(Integrated.nodes)
_moments = quick_jit(Integrated.moments)
_given = quick_jit(Integrated.given)


@quick_jit
def _draw_effects(likelihood: Integrated, eta: Eta, uniforms: Array) -> tuple[Eta, list[Array]]:
    """A node, then a place within its cell. The variance that the cells add is taken back about the mean."""
    nodes = likelihood.nodes(eta)
    rule = likelihood.rule
    chosen = pick(nodes.share.T, uniforms[:, 0])
    mean = nodes.share.T @ rule.nodes
    variance = nodes.share.T @ rule.nodes**2 - mean**2
    added = nodes.share.T @ rule.spacing**2 / 12
    z = jnp.asarray(rule.nodes)[chosen] + jnp.asarray(rule.spacing)[chosen] * (uniforms[:, 1:] - 0.5)
    z = mean + (z - mean) * jnp.sqrt(jnp.maximum(variance, 0) / (variance + added))
    standard = nodes.centre + (nodes.root * z[:, None]).sum(-1)
    return likelihood.given(eta, standard), likelihood.effects(eta, standard)


@quick_jit
def effect_moments(likelihood: Integrated, eta: Eta) -> list[tuple[Array, Array]]:
    """For each term, the means (sites, width) and covariances (sites, width, width) given the counts."""
    nodes = likelihood.nodes(eta)
    found = []
    for effects in likelihood.effects(eta, nodes.effects):
        mean = (nodes.share[..., None] * effects).sum(0)
        found.append((mean, jnp.einsum("ns,nsi,nsj->sij", nodes.share, effects - mean, effects - mean)))
    return found
