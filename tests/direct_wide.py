"""Log-likelihoods from their definitions that stay accurate at extreme parameters, and such parameters.

Counts are shaped (sites, seasons, visits). `link` maps each parameter to its link-scale value or values.
"""

import numpy as np
from scipy import special, stats

from tests.direct_open import log_counts, log_start, step_rates

EXTREMES = {
    "detection": special.logit([0.002, 0.01, 0.05, 0.5, 0.95, 0.999]),
    "survival": special.logit([1e-4, 0.05, 0.6, 0.95, 0.9999]),
    "availability": special.logit([0.01, 0.5, 0.999]),
    "transition": special.logit([1e-3, 0.3, 0.99]),
    "emigration": special.logit([1e-3, 0.3, 0.9]),
    "zero_inflation": special.logit([1e-3, 0.3, 0.99]),
    "dispersion": np.log([0.3, 3, 1e4]),
    "precision": np.log([2, 30, 1e4]),
    "growth": np.log([0.02, 0.5, 1, 1.6]),
    "immigration": np.log([1e-3, 1, 20]),
}


def extreme_link(names, rng, most, per_head=False):
    """Abundance from 0.01 to `most`, and each other parameter at one of its extremes or between them."""
    abundance = rng.choice(np.log([0.01, 3, most / 100, most / 10, most / 3, most]))
    gains = np.log([1e-4, 0.3, 1.0]) if per_head else np.append(np.log([1e-3, 2]), abundance + np.log([0.2, 1]))
    options = EXTREMES | {"abundance": [abundance], "recruitment": gains, "capacity": abundance + np.array([0, 1])}
    if "capacity" in names:
        options["capacity"] = np.maximum(options["capacity"], 1)
    return {name: float(rng.choice(options[name])) for name in names}


def _log_poisson(n, mean):
    return special.xlogy(n, mean) - mean - special.gammaln(n + 1)


def _log_binomial(k, n, p):
    table = special.gammaln(np.arange(n.max() + 1) + 1.0)
    ways = table[n] - table[k] - table[np.abs(n - k)]
    return np.where(k <= n, ways + special.xlogy(k, p) + special.xlog1py(np.abs(n - k), -p), -np.inf)


def _log_product(message, log_matrix):
    """log(exp(message) @ exp(log_matrix)), for each row of `message`."""
    return np.array([np.logaddexp.reduce(row[:, None] + log_matrix) for row in message])


def _open_step(n, dynamics, link):
    survival, gains = step_rates(n, dynamics, link)
    arrive = _log_poisson(n, gains[:, None]) if np.ptp(gains) else None
    if not survival.any():
        return lambda message: _log_product(message, arrive)
    thin = _log_binomial(n, n[:, None], survival[:, None])
    if arrive is None:
        gaps = n - n[:, None]
        recruit = np.where(gaps >= 0, _log_poisson(n, gains[0])[np.abs(gaps)], -np.inf)
        return lambda message: _log_product(_log_product(message, thin), recruit)
    # Extended precision reaches 1e-4900. It is too slow for long rows, which then need counts near their prediction.
    kind = np.longdouble if len(n) <= 320 else float
    rows = zip(np.exp(thin.astype(kind)), np.exp(arrive.astype(kind)), strict=True)
    with np.errstate(divide="ignore"):
        whole = np.log([np.convolve(kept[: a + 1], new)[: len(n)] for a, (kept, new) in enumerate(rows)]).astype(float)
    return lambda message: _log_product(message, whole)


def open_model(counts, dynamics, link, size):
    """Each site's log-likelihood over N < `size`, by a dense forward pass in logarithms."""
    n = np.arange(size)
    step, message = _open_step(n, dynamics, link), log_start(n, link)
    for season in range(counts.shape[1]):
        message = (step(message) if season else message) + np.array([log_counts(n, y, link) for y in counts[:, season]])
    return special.logsumexp(message, 1)


def emigration(counts, link, size):
    """The same for temporary emigration."""
    n = np.arange(size)
    available = _log_binomial(n[:, None], n, special.expit(link["availability"]))
    seasons = [_log_product([log_counts(n, y, link) for y in site], available).sum(0) for site in counts]
    return special.logsumexp(log_start(n, link) + seasons, 1)


