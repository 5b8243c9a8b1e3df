"""The links between patches, and the share of a patch's emigrants that each link carries."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmix_jax.data.neighbours import Links, Neighbours
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.kernels.migration import Ends, normalised
from nmix_jax.models.parameter import LOG, Eta, Parameter
from nmix_jax.models.spatial.linked import column_values

DISPERSAL = Parameter(
    "dispersal", LOG, "site", at_limits=("emigrants seem to reach the nearest patch only", "distance seems no barrier")
)
NORMALISATIONS = {"source": "", "destination": "weights normalised by destination", "none": "weights as given"}
_MOST_LINKS = 4_000_000


class Landscape(eqx.Module):
    """Links, sorted by target.

    Attributes:
        target: The patch that each link leads to.
        source: The patch that it leaves.
        log_weight: Before any decay with distance, and before normalising.
        distance: Its length, or None without coordinates.
        sites: The number of patches.
        normalise: Which end's weights add up to 1.
    """

    target: Ends
    source: Ends
    log_weight: Float[Array | np.ndarray, " links"]
    distance: Float[Array | np.ndarray, " links"] | None
    sites: int = eqx.field(static=True)
    normalise: str = eqx.field(static=True)

    @classmethod
    @functools.lru_cache(maxsize=1)  # A forecast asks for the same landscape at every step of every draw.
    def of(
        cls,
        survey: Survey,
        neighbours: Neighbours | None,
        coordinates: tuple[str, ...] | None,
        max_distance: float | None,
        normalise: str,
    ) -> "Landscape":
        """Link the neighbours or, with none, all patches. No link is longer than `max_distance`."""
        columns = [column_values(survey, name, "coordinate", by_season=False) for name in coordinates or ()]
        points = np.hstack([np.zeros((len(survey.sites), 1)), *columns])
        reach = max_distance or np.inf
        links = _within(points, reach) if neighbours is None else neighbours.links(survey.sites)
        distance = np.linalg.norm(points[links.target] - points[links.source], axis=1)
        kept = (links.target != links.source) & (distance <= reach)
        target, source, weight = links.where(kept)
        ends = target.astype(np.int32), source.astype(np.int32)
        return cls(*ends, np.log(weight), distance[kept] if columns else None, len(points), normalise)

    def shares(self, eta: Eta) -> Float[Array, " links"]:
        """Each link's weight, times exp(−distance / the source's dispersal scale), normalised."""
        log_weight = jnp.asarray(self.log_weight)
        if self.distance is not None:
            log_weight -= self.distance * jnp.exp(-eta["dispersal"])[self.source]
        if self.normalise == "none":
            return jnp.exp(log_weight)
        return normalised(log_weight, self.source if self.normalise == "source" else self.target, self.sites)

    def spacing(self) -> float:
        """The typical distance from a patch to the nearest one elsewhere."""
        assert self.distance is not None
        nearest = np.full(self.sites, np.inf)
        np.minimum.at(nearest, self.source, np.where(self.distance > 0, self.distance, np.inf))
        return float(np.median(nearest[nearest < np.inf])) if (nearest < np.inf).any() else 1.0


def _within(points: np.ndarray, reach: float) -> Links:
    from scipy.spatial import KDTree

    tree = KDTree(points)
    if (count := tree.count_neighbors(tree, reach) - len(points)) > _MOST_LINKS:
        option = "a smaller max_distance" if reach < np.inf else "max_distance"
        raise InputError(
            f"These {len(points):,} patches have {count:,} links, and the limit is {_MOST_LINKS:,}. Give "
            f"{option}, or neighbours, to link only the patches within reach."
        )
    one, other = tree.query_pairs(reach, output_type="ndarray").T
    links = Links(np.concatenate([one, other]), np.concatenate([other, one]), np.ones(2 * len(one)))
    return links.where(np.lexsort((links.source, links.target)))
