"""The spatial dynamic N-mixture model of Zhao, Royle and Boomer (2017), and its net-growth form."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.data.doubts.coordinates import coordinates_in_degrees
from nmix_jax.data.neighbours import Neighbours
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.models.blocks import Block
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.mixtures import draw_poisson
from nmix_jax.models.model import Plan, choose
from nmix_jax.models.moments import CountMoments, seasonal_change
from nmix_jax.models.observations.choosing import Choice, Formula
from nmix_jax.models.parameter import Parameter, Values
from nmix_jax.models.spatial.landscape import DISPERSAL, NORMALISATIONS, Landscape
from nmix_jax.models.spatial.linked import LinkedPopulation, column_name, column_values
from nmix_jax.models.spatial.movement import MOVEMENTS, Movement
from nmix_jax.models.spatial.patch_layout import patch_block

_shares = quick_jit(Landscape.shares)


class Metapopulation(LinkedPopulation):
    """Patches that exchange migrants between seasons. Its likelihood is an approximation.

    Args:
        abundance: The formula for log λ, the mean of the first season's N.
        detection: The formula for logit p.
        neighbours: A table of undirected site pairs, or a dense or sparse matrix whose entry [i, j] weighs the
            movement from patch j to patch i.
        coordinates: The survey's columns that place each patch, such as ("x", "y"). Weights then fall as
            exp(−distance/σ), and `dispersal` is the formula for log σ. With no `neighbours`, all patches are linked.
        max_distance: Link no patches that are farther apart than this.
        normalise: "source" shares each patch's emigrants among its neighbours. "destination" gives each patch the
            average of its neighbours' emigrants, and "none" uses the weights as they are.
        dynamics: "autoreg" has `survival`, `recruitment` per head and `emigration`. "trend" has net `growth` and
            `emigration`.
        mixture: The distribution of the first N: "poisson", "negbin" or "zip".
        observation: What a visit records, as for `Closed`.
        max_abundance: Sum over N = 0..max_abundance only. By default the range is automatic.
        **formulas: For the rates and the parameters that the options add. A season's covariates drive the step
            out of it.
    """

    dynamics: Movement
    neighbours: Neighbours | None = eqx.field(static=True)
    coordinates: tuple[str, ...] | None = eqx.field(static=True)
    max_distance: float | None = eqx.field(static=True)
    normalise: str = eqx.field(static=True)
    defined_by: ClassVar[Mapping[str, tuple[str, ...]]] = {
        **LinkedPopulation.defined_by,
        "dispersal": ("coordinates",),
        "emigration": ("dynamics", "normalise"),
    }

    def __init__(
        self,
        abundance: str = "~ 1",
        detection: Formula = "~ 1",
        *,
        neighbours: Any = None,
        coordinates: Sequence[str] | None = None,
        max_distance: float | None = None,
        normalise: str = "source",
        dynamics: str = "autoreg",
        mixture: str = "poisson",
        observation: Choice = "binomial",
        max_abundance: int | None = None,
        **formulas: Formula | None,
    ) -> None:
        if neighbours is None and coordinates is None:
            raise InputError(
                "Metapopulation needs neighbours (a table of site pairs, or a weight matrix) or coordinates (the names "
                "of the survey's x and y columns)."
            )
        if coordinates is None and (max_distance is not None or formulas.get("dispersal") is not None):
            raise InputError("max_distance and dispersal need coordinates, the names of the survey's x and y columns.")
        self._choose(mixture, observation, max_abundance)
        self.dynamics = choose("dynamics", dynamics, MOVEMENTS)
        choose("normalise", normalise, NORMALISATIONS)
        self.normalise = normalise
        self.neighbours = None if neighbours is None else Neighbours.of(neighbours)
        self.coordinates = None if coordinates is None else _column_names(coordinates)
        self.max_distance = None if max_distance is None else _distance(max_distance)
        self.formulas = self._checked({"abundance": abundance, "detection": detection, **formulas})

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        first = [parameter._replace(level="start") for parameter in self.mixture.parameters]
        dispersal = [DISPERSAL] if self.coordinates else []
        return (first[0], *self.dynamics.parameters, *dispersal, *self.observation.parameters, *first[1:])

    @property
    def title(self) -> str:
        details = [f"{self.dynamics.name} dynamics", NORMALISATIONS[self.normalise], "approximate likelihood"]
        return self._described(f"Metapopulation N-mixture model ({', '.join(filter(None, details))})")

    def options(self) -> dict[str, Any]:
        return {
            **super().options(),
            "neighbours": self.neighbours and self.neighbours.saved(),
            "coordinates": self.coordinates and list(self.coordinates),
            "max_distance": self.max_distance,
            "normalise": self.normalise,
            "dynamics": self.dynamics.name,
        }

    def design(self, survey: Survey) -> Design:
        self._landscape(survey)
        return super().design(survey)

    def survey_doubts(self, design: Design) -> list[str]:
        doubts = super().survey_doubts(design)
        if self.coordinates:
            columns = [column_values(design.survey, name, "coordinate", by_season=False) for name in self.coordinates]
            doubts += coordinates_in_degrees(self.coordinates, np.hstack(columns))
        return doubts

    def initial(self, design: Design) -> list[dict[str, float]]:
        growth, persistence = seasonal_change(design.counts, design.site, design.season)
        unit = self.records(design).unit
        early = design.season == design.season.min()
        first = CountMoments.of(design.counts[early], unit[early])
        scale = np.log(self._landscape(design.survey).spacing()) if self.coordinates else 0.0
        return [
            self.mixture.initial(*first._replace(mean=max(first.mean, design.counts.mean() / 100)).abundance(p))
            | self.observation.initial(design, p)
            | self.dynamics.initial(1.0, growth, persistence)
            | {"emigration": emigration, "dispersal": scale}
            for p, emigration in ((CountMoments.of(design.counts, unit).plausible_detection(), -1.0), (0.3, -2.0))
        ]

    def blocks(self, design: Design, plan: Plan) -> list[Block]:
        self._check_bound(design, self.records(design))
        return [patch_block(self, self.dynamics, self._landscape(design.survey), design, plan)]

    def advance(self, design: Design, rates: Values, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        landscape = self._landscape(design.survey)
        with jax.enable_x64(True):
            shares = np.asarray(_shares(landscape, {"dispersal": rates.get("dispersal")}))
        staying, emigrants = self.dynamics.split(rates, n, rng)
        return staying + draw_poisson(np.bincount(landscape.target, shares * emigrants[landscape.source], len(n)), rng)

    def _landscape(self, survey: Survey) -> Landscape:
        return Landscape.of(survey, self.neighbours, self.coordinates, self.max_distance, self.normalise)


def _column_names(coordinates: Any) -> tuple[str, ...]:
    names = [coordinates] if isinstance(coordinates, str) else coordinates
    if not isinstance(names, list | tuple) or not 1 <= len(names) <= 3:
        raise InputError("coordinates must name one to three columns of the survey, such as ('x', 'y').")
    return tuple(column_name("Each of coordinates", name) for name in names)


def _distance(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not 0 < value < np.inf:
        raise InputError(f"max_distance must be a positive number, in the units of the coordinates, not {value!r}.")
    return float(value)
