"""What `Multistate` and `StageStructured` share: all but their parameters and their process."""

import abc
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.data.design.split import Labelled
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, unknown
from nmix_jax.models.blocks import Block, pad, power_of_two
from nmix_jax.models.counts import BinomialCounts, CountsGivenN
from nmix_jax.models.gaussian.multistate import JointGaussian
from nmix_jax.models.gaussian.single_state import small_count_doubts
from nmix_jax.models.mixtures import draw_poisson
from nmix_jax.models.model import Model, Plan, choose, require_seasons
from nmix_jax.models.moments import CountMoments, seasonal_change
from nmix_jax.models.multistate.layout import GridLayout
from nmix_jax.models.multistate.processes import Process, share_out
from nmix_jax.models.multistate.tally import Sheet
from nmix_jax.models.parameter import Values, logit

LIKELIHOODS = {"exact": "", "gaussian": " (Gaussian likelihood)"}
_GAUSSIAN_TERMS = 2**17  # The entries of a block's arrays.


@dataclass(frozen=True)
class Counted(Labelled):
    """For a visit's parameter: each row's category, under each name in `columns` and in the order given there."""

    def copies(self, survey: Survey) -> pd.DataFrame:
        return super().copies(survey).iloc[:1]

    def apply(self, survey: Survey, frame: pd.DataFrame) -> pd.DataFrame:
        labels = super().copies(survey)
        which = category_numbers(survey, self.columns[0][1])
        return frame.assign(**{name: labels[name].array.take(which) for name in labels.columns})


def category_numbers(survey: Survey, categories: tuple[str, ...]) -> np.ndarray:
    """The position in `categories` of each of the survey's rows."""
    if not len(survey.categories):
        return np.zeros(len(survey.counts), int)
    return np.array([categories.index(str(label)) for label in survey.categories])[survey.category_index]


def distinct_names(argument: str, names: Any, example: str) -> tuple[str, ...]:
    """A constructor's names, checked and as text."""
    if isinstance(names, str | set | frozenset) or not isinstance(names, Iterable):
        raise InputError(f"{argument} must be given in order, as in {argument}={example}, not {names!r}.")
    labels = tuple(map(str, names))
    if not labels or len(set(labels)) < len(labels):
        raise InputError(f"{argument} needs one or more names, each given once, not {list(labels)}.")
    return labels


def by_level(column: str, labels: Iterable[str]) -> str:
    """The formula that gives each level of a column its own coefficient."""
    return f"~ 0 + {column}" if len(set(labels)) > 1 else "~ 1"


def _in_row_order(sheet: Sheet, table: np.ndarray) -> np.ndarray:
    """From an entry for each site, season, visit and category, to one for each of the design's rows."""
    made = sheet.tally.made
    return table[made][np.argsort(sheet.rows[made])]


