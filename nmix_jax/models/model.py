"""What the layers above may ask of a model. They do not know one model from another."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast

import equinox as eqx
import numpy as np
import pandas as pd
from jax.tree_util import Partial

from nmix_jax.data.community import stacked
from nmix_jax.data.design.design import Design, build_design
from nmix_jax.data.design.levels import Request
from nmix_jax.data.doubts.cells import empty_cells
from nmix_jax.data.doubts.coordinates import fields_in_degrees
from nmix_jax.data.doubts.counts import stray_counts, unwritten_zeros
from nmix_jax.data.doubts.seasons import uneven_seasons
from nmix_jax.data.doubts.slopes import uncentred_slopes
from nmix_jax.data.formula.parse import parse_formula
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, unknown, warn
from nmix_jax.models.blocks import Block
from nmix_jax.models.counts import CountProbabilities, CountsGivenN, Moments
from nmix_jax.models.field_method import method_doubts, require_same_method
from nmix_jax.models.module import Module
from nmix_jax.models.observations.base import REPEATED_COUNTS, Observation
from nmix_jax.models.parameter import Parameter, Quantity, Role, Values

LARGEST_COUNT = 10**8

Option = TypeVar("Option")


class Plan(NamedTuple):
    """What blocks are wanted for.

    Attributes:
        values: Link-scale values near which they must be accurate, if any are known.
        tight: Use as few blocks and as little padding as possible, for one function compiled around them.
        latent: Cover N at every site and season that can be estimated, not only those that the counts need.
        previous: Blocks that proved too narrow, each with the share of each site's likelihood that it missed.
    """

    values: Values | None = None
    tight: bool = False
    latent: bool = False
    previous: tuple[tuple[Block, np.ndarray], ...] = ()


class Stacker(NamedTuple):
    """Lays out many sets of counts on one design in one pass.

    Attributes:
        block: The block for one set.
        stack: Takes the design several times over, each time with one set of counts. Gives `block` with a leading axis
            on all that depends on the counts, and which of the sets fit in it.
    """

    block: Block
    stack: Callable[[Design], tuple[Block, np.ndarray]]


class Model(Module):
    """Named parameters, each with a formula, and a likelihood of their values."""

    formulas: dict[str, str] = eqx.field(static=True)
    independent_sites: ClassVar[bool] = True
    """Whether a site's likelihood is free of the other sites' counts and parameters."""
    individuals: ClassVar[str] = "animals"
    """What N is a number of."""
    population_counted: ClassVar[str] = "the animals in the plot"
    """Which of them N covers."""
    defined_by: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """For a quantity, the options that set its units or its definition, and not merely how it is estimated."""
    customary_margin: ClassVar[int] = 100
    """What other software adds to the largest count to make its bound on N."""

    @property
    @abc.abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """In the order of the coefficients."""

    @property
    @abc.abstractmethod
    def title(self) -> str:
        """The model in a line of words."""

    @abc.abstractmethod
    def options(self) -> dict[str, Any]:
        """The constructor's arguments, other than the formulas."""

    @abc.abstractmethod
    def initial(self, design: Design) -> list[dict[str, float]]:
        """Starting points, the best first: a typical link-scale value for each parameter."""

    @abc.abstractmethod
    def blocks(self, design: Design, plan: Plan) -> list[Block]:
        """The likelihood of the design's counts."""

    @abc.abstractmethod
    def sample(self, design: Design, values: Values, rng: np.random.Generator) -> np.ndarray:
        """Draw a count for each of the design's rows."""

    @abc.abstractmethod
    def proven(self, design: Design) -> np.ndarray:
        """The smallest value of each N that the counts allow."""

    def simulated(self, design: Design, values: Values, rng: np.random.Generator) -> Design:
        """The design with new counts, and anything else that is recorded with them."""
        return design.with_counts(self.sample(design, values, rng))

    def with_role(self, role: Role) -> Parameter | None:
        """The parameter that has this role. One that declares none has the role of its name."""
        return next(iter(self.all_with_role(role)), None)

    def all_with_role(self, role: Role) -> list[Parameter]:
        """Joined protocols may each have their own."""
        return [p for p in self.parameters if role == (p.name if p.role == "other" else p.role)]

    @property
    def protocol(self) -> Observation | None:
        """The observation model, where that is a separate choice."""
        return None

    @property
    def kind_of_record(self) -> str:
        return REPEATED_COUNTS if self.protocol is None else self.protocol.kind_of_record

    @property
    def is_density(self) -> bool:
        """Whether the likelihood is a Gaussian density, with no sum over N, and not a probability."""
        return self.options().get("likelihood") == "gaussian"

    @property
    def has_steps(self) -> bool:
        """Whether each season's N follows from the last one's."""
        return any(parameter.level == "step" for parameter in self.parameters)

    @property
    def is_seasonal(self) -> bool:
        """Whether each season's visits sample their own number of animals."""
        return any(parameter.level in ("step", "season") for parameter in self.parameters)

    @property
    def bearing_on_n(self) -> tuple[str, ...]:
        """The parameters that N's distribution depends on, before anything is counted."""
        return tuple(p.name for p in self.parameters if p.level in ("site", "start", "step"))

    @property
    def held_in_forecasts(self) -> tuple[str, ...]:
        """The survey's columns that the dynamics read for themselves, and that a forecast keeps as they last were."""
        return ()

    def stacker(self, design: Design) -> Stacker | None:
        """With none, a batch of sets of counts is fitted one at a time."""
        return None

    def special_cases(self) -> dict[str, str]:
        """For an option, the choice that this model's becomes at a limit of its parameters."""
        return {}

    def in_plot(self) -> Quantity | None:
        """The expected number of animals in a plot when it is first surveyed, if that is a quantity of the model."""
        return self.quantities().get("abundance")

    def repeats(self, design: Design) -> np.ndarray:
        """A label for each row, shared by those that sample the same animals in the same season."""
        return design.site * len(design.survey.seasons) + design.season

    def expected_counts(self, design: Design, values: Values, variances: Values) -> np.ndarray | None:
        """Each row's mean, if it has a closed form. `variances` are those that random effects add to `values`."""
        return None

    def marginal_moments(self, design: Design, values: Values) -> Moments:
        """Each row's mean and variance, over N. By default they are simulated."""
        return Moments.simulated(lambda rng: self.sample(design, values, rng))

    def share_found(self, design: Design, values: Values) -> np.ndarray:
        """Each row's expected count for each animal present."""
        raise InputError(f"A count has no one cell probability in this model: {self.title}. Use predict().")

    def count_probabilities(self, design: Design, values: Values) -> CountProbabilities | None:
        """The counts' distribution over N, if it can be had without simulation."""
        return None

    def counts_given(self, design: Design, values: Values, n: np.ndarray, rng: np.random.Generator) -> CountsGivenN:
        """The counts' distribution given every N. Anything else that is hidden is drawn once, given the counts."""
        raise InputError(f"There is no N in this model: {self.title}.")

    @property
    def abundance_moments(self) -> Partial | None:
        """The mean and variance of a site's N in each season, in JAX, from each parameter's values at its units.

        None if they have no closed form.
        """
        return None

    def sample_abundance(self, design: Design, values: Values, rng: np.random.Generator) -> np.ndarray:
        """Draw every N, whatever was counted. Shaped (sites, *latent axes)."""
        n = [self._first_abundance(design, values, rng)]
        if not self.has_steps:
            return n[0]
        for season in range(len(design.survey.seasons) - 1):
            n.append(self.advance(design, step_values(design, values, season), n[-1], rng))
        return np.stack(n, 1)

    def _first_abundance(self, design: Design, values: Values, rng: np.random.Generator) -> np.ndarray:
        """Draw every site's N in the first season."""
        raise InputError(f"There is no N in this model: {self.title}.")

    def advance(self, design: Design, rates: Values, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw every site's N a season later, given `step_values`."""
        raise InputError(f"N does not change from season to season in this model: {self.title}.")

    def latent_axes(self, survey: Survey) -> list[pd.Index]:
        """What N is indexed by, after the site."""
        return []

    def estimable(self, design: Design) -> np.ndarray | bool:
        """Which N have the covariates that they need, beyond their site's own. Broadcasts against N."""
        return True

    def quantities(self) -> dict[str, Quantity]:
        """What can be predicted, by name."""
        return {parameter.name: Quantity.of(parameter) for parameter in self.parameters}

    def survey_doubts(self, design: Design) -> list[str]:
        """Reasons to think that the survey does not mean what this model takes it to. They need no fit."""
        doubts = [*stray_counts(design), *unwritten_zeros(design.survey), *empty_cells(design)]
        doubts += [*fields_in_degrees(design), *uncentred_slopes(design)]
        doubts += method_doubts(self.protocol, design)
        if self.has_steps:
            doubts += uneven_seasons(design)
        return doubts

    def doubts(self, design: Design, values: Values) -> list[str]:
        """Reasons, peculiar to this model, to distrust a fit with these values."""
        return []

    def design(self, survey: Survey) -> Design:
        """Check the survey and encode the formulas. A community must be `stacked`, as `design_for` sees to."""
        if (survey.counts > LARGEST_COUNT).any():
            row = int(np.nanargmax(survey.counts))
            raise InputError(
                f"The count {survey.counts[row]:.0f} at {survey.place(row)} is too "
                f"large: the limit is {LARGEST_COUNT:,}. Check that the count column is the right one."
            )
        require_same_method(self.kind_of_record, self.protocol, survey)
        requests = {
            p.name: Request(parse_formula(self.formulas[p.name], p.name), p.level, p.split, p.protocols)
            for p in self.parameters
        }
        return build_design(survey, requests)

    def replace(self, **changes: Any) -> Self:
        """A model like this one, with some of the constructor's arguments changed."""
        defaults = {parameter.name: parameter.default for parameter in self.parameters}
        given = {name: text for name, text in self.formulas.items() if text != defaults[name] or name in self.optional}
        return type(self)(**{**given, **self.options(), **changes})

    @property
    def optional(self) -> tuple[str, ...]:
        """The parameters that exist only because a formula was given for them."""
        return ()

    def _checked(self, given: Mapping[str, str | None]) -> dict[str, str]:
        """A valid formula for each parameter, from those that the constructor was given."""
        names = [parameter.name for parameter in self.parameters]
        for name, text in given.items():
            if text is not None and name not in names:
                problem = unknown("parameter or option", name, [*names, *self.options()])
                raise InputError(f"{problem} The model is: {self.title}.")
        formulas = {p.name: p.default if (text := given.get(p.name)) is None else text for p in self.parameters}
        for name, text in formulas.items():
            parse_formula(text, name)
        return formulas

    def __repr__(self) -> str:
        width = max(map(len, self.formulas))
        lines = [f"  {p.name:<{width}}  {self.formulas[p.name]}  ({p.link.name} link)" for p in self.parameters]
        return "\n".join([self.title, *lines])

    def __hash__(self) -> int:
        return hash((type(self), *self.formulas.items()))


def design_for(model: Model, survey: Survey) -> Design:
    """`model.design(survey)`, for arguments straight from a user."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a model such as Closed() as the first argument, not {type(model).__name__}.")
    if not isinstance(survey, Survey):
        raise InputError(
            f"Expected a Survey, not {type(survey).__name__}. Make one with read_survey(path), "
            "Survey.from_long(frame), Survey.from_wide(frame) or Survey.from_arrays(counts)."
        )
    if len(survey.species) and not model.independent_sites:
        raise InputError(
            f"{type(model).__name__} links its sites, and takes one species at a time. Leave species= out."
        )
    return model.design(stacked(survey))


def voiced_doubts(model: Model, design: Design) -> tuple[str, ...]:
    """The model's doubts about the survey, each issued as a warning. Call it before any long work."""
    doubts = tuple(model.survey_doubts(design))
    for doubt in doubts:
        warn(doubt)
    return doubts


def choose(argument: str, value: Any, table: Mapping[str, Option], kind: type | tuple[type, ...] = ()) -> Option:
    """The option that a string stands for, or `value` itself if it is already one of this `kind`."""
    if isinstance(value, kind):
        return cast(Option, value)
    if not isinstance(value, str) or value not in table:
        raise unknown(argument, value, table)
    return table[value]


def whole_number(argument: str, value: Any, least: int = 1) -> int:
    """`value`, checked to be a whole number of at least `least`."""
    numeric = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not numeric or not np.isfinite(float(value)) or value != int(value) or value < least:
        raise InputError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def require_seasons(model: str, survey: Survey) -> None:
    if len(survey.seasons) < 2:
        raise InputError(
            f"{model} needs a season column with at least two seasons. If the column has another name, give it as "
            "season=. For one season, use Closed."
        )


def step_values(design: Design, values: Values, season: int) -> dict[str, np.ndarray]:
    """Each site's values for a season or the step out of it, with its site-level values. Unknown ones are 0."""
    result = {}
    sites = len(design.survey.sites)
    for name, predictor in design.predictors.items():
        if predictor.level != "visit":
            copies = () if predictor.copies is None else (predictor.copies,)
            result[name] = np.nan_to_num(
                values[name].reshape(sites, -1, *copies)[:, season * (predictor.level in ("season", "step"))]
            )
    return result
