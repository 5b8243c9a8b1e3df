"""Closed models beside unmarked's `pcount`, at its default K, with standard errors."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import HERE, against, has_r_package, ours, print_table, process_seconds, real_survey, unmarked

import nmix_jax as nm

FRAME = "unmarkedFramePCount(y, site_covs, obs_covs)"
MALLARD = ("~ length + elev + forest", "~ ivel + date + I(date^2)")
LARGE = ("~ a + b", "~ c + d")


def large_survey(sites, visits=4, seed=1):
    """About 3 animals a site, each seen at about 45% of visits. `visits` is one number or one for each site."""
    rng, visits = np.random.default_rng(seed), np.broadcast_to(visits, sites)
    site = np.repeat(np.arange(sites), visits)
    columns = {name: rng.normal(size=sites).round(3)[site] for name in "ab"}
    columns |= {name: rng.normal(size=len(site)).round(3) for name in "cd"}
    visit = np.arange(len(site)) - np.repeat(np.cumsum(visits) - visits, visits) + 1
    design = pd.DataFrame({"site": site, "visit": visit, **columns})
    coef = {"abundance": [1.0, 0.5, -0.3], "detection": [-0.2, 0.5, -0.3]}
    return nm.simulate(nm.Closed(*LARGE), design, coef, seed=seed)


def side_by_side(table, abundance, detection):
    peer = unmarked(table, FRAME, f'pcount({detection} {abundance}, frame, engine = "TMB")')
    fit = ours(table, f"nm.fit(nm.Closed({abundance!r}, {detection!r}), survey).se", 15)
    return fit, peer


def whole_processes(table, folder):
    abundance, detection = MALLARD
    command = [sys.executable, "-m", "nmix_jax", "fit", table, "--abundance", abundance, "--detection", detection]
    cold = process_seconds(command, env={**os.environ, "NMIX_NO_CACHE": "1"})
    warm = process_seconds(command, env={**os.environ, "XDG_CACHE_HOME": folder})
    peer = None
    if has_r_package("unmarked"):
        call = f"pcount({detection} {abundance}, frame)"
        peer = {"seconds": process_seconds(["Rscript", HERE / "peers" / "unmarked.R", table, FRAME, call, 1])}
    return [
        against("Mallard, whole process, empty cache", cold, peer),
        against("Mallard, whole process, code cached", warm, peer),
    ]


def main():
    mallard = real_survey("mallard.csv")
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "large.csv"
        large_survey(10_000).to_frame().to_csv(table, index=False)
        small, small_peer = side_by_side(mallard, *MALLARD)
        large, large_peer = side_by_side(table, *LARGE)
        rows = [
            against("Mallard, compiled", small["compiled"], small_peer),
            against("Mallard, first fit", small["first"], small_peer),
            against("10,000 sites × 4 visits, first fit", large["first"], large_peer),
            against("10,000 sites × 4 visits, compiled", large["compiled"], large_peer),
            *whole_processes(mallard, folder),
        ]
    print_table(["Case", "nmix_jax", "unmarked", "Ratio"], rows)


if __name__ == "__main__":
    main()
