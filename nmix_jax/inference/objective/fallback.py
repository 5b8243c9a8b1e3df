"""A survey's likelihood on several ranges of N, of which each site takes the first that proves wide enough."""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from nmix_jax.data.design.design import Design
from nmix_jax.inference.objective.inputs import Inputs, Lookup
from nmix_jax.inference.objective.joined import JoinedLikelihood, Stack
from nmix_jax.kernels.branching import any_in_batch
from nmix_jax.kernels.reuse import KEPT, kept
from nmix_jax.kernels.special import IMPOSSIBLE
from nmix_jax.models.blocks import Block, Likelihood
from nmix_jax.models.parameter import Eta
from nmix_jax.models.truncation import Tolerance

Attempt = tuple[Float[Array, "*sites"], Bool[Array, "*sites"]]
"""Log-likelihoods, and which of them are accurate. The others are 0."""

_recomputed = functools.partial(jax.checkpoint, policy=jax.checkpoint_policies.save_only_these_names(KEPT))


class Fallback(eqx.Module):
    """Wider ranges are run only on the blocks that hold a site still to be done. A site that all fail gets NaN.

    Attributes:
        ranges: The likelihood on each, in the order in which they are tried.
        covered: Which sites have a likelihood.
    """

    ranges: tuple[JoinedLikelihood, ...]
    covered: Bool[np.ndarray | Array, " sites"]

    @classmethod
    def of(cls, design: Design, ranges: Sequence[Sequence[Block]], lookups: Sequence[Lookup], dtype: str) -> "Fallback":
        covered = np.isin(np.arange(len(design.survey.sites)), np.concatenate([block.sites for block in ranges[0]]))
        built = cls(tuple(JoinedLikelihood.of(design, blocks, None, lookups) for blocks in ranges), covered)
        return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, built)

    def __call__(self, theta: Array, effects: Array) -> Float[Array, " sites"]:
        first, *reserves = self.ranges
        if not any(stack.inputs.likelihood.bounded for stack in first.stacks):
            return first(theta, effects)
        loglik, accurate = _attempt(first, theta, effects, None)
        for joined in reserves:
            pending = self.covered & ~accurate
            attempt = functools.partial(_attempt, joined, theta, effects, pending)
            more, mended = _if_any(pending, attempt, theta.dtype)
            loglik += more
            accurate |= mended
        failed = self.covered & ~accurate
        return loglik + _nan_where(failed, theta.sum() + effects.sum())


def share_missed(likelihood: Likelihood, eta: Eta, real: Bool[Array, " sites"]) -> tuple[Array, Array]:
    """Each site's log-likelihood and the share of it left out, which is infinite where the value is of no use."""
    loglik, missed = likelihood.checked(eta, len(real))
    usable = (loglik > IMPOSSIBLE / 1e3) & ~jnp.isnan(missed)
    return loglik, jnp.where(real, jnp.where(usable, missed, jnp.inf), 0)


def _attempt(joined: JoinedLikelihood, theta: Array, effects: Array, pending: Bool[Array, " sites"] | None) -> Attempt:
    """One range's results at the `pending` sites, or with None at every site."""
    allowed = max(Tolerance.TRACED_VALUES, 10 * float(jnp.finfo(theta.dtype).eps))

    def evaluate(inputs: Inputs, wanted: Array) -> Attempt:
        loglik, missed = share_missed(inputs.likelihood, inputs.eta(theta, effects), wanted)
        accurate = kept(wanted & (missed <= allowed))
        return jnp.where(accurate, loglik, 0).astype(theta.dtype), accurate

    def one(block: Stack) -> Attempt:
        inputs, sites = block
        if pending is None:
            return evaluate(inputs, inputs.real)
        wanted = inputs.real & pending[sites]
        return _if_any(wanted, functools.partial(evaluate, inputs, wanted), theta.dtype)

    loglik = jnp.zeros(joined.sites, theta.dtype)
    accurate = jnp.zeros(joined.sites, bool)
    for stack in joined.stacks:
        light = stack.inputs.likelihood.light or pending is not None
        values, holds = stack.map(one, None if light else _recomputed)
        loglik = loglik.at[stack.sites].add(values)
        accurate = accurate.at[stack.sites].max(holds)
    return loglik, accurate


def _if_any(wanted: Bool[Array, " sites"], attempt: Callable[[], Attempt], dtype: DTypeLike) -> Attempt:
    """`attempt()`, at next to no cost if no site is wanted: in the gradient and under `vmap` too."""

    def nothing() -> Attempt:
        return jnp.zeros(wanted.shape, dtype), jnp.zeros_like(wanted)

    # Unless it is recomputed, the branch not taken fills its share of the gradient's memory with zeros.
    return _recomputed(lambda: jax.lax.cond(any_in_batch(wanted), attempt, nothing))()


def _nan_where(failed: Bool[Array, " sites"], argument: Array) -> Array:
    """NaN at the sites that failed and 0 elsewhere, and likewise in derivatives of every order by `argument`."""
    return jnp.where(failed, jnp.nan, 0) * jnp.sin(argument)
