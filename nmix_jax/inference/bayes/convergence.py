"""Whether chains can be trusted: the rank-normalised R-hat and bulk ESS of Vehtari and others (2021)."""

from collections.abc import Sequence

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

_R_HAT = 1.01
_ESS_PER_CHAIN = 100


@np.errstate(invalid="ignore", divide="ignore")
def mixing(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and the effective sample size of each quantity in (chains, draws, quantities). NaN for a constant."""
    half = draws.shape[1] // 2
    if half < 2:
        return np.full(draws.shape[2], np.nan), np.full(draws.shape[2], np.nan)
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split, (0, 1))))
    size = split.shape[0] * half
    ess = size / np.maximum(size / effective_sample_size(bulk), 1 / np.log10(size))
    r_hat = np.maximum(gelman_rubin(bulk), gelman_rubin(folded))
    varies = np.ptp(split, (0, 1)) > 0
    return np.where(varies, r_hat, np.nan), np.where(varies, ess, np.nan)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    columns = draws.reshape(-1, draws.shape[2]).T
    # A rejected step repeats a draw, and ties share their mean rank.
    ranks = [sum(np.searchsorted(np.sort(x), x, side) for side in ("left", "right")) / 2 + 0.5 for x in columns]
    return ndtri((np.transpose(ranks) - 0.375) / (columns.shape[1] + 0.25)).reshape(draws.shape)


def doubts(labels: Sequence[str], r_hat: np.ndarray, ess: np.ndarray, diverging: np.ndarray) -> list[str]:
    """`diverging` is shaped (chains, draws)."""
    found = []
    needed = _ESS_PER_CHAIN * len(diverging)
    if diverging.any():
        found.append(
            f"{int(diverging.sum()):,} of {diverging.size:,} draws diverged: the sampler could not follow part of the "
            "posterior, so the results may be biased. Try target_accept=0.99, or tighter priors."
        )
    if np.isnan(r_hat).all():
        return [*found, "The chains are too short, or too stuck, to tell whether they have converged. Take more draws."]
    worst = labels[int(np.nanargmax(r_hat))]
    rarest = labels[int(np.nanargmin(ess))]
    if np.nanmax(r_hat) > _R_HAT:
        found.append(
            f"The chains disagree: R-hat is {np.nanmax(r_hat):.3f} for {worst}, and should be "
            f"under {_R_HAT}. Take more draws and a longer warmup."
        )
    if np.nanmin(ess) < needed:
        found.append(
            f"The draws of {rarest} are worth only {np.nanmin(ess):.0f} independent ones (the "
            f"effective sample size), and {needed} are wanted. Take more draws."
        )
    return found
