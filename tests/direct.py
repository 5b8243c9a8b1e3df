"""Answers that owe nothing to the package: SciPy's distributions summed over N, and finite differences."""

import numpy as np
from scipy import special, stats

VARIANTS = [(m, o) for o in ("binomial", "betabinomial") for m in ("poisson", "negbin", "zip")]


def log_joint(counts, eta, largest=200):
    """log P(N, counts) shaped (sites, largest + 1). The keys of `eta` choose the model; NaN is a missed visit."""
    counts, n = np.asarray(counts, float), np.arange(largest + 1)
    site = {name: np.reshape(eta[name], (-1, 1)) for name in eta if name not in ("detection", "precision")}
    mean = np.exp(site["abundance"])
    if "dispersion" in eta:
        size = np.exp(site["dispersion"])
        prior = stats.nbinom.logpmf(n, size, size / (size + mean))
    else:
        prior = stats.poisson.logpmf(n, mean)
    if "zero_inflation" in eta:
        share = special.expit(site["zero_inflation"])
        prior = np.logaddexp(np.log1p(-share) + prior, np.where(n == 0, np.log(share), -np.inf))
    made = ~np.isnan(counts)
    y, p = counts[made][:, None], special.expit(np.broadcast_to(eta["detection"], counts.shape))[made][:, None]
    if "precision" in eta:
        s = np.exp(eta["precision"])
        seen = stats.betabinom.logpmf(y, n, p * s, (1 - p) * s)
    else:
        seen = stats.binom.logpmf(y, n, p)
    joint = np.broadcast_to(prior, (len(counts), len(n))).copy()
    np.add.at(joint, np.nonzero(made)[0], seen)
    return joint


def loglik(counts, eta, largest=200):
    """Each site's log-likelihood."""
    return special.logsumexp(log_joint(counts, eta, largest), axis=1)


def gradient(function, at, step=5e-3):
    """Fourth-order central differences."""

    def along(d):
        return (8 * (function(at + d) - function(at - d)) - function(at + 2 * d) + function(at - 2 * d)) / (12 * step)

    return np.array([along(d) for d in step * np.eye(len(at))])


def hessian(function, at, step=1e-2):
    """Fourth-order central differences, along each axis and each diagonal."""
    centre, axes = function(at), step * np.eye(len(at))

    def bend(d):
        near, far = (function(at + k * d) + function(at - k * d) for k in (1, 2))
        return (16 * near - far - 30 * centre) / (12 * step**2)

    own = [bend(d) for d in axes]
    result = np.diag(own)
    for i, j in zip(*np.triu_indices(len(at), 1), strict=True):
        result[i, j] = result[j, i] = (bend(axes[i] + axes[j]) - own[i] - own[j]) / 2
    return result


def poisson_counts(seed, abundance=4, detection=0.5, sites=40, visits=3):
    rng = np.random.default_rng(seed)
    return rng.binomial(rng.poisson(abundance, sites)[:, None], detection, (sites, visits)).astype(float)


def example_eta(survey, coefficients):
    """The example model's counts and linear predictors, from design matrices made by hand."""
    table = {name: column.to_numpy().reshape(150, 4) for name, column in survey.to_frame().items()}
    b = np.asarray(coefficients)
    abundance = b[0] + b[1] * table["forest"][:, 0] + b[2] * (table["habitat"][:, 0] == "wet")
    return table["count"], {"abundance": abundance, "detection": b[3] + b[4] * table["wind"]}
