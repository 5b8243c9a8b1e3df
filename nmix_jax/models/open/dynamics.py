"""How N changes in a step: Binomial(N, ω) survivors plus Poisson(μ) gains, where ω and μ may depend on N."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmix_jax.kernels.special import softplus
from nmix_jax.kernels.stages import Grow, Recruit, Stage, Survive, log_times
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.mixtures import Mixture, draw_poisson
from nmix_jax.models.parameter import IDENTITY, LOG, LOGIT, Eta, Parameter, Values, logit

RECRUITMENT = Parameter(
    "recruitment", LOG, "step", animals=True, at_limits=("no animal seems to arrive", ""), meaning="recruits per site"
)
PER_HEAD = RECRUITMENT._replace(animals=False, meaning="recruits per animal")
SURVIVAL = Parameter("survival", LOGIT, "step", at_limits=("no animal seems to stay", "no animal seems to leave"))
GROWTH = Parameter("growth", LOG, "step", meaning="the factor by which N grows")
INTRINSIC_GROWTH = GROWTH._replace(meaning="the log of the factor by which N grows when it is small")
CAPACITY = Parameter(
    "capacity",
    LOG,
    "step",
    animals=True,
    at_limits=("", "growth does not seem to depend on density, so dynamics='trend' fits as well"),
    role="ceiling",
)
OPTIONAL = {
    parameter.name: parameter
    for parameter in (
        Parameter("immigration", LOG, "step", animals=True, at_limits=("the model without it fits as well", "")),
        Parameter("recruitment_density", IDENTITY, "step"),
        Parameter("survival_density", IDENTITY, "step"),
    )
}
_LOG_MOST = 35.0  # Gains are capped just beyond what can be simulated, so that nothing overflows.


class Dynamics(eqx.Module):
    """One rule for the step. `rates` holds link-scale values that broadcast against n.

    Attributes:
        extras: The optional parameters that are switched on.
    """

    name: ClassVar[str]
    core: ClassVar[tuple[Parameter, ...]]
    accepts: ClassVar[tuple[str, ...]] = ("immigration",)
    extras: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*self.core, *(OPTIONAL[name] for name in self.extras))

    @property
    def reads(self) -> tuple[str, ...]:
        """The names in `rates`."""
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def has_survivors(self) -> bool:
        return SURVIVAL in self.core

    @property
    def linear(self) -> bool:
        """Whether the next N's mean and variance are linear in this one."""
        return CAPACITY not in self.core and set(self.extras) <= {"immigration"}

    @property
    def staged(self) -> bool:
        """Whether `stages` describes the step."""
        return False

    def stages(self, rates: Eta) -> tuple[Stage, ...]:
        """The step as stages whose matrices sites can share."""
        raise NotImplementedError

    @abc.abstractmethod
    def _log_births(self, rates: Eta, n: Array) -> Array:
        """log μ, before immigration and any density dependence that was added."""

    @abc.abstractmethod
    def initial(self, mean: float, growth: float, persistence: float) -> dict[str, float]:
        """Link-scale values for a population of this mean size, growth factor and correlation between seasons."""

    def rates_at(self, rates: Eta, n: Array) -> tuple[Array | None, Array]:
        """logit ω (None if there are no survivors) and log μ, for each n."""
        log_gains = self._log_births(rates, n) + rates.get("recruitment_density", 0) * n
        if "immigration" in self.extras:
            log_gains = jnp.logaddexp(log_gains, rates["immigration"])
        survival = rates["survival"] + rates.get("survival_density", 0) * n if self.has_survivors else None
        return survival, jnp.minimum(log_gains, _LOG_MOST)

    def flows(self, rates: Eta, n: Array) -> tuple[Array, Array]:
        """ω and μ, for each n."""
        survival, log_gains = self.rates_at(rates, n)
        return jnp.zeros_like(log_gains) if survival is None else jax.nn.sigmoid(survival), jnp.exp(log_gains)

    def moments(self, rates: Eta, n: Array) -> tuple[Array, Array, Array]:
        """The next N's mean, the slope of that mean, and its variance."""

        def conditional(n: Array) -> tuple[Array, Array]:
            survival, gains = self.flows(rates, n)
            return n * survival + gains, n * survival * (1 - survival) + gains

        mean, slope, variance = jax.jvp(conditional, (jnp.maximum(n, 1e-12),), (jnp.ones_like(n),), has_aux=True)
        return mean, slope, variance

    def expected(self, rates: Values, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`flows`, in NumPy."""
        with jax.enable_x64(True):
            survival, gains = _flows(self, {name: rates[name] for name in self.reads}, n * 1.0)
        return np.asarray(survival), np.asarray(gains)

    def sample(self, rates: Values, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the next N."""
        survival, gains = self.expected(rates, n)
        return rng.binomial(n, survival) + draw_poisson(gains, rng)


_flows = quick_jit(Dynamics.flows)


def path_moments(mixture: Mixture, dynamics: Dynamics, eta: Eta) -> tuple[Array, Array]:
    """The mean and variance of one site's N in each season, under linear dynamics. Each value has an axis of units."""
    seasons = max(len(eta[name]) for name in dynamics.reads)
    rates = {name: jnp.broadcast_to(eta[name], (seasons,)) for name in dynamics.reads}

    def step(now: tuple[Array, Array], own: Eta) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        mean, slope, variance = dynamics.moments(own, now[0])
        return (mean, variance + slope**2 * now[1]), now

    return jax.lax.scan(step, mixture.moments(mixture.pick(eta, 0)), rates)[1]


class Constant(Dynamics):
    """μ = γ."""

    name = "constant"
    core: ClassVar[tuple[Parameter, ...]] = (RECRUITMENT, SURVIVAL)
    accepts: ClassVar[tuple[str, ...]] = ("recruitment_density", "survival_density")

    @property
    def staged(self) -> bool:
        return not self.extras

    def stages(self, rates: Eta) -> tuple[Stage, ...]:
        return Survive(rates["survival"]), Recruit(self._log_births(rates, jnp.zeros(())))

    def _log_births(self, rates: Eta, n: Array) -> Array:
        return rates["recruitment"]

    def initial(self, mean: float, growth: float, persistence: float) -> dict[str, float]:
        return {"survival": float(logit(persistence)), "recruitment": np.log(mean * max(growth - persistence, 0.02))}


class NoTrend(Constant):
    """μ = (1 − ω)λ, with each site's own λ, so that its expected N never changes."""

    name = "notrend"
    core = (SURVIVAL,)
    accepts = ()

    @property
    def reads(self) -> tuple[str, ...]:
        return ("survival", "abundance")

    def _log_births(self, rates: Eta, n: Array) -> Array:
        return rates["abundance"] - softplus(rates["survival"])


class Autoregressive(Dynamics):
    """μ = γN + ι."""

    name = "autoreg"
    core = (PER_HEAD, SURVIVAL)
    accepts = tuple(OPTIONAL)

    def _log_births(self, rates: Eta, n: Array) -> Array:
        return log_times(n, rates["recruitment"])

    def initial(self, mean: float, growth: float, persistence: float) -> dict[str, float]:
        survival = min(persistence, 0.6)
        return {"survival": float(logit(survival)), "recruitment": np.log(max(growth - survival, 0.05))}


class Trend(Dynamics):
    """No survivors are told apart from the gains: μ = rN + ι."""

    name = "trend"
    core = (GROWTH,)

    @property
    def staged(self) -> bool:
        return not self.extras

    def stages(self, rates: Eta) -> tuple[Stage, ...]:
        return (Grow(rates["growth"]),)

    def _log_births(self, rates: Eta, n: Array) -> Array:
        return log_times(n, rates["growth"])

    def initial(self, mean: float, growth: float, persistence: float) -> dict[str, float]:
        return {"growth": np.log(growth)}


class Ricker(Dynamics):
    """μ = N exp(r(1 − N/C)) + ι."""

    name = "ricker"
    core = (INTRINSIC_GROWTH, CAPACITY)

    def _crowding(self, rates: Eta, n: Array) -> Array:
        return n * jnp.exp(-rates["capacity"])

    def _log_births(self, rates: Eta, n: Array) -> Array:
        return log_times(n, jnp.exp(rates["growth"]) * (1 - self._crowding(rates, n)))

    def initial(self, mean: float, growth: float, persistence: float) -> dict[str, float]:
        return {"growth": np.log(1 - persistence), "capacity": np.log(mean * growth + 2)}


class Gompertz(Ricker):
    """μ = N exp(r(1 − log(N + 1)/log(C + 1))) + ι."""

    name = "gompertz"

    def _crowding(self, rates: Eta, n: Array) -> Array:
        return jnp.log1p(n) / softplus(rates["capacity"])


class Independent(Dynamics):
    """No N depends on the last, so there is no step and there are no rates."""

    name = "independent"
    core: ClassVar[tuple[Parameter, ...]] = ()
    accepts: ClassVar[tuple[str, ...]] = ()

    def _log_births(self, rates: Eta, n: Array) -> Array:
        raise NotImplementedError

    def initial(self, mean: float, growth: float, persistence: float) -> dict[str, float]:
        return {}


DYNAMICS: dict[str, type[Dynamics]] = {
    option.name: option for option in (Constant, Autoregressive, NoTrend, Trend, Ricker, Gompertz, Independent)
}
