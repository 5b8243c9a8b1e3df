"""Blocks of sites, padded to a few shapes.

A survey is evaluated block by block. Memory is then bounded, work follows the number of counts, and other
data of the same size run on the code already compiled, only in more or fewer blocks.
"""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from nmix_jax.data.design.design import Design
from nmix_jax.data.design.levels import Level
from nmix_jax.kernels.reuse import already_known, kept
from nmix_jax.models.devices import block_scale
from nmix_jax.models.observations.base import Records
from nmix_jax.models.parameter import Eta, Values

Capacity = tuple[int, int]
"""The sites and the rows that a block holds."""

COSTLY = 3e6  # In the units of `Likelihood.work`.


class Distribution(NamedTuple):
    """Ascending values of N along a last axis, their probabilities, and how many whole numbers each stands for."""

    n: np.ndarray
    probability: np.ndarray
    width: np.ndarray | float = 1.0


def normal_table(mean: np.ndarray, variance: np.ndarray) -> Distribution:
    """A normal distribution rounded to whole numbers of at least 0."""
    z = np.linspace(-5, 5, 401)
    sd = np.sqrt(np.maximum(variance, 0))
    n = np.maximum(np.round(mean[..., None] + sd[..., None] * z), 0)
    density = np.exp(-0.5 * z**2)
    return Distribution(n, np.broadcast_to(density / density.sum(), n.shape))


class Likelihood(eqx.Module):
    """One block's counts, and the pure function from its linear predictors to its log-likelihoods.

    In `eta`, a parameter is shaped (sites,), (sites, seasons) or (rows,), by its level. N is shaped
    (sites,) followed by the model's `latent_axes`.
    """

    reach: ClassVar[float] = 1e5
    """How many times the mean count the mean abundance can be, before the search calls it infinite."""
    bounded: ClassVar[bool] = False
    """Whether the range of N is fixed in advance, and so may miss part of the likelihood."""
    sparing: ClassVar[bool] = True
    """Whether much `work` is a reason to take fewer gradients. It is not where exact Hessians save more."""

    @property
    def light(self) -> bool:
        """Whether it is quicker to take the Hessian's columns all at once than one after another."""
        return False

    @property
    def work(self) -> float:
        """Roughly the multiply-adds of one evaluation, where they can be enough to change how it is best used."""
        return 0.0

    @property
    def largest_n(self) -> int | None:
        """The bound on N, if one was fixed in advance."""
        return None

    @abc.abstractmethod
    def __call__(self, eta: Eta, probe: ArrayLike = 0.0) -> Float[Array, " sites"]:
        """Each site's log-likelihood.

        `probe` is always zero. A likelihood whose range of N was fixed in advance makes the derivative with
        respect to it the share of each site's likelihood that the range leaves out. A search thus gets its
        check free with the gradient. Every other caller uses `checked`.
        """

    def checked(self, eta: Eta, sites: int) -> tuple[Float[Array, " sites"], Float[Array, " sites"]]:
        """Each site's log-likelihood, and the share of it missed. A site that fails spoils no other's derivatives."""
        if not self.bounded:
            loglik = self(eta)
            return loglik, jnp.zeros_like(loglik)
        fixed = jax.lax.stop_gradient(eta)
        loglik, pull_back = jax.vjp(lambda probe: self(fixed, probe), jnp.zeros(sites, jnp.result_type(*eta.values())))
        (missed,) = pull_back(jnp.ones_like(loglik))
        loglik, missed = kept((loglik, missed))
        return already_known(loglik, self(self._usable(eta, missed))), missed

    def _usable(self, eta: Eta, missed: Float[Array, " sites"]) -> Eta:
        """`eta`, cut off from any derivatives that are NaN because this much was missed."""
        return eta

    @abc.abstractmethod
    def moments(self, eta: Eta) -> tuple[Float[Array, "sites ..."], Float[Array, "sites ..."]]:
        """The mean and variance of N given the counts. Pure."""

    def total_variance(self, eta: Eta, real: Bool[Array, " sites"]) -> Array:
        """The variance of the sum of N over the sites that are `real`, given the counts. Pure."""
        return jnp.where(real, self.moments(eta)[1].T, 0).sum(-1).T

    @abc.abstractmethod
    def distribution(self, eta: Eta) -> Distribution:
        """The distribution of N given the counts. Not jittable."""

    def draw(self, eta: Eta, rng: np.random.Generator) -> np.ndarray:
        """One joint draw of N given the counts. The default suits one N for each site."""
        values, probabilities, _ = self.distribution(eta)
        chosen = (probabilities.cumsum(-1)[..., :-1] < rng.random((*values.shape[:-1], 1))).sum(-1)
        return np.take_along_axis(values, chosen[..., None], -1)[..., 0]


