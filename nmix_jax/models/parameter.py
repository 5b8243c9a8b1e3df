"""Named parameters, their links, and the quantities that can be predicted from them."""

from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import numpy as np
from jax import Array

from nmix_jax.data.design.levels import Level
from nmix_jax.data.design.split import Split

Eta = Mapping[str, Array]
"""Each parameter's link-scale value for each of its units, inside a likelihood."""
Values = Mapping[str, np.ndarray]
"""The same in NumPy, for simulation and prediction."""


def expit(x: np.ndarray | float) -> np.ndarray:
    small = np.exp(-np.abs(x))
    return np.where(x >= 0, 1, small) / (1 + small)


def logit(p: np.ndarray | float) -> np.ndarray:
    return np.log(p) - np.log1p(-p)


class Link(NamedTuple):
    """A map from a parameter's natural range to the whole line, with its inverse and the inverse's slope."""

    name: str
    apply: Callable[..., np.ndarray]
    invert: Callable[..., np.ndarray]
    slope: Callable[..., np.ndarray]
    limits: tuple[float, float]


LOG = Link("log", np.log, np.exp, np.exp, (0, np.inf))
LOGIT = Link("logit", logit, expit, lambda x: expit(x) * expit(-x), (0, 1))
IDENTITY = Link("identity", np.asarray, np.asarray, np.ones_like, (-np.inf, np.inf))


Role = Literal["abundance", "detection", "ceiling", "other"]
EVENTS = "events per animal"
"""The unit of a detection parameter that is a rate, and not a chance."""


class Parameter(NamedTuple):
    """Something that takes a formula.

    Attributes:
        name: As users write it.
        link: The scale of its coefficients.
        level: What it has one value for.
        animals: Whether it is a number of animals, and so grows without bound as detection falls to 0.
        at_limits: What an estimate at its lower and at its upper limit means, where there is more to say.
        default: The formula when none is given.
        split: What gives it several values for each unit, if anything does.
        role: "abundance" for the mean of N at first; "detection" for what that is traded against; "ceiling" for a
            limit on the number of animals, which stay finite when it is infinite.
        meaning: What it measures, where another model uses its name for something else.
        unit: That of its natural scale, if it has one.
        protocols: In a joined model, those whose rows it applies to.
    """

    name: str
    link: Link
    level: Level
    animals: bool = False
    at_limits: tuple[str, str] = ("", "")
    default: str = "~ 1"
    split: Split | None = None
    role: Role = "other"
    meaning: str = ""
    unit: str = ""
    protocols: tuple[str, ...] = ()


class Quantity(NamedTuple):
    """Something that `predict` can give: `link.invert(combine(values of the parameters))`.

    The first of `parameters` sets the units for which it is predicted by default. `held` gives columns one
    value, as density is the abundance on a line of unit area.
    """

    parameters: tuple[str, ...]
    link: Link
    combine: Callable[[Values], np.ndarray]
    is_parameter: bool = False
    held: tuple[tuple[str, float], ...] = ()

    @classmethod
    def of(cls, parameter: Parameter) -> "Quantity":
        return cls((parameter.name,), parameter.link, lambda values: values[parameter.name], True)

    def renamed(self, names: Mapping[str, str]) -> "Quantity":
        """With its parameters under other names."""
        own = {name: names[name] for name in self.parameters}
        return self._replace(
            parameters=tuple(own.values()),
            combine=lambda values: self.combine({name: values[other] for name, other in own.items()}),
        )
