"""The range of N that a likelihood sums over: how it is guessed, rounded, checked and widened.

A range is a number of values of N, and is part of a block's compiled shape. A model's layout guesses it from the
counts and the parameters. Every evaluation then reports the share of each site's likelihood that the range missed,
and a caller that finds this above its `Tolerance` hands the blocks back to the layout for wider ones.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from nmix_jax.data.design.design import Design
from nmix_jax.errors import InputError
from nmix_jax.models.parameter import Values

NEGLIGIBLE = 1e-10
"""The share of any site's likelihood that the range of N may miss at an estimate."""

SIZES = np.array([16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096, 6144, 8192])
"""The ranges that are compiled. They are few, so that other sites and other surveys reuse the code."""
FINE_SIZES = np.array([24, 32, 40, 48, 56, 64, 80, 96, 128, 160, 192, 256, 320, 384, 512, 768])
"""The same for a range that all sites share, where every one of them pays for any excess."""

_MOST_GROWTH = 2
_MOST_WIDENINGS = 50


class Tolerance:
    """The share of a site's likelihood that may be missed for each purpose other than an estimate."""

    AIM = NEGLIGIBLE / 100  # What a wider range is sized for, so that it still holds after the next small step.
    GIVEN_VALUES = 5 * NEGLIGIBLE  # `log_likelihood` at coefficients that are known when the range is chosen.
    TRACED_VALUES = 10 * NEGLIGIBLE  # And at any others.
    LATENT = 100 * NEGLIGIBLE  # The distribution of N given the counts.
    DRAWS = 1e-6  # A draw from the posterior.
    MIXED_LATENT = 1e-5  # The distribution of N where it is mixed over a long tail of random effects.
    SEARCH = 1e-4  # A point on the way to an estimate.
    TRAINING = 1e-3  # A point that only shapes an emulator.
    SCREENING = 1e-2  # A value that only has to show whether some parameters are plausible.


class Margin(NamedTuple):
    """How far a first guess reaches beyond the mean of N: some standard deviations, and `extra` values for the skew."""

    deviations: float
    extra: float


NARROW = Margin(5, 7)
"""For a mean that is already the largest of many sites'."""
USUAL = Margin(6, 8)
POISSON = Margin(6.5, 7)
"""Leaves out about `NEGLIGIBLE` of a Poisson distribution."""
WIDE = Margin(7, 12)
"""For a mean that is itself a rough guess."""


class TooWideError(InputError):
    """The range of N that the parameters call for does not fit in memory."""


def first_range(mean: np.ndarray, variance: np.ndarray, margin: Margin) -> np.ndarray:
    """The range to try for an N with this mean and variance."""
    return mean + margin.deviations * np.sqrt(variance) + margin.extra


def wider_range(size: int, missed: np.ndarray, headroom: float = 1.0) -> np.ndarray:
    """For each site, the range to try after `size` missed this share. Sites close to failing get more too.

    The log of a tail falls faster than the range grows, hence a power below 1. A range that grows is multiplied by
    `headroom` as well.
    """
    shortfall = np.log(Tolerance.AIM) / np.log(np.clip(nan_as_failure(missed), 1e-300, 0.1))
    growth = headroom * np.minimum(shortfall**0.6, _MOST_GROWTH)
    return size * np.where(shortfall > 1, growth, 1)


def compiled_size(need: np.ndarray, sizes: np.ndarray = SIZES) -> np.ndarray:
    """The least of the `sizes` that holds each need."""
    return sizes[np.searchsorted(sizes, need)]


def next_multiple(need: np.ndarray, step: int) -> np.ndarray:
    """The least multiple of `step` that holds each need, for a range that is too costly to round up further."""
    return np.ceil(need / step) * step


def nan_as_failure(missed: np.ndarray) -> np.ndarray:
    """The shares missed, with infinity for any that could not be computed."""
    return np.where(np.isnan(missed), np.inf, missed)


def largest_share(missed: Iterable[np.ndarray]) -> float:
    """The most that any site of any block missed."""
    return float(nan_as_failure(np.array([shares.max() for shares in missed])).max())


class Miss(NamedTuple):
    """For each block the share that each site missed, and the link-scale values at which to size wider blocks."""

    shares: Sequence[np.ndarray]
    values: Values

    @property
    def error(self) -> float:
        return largest_share(self.shares)


class HasError(Protocol):
    @property
    def error(self) -> float:
        """The largest share of a site's likelihood that was missed."""


Measured = TypeVar("Measured", bound=HasError)


def widen_until_it_holds(
    measure: Callable[[], Measured],
    widen: Callable[[Measured], None],
    allowed: float,
    *,
    found: Measured | None = None,
    attempts: int = _MOST_WIDENINGS,
) -> Measured:
    """Measure and widen in turn, and return the first measurement that misses no more than `allowed`.

    `found` is the first measurement, if it has already been taken. Raises `TooWideError` if no range holds.
    """
    found = measure() if found is None else found
    while found.error > allowed:
        if not attempts:
            raise TooWideError("No range of N holds at these values. Check that they are on the link scale.")
        attempts -= 1
        widen(found)
        found = measure()
    return found


Range = TypeVar("Range")


def next_reserve(wider: Sequence[Range]) -> Range:
    """For unknown parameters, the first of the ranges that a model has left to offer."""
    if not wider:
        raise TooWideError("No wider range of N can be set aside for unknown parameters.")
    return wider[0]


def require_bound_within(max_abundance: int, limit: int) -> None:
    """Refuse a user's bound on N that needs a range above `limit`."""
    if max_abundance >= limit:
        raise TooWideError(
            f"max_abundance={max_abundance:,} is too large for memory: the limit here is {limit - 1:,}. Lower it, "
            "or leave it out to have the range of N chosen for you."
        )


def too_wide(design: Design, site: int | np.integer, problem: str, remedy: str) -> TooWideError:
    """The error for a site that no range can hold. `remedy` is for large counts, and so not for a site with none."""
    label = design.survey.sites[site]
    counts = design.counts[design.site == site]
    if len(counts):
        return TooWideError(f"{problem} This is at site {label}, whose largest count is {counts.max():,.0f}. {remedy}")
    return TooWideError(
        f"{problem} This is at site {label}, which has no counts to hold its N down. Check whether its covariates "
        "are far from the other sites', or leave it out of the survey."
    )
