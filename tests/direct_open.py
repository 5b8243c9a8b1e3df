"""The open model written out from its definition with SciPy, sharing no code with the package."""

import itertools

import numpy as np
import pandas as pd
from scipy import special, stats

import nmix_jax as nm


def survey_of(counts, **site_covariates):
    """A survey from counts shaped (sites, seasons, visits)."""
    return nm.Survey.from_arrays(np.asarray(counts, float), site_covariates=site_covariates or None)


def design(sites, seasons, visits=1):
    cells = itertools.product(range(sites), range(1, seasons + 1), range(1, visits + 1))
    return pd.DataFrame(cells, columns=["site", "season", "visit"])


def log_start(n, link):
    mean = np.exp(link["abundance"])
    if "dispersion" in link:
        size = np.exp(link["dispersion"])
        return stats.nbinom.logpmf(n, size, size / (size + mean))
    if "zero_inflation" in link:
        zeros = special.log_expit(link["zero_inflation"]) + np.where(n == 0, 0, -np.inf)
        return np.logaddexp(zeros, special.log_expit(-link["zero_inflation"]) + stats.poisson.logpmf(n, mean))
    return stats.poisson.logpmf(n, mean)


def step_rates(n, dynamics, link):
    """The survival and the mean gains at each n."""
    rate = {name: np.exp(value) for name, value in link.items()}
    survival = special.expit(link.get("survival", -np.inf) + link.get("survival_density", 0) * n)
    gains = {
        "constant": lambda: rate["recruitment"] + 0 * n,
        "autoreg": lambda: rate["recruitment"] * n,
        "notrend": lambda: (1 - survival) * rate["abundance"],
        "trend": lambda: rate["growth"] * n,
        "ricker": lambda: n * np.exp(rate["growth"] * (1 - n / rate["capacity"])),
        "gompertz": lambda: n * np.exp(rate["growth"] * (1 - np.log1p(n) / np.log1p(rate["capacity"]))),
    }[dynamics]()
    return survival, gains * np.exp(link.get("recruitment_density", 0) * n) + rate.get("immigration", 0)


def log_transition(n, dynamics, link):
    """log P(a → b) on the grid n."""
    survival, gains = step_rates(n, dynamics, link)
    rows = [np.convolve(stats.binom.pmf(n, a, survival[a]), stats.poisson.pmf(n, gains[a]))[: len(n)] for a in n]
    with np.errstate(divide="ignore"):
        return np.log(rows)


def log_counts(n, counts, link):
    seen, p = counts[~np.isnan(counts)][:, None], special.expit(link["detection"])
    if "precision" in link:
        size = np.exp(link["precision"])
        return stats.betabinom.logpmf(seen, n, p * size, (1 - p) * size).sum(0)
    return stats.binom.logpmf(seen, n, p).sum(0)


def every_path(counts, dynamics, link, largest):
    """The log-probability of one site's counts with every path of N, as an array with an axis for each season."""
    n = np.arange(largest + 1)
    paths, step = log_start(n, link) + log_counts(n, counts[0], link), log_transition(n, dynamics, link)
    for season in counts[1:]:
        paths = paths[..., None] + step + log_counts(n, season, link)
    return paths


def forward(counts, dynamics, link, largest):
    """One site's log-likelihood by a dense forward pass in logarithms."""
    n = np.arange(largest + 1)
    message, step = log_start(n, link) + log_counts(n, counts[0], link), log_transition(n, dynamics, link)
    for season in counts[1:]:
        message = special.logsumexp(message[:, None] + step, 0) + log_counts(n, season, link)
    return special.logsumexp(message)
