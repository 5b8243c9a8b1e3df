"""The likelihood along the ridge on which abundance rises as detection falls."""

import jax
import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_fit
from nmix_jax.errors import InputError
from nmix_jax.inference.fit import Fit
from nmix_jax.inference.maximum_likelihood import position_of, starts, surface_for
from nmix_jax.inference.search import minimise
from nmix_jax.inference.wall import Walled


def ridge_profile(fit: Fit) -> pd.DataFrame:
    """The profile log-likelihood over abundance, with the detection that goes with it, at average covariates."""
    problem = require_fit(fit)._problem
    links = {p.name: p.link for p in fit.model.parameters}
    if not {"abundance", "detection"} <= links.keys() - fit.fixed.keys():
        raise InputError(f"The ridge needs both abundance and detection to be estimated: {fit.model.title}.")
    theta = position_of(problem, fit._estimate) if fit.status == "converged" else next(starts(problem))
    (normal, level), (other, base) = map(problem.coordinates.mean, ("abundance", "detection"))
    normal, other = (np.pad(x, (0, len(theta) - len(x))) for x in (normal, other))
    rows = []
    with jax.enable_x64(True):
        surface = surface_for(problem, theta, fit._estimate.quadrature)
        for target in normal @ theta + np.linspace(-0.5, 1.5, 17):
            walled = Walled(surface, 30 * np.array([normal, -normal]), 30 * np.array([target, -target]))
            end = minimise(walled, theta).point
            theta = end.theta
            detection = float(links["detection"].invert(other @ theta + base))
            rows.append([np.exp(normal @ theta + level), detection, walled.penalty(theta) - end.value])
    return pd.DataFrame(rows, columns=["abundance", "detection", "loglik"])