class Block(NamedTuple):
    """A likelihood with its sites (positions in the survey) and rows (in `design.rows`). −1 is padding."""

    likelihood: Likelihood
    sites: np.ndarray
    rows: np.ndarray

    @property
    def real(self) -> np.ndarray:
        """Which of its sites are not padding."""
        return self.sites >= 0

    def eta(self, design: Design, values: Values) -> dict[str, Any]:
        """This block's part of every parameter's values."""
        return {name: self.gather(design, name, values[name]) for name in design.predictors}

    def units(self, design: Design, level: Level) -> np.ndarray:
        """The unit of `level` behind each entry of `eta`. Padding repeats a real one."""
        if level == "visit":
            return design.rows[self.rows]
        sites = np.where(self.real, self.sites, self.sites[0])
        if level in ("site", "start"):
            return sites
        seasons = len(design.survey.seasons)
        return sites[:, None] * seasons + np.arange(seasons)

    def gather(self, design: Design, name: str, values: np.ndarray) -> np.ndarray:
        """This block's part of `values`, whose last axis runs over the units of the parameter `name`.

        Units with unknown covariates never reach the likelihood, and get a harmless 0.
        """
        predictor = design.predictors[name]
        part = predictor.by_copy(values).take(self.units(design, predictor.level), axis=values.ndim - 1)
        part[np.isnan(part)] = 0
        return part


def bounded(blocks: Sequence[Block]) -> bool:
    """Whether any has a range of N that needs checking."""
    return any(block.likelihood.bounded for block in blocks)


def work_of(blocks: Sequence[Block]) -> float:
    return sum(block.likelihood.work for block in blocks)


def costly(blocks: Sequence[Block]) -> bool:
    """Whether a gradient takes milliseconds, so that it pays to go to some trouble to take fewer."""
    return work_of([block for block in blocks if block.likelihood.sparing]) > COSTLY


def power_of_two(n: float, least: int = 1) -> int:
    """The smallest power of two that is at least `n` and `least`."""
    return 1 << (max(int(np.ceil(n)), least) - 1).bit_length()


def capacity(design: Design, most_rows: int = 8192) -> Capacity:
    """The capacity of a block, which depends on the survey's shape and the device, not on the counts."""
    most_rows *= block_scale()
    sizes = np.bincount(design.survey.site_index)
    rows = min(power_of_two(int(sizes.sum()), 256), most_rows)
    sites = min(power_of_two(len(sizes), 64), power_of_two(most_rows / sizes.mean()))
    return sites, max(rows, power_of_two(int(sizes.max())))


def _pack(sites: int, demands: Sequence[tuple[np.ndarray, int]]) -> Iterator[slice]:
    """Split the sites into runs that fit in a block. A demand is what each site takes, and what a block holds."""
    totals = [(np.concatenate([[0], np.cumsum(taken)]), held) for taken, held in demands]
    start = 0
    while start < sites:
        fitting = min(int(np.searchsorted(total, total[start] + held, "right")) - 1 for total, held in totals)
        stop = max(fitting, start + 1)
        yield slice(start, stop)
        start = stop


def rows_of(design: Design, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of these sites, and for each row the position of its site among them."""
    sizes = design.rows_per_site[sites]
    position = np.repeat(np.arange(len(sites)), sizes)
    shift = np.searchsorted(design.site, sites) - (np.cumsum(sizes) - sizes)
    return np.arange(len(position)) + shift[position], position


def pad(values: np.ndarray, size: int, fill: float = -1) -> np.ndarray:
    """`values` lengthened to `size`."""
    padded = np.full((size, *values.shape[1:]), fill, values.dtype)
    padded[: len(values)] = values
    return padded


class Run(NamedTuple):
    """The contents of one block: its `span` of the sites that were split, and its padded sites, rows and records."""

    span: slice
    sites: np.ndarray
    rows: np.ndarray
    records: Records

    def block(self, likelihood: Likelihood) -> Block:
        return Block(likelihood, self.sites, self.rows)


def runs(
    design: Design, records: Records, sites: np.ndarray, held: Capacity | None, *demands: tuple[np.ndarray, int]
) -> Iterator[Run]:
    """Split `sites` between blocks of the capacity `held`, or with None put them all in one, unpadded.

    Each of the `demands` is a further limit: how much of something each site takes, and how much a block holds.
    """
    units_per_site = records.units // len(design.survey.sites)
    if held is None:
        held = len(sites), max(int(design.rows_per_site[sites].sum()), 1)
        spans = [slice(0, len(sites))]
    else:
        own = zip((np.ones(len(sites)), design.rows_per_site[sites]), held, strict=True)
        spans = list(_pack(len(sites), [*own, *demands]))
    most_sites, most_rows = held
    for span in spans:
        rows, position = rows_of(design, sites[span])
        unit = pad(position * units_per_site + records.unit[rows] % units_per_site, most_rows)
        rows = pad(rows, most_rows)
        yield Run(span, pad(sites[span], most_sites), rows, records.take(rows, unit, most_sites * units_per_site))
