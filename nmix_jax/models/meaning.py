"""What a model's quantities measure, and in which units, so that only like is ever combined with like."""

from typing import Any

from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.models.model import Model
from nmix_jax.models.observations.base import Observation

OWN_FUNCTION = "cell probabilities"
"""The aspect of a meaning that only the author of the function can judge."""


def meaning(model: Model, survey: Survey, quantity: str) -> dict[str, Any]:
    """By aspect. Two models predict the same thing if they agree on every aspect that either has."""
    aspects: dict[str, Any] = {"link": model.quantities()[quantity].link.name}
    observation = model.protocol
    arguments = {} if observation is None else _arguments(observation)
    options = model.options() | arguments
    aspects |= {option: options.get(option) for option in model.defined_by.get(quantity, ())}
    own = () if observation is None else (*(p.name for p in observation.parameters), *observation.quantities())
    if observation is not None and quantity in own:
        free = (*observation.plot_size, *(("key",) if quantity in observation.quantities() else ()))
        aspects |= {name: value for name, value in arguments.items() if name not in free}
    for parameter in (parameter for parameter in model.parameters if parameter.name == quantity):
        aspects["definition"] = parameter.meaning
        aspects["scope"] = "each count" if parameter.level == "visit" else "the population"
        if parameter.animals:
            aspects["states"] = sorted(label for axis in model.latent_axes(survey)[1:] for label in axis)
            aspects["population"] = aspects.get("population") or model.population_counted
    return aspects


def _arguments(observation: Observation) -> dict[str, Any]:
    try:
        return observation.arguments()
    except InputError:  # It holds a function, which JSON cannot.
        return {OWN_FUNCTION: observation}
