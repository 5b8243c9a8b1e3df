"""What a model's quantities measure, and in which units, so that only like is ever combined with like."""

from typing import Any

from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.models.model import Model
from nmix_jax.models.observations.base import Observation

_DEFINED_BY = {
    "density": ("density_per",),
    "destination": ("states",),
    "dispersal": ("coordinates",),
    "emigration": ("dynamics", "normalise"),
    "prevalence": ("population",),
    "recruitment_density": ("dynamics",),
    "transmission": ("include_self", "population"),
}
"""The options that set a quantity's units or its definition, and not merely how it is estimated."""
_PLOT_SIZE = ("length", "density_per")
"""The arguments of an observation model that have no bearing on its own parameters."""
OWN_FUNCTION = "cell probabilities"
"""The aspect of a meaning that only the author of the function can judge."""


def meaning(model: Model, survey: Survey, quantity: str) -> dict[str, Any]:
    """By aspect. Two models predict the same thing if they agree on every aspect that either has."""
    aspects: dict[str, Any] = {"link": model.quantities()[quantity].link.name}
    observation: Observation | None = getattr(model, "observation", None)
    arguments = {} if observation is None else _arguments(observation)
    options = model.options() | arguments
    aspects |= {option: options.get(option) for option in _DEFINED_BY.get(quantity, ())}
    if observation is not None and quantity in (parameter.name for parameter in observation.parameters):
        aspects |= {name: value for name, value in arguments.items() if name not in _PLOT_SIZE}
    for parameter in (parameter for parameter in model.parameters if parameter.name == quantity):
        aspects["definition"] = parameter.meaning
        aspects["scope"] = "each count" if parameter.level == "visit" else "the population"
        if parameter.animals:
            aspects["states"] = sorted(label for axis in model.latent_axes(survey)[1:] for label in axis)
            aspects["population"] = aspects.get("population") or _population(model)
    return aspects


def _population(model: Model) -> str:
    return "the superpopulation" if "availability" in model.formulas else "the animals in the plot"


def _arguments(observation: Observation) -> dict[str, Any]:
    try:
        return observation.arguments()
    except InputError:  # It holds a function, which JSON cannot.
        return {OWN_FUNCTION: observation}
