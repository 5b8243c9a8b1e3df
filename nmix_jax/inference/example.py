"""The simulated survey that the manual's examples use."""

import numpy as np
import pandas as pd

from nmix_jax.data.survey import Survey
from nmix_jax.inference.simulation import simulate
from nmix_jax.models.closed.model import Closed

MODEL = Closed(abundance="~ forest + habitat", detection="~ wind")
_TRUTH = {"abundance": [0.5, 1.0, 0.4], "detection": [0.8, -0.3]}
DESCRIPTION = (
    "Simulated data, not a real survey: 150 sites, 4 visits each. The true coefficients are "
    + " and ".join(f"{', '.join(map(str, values))} for {name}" for name, values in _TRUTH.items())
    + "."
)


def example_survey() -> Survey:
    """A simulated survey of 150 sites and 4 visits.

    Abundance depends on the site covariates `forest` and `habitat`, and detection on the visit covariate
    `wind`. The site covariate `elev` has no effect.
    """
    rng, sites, visits = np.random.default_rng(2004), 150, 4
    places = pd.DataFrame(
        {
            "site": [f"S{number:03}" for number in range(1, sites + 1)],
            "forest": rng.uniform(0, 1, sites).round(2),
            "habitat": rng.choice(["dry", "wet"], sites),
            "elev": rng.uniform(200, 1800, sites).round(),
        }
    )
    design = places.merge(pd.DataFrame({"visit": range(1, visits + 1)}), how="cross")
    return simulate(MODEL, design.assign(wind=rng.integers(0, 6, len(design))), _TRUTH, seed=rng)
