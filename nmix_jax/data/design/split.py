"""Parameters with several values for each unit: one for each state, say, or each capture occasion."""

import abc
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nmix_jax.data.survey import Survey


class Split(abc.ABC):
    """Turns each unit into several rows of the design matrix. In a likelihood they are a further last axis."""

    @abc.abstractmethod
    def copies(self, survey: Survey) -> pd.DataFrame:
        """A row for each copy, with the columns that tell copies apart. Formulas can use these."""

    def supplies(self, survey: Survey) -> tuple[str, ...]:
        """The columns that `apply` adds."""
        return tuple(self.copies(survey).columns)

    def apply(self, survey: Survey, frame: pd.DataFrame) -> pd.DataFrame:
        """`frame`, which has a row for each unit, with each row repeated for each copy."""
        copies = self.copies(survey)
        repeated = frame.take(np.arange(len(frame)).repeat(len(copies))).reset_index(drop=True)
        which = np.tile(np.arange(len(copies)), len(frame))
        return repeated.assign(**{name: copies[name].array.take(which) for name in copies.columns})


@dataclass(frozen=True)
class Labelled(Split):
    """Copies named in advance. `columns` pairs each name with a label for each copy; levels keep that order."""

    columns: tuple[tuple[str, tuple[str, ...]], ...]

    def copies(self, survey: Survey) -> pd.DataFrame:
        return pd.DataFrame(
            {name: pd.Categorical(labels, list(dict.fromkeys(labels))) for name, labels in self.columns}
        )
