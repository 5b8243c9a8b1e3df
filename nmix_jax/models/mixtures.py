"""How many animals a site holds at first.

Every method broadcasts the link-scale parameters in `eta` against its other arguments.
"""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from nmix_jax.errors import InputError
from nmix_jax.kernels.distributions import log_negbin, log_poisson
from nmix_jax.kernels.special import IMPOSSIBLE, log_sum_exp, softplus
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.counts import Present
from nmix_jax.models.module import Module
from nmix_jax.models.parameter import LOG, LOGIT, Eta, Parameter, Quantity, Values, expit, logit

ABUNDANCE = Parameter("abundance", LOG, "site", animals=True, role="abundance")


class Mixture(Module):
    """A distribution of N: a base with one mode, and perhaps a share of structural zeros beside it."""

    name: ClassVar[str]
    title: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]]

    @abc.abstractmethod
    def log_base(self, eta: Eta, n: Array) -> Array:
        """The base's log-probability of N = n."""

    @abc.abstractmethod
    def factorial_moments(self, eta: Eta, log_q: Array) -> tuple[Array, Array, Array | None]:
        """(c, slope, size) such that E[qᴺ N!/(N − M)!] = exp(c + slope · M) Γ(size + M)/Γ(size) under the base."""

    @abc.abstractmethod
    def base_variance(self, eta: Eta) -> Array:
        """The base's variance. Its mean is always exp(abundance)."""

    @abc.abstractmethod
    def sample(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        """Draw N, structural zeros included."""

    @abc.abstractmethod
    def initial(self, mean: float, variance: float) -> dict[str, float]:
        """Link-scale values that roughly give N this mean and variance."""

    def log_step(self, eta: Eta, n: Array) -> Array:
        """`log_base` at n + 1 less that at n. Most mixtures have a quicker way."""
        return self.log_base(eta, n + 1) - self.log_base(eta, n)

    def log_shares(self, eta: Eta) -> tuple[Array, Array] | None:
        """The log-probabilities of the base and of a structural zero, if there are such zeros."""
        return None

    def with_zeros(
        self,
        eta: Eta,
        log_base: Float[Array, "*batch"],
        may_be_empty: Bool[Array, "*#batch"],
        log_empty: ArrayLike = 0.0,
    ) -> tuple[Float[Array, "*batch"], Float[Array, "components *batch"]]:
        """An event's log-probability, and the shares of it that are due to the base and to any structural zeros.

        Args:
            eta: The parameters.
            log_base: The event's log-probability under the base.
            may_be_empty: Whether the event allows N = 0.
            log_empty: If so, its log-probability given N = 0.
        """
        log_shares = self.log_shares(eta)
        if log_shares is None:
            return log_base, jnp.ones_like(log_base)[None]
        base, zero = log_shares
        terms = jnp.stack([base + log_base, jnp.where(may_be_empty, zero, IMPOSSIBLE) + log_empty])
        return log_sum_exp(terms, 0), jax.nn.softmax(terms, 0)

    def expected(self) -> Quantity:
        """E[N]."""
        return Quantity.of(ABUNDANCE)

    def moments(self, eta: Eta) -> tuple[Array, Array]:
        """The mean and variance of N, structural zeros included."""
        mean = jnp.exp(eta["abundance"])
        variance = self.base_variance(eta)
        shares = self.log_shares(eta)
        if shares is None:
            return mean, variance
        base, zero = map(jnp.exp, shares)
        return base * mean, base * (variance + zero * mean**2)

    def present(self, values: Values, sites: np.ndarray) -> Present:
        """N at each of these sites, in NumPy."""
        eta = {parameter.name: values[parameter.name][sites] for parameter in self.parameters}

        def none_found(chance: np.ndarray) -> np.ndarray:
            with jax.enable_x64(True):
                return np.asarray(_none_found(self, eta, chance))

        with jax.enable_x64(True):
            mean, variance = map(np.asarray, _moments(self, eta))
        return Present(mean, variance, none_found)

    def pick(self, eta: Eta, index: object) -> Eta:
        """This mixture's own parameters, indexed."""
        return {parameter.name: eta[parameter.name][index] for parameter in self.parameters}


_moments = quick_jit(lambda mixture, eta: mixture.moments(eta))


@quick_jit
def _none_found(mixture: Mixture, eta: Eta, chance: Array) -> Array:
    log_base = mixture.factorial_moments(eta, jnp.log1p(-chance))[0]
    return jnp.exp(mixture.with_zeros(eta, log_base, jnp.array(True))[0])


class TooManyAnimalsError(InputError):
    """A simulated population has outgrown whole numbers."""


def draw_poisson(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if np.max(mean, initial=0) > 1e15:
        raise TooManyAnimalsError(
            f"These coefficients give {np.max(mean):.3g} animals at a site, too many to simulate. "
            "Coefficients are on the link scale: abundance is a logarithm."
        )
    return rng.poisson(mean)


class Poisson(Mixture):
    """N ~ Poisson(λ)."""

    name = "poisson"
    title = "Poisson"
    parameters = (ABUNDANCE,)

    def log_base(self, eta: Eta, n: Array) -> Array:
        return log_poisson(n, eta["abundance"])

    def log_step(self, eta: Eta, n: Array) -> Array:
        return eta["abundance"] - jnp.log(n + 1)

    def factorial_moments(self, eta: Eta, log_q: Array) -> tuple[Array, Array, Array | None]:
        return jnp.exp(eta["abundance"]) * jnp.expm1(log_q), eta["abundance"] + log_q, None

    def base_variance(self, eta: Eta) -> Array:
        return jnp.exp(eta["abundance"])

    def sample(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        return draw_poisson(np.exp(values["abundance"]), rng)

    def initial(self, mean: float, variance: float) -> dict[str, float]:
        return {"abundance": np.log(mean)}


class NegativeBinomial(Mixture):
    """N has mean λ and variance λ + λ²/α, where α is `dispersion`."""

    name = "negbin"
    title = "negative binomial"
    parameters = (
        ABUNDANCE,
        Parameter("dispersion", LOG, "site", at_limits=("", "the Poisson mixture fits as well")),
    )

    def log_base(self, eta: Eta, n: Array) -> Array:
        return log_negbin(n, eta["abundance"], eta["dispersion"])

    def log_step(self, eta: Eta, n: Array) -> Array:
        return jnp.log((jnp.exp(eta["dispersion"]) + n) / (n + 1)) - softplus(eta["dispersion"] - eta["abundance"])

    def factorial_moments(self, eta: Eta, log_q: Array) -> tuple[Array, Array, Array | None]:
        size = jnp.exp(eta["dispersion"])
        thinned = jnp.log1p(-jnp.exp(eta["abundance"] - eta["dispersion"]) * jnp.expm1(log_q))
        return -size * thinned, eta["abundance"] - eta["dispersion"] + log_q - thinned, size

    def base_variance(self, eta: Eta) -> Array:
        return jnp.exp(eta["abundance"]) + jnp.exp(2 * eta["abundance"] - eta["dispersion"])

    def sample(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        size = np.exp(values["dispersion"])
        return draw_poisson(np.exp(values["abundance"]) * rng.gamma(size, 1 / size), rng)

    def initial(self, mean: float, variance: float) -> dict[str, float]:
        size = mean**2 / max(variance - mean, 1e-9)
        return {"abundance": np.log(mean), "dispersion": np.log(np.clip(size, 0.3, 10))}


class ZeroInflatedPoisson(Poisson):
    """N is 0 with probability ψ, `zero_inflation`, and otherwise Poisson(λ)."""

    name = "zip"
    title = "zero-inflated Poisson"
    parameters: ClassVar[tuple[Parameter, ...]] = (  # type: ignore[assignment]
        ABUNDANCE,
        Parameter("zero_inflation", LOGIT, "site", at_limits=("the Poisson mixture fits as well", "")),
    )

    def log_shares(self, eta: Eta) -> tuple[Array, Array]:
        return -softplus(eta["zero_inflation"]), -softplus(-eta["zero_inflation"])

    def expected(self) -> Quantity:
        return Quantity(
            ("abundance", "zero_inflation"),
            LOG,
            lambda values: values["abundance"] - np.logaddexp(0, values["zero_inflation"]),
        )

    def sample(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        base = super().sample(values, rng)
        return base * (rng.random(base.shape) >= expit(values["zero_inflation"]))

    def initial(self, mean: float, variance: float) -> dict[str, float]:
        excess = max(variance - mean, 0) / mean**2
        share = float(np.clip(excess / (1 + excess), 0.1, 0.5))
        return {"abundance": np.log(mean / (1 - share)), "zero_inflation": float(logit(share))}


MIXTURES: dict[str, Mixture] = {m.name: m for m in (Poisson(), NegativeBinomial(), ZeroInflatedPoisson())}
