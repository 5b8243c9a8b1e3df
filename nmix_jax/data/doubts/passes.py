"""Visits whose order matters, and whose labels do not show it."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from nmix_jax.data.survey import Survey
from nmix_jax.data.tables.order import follows, runs_in_time, states_order, time_order
from nmix_jax.data.tables.source import listed, show

_MOST_CHECKED = 1000
_REMEDY = "Number the visit column 1, 2, 3, ..., or make it an ordered categorical."


def unordered_passes(survey: Survey) -> list[str]:
    """Notice passes whose order is at odds with the table's own, or has nothing to confirm it."""
    if isinstance(survey.frame["visit"].dtype, pd.CategoricalDtype):
        return []
    return _reordered(survey) or _unconfirmed(survey)


def _reordered(survey: Survey) -> list[str]:
    """Every site lists its passes in one order, and their labels sort into another."""
    positions = sorted(survey.listing)
    if list(survey.listing) == positions:
        return []
    as_listed = survey.visits[list(survey.listing)]
    taken = survey.visits[positions]
    names = [show(label).strip("'") for label in as_listed]
    if states_order(names):
        return []
    merely_sorted = list(survey.listing) == positions[::-1] or names == sorted(names)
    if merely_sorted and (taken.dtype.kind == "M" or runs_in_time(names)):
        return []
    return [
        f"Every site lists its passes as {listed(as_listed)}, but by their labels they are taken in the order "
        f"{listed(taken)}, and the estimates depend on it. {_REMEDY}"
    ]


def _unconfirmed(survey: Survey) -> list[str]:
    """Passes that were sorted as text, with nothing to say that they were made in that order."""
    if survey.visits.dtype.kind != "O":
        return []
    names = survey.visits.tolist()
    if time_order(names) == list(range(len(names))):
        return []
    # Minutes and seconds from the start of a count, which the table lists in rising order.
    if survey.listing == tuple(range(len(names))) and all(re.fullmatch(r"(?:\d|[1-5]\d):\d\d", name) for name in names):
        return []
    sample = survey.site_index * len(survey.seasons) + survey.season_index
    for start in np.flatnonzero(np.diff(sample, prepend=-1))[:_MOST_CHECKED]:
        passes = [
            names[at] for at in survey.visit_index[start : np.searchsorted(sample, sample[start], "right")] if at >= 0
        ]
        if time_order(passes) != list(range(len(passes))) and not all(follows(*pair) for pair in pairwise(passes)):
            return [
                f"The passes are taken in the order {listed(passes)}, which their labels do not confirm, and the "
                f"estimates depend on it. {_REMEDY}"
            ]
    return []
