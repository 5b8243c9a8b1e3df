"""Simulated landscapes with a Matérn field, for the benchmarks of maps."""

import numpy as np
import pandas as pd

import nmix_jax as nm

WAVES = 2000


def field(points, sd, scale, nu, rng):
    """A sum of random waves, whose frequencies follow the Matérn spectrum: a Student's t with 2ν degrees of freedom."""
    frequencies = rng.normal(size=(WAVES, 2)) / np.sqrt(rng.chisquare(2 * nu, (WAVES, 1)) / (2 * nu)) / scale
    phases, sizes = rng.uniform(0, 2 * np.pi, WAVES), rng.normal(size=WAVES)
    parts = np.array_split(points, len(points) // 5000 + 1)
    return sd * np.sqrt(2 / WAVES) * np.concatenate([np.cos(part @ frequencies.T + phases) @ sizes for part in parts])


def landscape(side, sd, scale, nu, rng):
    """A square of cells, 100 across, with an elevation and each cell's true N."""
    points = (np.array(list(np.ndindex(side, side))) + 0.5) * 100 / side
    elev = np.sin(points[:, 0] / 15) + rng.normal(0, 0.5, len(points))
    log_mean = 1.2 + 0.3 * elev - 0.25 * elev**2 + field(points, sd, scale, nu, rng)
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "elev": elev, "animals": rng.poisson(np.exp(log_mean))})


def surveyed(cells, sites, rng, visits=3):
    """Some of the cells, each counted with a detection probability of a half."""
    chosen = cells.sample(sites, random_state=rng).reset_index(drop=True).reset_index(names="site")
    table = chosen.merge(pd.DataFrame({"visit": range(visits)}), "cross")
    table["count"] = rng.binomial(table.pop("animals"), 0.5)
    return nm.Survey.from_long(table)
