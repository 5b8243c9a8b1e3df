"""What becomes of a patch's own animals in a step: those that it keeps, and those that it sends away."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmix_jax.kernels.special import softplus
from nmix_jax.models.mixtures import draw_poisson
from nmix_jax.models.open.dynamics import GROWTH, PER_HEAD, SURVIVAL, Autoregressive, Dynamics, Trend
from nmix_jax.models.parameter import LOGIT, Eta, Parameter, Values, expit

EMIGRATION = Parameter("emigration", LOGIT, "step", at_limits=("the patches seem to exchange no animals", ""))


class Movement(Dynamics):
    """Open dynamics with emigration. `rates_at` describes the animals that stay."""

    @abc.abstractmethod
    def leaving(self, rates: Eta) -> tuple[Array, Array]:
        """The mean and variance of what one animal adds to the emigrants."""

    @abc.abstractmethod
    def split(self, rates: Values, n: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw the next N before immigration, and the emigrants."""


class SurvivorsMove(Movement, Autoregressive):
    """Zhao and others (2017): a survivor emigrates with probability κ, and Poisson(γN) recruits stay."""

    core: ClassVar[tuple[Parameter, ...]] = (SURVIVAL, PER_HEAD, EMIGRATION)  # type: ignore[assignment]

    def rates_at(self, rates: Eta, n: Array) -> tuple[Array | None, Array]:
        odds_against = jnp.logaddexp(-rates["survival"], rates["emigration"] + softplus(-rates["survival"]))
        return super().rates_at({**rates, "survival": -odds_against}, n)

    def leaving(self, rates: Eta) -> tuple[Array, Array]:
        share = jax.nn.sigmoid(rates["survival"]) * jax.nn.sigmoid(rates["emigration"])
        return share, share * (1 - share)

    def split(self, rates: Values, n: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        survivors = rng.binomial(n, expit(rates["survival"]))
        emigrants = rng.binomial(survivors, expit(rates["emigration"]))
        return survivors - emigrants + draw_poisson(n * np.exp(rates["recruitment"]), rng), emigrants


class GrowthMoves(Movement, Trend):
    """Net growth, after Howell and others (2020): a share κ of the expected rN animals settles elsewhere."""

    core: ClassVar[tuple[Parameter, ...]] = (GROWTH, EMIGRATION)  # type: ignore[assignment]

    @property
    def staged(self) -> bool:
        return False

    def rates_at(self, rates: Eta, n: Array) -> tuple[Array | None, Array]:
        return super().rates_at({"growth": rates["growth"] - softplus(rates["emigration"])}, n)

    def leaving(self, rates: Eta) -> tuple[Array, Array]:
        share = jnp.exp(rates["growth"]) * jax.nn.sigmoid(rates["emigration"])
        return share, jnp.zeros_like(share)

    def split(self, rates: Values, n: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        grown = n * np.exp(rates["growth"])
        return draw_poisson(grown * expit(-rates["emigration"]), rng), grown * expit(rates["emigration"])


MOVEMENTS: dict[str, Movement] = {option.name: option for option in (SurvivorsMove(), GrowthMoves())}
