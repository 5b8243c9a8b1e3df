"""A block's counts by site, season, visit and category, and how animals in each state come to be counted."""

from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from nmix_jax.data.design.design import Design
from nmix_jax.kernels.special import ArrayT
from nmix_jax.models.multistate.processes import chance, switching
from nmix_jax.models.parameter import Values

T = TypeVar("T")


class Tally(eqx.Module, Generic[ArrayT]):
    """The block's rows are laid out as its counts are, so that detection needs only a reshape.

    Attributes:
        count: 0 where there is none.
        made: Whether the count was made.
        counted_as: Each state's category.
        mistakes: Whether an animal can be put in the wrong category. Categories are then the states.
    """

    count: Float[ArrayT, "sites seasons visits categories"]
    made: Bool[ArrayT, "sites seasons visits categories"]
    counted_as: tuple[int, ...] = eqx.field(static=True)
    mistakes: bool = eqx.field(static=True)

    @property
    def membership(self) -> np.ndarray:
        """Whether each state is counted as each category."""
        return np.array(self.counted_as)[:, None] == np.arange(self.count.shape[-1])

    def shaped(self, eta: Mapping[str, ArrayT]) -> dict[str, ArrayT]:
        """`eta` with detection shaped as the counts, abundance (sites, states), the rest (sites, seasons, copies)."""
        sites, seasons = self.count.shape[:2]
        shapes = {"detection": self.count.shape, "abundance": (sites, -1)}
        return {name: x.reshape(shapes.get(name, (sites, seasons, -1))) for name, x in eta.items()}

    def recorded(self, eta: Mapping[str, ArrayT]) -> ArrayT:
        """The chance that a visit records an animal as each category: (sites, seasons, visits, states, categories)."""
        found = chance(eta["detection"]) * self.made
        if self.mistakes:
            return found[..., None] * switching(eta["misclassification"])[:, :, None]
        return found[..., None, :] * self.membership


def seasonal(eta: Mapping[str, T]) -> dict[str, T]:
    """The parameters that have values for each site and season."""
    return {name: x for name, x in eta.items() if name not in ("abundance", "detection")}


class Sheet(NamedTuple):
    """The whole survey's `Tally`, and the position in `design.rows` of each of its counts, or −1."""

    tally: Tally
    rows: np.ndarray

    @classmethod
    def of(cls, design: Design, category: np.ndarray, counted_as: tuple[int, ...], mistakes: bool) -> "Sheet":
        """`category` numbers each of the design's rows."""
        survey = design.survey
        new_cell = np.diff(design.site * len(survey.seasons) + design.season, prepend=-1) != 0
        visit = np.cumsum(new_cell | (np.diff(survey.visit_index[design.rows], prepend=-1) != 0))
        visit -= np.maximum.accumulate(visit * new_cell)
        rows = np.full((len(survey.sites), len(survey.seasons), visit.max() + 1, max(counted_as) + 1), -1)
        rows[design.site, design.season, visit, category] = np.arange(len(visit))
        return cls(Tally(design.counts[rows] * (rows >= 0), rows >= 0, counted_as, mistakes), rows)

    def take(self, sites: np.ndarray) -> tuple[Tally, np.ndarray]:
        """The tally and the rows of these sites, of which −1 is padding."""
        rows = np.where((sites >= 0)[:, None, None, None], self.rows[sites], -1)
        tally = self.tally
        return Tally(tally.count[sites] * (rows >= 0), rows >= 0, tally.counted_as, tally.mistakes), rows.ravel()

    def arranged(self, design: Design, values: Values) -> dict[str, np.ndarray]:
        """The whole survey's values, shaped as `Tally.shaped` does. Unknown ones are 0."""
        in_place = {**values, "detection": values["detection"][design.rows[self.rows]]}
        return {name: np.nan_to_num(x) for name, x in self.tally.shaped(in_place).items()}
