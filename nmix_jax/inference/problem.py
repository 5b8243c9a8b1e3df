"""Everything that is settled before a search or a sampler starts."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nmix_jax.data.design import Design
from nmix_jax.inference.coordinates import Coordinates
from nmix_jax.models.model import Model


class Problem(NamedTuple):
    """A model, its encoded survey, the coordinates to move in, and the parameters held fixed."""

    model: Model
    design: Design
    coordinates: Coordinates
    fixed: Mapping[str, float]

    @classmethod
    def of(cls, model: Model, design: Design, fixed: Mapping[str, float] | None = None) -> "Problem":
        return cls(model, design, Coordinates.of(model, design, fixed), dict(fixed or {}))

    def linear(self, coefficients: np.ndarray) -> dict[str, np.ndarray]:
        """Every parameter's link-scale values, from the coefficients laid end to end."""
        return self.design.linear(self.coordinates.split(coefficients))

    def values(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """The same from a position in the coordinates."""
        return self.linear(self.coordinates.coefficients(theta))
