"""Large surveys, from the file to standard errors, each in a fresh process."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from closed_peer import LARGE, large_survey
from harness import duration, ours, print_table

import nmix_jax as nm

OPEN = {"abundance": "~ a", "recruitment": "~ a + b", "survival": "~ a + b", "detection": "~ c"}
PREDICTION = (
    "nm.sample(nm.Closed('~ a + b'), survey, chains=1, seed=1).predict('abundance', "
    "{'a': __import__('numpy').linspace(-2, 2, 10**6), 'b': 0.0})"
)


def heavy_tailed(sites):
    """Visits with a power-law tail: mean 4, largest 2,000."""
    visits = np.arange(1, 2001)
    power = min(np.linspace(1.9, 2.3, 401), key=lambda power: abs(np.average(visits, weights=visits**-power) - 4))
    shares = np.cumsum(visits**-power) / np.sum(visits**-power)
    return np.random.default_rng(1).permutation(visits[np.searchsorted(shares[:-1], np.linspace(0, 1, sites))])


def open_survey(sites, seasons=10, visits=2):
    rng = np.random.default_rng(1)
    design = pd.DataFrame(
        itertools.product(range(sites), range(seasons), range(visits)), columns=["site", "season", "visit"]
    )
    for name, repeats in (("a", seasons * visits), ("b", visits), ("c", 1)):
        design[name] = rng.normal(size=len(design) // repeats).round(3).repeat(repeats)
    coef = {"abundance": [1, 0.3], "recruitment": [0, 0.3, -0.2], "survival": [0.5, 0.2, 0.3], "detection": [0, 0.4]}
    return nm.simulate(nm.Open(**OPEN), design, coef, seed=1)


def measure(label, survey, call):
    """A table row: the number of counts, the time with reading, and the peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "survey.csv"
        survey.to_frame().to_csv(table, index=False)
        run = ours(table, call, 0)
    seconds = run["reading"] + run["first"]
    return [label, f"{len(survey.counts):,}", duration(seconds), f"{run['gigabytes']:.2f} GB"]


def main():
    closed = f"nm.fit(nm.Closed(*{LARGE}), survey).se"
    open_fit = f"nm.fit(nm.Open(**{OPEN}), survey).se"
    rows = [
        measure("100,000 closed sites × 4 visits", large_survey(10**5), closed),
        measure("1,000,000 × 4", large_survey(10**6), closed),
        measure("1,000,000, heavy-tailed visits", large_survey(10**6, heavy_tailed(10**6)), closed),
        measure("50,000 open sites × 10 seasons × 2 visits", open_survey(50_000), open_fit),
        measure("Sampling, then predicting 1,000,000 rows from 1,000 draws", large_survey(200), PREDICTION),
    ]
    print_table(["Survey", "Counts", "Time", "Peak memory"], rows)


if __name__ == "__main__":
    main()
