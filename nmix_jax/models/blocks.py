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
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.data.design.levels import Level
from nmix_jax.errors import InputError
from nmix_jax.kernels.reuse import already_known, kept
from nmix_jax.models.observations.base import Records
from nmix_jax.models.parameter import Eta, Values

NEGLIGIBLE = 1e-10
"""The share of any site's likelihood that an automatic range of N may leave out."""

_COSTLY = 3e6


class TooWideError(InputError):
    """The range of N that the parameters call for does not fit in memory."""


NO_RESERVE = "No wider range of N can be set aside for unknown parameters."
"""What a model says in a `TooWideError` when blocks planned with no values come back and it has none wider."""


class Distribution(NamedTuple):
    """Ascending values of N along a last axis, their probabilities, and how many whole numbers each stands for."""

    n: np.ndarray
    probability: np.ndarray
    width: np.ndarray | float = 1.0


def normal_table(mean: np.ndarray, variance: np.ndarray) -> Distribution:
    """A normal distribution rounded to whole numbers of at least 0."""
    z, sd = np.linspace(-5, 5, 401), np.sqrt(np.maximum(variance, 0))
    n, density = np.maximum(np.round(mean[..., None] + sd[..., None] * z), 0), np.exp(-0.5 * z**2)
    return Distribution(n, np.broadcast_to(density / density.sum(), n.shape))


class Likelihood(eqx.Module):
    """One block's counts, and the pure function from its linear predictors to its log-likelihoods.

    In `eta`, a parameter is shaped (sites,), (sites, seasons) or (rows,), by its level. N is shaped
    (sites,) followed by the model's `latent_axes`.
    """

    reach: ClassVar[float] = 1e5
    """How many times the mean count the mean abundance can be, before the search calls it infinite."""
    bounded: ClassVar[bool] = False
    """Whether room for N is set aside in advance, and so has to be checked through `probe`."""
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
        respect to it the share of each site's likelihood that the range leaves out. The check on the range
        then comes free with the gradient.
        """

    def checked(self, eta: Eta, sites: int) -> tuple[Float[Array, " sites"], Float[Array, " sites"]]:
        """Each site's log-likelihood, and the share of it left out. One that fails spoils no other's derivatives."""
        fixed, zeros = jax.lax.stop_gradient(eta), jnp.zeros(sites, eta["abundance"].dtype)
        loglik, pull_back = jax.vjp(lambda probe: self(fixed, probe), zeros)
        loglik, missed = kept((loglik, *pull_back(jnp.ones_like(loglik))))
        return already_known(loglik, self(self._usable(eta, missed))), missed

    def _usable(self, eta: Eta, missed: Float[Array, " sites"]) -> Eta:
        """`eta`, cut off from any derivatives that are NaN because this much was missed."""
        return eta

    @abc.abstractmethod
    def moments(self, eta: Eta) -> tuple[Float[Array, "sites ..."], Float[Array, "sites ..."]]:
        """The mean and variance of N given the counts. Pure."""

    def total_variance(self, eta: Eta, real: Array) -> Array:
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

    def eta(self, design: Design, values: Values) -> dict[str, Any]:
        """This block's part of every parameter's values."""
        return {name: self.gather(design, name, values[name]) for name in design.predictors}

    def units(self, design: Design, level: Level) -> np.ndarray:
        """The unit of `level` behind each entry of `eta`. Padding repeats a real one."""
        if level == "visit":
            return design.rows[self.rows]
        sites = np.where(self.sites < 0, self.sites[0], self.sites)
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


def costly(blocks: Sequence[Block]) -> bool:
    """Whether a gradient takes milliseconds, so that it pays to go to some trouble to take fewer."""
    return sum(block.likelihood.work for block in blocks if block.likelihood.sparing) > _COSTLY


def power_of_two(n: float, least: int = 1) -> int:
    """The smallest power of two that is at least `n` and `least`."""
    return 1 << (max(int(np.ceil(n)), least) - 1).bit_length()


def capacity(design: Design, most_rows: int = 8192) -> tuple[int, int]:
    """The sites and rows that a block holds. They depend on the survey's shape, not on its counts."""
    sizes = np.bincount(design.survey.site_index)
    rows = min(power_of_two(int(sizes.sum()), 256), most_rows)
    sites = min(power_of_two(len(sizes), 64), power_of_two(most_rows / sizes.mean()))
    return sites, max(rows, power_of_two(int(sizes.max())))


def pack(sites: np.ndarray, needs: Sequence[tuple[np.ndarray, int]]) -> Iterator[slice]:
    """Split `sites` into runs that fit in a block, given what each site needs of each kind of room."""
    filled = [(np.concatenate([[0], np.cumsum(need)]), room) for need, room in needs]
    start = 0
    while start < len(sites):
        stop = min(int(np.searchsorted(used, used[start] + room, "right")) - 1 for used, room in filled)
        yield slice(start, max(stop, start + 1))
        start = max(stop, start + 1)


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


def runs(
    design: Design,
    records: Records,
    sites: np.ndarray,
    room: tuple[int, int] | None,
    *needs: tuple[np.ndarray, int],
) -> Iterator[tuple[slice, np.ndarray, np.ndarray, Records]]:
    """Runs of `sites` that fit the `room` for sites and rows, with their padded sites, rows and records.

    With no `room` there is one run, unpadded.
    """
    per_site = records.units // len(design.survey.sites)
    parts = [slice(0, len(sites))]
    if room:
        parts = list(pack(sites, [(np.ones(len(sites)), room[0]), (design.rows_per_site[sites], room[1]), *needs]))
    for part in parts:
        rows, position = rows_of(design, sites[part])
        site_room, row_room = room or (len(sites), max(len(rows), 1))
        unit = pad(position * per_site + records.unit[rows] % per_site, row_room)
        rows = pad(rows, row_room)
        yield part, pad(sites[part], site_room), rows, records.take(rows, unit, site_room * per_site)
