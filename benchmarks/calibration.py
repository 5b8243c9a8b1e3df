"""Simulation-based calibration (Talts and others 2018): the truth's rank among posterior draws is uniform."""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
from harness import print_table
from numpyro.distributions import Normal
from scipy import stats

import nmix_jax as nm

KEPT, THINNING, BINS = 49, 6, 10
STUDIES = {
    "Closed": (nm.Closed(), (30, 1, 3), {"abundance": (1, 0.5), "detection": (0, 0.7)}),
    "Open": (
        nm.Open(),
        (16, 4, 2),
        {"abundance": (0.7, 0.3), "recruitment": (-0.5, 0.3), "survival": (0.5, 0.5), "detection": (0.5, 0.4)},
    ),
}


def ranks(model, shape, normals, rng):
    design = pd.DataFrame(itertools.product(*map(range, shape)), columns=["site", "season", "visit"])
    truth, priors = (
        {name: make(*map(float, prior)) for name, prior in normals.items()} for make in (rng.normal, Normal)
    )
    survey = nm.simulate(model, design, truth, seed=rng)
    posterior = nm.sample(model, survey, priors=priors, chains=1, draws=KEPT * THINNING, warmup=150, seed=rng)
    return (posterior.draws.to_numpy()[::THINNING] < list(truth.values())).sum(0)


def main(count=200):
    warnings.simplefilter("ignore", nm.FitWarning)
    rows, rng = [], np.random.default_rng(1)
    for label, study in STUDIES.items():
        found = np.array([ranks(*study, rng) for _ in range(int(count))]) * BINS // (KEPT + 1)
        for name, column in zip(study[2], found.T, strict=True):
            tally = np.bincount(column, minlength=BINS)
            rows.append([label, name, " ".join(map(str, tally)), f"{stats.chisquare(tally).pvalue:.2f}"])
    print_table(["Model", "Parameter", "Ranks, in tenths", "p of uniformity"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
