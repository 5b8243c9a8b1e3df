"""Moving between rows and the groups that they belong to. A row whose group is out of range is padding."""

import jax
from jax import Array
from jax.typing import ArrayLike


def add_by(values: Array, group: ArrayLike, groups: int) -> Array:
    """Sum the rows of each group. `group` must ascend."""
    return jax.ops.segment_sum(values, group, groups, indices_are_sorted=True)


def gather(values: Array, group: ArrayLike) -> Array:
    """Each row's group's value. Padding gets the last group's."""
    return values.at[group].get(mode="clip", wrap_negative_indices=False, indices_are_sorted=True)
