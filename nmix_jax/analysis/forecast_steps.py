"""The covariates of the steps that a forecast takes: each site's latest, or those in `newdata`."""

import numpy as np
import pandas as pd

from nmix_jax.data.community import crossed
from nmix_jax.data.design.design import Design
from nmix_jax.data.design.predictor import Predictor
from nmix_jax.data.doubts.extremes import absurd_values
from nmix_jax.data.formula.values import level_label
from nmix_jax.errors import InputError, unknown, warn
from nmix_jax.inference.results.prediction import Encoded, NewData, as_frame, encode_rows
from nmix_jax.models.model import Model

_KEYS = ("site", "season")


class Steps:
    """The design of every site's steps out of `seasons`, or if there are no steps, of those seasons themselves.

    Attributes:
        frames: For each parameter of a step, its covariates, in the order of its units.
        encoded: Its design for those.
        known: Which sites have a value of every such parameter at every step.
    """

    def __init__(self, model: Model, design: Design, seasons: pd.Index, newdata: NewData) -> None:
        self._sites = design.survey.sites
        self._predictors = {name: design.predictors[name] for name in _rates(model)}
        self.frames = {name: _latest(p, len(self._sites), seasons) for name, p in self._predictors.items()}
        given = pd.DataFrame() if newdata is None else as_frame(newdata)
        if len(design.survey.species) and "species" in given.columns:
            raise InputError("A forecast covers every species, so newdata cannot have a 'species' column.")
        if newdata is not None:
            read = {name for frame in self.frames.values() for name in frame.columns} - set(_KEYS)
            _check_columns(model, design, read, given.columns)
            steps = crossed(self._sites, seasons.rename("season")).to_frame(index=False)
            _check_rows(given, steps, read)
            self.frames = {name: _updated(frame, given) for name, frame in self.frames.items()}
            for name, predictor in self._predictors.items():
                _check_values(predictor, self.frames[name], _latest(predictor, len(self._sites), seasons))
            for doubt in absurd_values(self._predictors.values(), given):
                warn(doubt)
        clocks = {
            name for p in self._predictors.values() for name in _stopped_clocks(p, len(self._sites), len(seasons))
        }
        every = pd.DataFrame({"season": seasons})
        throughout = "season" not in given or _labels(every, ["season"]).isin(_labels(given, ["season"])).all()
        for name in sorted(clocks.difference(given.columns if throughout else ())):
            warn(
                f"Column {name!r} moves on with the season, but the forecast keeps it at its latest value. Give its "
                "value for every future season in newdata, or write the formula with season itself."
            )
        self.encoded = {name: encode_rows(p, self.frames[name], True) for name, p in self._predictors.items()}
        by_site = [_finite(encoded).reshape(len(self._sites), -1).all(1) for encoded in self.encoded.values()]
        self.known = np.all(by_site, 0)

    def lack(self, site: int) -> str:
        """Why a site is not `known`, as a sentence."""
        for name, frame in self.frames.items():
            own = np.arange(len(frame)).reshape(len(self._sites), -1)[site]
            unusable = own[~_finite(self.encoded[name])[own]]
            if len(unusable):
                return _fault(self._predictors[name], frame.take(unusable[:1]))
        return ""


def _rates(model: Model) -> list[str]:
    return [p.name for p in model.parameters if p.level in ("season", "step")]


def _latest(predictor: Predictor, sites: int, seasons: pd.Index) -> pd.DataFrame:
    """The last known covariates of each site, for a step out of each of these seasons."""
    copies = predictor.copies or 1
    units = np.arange(len(predictor.frame)).reshape(sites, -1, copies)
    latest = predictor.frame.groupby(units[:, :1].repeat(units.shape[1], 1).ravel()).ffill()
    frame = latest.take(units[:, -1:].repeat(len(seasons), 1).ravel()).reset_index(drop=True)
    frame["season"] = np.tile(seasons.repeat(copies), sites)
    return frame


def _stopped_clocks(predictor: Predictor, sites: int, steps: int) -> list[str]:
    """The covariates that grow by the same amount each season, and that `steps` steps would need later values of."""
    clocks = []
    for name in predictor.encoding.columns:
        column = predictor.frame[name]
        if name in _KEYS or column.dtype.kind not in "iuf":
            continue
        values = column.to_numpy(float, na_value=np.nan).reshape(sites, -1, predictor.copies or 1)[..., 0]
        changes = np.diff(values)
        known = changes[~np.isnan(changes)]
        repeated = (~np.isnan(changes)).any(0).sum() >= 2
        regular = repeated and known[0] != 0 and np.allclose(known, known[0], rtol=0.02, atol=0)
        if regular and (steps > 1 or np.isnan(values[:, -1]).all()):
            clocks.append(name)
    return clocks


