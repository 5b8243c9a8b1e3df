"""The spatial models from their definitions, in NumPy and SciPy.

Counts are shaped (sites, seasons, visits), with NaN where there was no visit. Rates are on their natural scales,
and `weights[i, j]` is the weight of site j at site i.
"""

import numpy as np
from scipy import stats


def _emission(counts, detection, size):
    """P(a season's counts | N), shaped (sites, seasons, N)."""
    each = stats.binom.pmf(np.nan_to_num(counts)[..., None], np.arange(size), detection)
    return np.where(np.isnan(counts)[..., None], 1, each).prod(2)


def enumerated(counts, weights, size, abundance, detection, emigration, survival=0, recruitment=0, growth=0):
    """The exact log-likelihood of a few patches, by summing over every combination of their N below `size`.

    A step goes through the joint generating function, which each animal multiplies by the same factor.
    """
    sites = len(counts)
    z = np.exp(-2j * np.pi * np.indices([size] * sites).reshape(sites, -1) / size)
    away = weights.T @ (z - 1)
    fate = 1 - survival + survival * ((1 - emigration) * z + emigration * np.exp(away))
    per_animal = fate * np.exp((recruitment + growth * (1 - emigration)) * (z - 1) + growth * emigration * away)
    powers = per_animal[:, :, None] ** np.arange(size)
    emission, loglik = _emission(counts, detection, size), 0.0
    joint = np.prod(stats.poisson.pmf(np.indices([size] * sites), abundance), 0)
    for season in range(counts.shape[1]):
        if season:
            generating = powers[0] @ joint.reshape(size, -1)
            for power in powers[1:]:
                generating = (power[:, None] @ generating.reshape(len(power), size, -1))[:, 0]
            joint = np.fft.ifftn(generating.reshape(joint.shape)).real
        for site, n in enumerate(np.indices(joint.shape)):
            joint = joint * emission[site, season, n]
        loglik += np.log(joint.sum())
        joint /= joint.sum()
    return loglik


def filtered(counts, weights, size, abundance, detection, emigration, survival=0, recruitment=0, growth=0):
    """Each patch's log-likelihood under the approximate filter. Rates may differ by (site, season)."""
    n, loglik, shape = np.arange(size), np.zeros(len(counts)), counts.shape[:2]
    message, emission = stats.poisson.pmf(n, np.reshape(abundance, (-1, 1))), _emission(counts, detection, size)
    rates = [np.broadcast_to(rate, shape).T for rate in (survival, recruitment, growth, emigration)]
    for season, (lives, breeds, grows, leaves) in enumerate(zip(*rates, strict=True)):
        message = message * emission[:, season]
        loglik += np.log(message.sum(1))
        message /= message.sum(1, keepdims=True)
        mean, share = message @ n, lives * leaves
        variance = (share + grows * leaves) ** 2 * (message @ n**2 - mean**2) + share * (1 - share) * mean
        arrivals, extra = weights @ ((share + grows * leaves) * mean), weights**2 @ variance
        for i in range(len(counts)):
            stay = stats.binom.pmf(n, n[:, None], lives[i] * (1 - leaves[i]))
            born = stats.poisson.pmf(n, n[:, None] * (breeds[i] + grows[i] * (1 - leaves[i])))
            own = sum(message[i, a] * np.convolve(stay[a], born[a])[:size] for a in n)
            if arrivals[i]:
                come = stats.nbinom.pmf(n, arrivals[i] ** 2 / extra[i], arrivals[i] / (arrivals[i] + extra[i]))
                own = np.convolve(own, come)[:size]
            message[i] = own
    return loglik


def dense_cases(counts, weights, population, prevalence, survival, transmission, detection):
    """The epidemic's normal log-likelihood, and the mean and covariance of N given the counts, season by season."""
    sites, seasons = population.shape
    survival, transmission = (np.broadcast_to(rate, population.shape) for rate in (survival, transmission))
    means = [prevalence * population[:, 0]]
    covariance = np.diag(means[0])
    for t in range(seasons - 1):
        spread = (transmission[:, t] * population[:, t])[:, None] * weights / population[:, t]
        step, noise = np.diag(survival[:, t]) + spread, survival[:, t] * (1 - survival[:, t]) * means[t]
        across = step @ covariance[-sites:]
        latest = across[:, -sites:] @ step.T + np.diag(noise + spread @ means[t])
        covariance = np.block([[covariance, across.T], [across, latest]])
        means.append(step @ means[t])
    site, season, visit = np.nonzero(~np.isnan(counts))
    mean, p = np.concatenate(means), np.broadcast_to(detection, counts.shape)[site, season, visit]
    seen = p[:, None] * np.eye(len(mean))[season * sites + site]
    marginal, surprise = seen @ covariance @ seen.T + np.diag((1 - p) * (seen @ mean)), counts[site, season, visit]
    surprise = surprise - seen @ mean
    gain = np.linalg.solve(marginal, seen @ covariance).T
    loglik = stats.multivariate_normal.logpdf(surprise, cov=marginal)
    return loglik, mean + gain @ surprise, covariance - gain @ seen @ covariance


def slopes(function, coef, step=1e-5):
    """Central differences of `function` by every coefficient."""

    def moved(name, change):
        return function({**coef, name: np.asarray(coef[name]) + change})

    return {
        name: [(moved(name, step * axis) - moved(name, -step * axis)) / (2 * step) for axis in np.eye(len(value))]
        for name, value in coef.items()
    }
