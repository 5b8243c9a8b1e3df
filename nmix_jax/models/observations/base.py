"""What every observation model provides: the probability of the counts given N, and a way to draw them."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.kernels.segments import add_by, gather
from nmix_jax.kernels.special import log_choose
from nmix_jax.models.counts import Moments, Present
from nmix_jax.models.module import Module
from nmix_jax.models.parameter import LOGIT, Eta, Parameter, Quantity, Values, logit

DETECTION = Parameter(
    "detection", LOGIT, "visit", at_limits=("", "no animal seems ever to be missed"), role="detection"
)

REPEATED_COUNTS = "repeated counts"
ANY_RECORD = "any"
"""The kind of record of a model that its user makes to match a protocol."""
UNDECLARED = "undeclared"


class Records(eqx.Module):
    """Rows of counts, each a sample of one unit's N. A unit is a site, or a site in one season.

    Attributes:
        count: The counts.
        total: The number of different animals that a row proves to be present. Rows that share out one
            sample, such as removal passes, put their sum on the first of them and 0 on the others.
        unit: Each row's unit, in ascending order. Rows whose unit is `units` are padding.
        columns: Whatever else the observation model needs to know about each row.
        units: The number of units.
    """

    count: Any
    total: Any
    unit: Any
    columns: dict[str, Any]
    units: int = eqx.field(static=True)

    def sum(self, values: Array) -> Array:
        """Add up the rows of each unit."""
        return add_by(values, self.unit, self.units)

    def at_rows(self, values: Array) -> Array:
        """Give each row its unit's value."""
        return gather(values, self.unit)

    def lowest(self) -> Float[Array, " units"]:
        """The smallest N that each unit's counts allow."""
        return jnp.zeros(self.units, self.total.dtype).at[self.unit].max(self.total, indices_are_sorted=True)

    def take(self, rows: np.ndarray, unit: np.ndarray, units: int) -> "Records":
        """The rows at these positions, of which −1 is padding, with their units numbered afresh."""
        real = rows >= 0
        columns = {name: column[rows] for name, column in self.columns.items()}
        return Records(
            self.count[rows] * real,
            self.total[rows] * real,
            np.where(real, unit, units).astype(np.int32),
            columns,
            units,
        )


class Area(NamedTuple):
    """The area of a plot, in the units of density: `size`, times its value in `column` if plots differ."""

    size: float
    column: str | None = None


class Responses(NamedTuple):
    """Each row's count, and by column whatever else was recorded with it."""

    counts: np.ndarray
    columns: dict[str, np.ndarray]