class StructuredPopulation(Model):
    """An open population with an N for each state, which starts Poisson and is counted by category.

    Attributes:
        names: The states or stages.
        counted_as: The category of each.
        extras: The optional parameters that were asked for.
        likelihood: "exact" or "gaussian".
    """

    names: tuple[str, ...] = eqx.field(static=True)
    counted_as: tuple[str, ...] = eqx.field(static=True)
    extras: tuple[str, ...] = eqx.field(static=True)
    likelihood: str = eqx.field(static=True)
    noun: ClassVar[str]

    @property
    @abc.abstractmethod
    def process(self) -> Process:
        """How N changes."""

    @abc.abstractmethod
    def _initial_rates(self, level: float, growth: float, survival: float) -> dict[str, float]:
        """Link-scale rates that keep about `level` animals in each state, growing by this factor."""

    def _finish(self, likelihood: str, optional: str, formulas: Mapping[str, str | None]) -> None:
        choose("likelihood", likelihood, LIKELIHOODS)
        self.likelihood = likelihood
        self.extras = (optional,) * (formulas.get(optional) is not None)
        self.formulas = self._checked(formulas)

    @property
    def categories(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.counted_as))

    @property
    def optional(self) -> tuple[str, ...]:
        return self.extras

    def latent_axes(self, survey: Survey) -> list[pd.Index]:
        return [survey.seasons, pd.Index(self.names, name=self.noun)]

    def design(self, survey: Survey) -> Design:
        name = type(self).__name__
        require_seasons(name, survey)
        if len(self.categories) > 1 and not len(survey.categories):
            raise InputError(
                f"{name} needs a category column that says which of {', '.join(map(repr, self.categories))} each "
                "count is of. If the column has another name, give it as category=."
            )
        for label in map(str, survey.categories):
            if label not in self.categories:
                problem = unknown("category", label, self.categories)
                raise InputError(f"{problem} Add it to {self.noun}s=, or drop its rows from the survey.")
        return super().design(survey)

    def sheet(self, design: Design) -> Sheet:
        """The design's counts by site, season, visit and category."""
        category = category_numbers(design.survey, self.categories)[design.rows]
        counted_as = tuple(map(self.categories.index, self.counted_as))
        return Sheet.of(design, category, counted_as, "misclassification" in self.extras)

    def estimable(self, design: Design) -> np.ndarray:
        shape = len(design.survey.sites), len(design.survey.seasons), -1
        steps = [p.offset.reshape(shape) for p in design.predictors.values() if p.level == "step"]
        unknown_steps = np.isnan(np.concatenate(steps, -1)).any(-1, keepdims=True)
        return np.cumsum(unknown_steps, 1) == unknown_steps

    def proven(self, design: Design) -> np.ndarray:
        tally = self.sheet(design).tally
        alone = tally.membership & (tally.membership.sum(0) == 1) & (not tally.mistakes)
        return (tally.count.max(2) @ alone.T).ravel()

    def initial(self, design: Design) -> list[dict[str, float]]:
        kinds = len(self.categories)
        unit = self.repeats(design)
        growth, persistence = seasonal_change(design.counts, design.site, design.season)
        mean = max(design.counts.mean(), 0.01) * kinds / len(self.names)
        first = max(design.counts[design.season == design.season.min()].mean() * kinds / len(self.names), mean / 100)
        starts = [
            {"abundance": np.log(first / p), "detection": float(logit(p))} | self._initial_rates(mean / p, growth, stay)
            for p, stay in ((CountMoments.of(design.counts, unit).plausible_detection(), persistence), (0.35, 0.5))
        ]
        # A search on a grid of three or more axes is too slow to repeat as a precaution.
        return starts[:1] if self.likelihood == "exact" and len(self.names) > 2 else starts

    def blocks(self, design: Design, plan: Plan) -> list[Block]:
        sheet = self.sheet(design)
        if self.likelihood == "exact":
            counted_later = np.cumsum(sheet.tally.made.any((2, 3))[:, ::-1], 1)[:, ::-1] > 0
            reached = self.estimable(design)[..., 0] if plan.latent else counted_later
            return GridLayout(self.process, design, sheet, reached, plan).blocks()
        sites = design.described if plan.latent else design.surveyed
        most = _GAUSSIAN_TERMS / sheet.rows[0].size / len(self.names)
        size = len(sites) if plan.tight else power_of_two(min(len(sites), most))
        groups = [pad(sites[start : start + size], size) for start in range(0, len(sites), size)]
        taken = [(members, *sheet.take(members)) for members in groups]
        return [Block(JointGaussian(self.process, tally), members, rows) for members, tally, rows in taken]

    def _first_abundance(self, design: Design, values: Values, rng: np.random.Generator) -> np.ndarray:
        first = np.nan_to_num(values["abundance"].reshape(len(design.survey.sites), -1))
        return draw_poisson(np.exp(first), rng)

    def sample(self, design: Design, values: Values, rng: np.random.Generator) -> np.ndarray:
        return self._counter(design, values, self.sample_abundance(design, values, rng), rng)()

    def _counter(
        self, design: Design, values: Values, n: np.ndarray, rng: np.random.Generator
    ) -> Callable[[], np.ndarray]:
        """A function that draws the rows' counts of these animals."""
        sheet = self.sheet(design)
        recorded = sheet.tally.recorded(sheet.arranged(design, values))
        return lambda: _in_row_order(sheet, share_out(n[:, :, None], recorded, rng))

    def counts_given(self, design: Design, values: Values, n: np.ndarray, rng: np.random.Generator) -> CountsGivenN:
        """A count is a sum of binomials, one for each state. Without misclassification they share their chance."""
        sheet = self.sheet(design)
        tally = sheet.tally
        if tally.mistakes:
            return self._counter(design, values, n, rng)
        present = np.maximum(n @ tally.membership, tally.count.max(2))[:, :, None] * tally.made
        chance = tally.recorded(sheet.arranged(design, values)).max(-2)
        return BinomialCounts(_in_row_order(sheet, present), _in_row_order(sheet, chance))

    def repeats(self, design: Design) -> np.ndarray:
        category = category_numbers(design.survey, self.categories)[design.rows]
        return super().repeats(design) * len(self.categories) + category

    def advance(self, design: Design, rates: Values, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.process.sample({name: x.reshape(len(n), -1) for name, x in rates.items()}, n, rng)

    def doubts(self, design: Design, values: Values) -> list[str]:
        return small_count_doubts(design.counts) if self.likelihood == "gaussian" else []
