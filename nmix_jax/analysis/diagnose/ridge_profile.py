"""The ridge of the likelihood on which abundance rises as detection falls."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_fit, require_maximum
from nmix_jax.analysis.intervals.profile import LostError, Profile
from nmix_jax.errors import InputError
from nmix_jax.inference.results.delta import interval
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.prediction import COLUMNS, Encoded, normal_quantile
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.parameter import EVENTS, IDENTITY, LOG, LOGIT, Parameter, Quantity, Role, Values

_FALL = 4.0
_POINTS = 25
_UNLIKE = 0.5  # A distance between sites, in standard deviations of the covariates.
_SPAN = np.log(30)  # How far to follow a ridge that does not fall.


def has_ridge(fit: Fit) -> bool:
    """Whether both a number of animals and their detection were estimated."""
    free = state_of(fit).problem.coordinates.free
    ends = fit.model.with_role("abundance"), fit.model.with_role("detection")
    return all(end and free[end.name].stop > free[end.name].start for end in ends)


def _declared(fit: Fit, role: Role) -> Parameter:
    parameter = fit.model.with_role(role)
    assert parameter is not None
    return parameter


def abundance_name(fit: Fit) -> str:
    return _declared(fit, "abundance").name


class TypicalSite(NamedTuple):
    """Where the ridge is examined: in words, and as each parameter's row of its design matrix and its offset."""

    words: str
    centres: Mapping[str, tuple[np.ndarray, Any]]


def typical_site(fit: Fit) -> TypicalSite:
    """The average site, unless the animals were counted at sites quite unlike it."""
    problem = state_of(fit).problem
    name = abundance_name(fit)
    coordinates = problem.coordinates
    occupied = problem.occupied(problem.design.counts)
    centres = {parameter: problem.centre(parameter, occupied) for parameter in coordinates.centres}
    if np.linalg.norm(coordinates.mean(name, centres[name])[0] - coordinates.mean(name)[0]) < _UNLIKE:
        return TypicalSite("at average covariates", coordinates.centres)
    return TypicalSite("at the average site where animals were counted", centres)


def abundance_profile(fit: Fit) -> tuple[Profile, float]:
    """The profile of log abundance at the typical site, and the constant to add to its values."""
    state = state_of(fit)
    coordinates = state.problem.coordinates
    name = abundance_name(fit)
    centre = typical_site(fit).centres[name]
    gradient = np.zeros((1, len(coordinates.shift)))
    gradient[0, coordinates.spans[name]] = centre[0]
    row, level = coordinates.mean(name, centre)
    return Profile(fit, row, state.estimate.standard_errors(gradient)[0]), level


def ridge_profile(fit: Fit) -> pd.DataFrame:
    """The profile likelihood along the ridge on which abundance rises as detection falls.

    Returns:
        A table of `abundance` at average covariates (before any zero inflation), the `detection` that best goes
        with it, and their `loglik`. It runs until the log-likelihood has fallen by 4, or for a factor of 30 in
        abundance where it does not fall. For a species confined to unusual sites, the average is over those where it
        was counted.
    """
    if not has_ridge(require_fit(fit)):
        raise InputError(f"A ridge needs both abundance and detection to be estimated. This is: {fit.model.title}.")
    require_maximum(fit, "maximum to profile from")
    profile, level = abundance_profile(fit)
    points = []
    with suppress(LostError):
        centre = profile.inside(_FALL)
        points.append(centre)
        ends = [np.clip(profile.limit(_FALL, side, _SPAN) - centre.place, -_SPAN, _SPAN) for side in (-1, 1)]
        for end in ends:
            for step in np.linspace(0, end, int(np.ceil(_POINTS * abs(end) / np.ptp(ends))) + 1)[1:]:
                points.append(profile.at(centre.place + step))
    name, link, *_ = _declared(fit, "detection")
    row, base = state_of(fit).problem.coordinates.mean(name, typical_site(fit).centres[name])
    table = [
        [np.exp(profile.scale * place + level), float(link.invert(row @ theta[: len(row)] + base)), fit.loglik - fall]
        for place, theta, fall, *_ in sorted(points, key=lambda held: held.place)
    ]
    return pd.DataFrame(table, columns=["abundance", "detection", "loglik"])


def rotated(fit: Fit, level: float) -> pd.DataFrame | None:
    """At the typical site, λp and log(p/λ): exp(φ₁) and φ₂ of Goldstein and de Valpine (2022).

    None unless abundance is a number of animals, and detection a chance or a rate for each.
    """
    detection = _declared(fit, "detection")
    present = fit.model.in_plot()
    if present is None or (detection.link is not LOGIT and detection.unit != EVENTS):
        return None
    names = (*present.parameters, detection.name)

    def log_detection(values: Values) -> np.ndarray:
        linear = values[detection.name]
        return -np.logaddexp(0, -linear) if detection.link is LOGIT else linear

    quantities = {
        "expected_count": Quantity(names, LOG, lambda values: log_detection(values) + present.combine(values)),
        "log_ratio": Quantity(names, IDENTITY, lambda values: log_detection(values) - present.combine(values)),
    }
    centres = typical_site(fit).centres
    average = {name: Encoded(centres[name][0][None], np.array([centres[name][1]])) for name in names}
    state = state_of(fit)
    rows = [interval(state.problem, state.estimate, q, average, normal_quantile(level))[0] for q in quantities.values()]
    return pd.DataFrame(rows, list(quantities), COLUMNS)