def _check_columns(model: Model, design: Design, read: set[str], columns: pd.Index) -> None:
    """Some columns look like covariates of a step, but are the model's own, or are read by no step's formula."""
    survey = design.survey
    for split in (p.split for p in model.parameters if p.split and p.level == "step"):
        for name in columns.intersection(list(split.supplies(survey))):
            raise InputError(f"A forecast covers every {name}, so newdata cannot have a {name!r} column.")
    known = [*_KEYS, *survey.covariates]
    covariates = [name for name in columns if name in survey.covariates]
    for name in (name for name in columns if name not in survey.frame.columns and name not in known):
        warn(f"{unknown('column in newdata', name, known)} The forecast ignores it.")
    if held := [name for name in model.held_in_forecasts if name in columns]:
        warn(f"A forecast keeps the last season's {held[0]!r}. Only formulas see its values in newdata.")
    elif covariates and read.isdisjoint(covariates):
        rates = _rates(model)
        warn(
            f"newdata changes nothing: a forecast reads only the formulas of {', '.join(rates)}, and none of them "
            f"uses {', '.join(map(repr, covariates))}."
        )


def _check_rows(given: pd.DataFrame, steps: pd.DataFrame, read: set[str]) -> None:
    keys = [key for key in _KEYS if key in given.columns]
    if _labels(given, keys).has_duplicates if keys else len(given) != 1:
        raise InputError(
            "newdata needs one row for each site, each season or each of both, named in columns of those names."
        )
    stray = ~np.isin(np.arange(len(given)), _matching_rows(given, steps))
    which = f"Those are for seasons {steps['season'].unique().tolist()}, at the survey's own sites."
    if stray.all():
        raise InputError(f"No row of newdata matches a step of the forecast. {which}")
    if stray.any():
        first = ", ".join(f"{key} {level_label(given[key].iloc[stray.argmax()])}" for key in keys)
        warn(
            f"Ignored {stray.sum():,} of the {len(given):,} rows of newdata, such as that for {first}, which match no "
            f"step of the forecast. {which}"
        )
    if blank := [name for name in given.columns if name in read and given[name][~stray].isna().any()]:
        warn(f"newdata has missing values in {', '.join(map(repr, blank))}. There the survey's latest values are kept.")


def _labels(frame: pd.DataFrame, keys: list[str]) -> pd.MultiIndex:
    """As text, in which 2024 and 2024.0 are one season."""
    return pd.MultiIndex.from_arrays([frame[key].astype(object).map(level_label) for key in keys])


def _matching_rows(given: pd.DataFrame, frame: pd.DataFrame) -> np.ndarray:
    """The row of `given` that describes each row of `frame`, or −1."""
    keys = [key for key in _KEYS if key in given.columns]
    return _labels(given, keys).get_indexer(_labels(frame, keys)) if keys else np.zeros(len(frame), int)


def _updated(frame: pd.DataFrame, given: pd.DataFrame) -> pd.DataFrame:
    rows = _matching_rows(given, frame)
    changes = {}
    for name in given.columns.difference(_KEYS).intersection(frame.columns):
        offered = given[name].to_numpy(object)[rows]
        values = np.where((rows >= 0) & pd.notna(offered), offered, frame[name].to_numpy(object))
        changes[name] = pd.Series(values).infer_objects()
    return frame.assign(**changes)


def _check_values(predictor: Predictor, frame: pd.DataFrame, latest: pd.DataFrame) -> None:
    """Refuse a value in `newdata` that the formula cannot take. The survey's own only leave their sites out."""
    unusable = frame[~_finite(encode_rows(predictor, frame, True))]
    changed = unusable.astype(str).ne(latest.loc[unusable.index].astype(str)).any(axis=1)
    complete = unusable[list(predictor.encoding.columns)].notna().all(axis=1)
    if (changed & complete).any():
        raise InputError(f"Cannot forecast with this newdata. {_fault(predictor, unusable[changed & complete][:1])}")


def _finite(encoded: Encoded) -> np.ndarray:
    columns = np.column_stack([encoded.offset, *(random.entries()[1] for random in encoded.effects)])
    return np.isfinite(columns).all(1)


def _fault(predictor: Predictor, row: pd.DataFrame) -> str:
    """Why a formula has no value for the one row of this table."""
    formula = predictor.encoding.formula
    when = "after" if predictor.level == "step" else "in"
    place = f"{formula.parameter} is unknown at site {row['site'].iloc[0]} {when} season {row['season'].iloc[0]}"
    columns = list(formula.columns(row.columns.tolist()))
    if missing := [name for name in columns if row[name].isna().any()]:
        return f"{place}, where {missing[0]!r} is missing. Give it in newdata."
    try:
        for encoding in (predictor.encoding, *(e for random in predictor.effects for e in random.term.encodings)):
            encoding.apply(row)
    except InputError as problem:
        advice = " To forecast seasons with effects of their own, make those random: (1 | season)."
        return f"{place}. {problem}{advice if 'season' in predictor.encoding.columns else ''}"
    values = ", ".join(f"{name} = {row[name].iloc[0]}" for name in columns)
    return f"{place}, as {formula.text!r} is not finite at {values}. Give other values in newdata."
