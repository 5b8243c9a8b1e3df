"""The multistate N-mixture model of DiRenzo and others (2018)."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.data.design.split import Labelled
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.models.mixtures import ABUNDANCE
from nmix_jax.models.multistate.base import LIKELIHOODS, Counted, StructuredPopulation, by_level, distinct_names
from nmix_jax.models.multistate.processes import Switching
from nmix_jax.models.observations.base import DETECTION
from nmix_jax.models.open.dynamics import RECRUITMENT, SURVIVAL
from nmix_jax.models.parameter import LOG, LOGIT, Parameter, logit

TRANSITION = Parameter(
    "transition", LOGIT, "step", at_limits=("no survivor seems to change state", "every survivor seems to change state")
)
MISCLASSIFICATION = Parameter("misclassification", LOGIT, "season", at_limits=("the model without it fits as well", ""))


class Multistate(StructuredPopulation):
    """Each animal is in one of several states, and a survivor may change state between seasons.

    The survey's `category` column holds the state of each count. Every formula can use `state`, and defaults to
    "~ 0 + state".

    Args:
        abundance: The formula for log λ, the mean of each state's N in the first season.
        detection: The formula for logit p.
        states: The states' names, in the order of the coefficients.
        likelihood: "exact", or the approximation "gaussian" for many states or large counts.
        **formulas: `survival` (logit); `transition`, the logit of a survivor leaving its state; `recruitment`, the
            log of the mean number that join a state. With three or more states, `destination` is the log odds of
            each move against that to the first other state; it can use `state`, `to` and `move`, and defaults to
            "~ 0 + move". `misclassification`, off unless given, is the logit of an animal that is found being
            recorded in another state.
    """

    noun = "state"
    defined_by: ClassVar[Mapping[str, tuple[str, ...]]] = {"destination": ("states",)}

    def __init__(
        self,
        abundance: str | None = None,
        detection: str | None = None,
        *,
        states: Sequence[Any] | None = None,
        likelihood: str = "exact",
        **formulas: str | None,
    ) -> None:
        self.names = self.counted_as = distinct_names("states", states, "['healthy', 'infected']")
        if len(self.names) == 1 and formulas.get("misclassification") is not None:
            raise InputError("misclassification needs at least two states.")
        self._finish(likelihood, "misclassification", {"abundance": abundance, "detection": detection, **formulas})

    @property
    def process(self) -> Switching:
        return Switching(len(self.names))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        names = self.names
        default = by_level("state", self.names)

        def each(parameter: Parameter) -> Parameter:
            return parameter._replace(default=default, split=Labelled((("state", names),)))

        moves = [(state, to) for state in names for to in [other for other in names if other != state][1:]]
        columns = ("state", tuple(a for a, _ in moves)), ("to", tuple(b for _, b in moves))
        split = Labelled((*columns, ("move", tuple(f"{a}>{b}" for a, b in moves))))
        changes = each(TRANSITION), Parameter("destination", LOG, "step", default="~ 0 + move", split=split)
        return (
            each(ABUNDANCE._replace(level="start")),
            each(SURVIVAL),
            *changes[: len(names) - 1],
            each(RECRUITMENT),
            DETECTION._replace(default=default, split=Counted((("state", names), ("category", names)))),
            *[each(MISCLASSIFICATION)] * len(self.extras),
        )

    @property
    def title(self) -> str:
        return f"Multistate N-mixture model{LIKELIHOODS[self.likelihood]}: {', '.join(self.names)}"

    def options(self) -> dict[str, Any]:
        return {"states": list(self.names), "likelihood": self.likelihood}

    def design(self, survey: Survey) -> Design:
        design = super().design(survey)
        if self.extras:
            made = self.sheet(design).tally.made
            for site, season, _ in np.argwhere(made.any(-1) & ~made.all(-1))[:1]:
                raise InputError(
                    f"With misclassification, a visit needs a count for every state or for none, and one at site "
                    f"{survey.sites[site]} in season {survey.seasons[season]} has only some. Enter 0 for a state "
                    "in which nothing was seen."
                )
        return design

    def _initial_rates(self, level: float, growth: float, survival: float) -> dict[str, float]:
        gains = level * max(growth - survival, 0.05)
        changes = {"transition": -1.0, "destination": 0.0, "misclassification": -2.5}
        return {"survival": float(logit(survival)), "recruitment": np.log(gains), **changes}
