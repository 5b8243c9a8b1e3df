"""How much of its freedom a smooth has used, and whether a smooth or a field has enough knots."""

import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.data.design.fields import Field
from nmix_jax.data.design.smooths import Smooth
from nmix_jax.inference.results.estimate import EffectEstimates

_NEARLY_ALL = 0.85
_MOST_MISSED = 0.1


def smooth_table(design: Design, hyperparameters: np.ndarray, variances: np.ndarray) -> pd.DataFrame:
    """Each smooth's effective degrees of freedom, and the most that it could have.

    A penalised effect counts for the share of its variance that the counts remove. `variances` are what they leave.
    """
    by_term = design.covariance.split_hyperparameters(hyperparameters)
    rows = {}
    for name, random in design.effects.items():
        if isinstance(random.term, Smooth):
            left = variances[design.covariance.bases[name]] / np.exp(2 * by_term[name][0])
            rows[name] = random.term.straight + max(float((1 - left).sum()), 0), random.term.straight + len(left)
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="smooth"), ["edf", "most"])


def basis_doubts(design: Design, hyperparameters: np.ndarray, variances: np.ndarray) -> list[str]:
    """Name each smooth or field that has too few knots for what the counts show."""
    table = smooth_table(design, hyperparameters, variances) if design.covariance.bases else pd.DataFrame()
    by_term = design.covariance.split_hyperparameters(hyperparameters)
    doubts = []
    for name, random in design.effects.items():
        term = random.term
        if isinstance(term, Smooth) and not term.saturated:
            edf, most = table.loc[name]
            if edf - term.straight > _NEARLY_ALL * (most - term.straight):
                doubts.append(
                    f"The smooth {term.label} of {term.parameter} uses {edf:.1f} of its {most:.0f} degrees of freedom, "
                    f"so k may be too small. See whether the curve changes with k = {2 * len(term.knots)}."
                )
        if not isinstance(term, Field):
            continue
        log_sd, log_range = by_term[name]
        if log_sd > np.log(0.01) and (missed := term.missed_share(log_range)) > _MOST_MISSED:
            doubts.append(
                f"The range of the field {term.label} of {term.parameter} is near the spacing of its knots, which miss "
                f"{missed:.0%} of its variance. Its range is then too long and the errors too small. Raise k above "
                f"{term.most_knots:,}, or add (1|site)."
            )
    return doubts


def vague_ranges(design: Design, mixed: EffectEstimates) -> list[str]:
    """Name each field whose range is not at a limit, yet has a 95% interval of over a hundredfold."""
    errors = design.covariance.split_hyperparameters(np.linalg.norm(mixed.root, axis=1) * ~mixed.loose)
    return [
        f"The range of the field {random.term.label} of {random.parameter} is barely determined, so its map between "
        "the sites is unreliable. (1|site) may fit as well, or sample() can give the range a prior."
        for name, random in design.effects.items()
        if isinstance(random.term, Field) and 2 * 1.96 * errors[name][1] > np.log(100)
    ]
