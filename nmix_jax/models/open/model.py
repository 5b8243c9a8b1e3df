"""The open N-mixture model of Dail and Madsen (2011), with the dynamics of Hostetler and Chandler (2015)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jax.tree_util import Partial

from nmix_jax.data.design.design import Design
from nmix_jax.data.design.levels import Level
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.models.blocks import Block, capacity
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.counted import CountedPopulation
from nmix_jax.models.counts import Present
from nmix_jax.models.gaussian.single_state import check_gaussian, gaussian_blocks, small_count_doubts
from nmix_jax.models.model import Plan, choose, require_seasons
from nmix_jax.models.moments import CountMoments, seasonal_change
from nmix_jax.models.observations.choosing import Choice, Formula
from nmix_jax.models.open.dynamics import DYNAMICS, OPTIONAL, Dynamics, Independent, path_moments
from nmix_jax.models.open.layout import OpenLayout, steps_known
from nmix_jax.models.open.stacked import stacked_blocks
from nmix_jax.models.parameter import Parameter, Values

LIKELIHOODS = {"exact": "", "normal-transitions": "normal transitions", "gaussian": "Gaussian likelihood"}

_site_moments = quick_jit(lambda moments, eta: jax.vmap(moments)(eta))


class Open(CountedPopulation):
    """N changes between seasons, and is the same at every visit within one.

    Args:
        abundance: The formula for log λ, the mean of the first season's N.
        detection: The formula for logit p.
        dynamics: "constant", "autoreg", "notrend", "trend", "ricker" or "gompertz". Or "independent", for stacked
            years: every season's N is then drawn afresh from the mixture, whose formulas may change by season.
        mixture: The distribution of the first N: "poisson", "negbin" or "zip".
        observation: What a visit records, as for `Closed`.
        likelihood: "exact", or the approximations "normal-transitions" and "gaussian".
        max_abundance: Sum over N = 0..max_abundance only, as R packages do. By default the range is automatic.
        **formulas: For the rates of the dynamics (`recruitment`, `survival`, `growth`, `capacity`) and the
            parameters that the options add. `immigration`, and the slopes on N `recruitment_density` and
            `survival_density`, are off unless given. A season's covariates drive the step out of it.
    """

    dynamics: Dynamics
    likelihood: str = eqx.field(static=True)
    defined_by: ClassVar[Mapping[str, tuple[str, ...]]] = {
        **CountedPopulation.defined_by,
        "recruitment_density": ("dynamics",),
    }
    customary_margin = 20

    def __init__(
        self,
        abundance: str = "~ 1",
        detection: Formula = "~ 1",
        *,
        dynamics: str = "constant",
        mixture: str = "poisson",
        observation: Choice = "binomial",
        likelihood: str = "exact",
        max_abundance: int | None = None,
        **formulas: Formula | None,
    ) -> None:
        self._choose(mixture, observation, max_abundance)
        kind = choose("dynamics", dynamics, DYNAMICS)
        self.dynamics = kind(tuple(name for name in OPTIONAL if formulas.get(name) is not None))
        for name in set(self.dynamics.extras) - set(kind.accepts):
            takers = ", ".join(repr(other.name) for other in DYNAMICS.values() if name in other.accepts)
            raise InputError(f"dynamics={dynamics!r} has no {name}. These have: {takers}.")
        choose("likelihood", likelihood, LIKELIHOODS)
        self.likelihood = likelihood
        if kind is Independent and likelihood != "exact":
            raise InputError("dynamics='independent' has only the exact likelihood, which is quick at any abundance.")
        if likelihood == "gaussian":
            check_gaussian(self)
            if not self.dynamics.linear:
                raise InputError(
                    f"likelihood='gaussian' needs linear dynamics, and this {dynamics!r} model is density dependent."
                )
        if likelihood == "normal-transitions" and not self.dynamics.has_survivors:
            raise InputError(
                f"likelihood='normal-transitions' approximates survivors plus gains, and dynamics={dynamics!r} has "
                "no survivors. Use the exact likelihood."
            )
        self.formulas = self._checked({"abundance": abundance, "detection": detection, **formulas})

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        level: Level = "start" if self.has_steps else "season"
        abundance, *shape = (parameter._replace(level=level) for parameter in self.mixture.parameters)
        return (abundance, *self.dynamics.parameters, *self.observation.parameters, *shape)

    @property
    def has_steps(self) -> bool:
        return not isinstance(self.dynamics, Independent)

    @property
    def bearing_on_n(self) -> tuple[str, ...]:
        return tuple(p.name for p in self.parameters if p.level != "visit")

    @property
    def optional(self) -> tuple[str, ...]:
        return self.dynamics.extras

    @property
    def title(self) -> str:
        details = filter(None, [f"{self.dynamics.name} dynamics", LIKELIHOODS[self.likelihood]])
        return self._described(f"Open N-mixture model ({', '.join(details)})")

    def options(self) -> dict[str, Any]:
        return {**super().options(), "dynamics": self.dynamics.name, "likelihood": self.likelihood}

    def design(self, survey: Survey) -> Design:
        require_seasons("Open", survey)
        return super().design(survey)

    def latent_axes(self, survey: Survey) -> list[pd.Index]:
        return [survey.seasons]

    def estimable(self, design: Design) -> np.ndarray:
        if self.has_steps:
            return steps_known(self.dynamics, design)
        known = np.all([np.isfinite(design.predictors[name].offset) for name in self.bearing_on_n], 0)
        return known.reshape(len(design.survey.sites), -1)

    def initial(self, design: Design) -> list[dict[str, float]]:
        original = design
        design = self.observation.pooled(design)
        unit = self.repeats(design)
        early = (design.season == design.season.min()) | (not self.has_steps)
        growth, persistence = seasonal_change(design.counts, design.site, design.season)
        first = CountMoments.of(design.counts[early], unit[early])
        mean = max(design.counts.mean(), 0.01)
        first = first._replace(mean=max(first.mean, mean / 100))
        starts = []
        for p, stays in ((CountMoments.of(design.counts, unit).plausible_detection(), persistence), (0.25, 0.5)):
            optional = {"immigration": np.log(0.1 * mean / p), "recruitment_density": 0.0, "survival_density": 0.0}
            rates = self.dynamics.initial(mean / p, growth, stays)
            starts.append(
                self.mixture.initial(*first.abundance(p)) | self.observation.initial(original, p) | rates | optional
            )
        return starts

    def blocks(self, design: Design, plan: Plan) -> list[Block]:
        if self.likelihood == "gaussian":
            sites = design.described if plan.latent else design.surveyed
            return list(gaussian_blocks(self, design, self.dynamics, sites, None if plan.tight else capacity(design)))
        self._check_bound(design, self.records(design))
        if not self.has_steps:
            return stacked_blocks(self, design, plan)
        return OpenLayout(self, self.dynamics, self.likelihood != "exact", design, plan).blocks()

    def advance(self, design: Design, rates: Values, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.dynamics.sample(rates, n, rng) if self.has_steps else self.mixture.sample(rates, rng)

    def sample_abundance(self, design: Design, values: Values, rng: np.random.Generator) -> np.ndarray:
        if self.has_steps:
            return super().sample_abundance(design, values, rng)
        shaped = {name: values[name].reshape(len(design.survey.sites), -1) for name in self.bearing_on_n}
        return self.mixture.sample({name: np.nan_to_num(own) for name, own in shaped.items()}, rng)

    @property
    def abundance_moments(self) -> Partial | None:
        if not self.has_steps:
            return super().abundance_moments
        return Partial(path_moments, self.mixture, self.dynamics) if self.dynamics.linear else None

    def present(self, design: Design, values: Values) -> Present:
        if not self.has_steps:
            return self.mixture.present(values, self.repeats(design))
        if not self.dynamics.linear:
            return super().present(design, values)
        eta = {
            p.name: values[p.name].reshape(len(design.survey.sites), -1) for p in self.parameters if p.level != "visit"
        }
        with jax.enable_x64(True):
            mean, variance = jax.device_get(_site_moments(self.abundance_moments, eta))
        return Present(mean[design.site, design.season], variance[design.site, design.season])

    def doubts(self, design: Design, values: Values) -> list[str]:
        if self.likelihood != "normal-transitions":
            return small_count_doubts(design.counts) if self.likelihood == "gaussian" else []
        rates = {
            name: np.nan_to_num(values[name].reshape(len(design.survey.sites), -1)) for name in self.dynamics.reads
        }
        n = np.nanmean(np.exp(values["abundance"])) * np.ones((len(design.survey.sites), len(design.survey.seasons)))
        used = design.predictors["survival"].used
        survival, gains = (np.broadcast_to(x, n.shape).ravel()[used] for x in self.dynamics.expected(rates, n))
        rarer = np.minimum(survival, 1 - survival)
        faults = []
        if gains.min() < 3:
            faults.append("recruitment is near 0")
        if rarer.min() < 0.05 or rarer.min() * n[0, 0] < 3:
            faults.append("survival is near 0 or 1")
        doubt = (
            f"likelihood='normal-transitions' is unreliable here, as {' and '.join(faults)}. Use the exact likelihood."
        )
        return [doubt] if faults else []
