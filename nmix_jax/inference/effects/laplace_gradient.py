"""The value of the Laplace approximation at a mode, and its exact gradient.

Let f(θ, b) be the log-likelihood given the effects b = Λu, where u is standard normal, and let g and H be its
gradient and Hessian in b. The mode û solves Λᵀg = û. There u has precision M = I − ΛᵀHΛ and covariance C = M⁻¹, and

    ℓ(θ, Λ) = f(θ, Λû) − ½|û|² − ½ log det M.

The parameters move ℓ in three ways.

1. Directly, with û and M held:  ∂f/∂θ  and  g ûᵀ.
2. Through M. As d(−½ log det M) = ½ tr(ΛCΛᵀ dH) + tr(CΛᵀH dΛ), define T(θ, b) = ½ tr(ΛCΛᵀ H(θ, b)) with ΛCΛᵀ
   held. This adds  ∂T/∂θ  and  (∂T/∂b) ûᵀ + HΛC.
3. Through û. The first two terms of ℓ are stationary there, so ∂ℓ/∂û = Λᵀ ∂T/∂b. Differentiating the mode's equation
   gives M dû = d(Λᵀg) with û held. So one solve for the adjoint a = M⁻¹ ∂ℓ/∂û serves all the parameters: define
   S(θ, b) = (Λa)ᵀ g(θ, b) with Λa held. This adds  ∂S/∂θ  and  (∂S/∂b) ûᵀ + g aᵀ.

For a basis, Λ is too large to differentiate, and ℓ depends only on Σ = ΛΛᵀ. Write r for ∂T/∂b + ∂S/∂b. Then û = Λᵀg and
a = Λᵀr, so that the terms above come to  ∂ℓ/∂Σ = ½ (ggᵀ + rgᵀ + grᵀ + H + HΛCΛᵀH).

The gradients of T and of S each take one pass over the blocks, however many parameters there are. Adaptive quadrature
places its nodes by û and M, so it has a step 1 of its own, and shares steps 2 and 3.
"""

from typing import NamedTuple

import numpy as np

from nmix_jax.inference.effects.conditional import ClusterDerivatives, Conditional
from nmix_jax.inference.effects.copies import Loading
from nmix_jax.inference.effects.precision import Precision


class Mode(NamedTuple):
    """The effects at their mode.

    Attributes:
        theta: θ.
        loading: Λ.
        standard: û.
        derivatives: f, g and H.
        precision: M, or None if no mode was found.
    """

    theta: np.ndarray
    loading: Loading
    standard: np.ndarray
    derivatives: ClusterDerivatives
    precision: Precision | None


class _Direct(NamedTuple):
    """Step 1: ℓ, and its partial derivatives as a function of θ, Λ, û and M.

    Attributes:
        value: ℓ.
        by_theta: By θ, less `by_loglik` times ∂f/∂θ at the mode, which step 3 finds in its own pass.
        by_loglik: By f at the mode.
        by_factor: By Λ.
        by_mode: By û.
        by_precision: By −½ M, for each cluster's copies. For the Laplace approximation it is C.
    """

    value: float
    by_theta: np.ndarray
    by_loglik: float
    by_factor: np.ndarray
    by_mode: np.ndarray
    by_precision: np.ndarray


def value_and_gradients(
    conditional: Conditional, mode: Mode, points: int
) -> tuple[float, np.ndarray, np.ndarray, list[np.ndarray]]:
    """ℓ, ∂ℓ/∂θ, ∂ℓ/∂Λ for a cluster, and ∂ℓ/∂Σ for each basis. With several `points`, by Gauss-Hermite quadrature.

    Vectors are rows here, one for each cluster, so Λû is `u @ factor.T`, and g ûᵀ summed over clusters is `g.T @ u`.
    """
    theta, loading, standard, (_, g, hessian, _), precision = mode
    assert precision is not None
    factor = loading.factor
    u = loading.copy(standard)
    effects = u @ factor.T
    direct = _laplace(mode, precision, u) if points == 1 else _gauss_hermite(conditional, mode, precision, points)

    # Step 2: the gradients of T.
    trace = conditional.of_hessians(theta, effects, factor @ direct.by_precision @ factor.T / 2)

    # Step 3: those of S. The same pass takes f along for step 1, which needs only its gradient by θ.
    by_mode = direct.by_mode + loading.collect(trace.by_effects @ factor)
    adjoint = loading.copy(precision.solve(by_mode))
    plain, score = conditional.of_slope(theta, effects, 0 * theta, adjoint @ factor.T)
    by_effects = trace.by_effects + score.by_effects

    by_theta = direct.by_theta + direct.by_loglik * plain.by_theta + trace.by_theta + score.by_theta
    by_factor = direct.by_factor + by_effects.T @ u + g.T @ adjoint + (hessian @ factor @ direct.by_precision).sum(0)
    by_bases = []
    if loading.bases:
        slope = loading.copies.collect(g)
        pull = loading.copies.collect(by_effects)
        for (span, _), information in zip(loading.bases, precision.marginal_information(), strict=True):
            # Only its symmetric part matters.
            by_bases.append((np.outer(slope[span] + 2 * pull[span], slope[span]) - information) / 2)
    return direct.value, by_theta, by_factor, by_bases


def _laplace(mode: Mode, precision: Precision, u: np.ndarray) -> _Direct:
    return _Direct(
        value=mode.derivatives.value.sum() - 0.5 * np.square(mode.standard).sum() - 0.5 * precision.log_determinant,
        by_theta=np.zeros_like(mode.theta),
        by_loglik=1.0,
        by_factor=mode.derivatives.gradient.T @ u,
        by_mode=np.zeros_like(mode.standard),
        by_precision=precision.covariances(),
    )


def _gauss_hermite(conditional: Conditional, mode: Mode, precision: Precision, points: int) -> _Direct:
    """For one scalar effect in each cluster. With the rule's z and w, a group's nodes are u = û + σz, where σ² = C:

    ℓ = Σ over groups of log Σ over nodes of w σ exp(f(θ, Λu) − u²/2 + z²/2).
    """
    copies = conditional.copies
    z, weights = np.polynomial.hermite_e.hermegauss(points)
    covariance = precision.covariances()
    sd = np.sqrt(copies.collect(covariance) / copies.collect(np.ones_like(covariance)))
    nodes = mode.standard + sd * z[:, None]
    effects = [copies.copy(u) * mode.loading.factor for u in nodes]
    at_nodes = [conditional.derivatives(mode.theta, own) for own in effects]

    log_terms = np.array([copies.collect(found.value) for found in at_nodes]) - nodes**2 / 2 + np.log(sd)
    log_terms += (np.log(weights / weights.sum()) + z**2 / 2)[:, None]
    by_group = np.logaddexp.reduce(log_terms)
    shares = np.exp(log_terms - by_group)

    by_theta = np.zeros_like(mode.theta)
    for own, share in zip(effects, shares, strict=True):
        by_theta += conditional.of_values(mode.theta, own, copies.copy(share)[:, 0]).by_theta
    slopes = np.array([copies.collect(found.gradient) for found in at_nodes])
    by_node = shares * (slopes * mode.loading.factor - nodes)
    by_log_sd = 1 + (by_node * (nodes - mode.standard)).sum(0)
    return _Direct(
        value=by_group.sum(),
        by_theta=by_theta,
        by_loglik=0.0,
        by_factor=(shares * slopes * nodes).sum(keepdims=True),
        by_mode=by_node.sum(0),
        by_precision=covariance * copies.copy(by_log_sd)[..., None],  # As log σ = −½ log M.
    )
