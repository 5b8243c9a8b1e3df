"""Moving between rows and the groups that they belong to. A row whose group is out of range is padding."""

import jax
import numpy as np
from jaxtyping import Array, Int, Shaped

Groups = Int[Array | np.ndarray, " rows"]


def add_by(
    values: Shaped[Array | np.ndarray, "rows *rest"], group: Groups, groups: int
) -> Shaped[Array, "groups *rest"]:
    """Sum the rows of each group. `group` must ascend. Cost: O(rows)."""
    return jax.ops.segment_sum(values, group, groups, indices_are_sorted=True)


def gather(values: Shaped[Array, "groups *rest"], group: Groups) -> Shaped[Array, "rows *rest"]:
    """Each row's group's value. Padding gets the last group's. Cost: O(rows)."""
    return values.at[group].get(mode="clip", wrap_negative_indices=False, indices_are_sorted=True)
