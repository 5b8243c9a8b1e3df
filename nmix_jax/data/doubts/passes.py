"""Visits whose order matters, and whose labels do not show it."""

from itertools import pairwise

import numpy as np
import pandas as pd

from nmix_jax.data.order import follows, time_order
from nmix_jax.data.source import listed
from nmix_jax.data.survey import Survey

_MOST_CHECKED = 1000


def unordered_passes(survey: Survey) -> list[str]:
    """Notice passes that were sorted as text, with nothing to say that they were made in that order."""
    visits = survey.visits
    if visits.dtype.kind != "O" or isinstance(survey.frame["visit"].dtype, pd.CategoricalDtype):
        return []
    names = visits.tolist()
    if time_order(names) == list(range(len(names))):
        return []
    sample = survey.site_index * len(survey.seasons) + survey.season_index
    for start in np.flatnonzero(np.diff(sample, prepend=-1))[:_MOST_CHECKED]:
        passes = [names[at] for at in survey.visit_index[start : np.searchsorted(sample, sample[start], "right")]]
        if time_order(passes) != list(range(len(passes))) and not all(follows(*pair) for pair in pairwise(passes)):
            return [
                f"The passes are taken in the order {listed(passes)}, which their labels do not confirm, and the "
                "estimates depend on it. Number the visit column 1, 2, 3, ..., or make it an ordered categorical."
            ]
    return []
