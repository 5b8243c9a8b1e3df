"""A protocol of the user's own, given by the probability of each category."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, unknown
from nmix_jax.kernels.special import IMPOSSIBLE
from nmix_jax.models.observations.base import ANY_RECORD, DETECTION, Records
from nmix_jax.models.observations.multinomial import Multinomial, require_categories
from nmix_jax.models.observations.occasions import Occasions
from nmix_jax.models.parameter import Eta, Parameter, logit

_TRIED = np.linspace(0.01, 0.99, 50)


class CellProbabilities(Multinomial):
    """Counts by category, with probabilities from a function of your own. A fit that uses one cannot be saved.

    Args:
        function: Takes p, a JAX vector of the detection probability on each occasion of one visit. Returns a
            mapping from each category to the probability that an animal present is counted in it.
        occasions: The length of p. The detection formula can use `occasion`, as for capture histories.
    """

    name = "cells"
    title = "user-defined multinomial"
    kind_of_record = ANY_RECORD
    function: Callable[[Array], Mapping[Any, Any]] = eqx.field(static=True)
    occasions: int = eqx.field(static=True)
    categories: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, function: Callable[[Array], Mapping[Any, Any]], occasions: int = 1) -> None:
        if not isinstance(occasions, int | np.integer) or occasions < 1:
            raise InputError(f"occasions must be a whole number of at least 1, not {occasions!r}.")
        self.function = function
        self.occasions = int(occasions)
        with jax.enable_x64(True):
            example = function(jnp.full(self.occasions, 0.5)) if callable(function) else None
        if not isinstance(example, Mapping) or not example or any(np.ndim(value) for value in example.values()):
            raise InputError(
                "CellProbabilities needs a function of p that returns one probability for each category, as in "
                "lambda p: {'first': p[0], 'second': (1 - p[0]) * p[1]}."
            )
        self.categories = tuple(map(str, example))
        p = np.random.default_rng(0).choice(_TRIED, (len(_TRIED), self.occasions))
        table = self._table(p)
        wrong = ~((table >= 0).all(1) & (table.sum(1) <= 1 + 1e-9))
        if wrong.any():
            raise InputError(
                f"Cell probabilities must be at least 0 and add up to at most 1. At p = "
                f"{p[wrong][0].round(2).tolist()} the function gives {table[wrong][0].round(3).tolist()}."
            )

    def arguments(self) -> dict[str, Any]:
        raise InputError("A model with CellProbabilities holds a function of your own, and so cannot be saved.")

    def _probabilities(self, p: Float[Array, "rows occasions"]) -> Float[Array, "rows categories"]:
        return jax.vmap(lambda p: jnp.array(list(self.function(p).values()), p.dtype))(p)

    def _table(self, p: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(self._probabilities(jnp.asarray(p)))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (DETECTION._replace(split=Occasions(self.occasions)),)

    def cells(self, survey: Survey) -> int:
        require_categories(self, survey, "the function's categories")
        for label in map(str, survey.categories):
            if label not in self.categories:
                raise unknown("category", label, self.categories)
        return len(self.categories)

    def checked(self, design: Design) -> Design:
        Occasions(self.occasions).require_unambiguous(design)
        return super().checked(design)

    def describe(self, design: Design) -> dict[str, np.ndarray]:
        cell = pd.Index(self.categories).get_indexer(design.survey.categories.astype(str))
        return {"cell": cell[design.survey.category_index[design.rows]]}

    def log_cells(self, eta: Eta, records: Records) -> Float[Array, " rows"]:
        table = self._probabilities(jax.nn.sigmoid(eta["detection"]))
        own = jnp.take_along_axis(table, records.columns["cell"][:, None], 1)[:, 0]
        return jnp.where(own > 0, jnp.log(jnp.where(own > 0, own, 1)), IMPOSSIBLE)

    def initial(self, design: Design, detection: float) -> dict[str, float]:
        found = self._table(_TRIED[:, None].repeat(self.occasions, 1)).sum(1)
        return {"detection": float(logit(_TRIED[np.abs(found - detection).argmin()]))}
