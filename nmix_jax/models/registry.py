"""Every model, by the name that the command line and saved files use."""

from nmix_jax.models.closed.model import Closed
from nmix_jax.models.glmm import GLMM
from nmix_jax.models.model import Model
from nmix_jax.models.open.model import Open

MODELS: dict[str, type[Model]] = {"closed": Closed, "open": Open, "glmm": GLMM}
