"""Several surveys as one long table, in which a column `protocol` says where each row came from."""

from collections.abc import Mapping

import pandas as pd

from nmix_jax.data.tables.source import find, listed
from nmix_jax.errors import InputError


def joined_frame(frames: Mapping[str, pd.DataFrame], same_sites: bool | None) -> pd.DataFrame:
    """From each survey's own long table."""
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
    parts = {name: frame.assign(protocol=name) for name, frame in frames.items()}
    if same_sites is not None and not same_sites:
        parts = {name: part.assign(site=f"{name} " + part["site"].astype(str)) for name, part in parts.items()}
    if any("category" in part for part in parts.values()):
        parts = {name: part if "category" in part else part.assign(category=1) for name, part in parts.items()}
    if len({part["visit"].dtype.kind for part in parts.values()}) > 1 or any(map(_has_ordered_visits, parts.values())):
        parts = {name: _with_numbered_visits(part) for name, part in parts.items()}
    for key in ("site", "category"):
        if len({str(part[key].dtype) for part in parts.values() if key in part}) > 1:
            parts = {name: part.astype({key: str}) for name, part in parts.items()}
    return pd.concat(parts.values(), ignore_index=True)


def _has_ordered_visits(frame: pd.DataFrame) -> bool:
    return isinstance(frame["visit"].dtype, pd.CategoricalDtype)


def _with_numbered_visits(frame: pd.DataFrame) -> pd.DataFrame:
    """Dates, names and numbers share no order, so each site's visits are numbered as they come."""
    if frame["visit"].dtype.kind == "i":
        return frame
    samples = [frame[key] for key in ("site", "species", "season") if key in frame]
    new = frame["visit"].ne(frame["visit"].groupby(samples, observed=True).shift())
    return frame.assign(visit_original=frame["visit"], visit=new.groupby(samples, observed=True).cumsum())
