"""Combinations of factors that the survey does not have."""

from nmix_jax.data.design.design import Design
from nmix_jax.errors import abridged


def empty_cells(design: Design) -> list[str]:
    """Name the columns of interactions that were dropped for that reason."""
    return [
        f"Some combinations of the factors in the {name} formula never occur, and their predictions are NaN. "
        f"That leaves too many coefficients, so {abridged(map(repr, dropped), 6)} "
        f"{'is' if len(dropped) == 1 else 'are'} dropped."
        for name, predictor in design.predictors.items()
        if (dropped := list(predictor.encoding.state.aliased))
    ]
