"""Generalised linear mixed models of the counts themselves, as Goldstein and de Valpine (2022) use."""

from typing import Any, NoReturn

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.errors import InputError
from nmix_jax.models.blocks import Block, Likelihood, capacity, runs
from nmix_jax.models.counts import Moments
from nmix_jax.models.mixtures import MIXTURES, Mixture
from nmix_jax.models.model import Model, Plan, choose
from nmix_jax.models.observations.base import Records
from nmix_jax.models.parameter import LOG, Eta, Parameter, Values

FAMILIES = {name: MIXTURES[name] for name in ("poisson", "negbin")}


def _no_abundance() -> NoReturn:
    raise InputError("A GLMM models the counts, not abundance, so it has no N to estimate. Use predict('mean').")


class Counts(Likelihood):
    """Counts that are independent given their means."""

    family: Mixture
    records: Records

    @property
    def light(self) -> bool:
        return True

    def __call__(self, eta: Eta, probe: ArrayLike = 0.0) -> Float[Array, " sites"]:
        return self.records.sum(self.family.log_base({**eta, "abundance": eta["mean"]}, self.records.count))

    def moments(self, eta: Eta) -> NoReturn:
        _no_abundance()

    def distribution(self, eta: Eta) -> NoReturn:
        _no_abundance()


class GLMM(Model):
    """Each count is Poisson or negative binomial about its own mean. It gives relative abundance only.

    Its log-likelihood is that of the same counts as an N-mixture's, so their AICs can be compared.

    Args:
        mean: The formula for the log of the expected count, usually with `(1|site)`.
        family: "poisson", or "negbin", which adds `dispersion`.
        **formulas: For `dispersion`.
    """

    family: Mixture = eqx.field(static=True)

    def __init__(self, mean: str = "~ 1", *, family: str = "poisson", **formulas: str | None) -> None:
        self.family = choose("family", family, FAMILIES)
        self.formulas = self._checked({"mean": mean, **formulas})

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        shape = (
            p._replace(level="visit", at_limits=("", "the Poisson fits as well")) for p in self.family.parameters[1:]
        )
        return (Parameter("mean", LOG, "visit"), *shape)

    @property
    def title(self) -> str:
        return f"Generalised linear mixed model: {self.family.title} counts"

    def options(self) -> dict[str, Any]:
        return {"family": self.family.name}

    def special_cases(self) -> dict[str, str]:
        return {"family": "poisson"}

    def expected_counts(self, design: Design, values: Values, variances: Values) -> np.ndarray:
        return np.exp(np.minimum(values["mean"] + variances.get("mean", 0) / 2, 300)[design.rows])

    def marginal_moments(self, design: Design, values: Values) -> Moments:
        return Moments(*self.family.present({**values, "abundance": values["mean"]}, design.rows)[:2])

    def initial(self, design: Design) -> list[dict[str, float]]:
        levels = self.family.initial(max(design.counts.mean(), 1e-3), design.counts.var())
        return [{**levels, "mean": levels["abundance"]}]

    def blocks(self, design: Design, plan: Plan) -> list[Block]:
        if plan.latent:
            _no_abundance()
        records = Records(design.counts, design.counts, design.site, {}, len(design.survey.sites))
        size = None if plan.tight else capacity(design, 8192)
        return [Block(Counts(self.family, part), *at) for _, *at, part in runs(design, records, design.surveyed, size)]

    def sample(self, design: Design, values: Values, rng: np.random.Generator) -> np.ndarray:
        at_rows = {name: value[design.rows] for name, value in values.items()}
        return self.family.sample({**at_rows, "abundance": at_rows["mean"]}, rng)

    def proven(self, design: Design) -> NoReturn:
        _no_abundance()
