"""What a file says about how its counts were made, as an unmarkedFrame does."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from nmix_jax.errors import InputError

Protocol = Literal["", "counts", "presence", "removal", "histories", "distance", "distance-removal", "times", "cells"]

_IN_WORDS: dict[Protocol, str] = {
    "": "counts",
    "counts": "repeated counts",
    "presence": "presence and absence",
    "removal": "removal passes",
    "histories": "capture histories",
    "distance": "distance bands",
    "distance-removal": "margins by interval and by distance band",
    "times": "times to detection",
    "cells": "multinomial counts",
}


@dataclass(frozen=True)
class FieldMethod:
    """An empty field is one that the file does not state.

    Attributes:
        origin: What states it, such as "unmarkedFrameDS".
        protocol: What the counts are.
        breaks: The edges of the distance bands.
        transect: "point" or "line".
        units: Those of the breaks and the lengths: "m" or "km".
        size: The covariate that holds each line's length, or each plot's size.
        function: The name of the user's own R function for the cell probabilities, which the file does not hold.
        parts: For a joined survey, what was stated for each protocol, by its name.
    """

    origin: str
    protocol: Protocol = ""
    breaks: tuple[float, ...] = ()
    transect: str = ""
    units: str = ""
    size: str = ""
    function: str = ""
    parts: tuple[tuple[str, "FieldMethod"], ...] = ()

    def __post_init__(self) -> None:
        if self.protocol not in _IN_WORDS or self.transect not in ("", "point", "line"):
            raise InputError(f"{self.origin} has an unknown kind of survey, {self.transect or self.protocol!r}.")
        if self.units not in ("", "m", "km"):
            raise InputError(f"{self.origin} has its distances in {self.units!r}. They must be in 'm' or 'km'.")

    def __str__(self) -> str:
        if self.parts:
            return "; ".join(f"for {name!r}, {part}" for name, part in self.parts)
        details = [_IN_WORDS[self.protocol]]
        if self.breaks:
            details[0] += f" with breaks at {', '.join(f'{edge:.10g}' for edge in self.breaks)} {self.units}".rstrip()
        if self.transect:
            details.append(f"from {self.transect}s")
        if self.size:
            details.append(f"{'lengths' if self.transect == 'line' else 'plot sizes'} in {self.size!r}")
        if self.function:
            details.append(f"by the R function {self.function!r}")
        return f"{', '.join(details)} ({self.origin})"

    @property
    def observation(self) -> str:
        """The argument that gives a model this protocol."""
        if self.protocol == "cells":
            return "observation=CellProbabilities(function), with a probability for each category"
        if self.protocol == "times":
            return "observation=TimeToDetection()"
        if not self.protocol.startswith("distance"):
            return f"observation={'binomial' if self.protocol == 'counts' else self.protocol!r}"
        length = self.size if self.transect == "line" else ""
        stated = {"transect": self.transect, "length": length, "units": self.units}
        arguments = [f"breaks=[{', '.join(f'{edge:.10g}' for edge in self.breaks)}]"] if self.breaks else ["breaks"]
        arguments += [f"{name}={value!r}" for name, value in stated.items() if value]
        if self.protocol == "distance-removal":
            return f"observation=DistanceRemoval({', '.join(arguments)}, times='period_length')"
        return f"observation=Distance({', '.join(arguments)})"


def checked_breaks(breaks: object) -> tuple[float, ...]:
    """The edges of the bands."""
    try:
        edges = np.asarray(breaks, float)
    except (TypeError, ValueError):
        edges = np.array(np.nan)
    if edges.ndim != 1 or len(edges) < 2 or not np.isfinite(edges).all() or edges[0] < 0 or (np.diff(edges) <= 0).any():
        raise InputError(
            f"breaks must be two or more ascending distances of at least 0, such as [0, 25, 50], not {breaks!r}."
        )
    return tuple(edges.tolist())
