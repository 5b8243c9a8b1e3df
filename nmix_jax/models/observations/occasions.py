"""One value of detection for each occasion within a visit, with covariates of the occasion."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nmix_jax.data.design.design import Design
from nmix_jax.data.design.split import Split
from nmix_jax.data.survey import Survey

_NUMBERED = re.compile(r"(.*?[^\d._]|.*\d(?=[._]))[._]?([1-9]\d*)")


@dataclass(frozen=True)
class Occasions(Split):
    """Copies for occasions 1 to `count`. Columns wind.1, wind.2, ... become the one covariate wind."""

    count: int

    def copies(self, survey: Survey) -> pd.DataFrame:
        return pd.DataFrame({"occasion": pd.Categorical(np.arange(1, self.count + 1))})

    def supplies(self, survey: Survey) -> tuple[str, ...]:
        return (*self.copies(survey).columns, *self._families(survey))

    def apply(self, survey: Survey, frame: pd.DataFrame) -> pd.DataFrame:
        repeated = super().apply(survey, frame)
        occasion = np.asarray(repeated["occasion"], int) - 1
        source = occasion * len(frame) + np.arange(len(frame)).repeat(len(self.copies(survey)))
        stacked = {
            name: pd.concat([frame[column] for column in columns]).array.take(source)
            for name, columns in self._families(survey).items()
            if set(columns) <= set(frame.columns)
        }
        return repeated.assign(**stacked)

    def _families(self, survey: Survey) -> dict[str, list[str]]:
        """The columns of each covariate that has exactly one for every occasion."""
        copies = self.copies(survey)
        found: dict[str, list[tuple[int, str]]] = {}
        for column in survey.covariates:
            if match := _NUMBERED.fullmatch(column):
                found.setdefault(match[1], []).append((int(match[2]), column))
        return {
            name: [column for _, column in sorted(members)]
            for name, members in found.items()
            if sorted(number for number, _ in members) == copies["occasion"].cat.categories.tolist()
            and name not in (*survey.frame.columns, *copies.columns)
        }

    def require_unambiguous(self, design: Design) -> None:
        """Refuse a formula in which a name could mean either the survey's column or one that is added here."""
        predictor = design.predictors["detection"]
        formula = predictor.encoding.formula
        added = self.copies(design.survey).columns
        for name in formula.columns(predictor.frame.columns.tolist()):
            if name in added and name in design.survey.covariates:
                raise formula.error(
                    f"the observation model supplies {name!r}, and the survey has a column of that name. Rename it."
                )
