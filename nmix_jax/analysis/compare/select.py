"""Forward selection of terms, over all of a model's formulas at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nmix_jax.analysis.compare.comparable import converged
from nmix_jax.analysis.compare.criteria import checked_criterion, criteria
from nmix_jax.analysis.compare.select_terms import Term, Terms, new_terms, quiet_design, shared_rows, with_terms
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, warn
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.optimise.maximum_likelihood import maximise
from nmix_jax.inference.progress import Progress
from nmix_jax.inference.results import display
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.model import Model, voiced_doubts


@dataclass(frozen=True, eq=False, repr=False)
class Selection(display.Printed):
    """The result of `forward_selection`.

    Attributes:
        fit: The model chosen. Its survey has only the counts that every candidate could use.
        steps: A row for every model tried, on (step, parameter, term): its n_parameters, loglik, criterion and
            status, and whether it was `chosen`.
    """

    fit: Fit
    steps: pd.DataFrame

    def _page(self) -> display.Page:
        path = self.steps[self.steps["chosen"]].drop(columns="chosen")
        chosen = display.page_of(self.fit)
        added = display.section(f"Forward selection among {len(self.steps):,} models", path)
        return chosen._replace(sections=[added, *chosen.sections])


def forward_selection(
    model: Model,
    survey: Survey,
    candidates: Mapping[str, Terms],
    *,
    criterion: str | None = None,
    c_hat: float | None = None,
    fixed: Mapping[str, float] | None = None,
) -> Selection:
    """Add, one at a time, the term that most improves the criterion, until none does.

    Args:
        model: The starting model. Its terms are always kept.
        survey: The counts and covariates. Every model is fitted to the counts that have all the covariates.
        candidates: For each parameter, a formula or a list of the terms that it may gain. An interaction or a
            power never enters ahead of the candidates of lower order.
        criterion: As for `compare`.
        c_hat: As for `compare`.
        fixed: As for `fit`.
    """
    criterion = checked_criterion(criterion, c_hat)
    start = Problem.of(model, quiet_design(model, survey), fixed)
    terms = new_terms(model, candidates)
    for parameter in {term.parameter for term in terms} & start.fixed.keys():
        raise InputError(f"{parameter} is in both candidates and fixed=, which holds it at one value. Drop one.")
    early = voiced_doubts(model, start.design)
    selection = select(model, shared_rows(model, survey, terms), terms, criterion, c_hat, fixed)
    for doubt in (*passed_over(selection), *selection.fit.warnings):
        warn(doubt)
    selection.fit.warnings = (*early, *selection.fit.warnings)
    return selection


def passed_over(selection: Selection) -> list[str]:
    """Doubts about the models that had no fair trial."""
    steps = selection.steps[~selection.steps["chosen"]]
    lost = steps.index[steps["status"].isin(["failed", "not_converged"])]
    names = ", ".join(dict.fromkeys(f"{term!r} in {parameter}" for _, parameter, term in lost))
    doubts = [f"Passed over {names}, which could not be fitted at some step. See `steps`."] if names else []
    if selection.steps["status"].iloc[0] == "not_converged" and converged(selection.fit):
        doubts.append("The starting model did not converge, so the first term was added without beating it.")
    return doubts


def select(
    model: Model,
    survey: Survey,
    terms: Sequence[Term],
    criterion: str = "aic",
    c_hat: float | None = None,
    fixed: Mapping[str, float] | None = None,
) -> Selection:
    """The search itself, on rows that suit every term. It gives no warnings."""
    problem = Problem.of(model, quiet_design(model, survey), fixed)
    current = Fit(problem, maximise(problem))
    left = list(terms)
    rows = {}

    def described(fit: Fit | None) -> dict[str, Any]:
        if fit is None:
            return {"status": "failed", "chosen": False}
        figures = {"n_parameters": fit.n_parameters, "loglik": fit.loglik, criterion: criteria(fit, c_hat)[criterion]}
        return {**figures, "status": fit.status, "chosen": False}

    def score(fit: Fit) -> float:
        return criteria(fit, c_hat)[criterion] if converged(fit) else np.inf

    rows[0, "", "(start)"] = described(current) | {"chosen": True}
    with Progress("Selecting", unit="fit") as progress:
        for step in range(1, len(terms) + 1):
            best = current
            best_key = None
            best_terms = []
            moves = [[*filter(term.needs, left), term] for term in left]
            # Several terms enter together only when no single one helps, as with a hump about the mean.
            for together in (False, True):
                for added in (move for move in moves if (len(move) > 1) == together):
                    key = step, added[0].parameter, " + ".join(term.label for term in added)
                    trial = _extended(current, added)
                    rows[key] = described(trial)
                    if trial is not None and score(trial) < score(best) - 1e-6:
                        best, best_key, best_terms = trial, key, added
                    progress.advance()
                if best_key is not None:
                    break
            if best_key is None:
                break
            rows[best_key]["chosen"] = True
            current = best
            left = [term for term in left if term not in best_terms]
    index = pd.MultiIndex.from_tuples(list(rows), names=["step", "parameter", "term"])
    return Selection(current, pd.DataFrame(list(rows.values()), index).astype({"n_parameters": "Int64"}))


def _extended(current: Fit, added: Sequence[Term]) -> Fit | None:
    """The fit with further terms, searched from the current one. None if they are redundant or cannot be fitted."""
    model = with_terms(current.model, added)
    near = None
    state = state_of(current)
    try:
        problem = Problem.of(model, quiet_design(model, current.survey), current.fixed)
        if current.status == "converged":
            known = pd.Series(state.estimate.values, state.problem.index).reindex(problem.index, fill_value=0.0)
            near = np.append(problem.coordinates.position(known.to_numpy()), state.estimate.mixed.hyperparameters)
        return Fit(problem, maximise(problem, near=near))
    except InputError:
        return None
