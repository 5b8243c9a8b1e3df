"""A field's fit as the sites grow, and a map of a million cells with their errors."""

import tempfile
from pathlib import Path

import numpy as np
from harness import duration, ours, print_table
from landscapes import landscape, surveyed

FIT = "nm.fit(nm.Closed('~ s(elev) + gp(x, y)'), survey)"
CELLS = (
    "dict(zip(['x', 'y', 'elev'], __import__('numpy').random.default_rng(1).random((3, 10**6)) * [[100], [100], [1]]))"
)


def measure(label, survey, call):
    with tempfile.TemporaryDirectory() as folder:
        survey.to_frame().to_csv(Path(folder) / "survey.csv", index=False)
        run = ours(Path(folder) / "survey.csv", call, 0)
    return [label, duration(run["first"]), f"{run['gigabytes']:.2f} GB", run["status"] or ""]


def main():
    rng = np.random.default_rng(1)
    cells = landscape(200, 0.5, 15, 1.5, rng)
    small, medium, large = (surveyed(cells, sites, rng) for sites in (300, 2000, 20_000))
    rows = [
        measure("First fit, 300 sites", small, FIT),
        measure("First fit, 2,000 sites", medium, FIT),
        measure("First fit, 20,000 sites", large, FIT),
        measure("300 sites, then a million cells with errors", small, f"{FIT}.predict('abundance', {CELLS})"),
        measure("300 sites, then those cells' total", small, f"{FIT}.total({CELLS})"),
        measure("2,000 sites, then a million cells with errors", medium, f"{FIT}.predict('abundance', {CELLS})"),
    ]
    print_table(["Job", "Time", "Peak memory", "Status"], rows)


if __name__ == "__main__":
    main()
