"""Every model, by the name that the command line and saved files use."""

from nmix_jax.models.closed.model import Closed
from nmix_jax.models.emigration.model import TemporaryEmigration
from nmix_jax.models.glmm import GLMM
from nmix_jax.models.model import Model
from nmix_jax.models.multistate.stages import StageStructured
from nmix_jax.models.multistate.states import Multistate
from nmix_jax.models.open.model import Open
from nmix_jax.models.spatial.epidemic import Epidemic
from nmix_jax.models.spatial.metapopulation import Metapopulation

MODELS: dict[str, type[Model]] = {
    "closed": Closed,
    "temporary-emigration": TemporaryEmigration,
    "open": Open,
    "multistate": Multistate,
    "stage-structured": StageStructured,
    "metapopulation": Metapopulation,
    "epidemic": Epidemic,
    "glmm": GLMM,
}
