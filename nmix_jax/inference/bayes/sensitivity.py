"""Whether the counts decide a posterior's abundance, or its default priors do."""

import numpy as np

from nmix_jax.inference.bayes.prior import Prior
from nmix_jax.inference.objective.problem import Draws, Problem

_DECISIVE = 0.6  # In posterior standard deviations.


def prior_doubts(problem: Problem, prior: Prior, draws: Draws) -> list[str]:
    """Raising a prior to a power moves a posterior mean at the rate of its covariance with the log of that prior.

    That is the power-scaling of Kallioinen and others (2024). Only the defaults are scaled, as a prior that the user
    gave is meant to matter. Only a pull downwards counts: where few animals were seen, any prior pulls upwards.
    """
    abundance = problem.model.with_role("abundance")
    if abundance is None or problem.model.with_role("detection") is None:
        return []
    matrix, _ = problem.design.predictors[abundance.name].fitted()
    typical = matrix.mean(0) @ problem.coordinates.split(draws.coefficients.T)[abundance.name]
    standardised = (draws.coefficients @ prior.rows[:, : draws.coefficients.shape[1]].T - prior.means) / prior.sds
    log_prior = -0.5 * np.square(standardised).sum(1)
    if len(typical) < 2 or not -np.cov(typical, log_prior)[0, 1] > _DECISIVE * typical.std() > 1e-9:
        return []
    return [
        "Abundance is held down by the default priors: the counts set little or no upper limit on it, so its estimate "
        "and any total reflect those priors. Give detection a prior from other studies, or quote the lower limit "
        "that diagnose() finds for an ordinary fit."
    ]
