"""The plots of joined protocols. A site's N is the animals on one plot, and plots of other sizes hold other numbers."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.data.protocols import rows_of_protocols
from nmix_jax.data.survey import Survey, with_columns
from nmix_jax.errors import InputError
from nmix_jax.models.observations.base import Area, Observation

AREA = "plot_area"
Parts = Mapping[str, Observation]


def plots_differ(parts: Parts) -> bool:
    """A protocol that defines no plot is taken to count the same one as the others."""
    return len({part.plot for part in parts.values()} - {None}) > 1


def joint_area(parts: Parts, by_area: bool) -> Area | None:
    if plots_differ(parts):
        return Area(1.0, AREA) if by_area else None
    return next((part.area for part in parts.values() if part.plot is not None), None)


def _areas(parts: Parts, survey: Survey) -> np.ndarray:
    """That of each row's own protocol; NaN if it defines none."""
    areas = np.full(len(survey.counts), np.nan)
    for protocol, part in parts.items():
        if (area := part.area) is not None:
            own = rows_of_protocols(survey, [protocol])
            areas[own] = area.size * (
                survey.frame[area.column].to_numpy(float, na_value=np.nan)[own] if area.column else 1
            )
    return areas


def with_areas(parts: Parts, survey: Survey, by_area: bool) -> Survey:
    """Refuse two plots at one site. With `by_area`, give each row the area of its site's plot."""
    if not plots_differ(parts):
        return survey
    counted = ~np.isnan(survey.counts)
    seen: dict[str, np.ndarray] = {}
    for protocol in (protocol for protocol, part in parts.items() if part.plot is not None):
        seen[protocol] = np.unique(survey.site_index[counted & rows_of_protocols(survey, [protocol])])
        for other, sites in seen.items():
            if parts[other].plot != parts[protocol].plot and len(shared := np.intersect1d(sites, seen[protocol])):
                raise InputError(
                    f"At site {survey.sites[shared[0]]}, {other!r} and {protocol!r} count different plots, which "
                    "cannot hold the same animals. Make them different sites. Or, if one lies within the other, give "
                    "both the same outer break, and leave the smaller one's last band empty."
                )
    if not by_area:
        return survey
    by_site = pd.Series(_areas(parts, survey)).groupby(survey.site_index).transform("max").to_numpy()
    if (unknown := counted & np.isnan(by_site)).any():
        raise InputError(
            f"The protocols' plots differ in size, and that of {survey.place(int(unknown.argmax()))} is not known. "
            "Give every line its length=, or add a column of areas to the abundance formula as offset(log(area))."
        )
    if AREA in survey.covariates and not np.allclose(survey.frame[AREA][counted], by_site[counted]):
        raise InputError(f"The model works out a column {AREA!r}, and the survey has one that differs. Rename it.")
    return with_columns(survey, {AREA: by_site})


def offset_doubts(parts: Parts, design: Design) -> list[str]:
    """Notice that an offset of the user's own does not make up for the plots' areas."""
    if not plots_differ(parts):
        return []
    offsets = design.predictors["abundance"].offset.reshape(len(design.survey.sites), -1)[design.site, 0]
    left = offsets - np.log(_areas(parts, design.survey)[design.rows])
    if not np.isfinite(left).any() or np.ptp(left[np.isfinite(left)]) < 0.02:
        return []
    return [
        "The protocols' plots differ in area, and the offset of abundance is not the log of that area, up to a "
        "constant. Sites of different protocols may then not be comparable. With no offset, the areas are allowed for."
    ]
