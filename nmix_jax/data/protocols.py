"""A survey whose rows were counted in different ways, as its `protocol` column says."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from nmix_jax.data.design.split import Split
from nmix_jax.data.formula.values import level_label
from nmix_jax.data.survey import Survey
from nmix_jax.data.tables.source import find
from nmix_jax.errors import InputError

_VIEWS: WeakKeyDictionary[Survey, dict[str, Survey]] = WeakKeyDictionary()


def protocol_labels(survey: Survey) -> pd.Categorical:
    """Each row's protocol, as text."""
    column = find("protocol", survey.covariates)
    if column is None:
        raise InputError("Several protocols need a column 'protocol' that names each row's. Survey.join adds one.")
    codes, distinct = pd.factorize(survey.frame[column])
    return pd.Categorical.from_codes(codes, pd.Index([level_label(label) for label in distinct]))


def rows_of_protocols(survey: Survey, names: Collection[str]) -> np.ndarray:
    """Whether each row has one of these protocols. With none named, every row does."""
    if not names:
        return np.ones(len(survey.counts), bool)
    return np.any([of_protocol(survey, name).visit_index >= 0 for name in names], 0)


def of_protocol(survey: Survey, name: str) -> Survey:
    """The same rows, with the counts, visits and categories of one protocol only."""
    views = _VIEWS.setdefault(survey, {})
    if name not in views:
        views[name] = _view(survey, name)
    return views[name]


def _view(survey: Survey, name: str) -> Survey:
    own = np.asarray(protocol_labels(survey).isin([name]))
    joined = survey.method and survey.method.parts
    visits = np.unique(survey.visit_index[own])
    categories = np.unique(survey.category_index[own])
    labels = survey.categories.take(categories) if len(survey.categories) else survey.categories
    if labels.dtype.kind not in "iu" and len(labels) and labels.astype(str).str.fullmatch(r"[1-9]\d{0,8}").all():
        labels = labels.astype(int)
    return replace(
        survey,
        counts=np.where(own, survey.counts, np.nan),
        visits=survey.visits.take(visits),
        visit_index=np.where(own, np.searchsorted(visits, survey.visit_index), -1),
        categories=labels,
        category_index=np.searchsorted(categories, survey.category_index) * own,
        listing=tuple(np.searchsorted(visits, [visit for visit in survey.listing if visit in visits]).tolist()),
        method=dict(joined).get(name) if joined else survey.method,
    )


@dataclass(frozen=True)
class SplitOfProtocol(Split):
    """A split that sees the categories of one protocol only."""

    split: Split
    protocol: str

    def copies(self, survey: Survey) -> pd.DataFrame:
        return self.split.copies(of_protocol(survey, self.protocol))

    def supplies(self, survey: Survey) -> tuple[str, ...]:
        return self.split.supplies(of_protocol(survey, self.protocol))

    def apply(self, survey: Survey, frame: pd.DataFrame) -> pd.DataFrame:
        return self.split.apply(of_protocol(survey, self.protocol), frame)
