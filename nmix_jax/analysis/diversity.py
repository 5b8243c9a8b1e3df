"""How many species each site holds, and how evenly, counting the animals that were missed."""

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_result
from nmix_jax.data.community import crossed, require_community
from nmix_jax.errors import warn
from nmix_jax.inference.drawing import Seed, generator
from nmix_jax.inference.results.prediction import COLUMNS, summarise, tail
from nmix_jax.inference.results.result import Result, state_of
from nmix_jax.models.model import whole_number

MEASURES = pd.Index(["richness", "shannon", "simpson"], name="measure")


def diversity(fit: Result, *, level: float = 0.95, draws: int = 500, seed: Seed = None) -> pd.DataFrame:
    """The richness and diversity of a community at each site (and season): estimate, se, lower and upper.

    Each is worked out from joint draws of every species' N given the counts, so it covers only the survey's species.
    With shares p of the animals at a site, "shannon" is −Σ p log p and "simpson" is 1 − Σ p². Both are 0 at an empty
    site. `diversity(fit).loc["richness"]` has a row for each site.

    Args:
        fit: A fit or a posterior of a community.
        level: The intervals' coverage.
        draws: How many draws, each with its own parameters.
        seed: The same seed gives the same result.
    """
    survey = require_result(fit).survey
    require_community(survey)
    tail(level)
    seasons = fit.model.latent_axes(survey)[:1]
    units = crossed(survey.sites, *seasons)
    count = whole_number("draws", draws, 2)
    shape = len(survey.sites), len(survey.species), len(units) // len(survey.sites), -1
    values = state_of(fit).paths(count, generator(seed), lambda n: _measures(n.reshape(shape).sum(-1)))[1]
    table = summarise(values.reshape(count, -1).T, level)
    table[: len(units), 2:] = np.transpose([np.floor(table[: len(units), 2]), np.ceil(table[: len(units), 3])])
    if (unknown := np.isnan(values[0]).reshape(len(MEASURES), len(survey.sites), -1).any((0, 2))).any():
        warn(
            f"At {unknown.sum():,} of the {len(unknown):,} sites, such as {survey.sites[unknown.argmax()]}, some "
            "species lacks the covariates of its abundance, so diversity is unknown."
        )
    index = crossed(MEASURES, survey.sites, *seasons)
    return pd.DataFrame(table, index, COLUMNS)


def _measures(n: np.ndarray) -> np.ndarray:
    """From (sites, species, seasons) to (measures, sites, seasons). A Gaussian likelihood's N is first made whole."""
    from scipy.special import entr

    n = np.maximum(np.rint(n), 0)
    total = n.sum(1)
    shares = n / np.maximum(total, 1)[:, None]
    return np.array([np.sign(n).sum(1), entr(shares).sum(1), np.sign(total) - np.square(shares).sum(1)])