class Observation(Module):
    """What a survey records of the animals present."""

    name: ClassVar[str]
    title: ClassVar[str]
    independent_counts: ClassVar[bool] = True
    """Whether the rows are independent given N and `count_moments` is exact, as the Gaussian likelihood needs."""
    binomial_counts: ClassVar[bool] = False
    """Whether each count by itself is binomial given N."""
    seasons_are_repeats: ClassVar[bool] = False
    """Whether one sample uses up the visit column, so that repeat samples of the same N have to be seasons."""
    measures_detection: ClassVar[bool] = False
    """Whether a single visit tells detection from abundance."""
    has_cheap_step: ClassVar[bool] = False
    """Whether it has a `log_step` that costs far less than `log_probability`."""
    limit: ClassVar[str] = ""
    """The name of the observation model that this one becomes at a limit of its parameters."""
    plot_size: ClassVar[tuple[str, ...]] = ()
    """The arguments that set `area` and have no bearing on its own parameters."""

    @property
    def kind_of_record(self) -> str:
        """Likelihoods are comparable only if they read the numbers as the same kind of record."""
        return UNDECLARED

    @property
    def independent_visits(self) -> bool:
        """Whether the visits are independent given N, even if the rows of one visit are not."""
        return self.independent_counts

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (DETECTION,)

    @property
    def area(self) -> Area | None:
        """The area that N occupies, if the protocol defines one."""
        return None

    @property
    def plot(self) -> object:
        """What tells its plot from another's, if it defines one."""
        return self.area

    @property
    def protocols(self) -> tuple[str, ...]:
        """If it joins several, their names in the survey's `protocol` column."""
        return ()

    def of_protocol(self, name: str) -> "Observation":
        """The model of the rows that have this protocol."""
        return self

    def name_of(self, parameter: str, protocol: str) -> str:
        """What it calls that parameter of that protocol's model."""
        return parameter

    @property
    def responses(self) -> tuple[str, ...]:
        """The survey's columns that it records besides the count. `sample_responses` must then draw them."""
        return ()

    def quantities(self) -> dict[str, Quantity]:
        """What can be predicted from its parameters, besides those themselves."""
        return {}

    def meaning_of(self, parameter: Parameter) -> object:
        """Joined protocols can share a parameter only if this is equal."""
        return parameter

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON values, from which a saved model is rebuilt."""
        return {}

    def check_survey(self, survey: Survey) -> None:
        """Refuse a survey before any formula reads it."""

    def prepared(self, survey: Survey) -> Survey:
        """The checked survey, with any columns that the formulas will need."""
        self.check_survey(survey)
        return survey

    def contradiction(self, survey: Survey) -> str:
        """What it has that the survey's `method` denies, beyond the kind of record; "" if nothing."""
        return ""

    def checked(self, design: Design) -> Design:
        """The design less any rows that cannot be used. Refusals and warnings belong here, as it runs only once."""
        return design

    def survey_doubts(self, design: Design) -> list[str]:
        """Reasons to think that the survey does not mean what this protocol takes it to."""
        return []

    def pooled(self, design: Design) -> Design:
        """The design with one count of distinct animals for each sample of N, roughly. For starting values."""
        return design

    def records(self, design: Design, unit: np.ndarray, units: int) -> Records:
        """Check that the design's rows suit this model, and describe them. Runs once, in NumPy."""
        if len(design.survey.categories) > 1:
            raise InputError(
                f"The survey has a category column, which observation={self.name!r} does not use. Choose an "
                "observation model that does, or add up the categories of each visit."
            )
        return Records(design.counts, design.counts, unit, {}, units)

    @abc.abstractmethod
    def log_probability(
        self, eta: Eta, records: Records, n: Float[Array, "units nodes"]
    ) -> Float[Array, "units nodes"]:
        """log P(the unit's counts | N = n), for real n ≥ `records.lowest()`."""

    def log_step(self, eta: Eta, records: Records, n: Float[Array, "units nodes"]) -> Float[Array, "units nodes"]:
        """`log_probability` at n + 1 less that at n, for n that rise by 1. Only `has_cheap_step` calls for it."""
        raise NotImplementedError

    @abc.abstractmethod
    def sample(self, values: Values, records: Records, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw every row's count, given each unit's N."""

    def sample_responses(self, values: Values, records: Records, n: np.ndarray, rng: np.random.Generator) -> Responses:
        return Responses(self.sample(values, records, n, rng), {})

    @abc.abstractmethod
    def count_moments(self, eta: Eta, records: Records) -> tuple[Array, Array, Array]:
        """For each row, (p, v, w) such that its count has mean pN and variance vN + wN² given N."""

    def marginal_moments(self, given_n: Sequence[np.ndarray], present: Present) -> Moments | None:
        """Each count's mean and variance over N, from `count_moments`; None if they have no closed form."""
        return present.counted(*given_n) if self.independent_counts or self.binomial_counts else None

    def exclusive_rows(self, design: Design) -> np.ndarray | None:
        """The first of each run of rows that count an animal at most once, if animals are found independently."""
        return None

    def missed_by_distance(self, design: Design, values: Values) -> np.ndarray | None:
        """If it records distances, the share of the animals at each row's distance that it misses."""
        return None

    def initial(self, design: Design, detection: float) -> dict[str, float]:
        """Link-scale values at which a visit finds about this share of the animals."""
        return {"detection": float(logit(detection))}


class Thinning(Observation):
    """An observation model that finds each animal independently of the others.

    Its probability is weight · missᴺ · Π C(N, total), a form whose sum over N has a closed form.
    """

    binomial_counts = True

    @abc.abstractmethod
    def thinning(self, eta: Eta, records: Records) -> tuple[Float[Array, " units"], Float[Array, " units"]]:
        """Each unit's log weight, and the log-probability that an animal escapes every visit."""

    def log_probability(
        self, eta: Eta, records: Records, n: Float[Array, "units nodes"]
    ) -> Float[Array, "units nodes"]:
        log_weight, log_miss = self.thinning(eta, records)
        ways = records.sum(log_choose(records.at_rows(n), records.total[:, None]))
        return ways + log_weight[:, None] + n * log_miss[:, None]
