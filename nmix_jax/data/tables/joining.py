"""Several surveys as one long table, in which a column `protocol` says where each row came from."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from nmix_jax.data.tables.source import find, listed
from nmix_jax.errors import InputError, warn


def joined_frame(
    frames: Mapping[str, pd.DataFrame], visits: Mapping[str, np.ndarray], same_sites: bool | None
) -> pd.DataFrame:
    """From each survey's own long table, and the position of each row's visit among that survey's."""
    if len({"season" in frame for frame in frames.values()}) > 1:
        raise InputError("Some of the surveys have seasons and others do not. Give each a season column.")
    for name in (name for name, frame in frames.items() if find("protocol", frame.columns)):
        raise InputError(f"The survey {name!r} has a column 'protocol' already. Rename it, or join its parts.")
    sites = pd.concat([frame["site"].drop_duplicates().astype(str) for frame in frames.values()])
    if same_sites is None and sites.duplicated().any():
        raise InputError(
            f"Some of the surveys have the same site labels, such as {listed(sites[sites.duplicated()].unique(), 3)}. "
            "Pass same_sites=True if those are the same plots, with the same animals, and otherwise same_sites=False."
        )
    if same_sites and len(frames) > 1:
        _doubt_unmatched(sites)
    parts = {name: frame.assign(protocol=name) for name, frame in frames.items()}
    if same_sites is not None and not same_sites:
        parts = {name: part.assign(site=f"{name} " + part["site"].astype(str)) for name, part in parts.items()}
    if any("category" in part for part in parts.values()):
        parts = {name: part if "category" in part else part.assign(category=1) for name, part in parts.items()}
    if not _visits_mix([part["visit"] for part in parts.values()]):
        parts = {
            name: part
            if part["visit"].dtype.kind == "i"
            else part.assign(visit_original=part["visit"], visit=visits[name] + 1)
            for name, part in parts.items()
        }
    for key in ("site", "category"):
        if len({str(part[key].dtype) for part in parts.values() if key in part}) > 1:
            parts = {name: part.astype({key: str}) for name, part in parts.items()}
    return pd.concat(parts.values(), ignore_index=True)


def _visits_mix(columns: list[pd.Series]) -> bool:
    """Whether they keep their order in one column. Dates, names and numbers share none, nor do two sets of names."""
    kinds = {column.dtype.kind for column in columns}
    if len(kinds) > 1 or any(isinstance(column.dtype, pd.CategoricalDtype) for column in columns):
        return False
    return kinds != {"O"} or len({frozenset(column.unique()) for column in columns}) == 1


def _doubt_unmatched(sites: pd.Series) -> None:
    """Given each survey's labels, one after another."""
    distinct = sites.drop_duplicates()
    plain = distinct.str.strip().str.casefold().str.replace(r"(?<![\d.])0+(?=\d)", "", regex=True)
    if (alike := plain.isin(plain[plain.duplicated()][:1])).any():
        warn(f"The sites {listed(distinct[alike], 3)} are kept apart. If they are one, spell them alike.")
    elif len(distinct) == len(sites):
        warn("same_sites is True, but no site label is in two of the surveys, so they share no animals.")
