"""The error of the Laplace approximation at one point, by importance sampling from its own normal distribution."""

import numpy as np

from nmix_jax.inference.effects.laplace import Marginal

_DRAWS = 40, 256
_MOST_COUNTS = 2**22  # Over all the draws, within those limits.
_SHARE_FOR_SLOPE = 0.1
_STEP = 0.3  # In standard errors.
_FEW = 8
"""The draws of each cluster's own effects that go with one draw of the shared ones."""


def laplace_error(marginal: Marginal, position: np.ndarray, share: float = 1.0) -> float:
    """The true log-likelihood less the approximate one. The draws are seeded, so the answer repeats.

    Weights over hundreds of effects at once would be useless, so they are averaged wherever the integral factorises:
    within each cluster over its own effects, and then within each linked set of shared effects. A `share` of
    the usual draws is quicker.
    """
    from scipy.special import logsumexp

    theta, loading, mode, at_mode, precision = marginal.mode(position)
    if precision is None:
        return np.nan
    copies = marginal.copies
    pattern = marginal.pattern
    rng = np.random.default_rng(0)
    draws = 2 * max(round(share * np.clip(_MOST_COUNTS / len(marginal.problem.design.rows), *_DRAWS) / 2), 2)
    is_own = copies.collect(np.broadcast_to(copies.own, (len(copies.effect), copies.per_cluster))) > 0

    def antithetic(count: int, which: np.ndarray) -> np.ndarray:
        half = rng.normal(size=(count // 2, len(mode))) * which
        return np.vstack([half, -half]) if which.any() else np.zeros((1, len(mode)))

    def log_weights(shared: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's log mean weight over the draws of its `own` effects, and each shared effect's log weight."""
        by_cluster = []
        for noise in shared + own:
            u = mode + precision.departure(noise)
            by_effect = (noise**2 + mode**2 - u**2) / 2
            values = marginal.conditional.values(theta, loading.effects(u)) - at_mode.value
            by_cluster.append(np.nan_to_num(values, nan=-np.inf) + copies.copy(by_effect * is_own).sum(1))
        return logsumexp(by_cluster, 0) - np.log(len(own)), by_effect * ~is_own

    no_noise = np.zeros(len(mode))
    error = log_weights(no_noise, antithetic(2 * draws, is_own))[0].sum()
    if not pattern.sets:
        return float(error)
    effect_set = np.zeros(len(mode) + 1, int)
    for _, members in pattern.sets:
        effect_set[members] = members[:, :1] + 1
    sets = np.append(effect_set[pattern.shared].max(1), effect_set[:-1])  # Of each cluster, and then of each effect.
    few = antithetic(_FEW, is_own)
    centre = log_weights(no_noise, few)[0]
    by_set = []
    for shared in antithetic(draws, ~is_own):
        by_cluster, by_effect = log_weights(shared, few)
        by_set.append(np.bincount(sets, np.append(by_cluster - centre, by_effect)))
    return float(error + (logsumexp(by_set, 0) - np.log(draws)).sum())


def laplace_shift(marginal: Marginal, position: np.ndarray, root: np.ndarray) -> float:
    """The most that any estimate would move, in its standard errors, if that error were put right.

    The move is the estimates' covariance, of which `root` is a square root, times the error's gradient. Differences
    that share their draws need few of them.
    """
    centre = laplace_error(marginal, position, _SHARE_FOR_SLOPE)
    ahead = np.array([laplace_error(marginal, position + _STEP * axis, _SHARE_FOR_SLOPE) for axis in root.T])
    errors = np.linalg.norm(root, axis=1)
    return float(np.max(np.abs(root @ (ahead - centre) / _STEP)[errors > 0] / errors[errors > 0], initial=0))
