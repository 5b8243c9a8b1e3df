"""Read a survey, or any other table, from a file."""

from typing import Any

import pandas as pd

from nmix_jax.data.survey import Survey


def read_table(path: Any) -> pd.DataFrame:
    """A table from a CSV file."""
    return pd.read_csv(path)


def read_survey(path: Any, **roles: str | None) -> Survey:
    """A survey from a CSV file."""
    return Survey.from_long(read_table(path), **roles)
