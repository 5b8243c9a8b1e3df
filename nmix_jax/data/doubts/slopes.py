"""Random slopes that their covariate's origin pins down."""

import numpy as np

from nmix_jax.data.design.design import Design

_FAR = 3
"""How many times its own range a covariate must lie from 0."""


def uncentred_slopes(design: Design) -> list[str]:
    """Notice a slope that is independent of its group's value at 0, where 0 is far from all the data."""
    doubts = []
    for name, random in design.effects.items():
        if not random.term.columns or len(random.term.covariance.pairs):
            continue
        for term, values in zip(
            random.term.terms, random.matrix[design.predictors[random.parameter].used].T, strict=True
        ):
            if np.abs(values).min() > _FAR * np.ptp(values) > 0:
                doubts.append(
                    f"In {name}, {term} runs from {values.min():g} to {values.max():g}, far from 0. With no "
                    "correlation to the intercept, its slope can hardly differ between groups. Centre it, as in "
                    f"scale({term})."
                )
    return doubts
