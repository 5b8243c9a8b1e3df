"""Capture histories: how many animals were found on each combination of occasions, or by each set of observers."""

import re
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError
from nmix_jax.kernels.special import softplus
from nmix_jax.models.observations.base import DETECTION, Records
from nmix_jax.models.observations.multinomial import Multinomial, require_categories
from nmix_jax.models.observations.occasions import Occasions
from nmix_jax.models.parameter import Eta, Parameter, logit


def captures(survey: Survey) -> np.ndarray:
    """For each category and occasion, whether the animal was found."""
    require_categories(Histories(), survey, "the capture history, such as h011")
    labels = [str(label) for label in survey.categories]
    for label in labels:
        if not re.fullmatch("h[01]+", label) or len(label) != len(labels[0]):
            raise InputError(
                f"The category {label!r} is not a capture history like the others. Write each as h and then a 0 or 1 "
                "for every occasion, such as h011."
            )
        if "1" not in label:
            raise InputError(
                f"The history {label!r} is that of animals never found, which have no count. Delete its rows."
            )
    return np.array([[digit == "1" for digit in label[1:]] for label in labels])


@dataclass(frozen=True)
class CaptureOccasions(Occasions):
    """Every occasion for an animal not yet found, then every later one for an animal found before."""

    count: int = 0  # The survey's histories say how many there are.

    def copies(self, survey: Survey) -> pd.DataFrame:
        occasions = np.arange(1, captures(survey).shape[1] + 1)
        return pd.DataFrame(
            {
                "occasion": pd.Categorical([*occasions, *occasions[1:]]),
                "recapture": np.repeat([0.0, 1.0], [len(occasions), len(occasions) - 1]),
            }
        )


class Histories(Multinomial):
    """Each occasion finds each animal with probability p, whose formula can use `occasion` and `recapture`."""

    name = "histories"
    title = "capture-history"
    cell_name = "history"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (DETECTION._replace(split=CaptureOccasions()),)

    def cells(self, survey: Survey) -> int:
        return 2 ** captures(survey).shape[1] - 1

    def checked(self, design: Design) -> Design:
        CaptureOccasions().require_unambiguous(design)
        return super().checked(design)

    def describe(self, design: Design) -> dict[str, np.ndarray]:
        survey = design.survey
        found = captures(design.survey)
        known = np.cumsum(found, 1) > found
        applies = np.hstack([~known, known[:, 1:]])
        history = survey.category_index[design.rows]
        columns = {"applies": applies[history], "found": (applies & np.hstack([found, found[:, 1:]]))[history]}
        sample = self.samples(survey, design.rows)[1]
        partial = np.bincount(sample)[sample] < self.cells(survey)
        return {**columns, "partial": partial} if partial.any() else columns

    def log_cells(self, eta: Eta, records: Records) -> Float[Array, " rows"]:
        logit_p = eta["detection"]
        columns = records.columns
        return (jnp.where(columns["found"], logit_p, 0) - jnp.where(columns["applies"], softplus(logit_p), 0)).sum(1)

    def log_miss(self, eta: Eta, records: Records, log_cells: Array) -> Float[Array, " rows"]:
        logit_p = eta["detection"]
        columns = records.columns
        never = jnp.where(columns["rank"] == 0, -softplus(logit_p)[:, : (logit_p.shape[1] + 1) // 2].sum(1), 0)
        if "partial" not in columns:
            return never
        return jnp.where(columns["partial"], super().log_miss(eta, records, log_cells), never)

    def initial(self, design: Design, detection: float) -> dict[str, float]:
        return {"detection": float(logit(1 - (1 - detection) ** (1 / captures(design.survey).shape[1])))}
