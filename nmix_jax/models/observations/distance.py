"""Distance sampling from points or lines, with the distances in bands (Royle, Dawson and Bates 2004)."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.data.method import checked_breaks
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.kernels.detection import log_band
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.observations.arguments import number_or_column, one_of, positive_column
from nmix_jax.models.observations.base import Area, Records
from nmix_jax.models.observations.multinomial import Multinomial, require_categories
from nmix_jax.models.parameter import LOG, LOGIT, Eta, Parameter, Quantity, Values

SCALE = Parameter(
    "detection", LOG, "visit", at_limits=("", "detection does not seem to fall with distance"), role="detection"
)
SHAPE = Parameter("shape", LOG, "visit", at_limits=("", "detection seems to end abruptly at one distance"))
KEYS = {"halfnormal": (SCALE,), "exponential": (SCALE,), "hazard": (SCALE, SHAPE), "uniform": ()}
TRANSECTS = {"point": 2, "line": 1}
"""The power of distance that the area within it grows by."""
METRES = {"m": 1.0, "km": 1e3}
SQUARE_METRES = {"ha": 1e4, "km2": 1e6, "m2": 1.0}

_CHUNK = 1024
_log_band = quick_jit(log_band, static_argnums=(0, 1))


def log_odds(log_chance: np.ndarray) -> np.ndarray:
    """Finite even for a chance that rounds to 1."""
    capped = np.minimum(log_chance, -1e-15)
    return capped - np.log(-np.expm1(capped))


class Distance(Multinomial):
    """Animals lie evenly over the plot, and the chance of finding one falls with its distance from the observer.

    The survey's `category` is the band: 1 for the nearest. `detection` is the key's scale σ, on a log link.

    Args:
        breaks: The edges of the bands, ascending. The plot runs from the first to the last.
        transect: "point", or "line" for perpendicular distances on both sides of a line.
        key: "halfnormal", "exponential", "hazard", which adds `shape`, or "uniform", which misses nothing.
        length: The length of every line, or the name of a column of lengths. With a column, the formulas of
            abundance and of any other number of animals describe density, and each plot's area is their offset.
        fraction: The share of the circle, or of the strip on both sides, that was searched: 0.5 for one side of a
            line. It may be the name of a column, which acts as a column of lengths does.
        units: Of `breaks`, `length` and σ: "m" or "km".
        density_per: The area that density refers to: "ha", "km2" or "m2".
    """

    name = "distance"
    cell_name = "band"
    plot_size = ("length", "fraction", "density_per")
    breaks: tuple[float, ...] = eqx.field(static=True)
    transect: str = eqx.field(static=True)
    key: str = eqx.field(static=True)
    length: float | str | None = eqx.field(static=True)
    fraction: float | str = eqx.field(static=True)
    units: str = eqx.field(static=True)
    density_per: str = eqx.field(static=True)

    def __init__(
        self,
        breaks: Sequence[float],
        transect: str = "point",
        key: str = "halfnormal",
        *,
        length: float | str | None = None,
        fraction: float | str = 1.0,
        units: str = "m",
        density_per: str = "ha",
    ) -> None:
        self.breaks = checked_breaks(breaks)
        self.transect, self.key = one_of("transect", transect, TRANSECTS), one_of("key", key, KEYS)
        self.units = one_of("units", units, METRES)
        self.density_per = one_of("density_per", density_per, SQUARE_METRES)
        if length is not None and transect == "point":
            raise InputError("A point has no length. Leave length out, or use transect='line'.")
        self.length = None if length is None else number_or_column("length", length)
        self.fraction = number_or_column("fraction", fraction)
        if isinstance(self.fraction, float) and self.fraction > 1:
            raise InputError(f"fraction is a share of the plot, of at most 1, not {fraction!r}.")
        if isinstance(fraction, str) and transect == "line" and not isinstance(self.length, float):
            raise InputError("A column of fractions needs one length for every line. Or multiply the lengths by it.")

    def arguments(self) -> dict[str, Any]:
        names = "transect", "key", "length", "fraction", "units", "density_per"
        return {"breaks": list(self.breaks), **{name: getattr(self, name) for name in names}}

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"{self.key} {self.transect}-transect"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(p._replace(unit=self.units) if p is SCALE else p for p in KEYS[self.key])

    @property
    def area(self) -> Area | None:
        near = self.breaks[0]
        far = self.breaks[-1]
        square = METRES[self.units] ** 2 / SQUARE_METRES[self.density_per]
        sizes = [self.fraction] if self.transect == "point" else [self.fraction, self.length]
        if None in sizes:
            return None
        whole = np.pi * (far**2 - near**2) if self.transect == "point" else 2 * (far - near)
        size = whole * square * math.prod(own for own in sizes if isinstance(own, float))
        return Area(size, next((own for own in sizes if isinstance(own, str)), None))

    @property
    def plot(self) -> object:
        ends = [round(METRES[self.units] * edge, 6) for edge in (self.breaks[0], self.breaks[-1])]
        length = round(METRES[self.units] * self.length, 6) if isinstance(self.length, float) else self.length
        return self.transect, *ends, length, self.fraction, self.units if isinstance(length, str) else None

    def meaning_of(self, parameter: Parameter) -> object:
        return (parameter, self.key) if parameter.name in ("detection", "shape") else parameter

    def quantities(self) -> dict[str, Quantity]:
        """The share of the plot's animals that distance lets through, and the reach of an observer who missed none."""
        names = tuple(parameter.name for parameter in KEYS[self.key])
        dimension = TRANSECTS[self.transect]
        log_plot = np.log(self.breaks[-1] ** dimension - self.breaks[0] ** dimension)

        def log_found(values: Values) -> np.ndarray:
            return self._log_found(values, self.breaks[0] / self.breaks[-1], 1.0)

        found = {
            "detection_probability": Quantity(names, LOGIT, lambda values: log_odds(log_found(values))),
            "effective_distance": Quantity(names, LOG, lambda values: (log_found(values) + log_plot) / dimension),
        }
        return found if names else {}

    def _log_found(self, values: Values, near: np.ndarray | float, far: np.ndarray | float) -> np.ndarray:
        """The log of the mean of g between two distances, which are shares of the farthest. The arguments broadcast."""
        parameters = [values[parameter.name] for parameter in KEYS[self.key]]
        arrays = np.broadcast_arrays(near, far, parameters[0] - np.log(self.breaks[-1]), *parameters[1:])
        size = arrays[0].size
        padded = [np.resize(array, -(-size // _CHUNK) * _CHUNK).reshape(-1, _CHUNK) for array in arrays]
        dimension = TRANSECTS[self.transect]
        with jax.enable_x64(True):
            logs = np.ravel([_log_band(self.key, dimension, *chunk) for chunk in zip(*padded, strict=True)])
        return logs[:size].reshape(arrays[0].shape) - np.log(arrays[1] ** dimension - arrays[0] ** dimension)

    def missed_by_distance(self, design: Design, values: Values) -> np.ndarray | None:
        if self.key == "uniform":
            return None
        edges = Distance.describe(self, design)
        at_rows = {parameter.name: values[parameter.name][design.rows] for parameter in KEYS[self.key]}
        return -np.expm1(self._log_found(at_rows, edges["near"], edges["far"]))

    def shares(self) -> np.ndarray:
        """Each band's share of the plot."""
        sizes = np.diff(np.array(self.breaks) ** TRANSECTS[self.transect])
        return sizes / sizes.sum()

    def cells(self, survey: Survey) -> int:
        bands = len(self.breaks) - 1
        if bands > 1:
            require_categories(self, survey, "the distance band: 1, 2, ... (bin_distances makes it from distances)")
        for label in survey.categories.tolist():
            if label not in range(1, bands + 1):
                raise InputError(
                    f"The category {label!r} is not a distance band: {len(self.breaks)} breaks make the bands 1 to "
                    f"{bands}. Correct the breaks, or use bin_distances if the categories are distances."
                )
        return bands

    def bands(self, survey: Survey) -> np.ndarray:
        """The band of each of the survey's rows, from 0."""
        return np.array(survey.categories.tolist() or [1], int)[survey.category_index] - 1

    def check_survey(self, survey: Survey) -> None:
        for argument, column in (("length", self.length), ("fraction", self.fraction)):
            if isinstance(column, str):
                rows = np.flatnonzero(~np.isnan(survey.counts))
                sizes = positive_column(argument, column, survey, rows)
                site = survey.site_index[rows]
                if (changes := (np.diff(sizes) != 0) & (np.diff(site) == 0)).any():
                    raise InputError(
                        f"The {argument} of the {self.transect} at site {survey.sites[site[changes.argmax()]]} changes "
                        f"between rows. A site is one plot, with one {argument}."
                    )
                if argument == "fraction" and sizes.max(initial=0) > 1:
                    raise InputError(f"Column {column!r} must hold shares of at most 1, and has {sizes.max():g}.")

    def survey_doubts(self, design: Design) -> list[str]:
        doubts = super().survey_doubts(design)
        method = design.survey.method
        reach = self.breaks[-1]
        if method and method.breaks and not method.units and self.units == "m" and reach < 1:
            doubts.append(
                f"The survey gives no unit for its breaks, and the model ends the last band at {reach:g} m. If "
                "that is km, give Distance units='km', or densities will be far too high."
            )
        return doubts

    def contradiction(self, survey: Survey) -> str:
        method = survey.method
        assert method is not None
        ratios = [METRES[method.units] / METRES[self.units]] if method.units else [1, 1e3, 1e-3]
        alike = len(method.breaks) == len(self.breaks)
        if not (alike and any(np.allclose(np.multiply(method.breaks, k), self.breaks, 1e-8, 0) for k in ratios)):
            return f"breaks at {', '.join(f'{edge:.10g}' for edge in self.breaks)} {self.units}"
        if method.transect not in ("", self.transect):
            return f"{self.transect}s"
        if method.transect == "line" and method.size and self.length is not None:
            counted = survey.frame[~np.isnan(survey.counts)]
            own = counted[self.length].to_numpy(float) if isinstance(self.length, str) else self.length
            if not any(np.allclose(counted[method.size].to_numpy(float) * k, own, 1e-8, 0) for k in ratios):
                return f"other lengths, from length={self.length!r} in {self.units}"
        return ""

    def records(self, design: Design, unit: np.ndarray, units: int) -> Records:
        records = super().records(design, unit, units)
        if self.key == "uniform":
            first, sample = self.samples(design.survey, design.rows)
            most = np.zeros(units)
            np.maximum.at(most, unit, records.total)
            missed = (records.total < most[unit])[first] & (np.bincount(sample) == len(self.breaks) - 1)
            if missed.any():
                raise InputError(
                    "key='uniform' misses no animal, yet repeat visits to site "
                    f"{design.survey.sites[design.site[first[missed][0]]]} have different totals. Choose another key, "
                    "or make each visit a season of TemporaryEmigration."
                )
        return records

    def describe(self, design: Design) -> dict[str, np.ndarray]:
        band = np.maximum(self.bands(design.survey)[design.rows], 0)
        edges = np.array(self.breaks) / self.breaks[-1]
        return {"near": edges[band], "far": edges[band + 1]}

    def log_cells(self, eta: Eta, records: Records) -> Float[Array, " rows"]:
        near = records.columns["near"]
        far = records.columns["far"]
        dimension = TRANSECTS[self.transect]
        log_plot = float(np.log1p(-((self.breaks[0] / self.breaks[-1]) ** dimension)))
        if self.key == "uniform":
            return jnp.log(far**dimension - near**dimension) - log_plot
        log_scale = eta["detection"] - float(np.log(self.breaks[-1]))
        return log_band(self.key, dimension, near, far, log_scale, eta.get("shape")) - log_plot

    def initial(self, design: Design, detection: float) -> dict[str, float]:
        reach = self.breaks[0] + (self.breaks[-1] - self.breaks[0]) * detection ** (1 / TRANSECTS[self.transect])
        return {"detection": float(np.log(reach * (1.25 if self.key == "exponential" else 0.8))), "shape": 1.0}
