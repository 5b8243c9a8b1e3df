"""The mode of the random effects given the counts and the parameters, by Newton's method."""

import numpy as np

from nmix_jax.inference.effects.conditional import ClusterDerivatives, Conditional
from nmix_jax.inference.effects.copies import EffectCopies, Loading
from nmix_jax.inference.effects.laplace_gradient import Mode
from nmix_jax.inference.effects.precision import Pattern, Precision

_MOST_STEPS = 150
_SETTLED = 1e-9
_LONGEST_STEP = 2  # In standard deviations of an effect.
_LONG_STEP = 0.01  # In θ, or in an entry of Λ.


class ModeFinder:
    """Each search starts from the mode before, `last`.

    Where no effect is shared between clusters, each is a problem of its own, with its own length of step.
    """

    def __init__(self, copies: EffectCopies, pattern: Pattern) -> None:
        self.last = np.zeros(copies.n_effects)
        self._pattern = pattern
        self._apart = bool(copies.own.all())
        self._of_cluster = np.arange(len(copies.effect)) * self._apart
        self._of_effect = np.zeros(copies.n_effects + 1, int)
        self._of_effect[copies.effect] = self._of_cluster[:, None]
        self._of_effect = self._of_effect[:-1]
        self._found: Mode | None = None
        self._last_precision: Precision | None = None

    def __call__(self, conditional: Conditional, theta: np.ndarray, loading: Loading) -> Mode:
        parts = self._of_cluster[-1] + 1

        def at(u: np.ndarray) -> tuple[ClusterDerivatives, np.ndarray]:
            derivatives = conditional.derivatives(theta, loading.effects(u))
            finite = np.isfinite(derivatives.hessian).all((1, 2))
            log_likelihood = np.bincount(self._of_cluster, np.where(finite, derivatives.value, np.nan))
            return derivatives, log_likelihood - 0.5 * np.bincount(self._of_effect, np.square(u), parts)

        u = self._start(conditional, theta, loading)
        derivatives, log_density = at(u)
        if not np.isfinite(log_density).all() and u is not self.last:
            u = self.last
            derivatives, log_density = at(u)
        shares = np.ones(parts)
        accepted = np.ones(parts, bool)
        size = np.inf
        for _ in range(_MOST_STEPS):
            if not np.isfinite(log_density).all() or shares.min() < _SETTLED:
                break
            if accepted.any():
                slope = loading.collect(derivatives.gradient @ loading.factor) - u
                # A basis makes M slow to factorise, so the last M serves for as long as its steps shrink quickly.
                step = 0 * u if self._last_precision is None else self._last_precision.solve(slope)
                if not _SETTLED / 10 < np.abs(step).max() < min(size / 4, _LONGEST_STEP):
                    precision, exact = self._precision(loading, derivatives)
                    if precision is None:
                        break
                    self._last_precision = precision if loading.bases else None
                    step = precision.solve(slope)
                    if np.abs(step).max() < _SETTLED:
                        self.last = u
                        self._found = Mode(theta, loading, u, derivatives, precision if exact else None)
                        return self._found
                size = np.abs(step).max()
            longest = np.full(parts, _LONGEST_STEP, float)
            np.maximum.at(longest, self._of_effect, np.abs(step))
            trial = u + step * (shares * _LONGEST_STEP / longest)[self._of_effect]
            tried, density = at(trial)
            accepted = density >= log_density - 1e-9 * (1 + np.abs(log_density))
            u = np.where(accepted[self._of_effect], trial, u)
            derivatives = _chosen(accepted[self._of_cluster], tried, derivatives)
            log_density = np.where(accepted, density, log_density)
            shares = np.where(accepted, 1, shares / 2)
        return Mode(theta, loading, u, derivatives, None)

    def _start(self, conditional: Conditional, theta: np.ndarray, loading: Loading) -> np.ndarray:
        """After a long step in the parameters, the mode of the likelihood's quadratic approximation at the last one.

        Where the counts determine an effect, it moves against θ, and its standardised value against its SD.
        """
        found = self._found
        if found is None or loading.bases:
            return self.last
        moves = np.append(theta - found.theta, loading.factor - found.loading.factor)
        if np.abs(moves).max() < _LONG_STEP:
            return self.last
        effects = found.loading.effects(found.standard)
        _, change = conditional.of_slope(found.theta, effects, theta - found.theta, -effects)
        precision, exact = self._precision(loading, found.derivatives)
        slope_at_zero = loading.collect((found.derivatives.gradient + change.by_effects) @ loading.factor)
        return precision.solve(slope_at_zero) if precision and exact and np.isfinite(slope_at_zero).all() else self.last

    def _precision(self, loading: Loading, derivatives: ClusterDerivatives) -> tuple[Precision | None, bool]:
        """M, or where that is not positive definite a stand-in for the search, and whether it is M itself."""
        information = -loading.factor.T @ derivatives.hessian @ loading.factor
        try:
            return Precision(self._pattern, loading, information), True
        except np.linalg.LinAlgError:
            curvatures, axes = np.linalg.eigh(information)
            kept = self._apart & (curvatures.min(1, keepdims=True) > -0.9)
            concave = axes * np.where(kept, curvatures, np.maximum(curvatures, 0))[:, None] @ axes.swapaxes(1, 2)
        try:
            return Precision(self._pattern, loading, concave), False
        except np.linalg.LinAlgError:  # So far from the counts that rounding swamps the prior.
            return None, False


def _chosen(new: np.ndarray, tried: ClusterDerivatives, earlier: ClusterDerivatives) -> ClusterDerivatives:
    """Each cluster's derivatives from `tried` if it is `new`."""
    if new.all() or not new.any():
        return tried if new.all() else earlier
    value, gradient, hessian = (np.where(new, np.transpose(tried[at]), np.transpose(earlier[at])).T for at in (0, 1, 2))
    return ClusterDerivatives(value, gradient, hessian, tried.missed)
