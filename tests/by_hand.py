"""Small surveys, and likelihoods of them written out with SciPy, for the tests of uncertainty."""

import numpy as np
from scipy import optimize, special, stats

import nmix_jax as nm

FALL = stats.chi2.ppf(0.95, 1) / 2


def counts(seed, abundance=5.0, detection=0.5, visits=3, sites=40):
    rng = np.random.default_rng(seed)
    return rng.binomial(rng.poisson(abundance, (sites, 1)), detection, (sites, visits))


def unrelated_counts():
    """Counts whose covariance within sites is negative."""
    y = np.random.default_rng(1).poisson(2, (40, 2))
    assert (y[:, 0] * y[:, 1]).mean() < y.mean() ** 2
    return y


def fitted(y, model=None, **options):
    return nm.fit(model or nm.Closed(), nm.Survey.from_arrays(y), **options)


def loglik(y, abundance, detection, bound=300):
    n = np.arange(bound + 1)
    terms = stats.poisson.logpmf(n, abundance) + stats.binom.logpmf(y[..., None], n, detection).sum(1)
    return special.logsumexp(terms, 1).sum()


def best_detection(y, abundance):
    """The log-likelihood at this abundance with detection at its best, and that detection."""
    found = optimize.minimize_scalar(lambda p: -loglik(y, abundance, p), bounds=(1e-4, 1), options={"xatol": 1e-8})
    return -found.fun, found.x


def best_abundance(y, detection):
    return -optimize.minimize_scalar(lambda n: -loglik(y, n, detection), bounds=(0.1, 100)).fun
