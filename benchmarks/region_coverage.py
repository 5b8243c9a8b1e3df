"""How often a region's 95% interval covers its true total: `region_coverage.py [LANDSCAPES]`."""

import sys
import warnings

import numpy as np
from harness import print_table
from landscapes import landscape, surveyed

import nmix_jax as nm

CASES = {"No field": (0.0, "~ s(elev)"), "Field": (0.5, "~ s(elev) + gp(x, y)")}


def one(sd, formula, seed):
    rng = np.random.default_rng(seed)
    cells = landscape(50, sd, 15, 1.5, rng)
    fit = nm.fit(nm.Closed(formula), surveyed(cells, 150, rng), quadrature=1)
    cells["part"] = np.where((cells["x"] < 20) & (cells["y"] < 20), "corner", "rest")
    totals = fit.total(cells).iloc[0], fit.total(cells, by="part").loc["corner"]
    truths = cells["animals"].sum(), cells["animals"][cells["part"] == "corner"].sum()
    return [
        [own["lower"] <= truth <= own["upper"], own["estimate"] / truth]
        for own, truth in zip(totals, truths, strict=True)
    ]


def main(count=400):
    warnings.simplefilter("ignore", nm.FitWarning)
    rows = []
    for name, case in CASES.items():
        found = np.array([one(*case, seed) for seed in range(int(count))], float)
        for region, (covered, ratio) in zip(("2,500 cells", "A corner of 100"), found.transpose(1, 2, 0), strict=True):
            rows.append([name, region, f"{covered.mean():.1%}", f"{np.median(ratio):.3f}"])
    print_table(["Landscape", "Region", "Covered", "Median estimate ÷ truth"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
