"""The Laplace approximation for Poisson counts with any normal term, by dense algebra on its covariance."""

import numpy as np
from scipy import special, stats


def matern(points, others, nu, sd, scale):
    """From the Bessel function, and not from the closed forms."""
    t = np.sqrt(2 * nu) * np.maximum(np.linalg.norm(points[:, None] - others, axis=-1), 1e-12) / scale
    return sd**2 * 2 ** (1 - nu) / special.gamma(nu) * t**nu * special.kv(nu, t)


def laplace(counts, fixed, covariance):
    """The log-likelihood; K⁻¹f at the mode; and (K + W⁻¹)⁻¹, which gives any prediction's variance."""
    f = np.zeros(len(counts))
    for _ in range(60):
        mean = np.exp(fixed + f)
        inverse = np.linalg.inv(covariance + np.diag(1 / mean))
        dual = inverse @ (f + (counts - mean) / mean)
        f += np.clip(covariance @ dual - f, -1, 1)
    log_determinant = np.linalg.slogdet(np.eye(len(f)) + covariance * mean)[1]
    return stats.poisson.logpmf(counts, mean).sum() - dual @ f / 2 - log_determinant / 2, dual, inverse
