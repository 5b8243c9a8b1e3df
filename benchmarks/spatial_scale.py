"""How the spatial models grow: Metapopulation to 10,000 patches, and Epidemic on 500 regions over 50 seasons.

`spatial_scale.py patches` or `spatial_scale.py regions` runs one half. The surveys are simulated on grids.
"""

import resource
import sys
import time

import jax
import numpy as np
from harness import duration, print_table

import nmix_jax as nm

PATCHES = {"abundance": np.log(2), "survival": 0.85, "recruitment": np.log(0.28), "emigration": -0.85, "detection": 0.2}
REGIONS = {"prevalence": -5.6, "survival": -0.2, "transmission": np.log(0.55), "detection": 0.7}


def grid_pairs(rows, columns):
    """The sites, numbered from 1, that share a side."""
    sites = np.arange(1, rows * columns + 1).reshape(rows, columns)
    sides = [(sites[:, :-1], sites[:, 1:]), (sites[:-1], sites[1:])]
    return [pair for one, other in sides for pair in zip(one.ravel().tolist(), other.ravel().tolist(), strict=True)]


def gradient_seconds(side):
    """The least of five times, with N on the same grid at every size so that only the number of patches differs."""
    model = nm.Metapopulation(neighbours=grid_pairs(side, side))
    survey = nm.simulate(model, nm.Survey.from_arrays(np.zeros((side**2, 8, 3))), PATCHES, seed=1)
    with jax.enable_x64(True):
        loglik, times = nm.log_likelihood(model.replace(max_abundance=47), survey), []
        gradient = jax.grad(lambda coef: loglik(coef).sum())
        for _ in range(6):
            start = time.perf_counter()
            jax.block_until_ready(gradient(PATCHES))
            times.append(time.perf_counter() - start)
    return min(times[1:])


def patches():
    seconds = {side**2: gradient_seconds(side) for side in (25, 50, 100)}
    rows = [[f"{sites:,}", duration(each), duration(1000 * each / sites)] for sites, each in seconds.items()]
    print_table(["Patches, 8 seasons", "Checked value and gradient", "For each 1,000 patches"], rows)


def regions():
    people = np.random.default_rng(1).lognormal(10.7, 0.7, 500)
    model = nm.Epidemic(neighbours=grid_pairs(20, 25))
    plan = nm.Survey.from_arrays(np.zeros((500, 50, 1)), site_covariates={"population": people})
    survey, start = nm.simulate(model, plan, REGIONS, seed=1), time.perf_counter()
    fit = nm.fit(model, survey)
    seconds, gigabytes = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    worst = np.abs((fit.coef - list(REGIONS.values())) / fit.se).max()
    row = ["500 regions × 50 seasons", duration(seconds), fit.status, f"{worst:.1f}", f"{gigabytes:.2f} GB"]
    print_table(["Epidemic", "First fit", "Status", "Largest error in SEs", "Peak memory"], [row])


if __name__ == "__main__":
    for half in (regions, patches):  # The regions go first, as peak memory is that of the whole process.
        if half.__name__ in (sys.argv[1:] or [half.__name__]):
            half()
