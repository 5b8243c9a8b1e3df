"""Every model, by the name that the command line and saved files use."""

from nmix_jax.models.closed.model import Closed
from nmix_jax.models.model import Model

MODELS: dict[str, type[Model]] = {"closed": Closed}
