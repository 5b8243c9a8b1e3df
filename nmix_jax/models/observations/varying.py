"""An observation model with a random effect for each visit, integrated out one visit at a time."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.kernels.exponentials import log_exponentials
from nmix_jax.kernels.segments import add_by, gather
from nmix_jax.kernels.special import log_choose, log_sum_exp
from nmix_jax.models.observations.base import Observation, Records, Thinning
from nmix_jax.models.parameter import Eta, Parameter, Values

VISIT_SD = "visit effect's standard deviation"
"""The entry of `eta` that holds it."""
TILT = "visit effect's tilt"
"""An optional entry of zeros, shaped (rows, 2). The derivatives by it are E[z] and E[z²] given the counts."""

CHUNK = 16
REACH = 7.5


class Varying(Observation):
    """`within`, with SD · z added to one parameter of each group of rows, where z is standard normal.

    A group is usually a visit. It must lie within one unit, and the groups must be independent given N. The same evenly
    spaced z serve every group and every N. Cost: an `exp` for each group, value of N and z.

    Attributes:
        within: The observation model.
        parameter: The name of the parameter that varies.
        grouping: The name of its random effect in the design.
        points: The number of values of z, a multiple of `CHUNK`.
        smallest: The fewest rows in a group.
    """

    within: Observation
    parameter: str = eqx.field(static=True)
    grouping: str = eqx.field(static=True)
    points: int = eqx.field(static=True)
    smallest: int = eqx.field(static=True)
    independent_counts = False

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.within.name

    @property
    def title(self) -> str:  # type: ignore[override]
        return self.within.title

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.within.parameters

    def records(self, design: Design, unit: np.ndarray, units: int) -> Records:
        records = self.within.records(design, unit, units)
        term = design.effects[self.grouping]
        level = design.at_rows(self.parameter, term.codes).reshape(len(unit), -1)[:, 0]
        _, first, group = np.unique(level, return_index=True, return_inverse=True)
        columns = {
            "since_first": (np.arange(len(unit)) - first[group]).astype(np.int32),
            "loading": design.at_rows(self.parameter, term.matrix[:, 0]),
        }
        return Records(records.count, records.total, records.unit, records.columns | columns, records.units)

    def log_probability(
        self, eta: Eta, records: Records, n: Float[Array, "units nodes"]
    ) -> Float[Array, "units nodes"]:
        order, grouped, unit = self._by_group(records)
        own = {parameter.name: eta[parameter.name][order] for parameter in self.parameters}
        loading = eta[VISIT_SD] * grouped.columns["loading"]
        n_by_group = gather(n, unit)
        tilt = grouped.sum(eta[TILT][order]) if TILT in eta else jnp.zeros((1, 2))

        z = np.linspace(-REACH, REACH, self.points)[:, None]
        log_density = tilt[:, 0] * z + (tilt[:, 1] - 0.5) * z**2 - np.log(np.exp(-0.5 * z**2).sum())

        def at(z: Array) -> Eta:
            return own | {self.parameter: own[self.parameter] + loading * z}

        if isinstance(within := self.within, Thinning):
            # Only a weight and a slope in N depend on z, so the binomial coefficients stay out of the integral.
            log_weight, log_miss = jax.vmap(lambda z: within.thinning(at(z), grouped))(z)
            ways = grouped.sum(log_choose(grouped.at_rows(n_by_group), grouped.total[:, None]))
            return add_by(ways + log_exponentials(log_density + log_weight, log_miss, n_by_group), unit, records.units)

        @jax.checkpoint
        def chunk(given: tuple[Array, Array]) -> Float[Array, "groups nodes"]:
            terms = jax.vmap(lambda z: within.log_probability(at(z), grouped, n_by_group))(given[0])
            return log_sum_exp(terms + given[1][..., None], 0)

        chunks = jax.lax.map(chunk, (z.reshape(-1, CHUNK), log_density.reshape(-1, CHUNK, len(tilt))))
        return add_by(log_sum_exp(chunks, 0), unit, records.units)

    def _by_group(self, records: Records) -> tuple[Array, Records, Array]:
        """The order that brings each group's rows together, the records of the groups, and each group's unit."""
        rows = len(records.count)
        real = records.unit < records.units
        first = jnp.where(real, jnp.arange(rows) - records.columns["since_first"], rows)
        order = jnp.argsort(first, stable=True)
        groups = max(rows // self.smallest, 1)
        group = jnp.where(real, jnp.cumsum(jnp.diff(first[order], prepend=-1) > 0) - 1, groups)
        columns = {name: jnp.asarray(column)[order] for name, column in records.columns.items()}
        grouped = Records(jnp.asarray(records.count)[order], jnp.asarray(records.total)[order], group, columns, groups)
        unit = jnp.full(groups, records.units, records.unit.dtype).at[group].set(records.unit, mode="drop")
        return order, grouped, unit

    def sample(self, values: Values, records: Records, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        rows = np.arange(len(records.count))
        z = rng.normal(size=len(rows))[rows - records.columns["since_first"]]
        own = {parameter.name: values[parameter.name] for parameter in self.parameters}
        own[self.parameter] = own[self.parameter] + values[VISIT_SD] * (records.columns["loading"].T * z).T
        return self.within.sample(own, records, n, rng)

    def count_moments(self, eta: Eta, records: Records) -> tuple[Array, Array, Array]:
        """Those at z = 0, widened roughly for its spread. They serve only as a first guess."""
        p, linear, quadratic = self.within.count_moments(eta, records)
        return p, linear, quadratic + (eta[VISIT_SD] * linear) ** 2