def two_states(counts, link):
    """`Multistate` for two seasons of one visit, shaped (sites, 2, 1, 2), at any abundance.

    The animals seen in state i and then in state j are Poisson, as are those seen once, and all are independent.
    """
    p, leave, lives = (special.expit(link[name]) * np.ones(2) for name in ("detection", "transition", "survival"))
    mean, gains = (np.exp(link[name]) * np.ones(2) for name in ("abundance", "recruitment"))
    flow = (mean * lives)[:, None] * np.where(np.eye(2), 1 - leave[:, None], leave[:, None])
    twice, first_only = p[:, None] * flow * p, p * (mean * (1 - lives) + flow @ (1 - p))
    second_only = ((1 - p) @ flow + gains) * p
    found = []
    for first, second in counts[:, :, 0].astype(int):
        pairs = np.indices(np.minimum.outer(first, second).ravel() + 1).reshape(2, 2, -1).transpose(2, 0, 1)
        terms = stats.poisson.logpmf(pairs, twice).sum((1, 2))
        terms += stats.poisson.logpmf(first - pairs.sum(2), first_only).sum(1)
        found.append(special.logsumexp(terms + stats.poisson.logpmf(second - pairs.sum(1), second_only).sum(1)))
    return np.array(found)


def two_stages(counts, link, size):
    """`StageStructured` for two seasons of one visit, shaped (sites, 2, 1, 2), summed over the first adults."""
    p, lives = (special.expit(link[name]) * np.ones(2) for name in ("detection", "survival"))
    mean, adults = np.exp(link["abundance"]) * np.ones(2), np.arange(size)
    found = []
    for (young, grown), (born, older) in counts[:, :, 0].astype(int):
        # The second count of adults is young seen twice, young seen only now, and old adults.
        twice, old = np.indices([older + 1] * 2).reshape(2, -1, 1)
        maturing = stats.binom.logpmf(twice, young, lives[0] * p[1])
        maturing += stats.poisson.logpmf(older - twice - old, mean[0] * (1 - p[0]) * lives[0] * p[1])
        terms = special.logsumexp(maturing + stats.binom.logpmf(old, adults, lives[1] * p[1]), 0)
        terms += stats.poisson.logpmf(adults, mean[1]) + stats.binom.logpmf(grown, adults, p[1])
        terms += stats.poisson.logpmf(born, adults * np.exp(link["recruitment"]) * p[0])
        found.append(special.logsumexp(terms) + stats.poisson.logpmf(young, mean[0] * p[0]))
    return np.array(found)


def normal_counts(counts, link):
    """The normal density with the moments of the constant dynamics, or of a closed population if there are none."""
    _, seasons, visits = counts.shape
    lives, gains = special.expit(link.get("survival", np.inf)), np.exp(link.get("recruitment", -np.inf))
    means = [np.exp(link["abundance"])]
    for _ in range(seasons - 1):
        means.append(means[-1] * lives + gains)
    when, p = np.arange(seasons).repeat(visits), special.expit(link["detection"])
    shared = np.take(means, np.minimum.outer(when, when)) * lives ** np.abs(when - when[:, None])
    mean = p * np.take(means, when)
    root = np.linalg.cholesky(p * p * shared + np.diag((1 - p) * mean))
    scaled = np.linalg.solve(root, (counts.reshape(len(counts), -1) - mean).T)
    return stats.norm.logpdf(scaled).sum(0) - np.log(np.diag(root)).sum()


def along(function, link, direction, step=2e-3):
    """The value, and its slope and curvature along `direction` by fourth-order central differences."""
    far_back, back, value, ahead, far_ahead = (
        function({name: x + k * step * direction[name] for name, x in link.items()}) for k in range(-2, 3)
    )
    slope = (8 * (ahead - back) - far_ahead + far_back) / (12 * step)
    return np.array([value, slope, (16 * (ahead + back) - far_ahead - far_back - 30 * value) / (12 * step**2)])
