"""Which models can integrate a random effect of the visit inside their own likelihood, and their form that does."""

import copy
from typing import NoReturn

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.models.blocks import Block, capacity, runs
from nmix_jax.models.counted import CountedPopulation
from nmix_jax.models.glmm import GLMM, Counts
from nmix_jax.models.model import Model, Plan
from nmix_jax.models.observations.base import Observation, Records
from nmix_jax.models.observations.varying import Varying
from nmix_jax.models.parameter import Eta, Parameter, Values


def integrating_visits(model: Model, design: Design, grouping: str, points: int) -> Model | None:
    """The model with this random effect integrated out on so many points, or None if its structure does not allow it.

    The result's likelihood reads `VISIT_SD`, and takes the effect itself as 0 in its parameter.
    """
    term = design.effects[grouping]
    parameter = term.parameter
    if design.predictors[parameter].level != "visit":
        return None
    if isinstance(model, GLMM):
        within: Observation = _Family(model)
    elif isinstance(model, CountedPopulation) and model.observation.independent_visits and not model.is_density:
        within = model.observation
    else:
        return None
    unit = model.repeats(design) if model.is_seasonal else design.site
    levels = design.at_rows(parameter, term.codes).reshape(len(unit), -1)
    _, first, group, sizes = np.unique(levels[:, 0], return_index=True, return_inverse=True, return_counts=True)
    if (levels != levels[:, :1]).any() or (unit != unit[first[group]]).any():
        return None
    varying = Varying(within, parameter, grouping, points, int(sizes.min()))
    if isinstance(model, GLMM):
        return _VaryingGLMM(model, varying)
    changed = copy.copy(model)
    object.__setattr__(changed, "observation", varying)
    return changed


class _Family(Observation):
    """A GLMM's counts as an observation model that ignores N."""

    model: GLMM

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.model.parameters

    def records(self, design: Design, unit: np.ndarray, units: int) -> Records:
        return Records(design.counts, design.counts, unit, {}, units)

    def log_probability(
        self, eta: Eta, records: Records, n: Float[Array, "units nodes"]
    ) -> Float[Array, "units nodes"]:
        return Counts(self.model.family, records)(eta)[:, None]

    def sample(self, values: Values, records: Records, n: np.ndarray, rng: np.random.Generator) -> NoReturn:
        raise NotImplementedError

    def count_moments(self, eta: Eta, records: Records) -> NoReturn:
        raise NotImplementedError


class _VaryingCounts(Counts):
    observation: Varying

    def __call__(self, eta: Eta, probe: ArrayLike = 0.0) -> Float[Array, " sites"]:
        return self.observation.log_probability(eta, self.records, jnp.zeros((self.records.units, 1)))[:, 0]


class _VaryingGLMM(GLMM):
    observation: Varying

    def __init__(self, model: GLMM, observation: Varying) -> None:
        self.family = model.family
        self.formulas = model.formulas
        self.observation = observation

    def blocks(self, design: Design, plan: Plan) -> list[Block]:
        if plan.latent:
            return super().blocks(design, plan)
        records = self.observation.records(design, design.site, len(design.survey.sites))
        parts = runs(design, records, design.surveyed, capacity(design))
        return [Block(_VaryingCounts(self.family, part, self.observation), *at) for _, *at, part in parts]
