"""The stage-structured N-mixture model of Zipkin and others (2014)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nmix_jax.data.design.split import Labelled
from nmix_jax.errors import InputError
from nmix_jax.models.mixtures import ABUNDANCE
from nmix_jax.models.multistate.base import LIKELIHOODS, Counted, StructuredPopulation, by_level, distinct_names
from nmix_jax.models.multistate.processes import Ageing
from nmix_jax.models.observations.base import DETECTION
from nmix_jax.models.open.dynamics import OPTIONAL, PER_HEAD, SURVIVAL
from nmix_jax.models.parameter import Parameter, logit

_EXAMPLE = "{'first_year': 'juvenile', 'second_year': 'juvenile', 'adult': 'adult'}"


class StageStructured(StructuredPopulation):
    """Survivors move up one stage each season. The last stage keeps its survivors, and bears the first.

    Stages that cannot be told apart are counted together, as one of the survey's categories.

    Args:
        abundance: The formula for log λ, the mean of each stage's N in the first season. It can use `stage` and
            `category`, and defaults to "~ 0 + stage".
        detection: The formula for logit p. It defaults to "~ 0 + category".
        stages: Maps each stage, youngest first, to the category that it is counted as. In a list of names, each
            stage is a category of its own.
        likelihood: "exact", or the approximation "gaussian" for many stages or large counts.
        **formulas: `survival` (logit) can use `stage` and `category`, and defaults to "~ 0 + category".
            `recruitment` is the log of the mean young of each member of the last stage the season before.
            `immigration`, off unless given, is the log of the mean number that join the last stage.
    """

    noun = "stage"

    def __init__(
        self,
        abundance: str | None = None,
        detection: str | None = None,
        *,
        stages: Mapping[Any, Any] | Sequence[Any] | None = None,
        likelihood: str = "exact",
        **formulas: str | None,
    ) -> None:
        self.names = distinct_names("stages", stages, _EXAMPLE)
        self.counted_as = tuple(map(str, stages.values())) if isinstance(stages, Mapping) else self.names
        if len(self.names) < 2:
            raise InputError("stages needs at least two stages. For one, use Open(dynamics='autoreg').")
        self._finish(likelihood, "immigration", {"abundance": abundance, "detection": detection, **formulas})

    @property
    def process(self) -> Ageing:
        return Ageing(len(self.names), bool(self.extras))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        split = Labelled((("stage", self.names), ("category", self.counted_as)))
        by_category = by_level("category", self.counted_as)
        return (
            ABUNDANCE._replace(level="start", default="~ 0 + stage", split=split),
            SURVIVAL._replace(default=by_category, split=split),
            PER_HEAD,
            *(OPTIONAL[name] for name in self.extras),
            DETECTION._replace(default=by_category, split=Counted((("category", self.categories),))),
        )

    @property
    def title(self) -> str:
        stages = [a if a == b else f"{a} (as {b})" for a, b in zip(self.names, self.counted_as, strict=True)]
        return f"Stage-structured N-mixture model{LIKELIHOODS[self.likelihood]}: {', '.join(stages)}"

    def options(self) -> dict[str, Any]:
        return {"stages": dict(zip(self.names, self.counted_as, strict=True)), "likelihood": self.likelihood}

    def _initial_rates(self, level: float, growth: float, survival: float) -> dict[str, float]:
        # The births that replace the last stage's losses, once they have grown through the others.
        births = np.clip((growth - survival) * (growth / survival) ** (len(self.names) - 1), 0.1, 1.5)
        return {"survival": float(logit(survival)), "recruitment": np.log(births), "immigration": np.log(0.1 * level)}
