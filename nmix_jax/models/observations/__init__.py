"""Observation models, one to a file, and the strings that stand for them."""

from nmix_jax.models.observations.base import Observation
from nmix_jax.models.observations.betabinomial import BetaBinomial
from nmix_jax.models.observations.binomial import Binomial
from nmix_jax.models.observations.cells import CellProbabilities
from nmix_jax.models.observations.distance import Distance
from nmix_jax.models.observations.distance_removal import DistanceRemoval
from nmix_jax.models.observations.histories import Histories
from nmix_jax.models.observations.poisson import PoissonCounts
from nmix_jax.models.observations.presence import Presence
from nmix_jax.models.observations.removal import Removal
from nmix_jax.models.observations.time_to_detection import TimeToDetection

OBSERVATIONS: dict[str, Observation] = {
    option.name: option for option in (Binomial(), BetaBinomial(), Presence(), PoissonCounts(), Removal(), Histories())
}
"""Those that need no arguments."""

OBSERVATION_TYPES: dict[str, type[Observation]] = {
    **{name: type(option) for name, option in OBSERVATIONS.items()},
    Distance.name: Distance,
    DistanceRemoval.name: DistanceRemoval,
    TimeToDetection.name: TimeToDetection,
    CellProbabilities.name: CellProbabilities,
}
