"""A survey in a saved file: its long table, and the labels of its sites, seasons, visits and categories."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from nmix_jax.data.method import FieldMethod, checked_breaks
from nmix_jax.data.survey import Survey, from_table
from nmix_jax.data.tables.labels import Labels
from nmix_jax.data.tables.long import LongTable
from nmix_jax.data.tables.source import KEYS, SORTED_BY
from nmix_jax.errors import InputError
from nmix_jax.output.saved.archive import Fields
from nmix_jax.output.saved.columns import column_record, read_column


def survey_record(survey: Survey) -> dict[str, Any]:
    columns = []
    for name, column in survey.frame.items():
        try:
            columns.append({"name": name, **column_record(column)})
        except InputError as problem:
            raise InputError(f"Cannot save the survey's column {name!r}: {problem}") from None
    labels = {"site": survey.sites, "season": survey.seasons, "visit": survey.visits, "category": survey.categories}
    if len(survey.species):
        labels["species"] = survey.species
    if survey.by_protocol:
        labels["protocol"] = pd.Index(survey.frame["protocol"].unique().tolist())
    return {
        "columns": columns,
        "labels": {key: column_record(labels[key]) for key in labels if key in survey.frame},
        "visits_as_listed": np.array(survey.listing, np.int64),
        **({"method": _method_record(survey.method)} if survey.method else {}),
    }


def _method_record(method: FieldMethod) -> dict[str, Any]:
    return asdict(method) | {"parts": [{"name": name, "method": _method_record(part)} for name, part in method.parts]}


def read_saved_survey(record: Fields) -> Survey:
    """The survey exactly as it was. It does not pass through the readers, whose guesses could change it."""
    columns = {part.get("name", str): read_column(part) for part in record.parts("columns")}
    frame = pd.DataFrame({name: pd.Series(values, dtype=values.dtype) for name, values in columns.items()})
    if len({len(values) for values in columns.values()}) != 1 or frame["count"].dtype != np.float64:
        raise ValueError("the survey's columns do not fit together")
    keys = {}
    labelled = record.part("labels").values
    for key in (key for key in SORTED_BY if key in columns and (key in KEYS or key in labelled)):
        labels = read_column(record.part("labels").part(key))
        codes = labels.get_indexer(columns[key]) if labels.is_unique else np.array([-1])
        if (codes < 0).any():
            raise ValueError(f"the survey's {key} labels do not match its rows")
        keys[key] = Labels(codes, labels)
    if "species" in keys and not np.array_equal(frame["species"].cat.codes, keys["species"].codes):
        raise ValueError("the survey's species labels do not match its rows")
    return from_table(LongTable(frame, keys, _read_listing(record, keys), _read_method(record, frame)))


def _read_listing(record: Fields, keys: dict[str, Labels]) -> tuple[int, ...]:
    """Format 1 does not keep the order in which the table listed its visits."""
    if "visits_as_listed" not in record.values:
        return ()
    listing = record.array("visits_as_listed", None, kinds="i").tolist()
    if not set(listing) <= set(keys["visit"].codes if "visit" in keys else [0]):
        raise ValueError("the survey lists a visit that it does not have")
    return tuple(listing)


def _read_method(record: Fields, frame: pd.DataFrame) -> FieldMethod | None:
    if "method" not in record.values:
        return None
    saved = record.part("method")
    words: dict[str, Any] = {
        name: saved.get(name, str) for name in ("origin", "protocol", "transect", "units", "size", "function")
    }
    if words["size"] and words["size"] not in frame:
        raise ValueError("the survey lacks its column of plot sizes")
    breaks = saved.get("breaks", list)
    listed = saved.parts("parts") if "parts" in saved.values else []
    parts = tuple((part.get("name", str), own) for part in listed if (own := _read_method(part, frame)))
    return FieldMethod(breaks=checked_breaks(breaks) if breaks else (), parts=parts, **words)
