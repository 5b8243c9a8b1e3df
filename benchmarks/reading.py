"""Reading one long table from CSV and from a workbook."""

import tempfile
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import duration, print_table

import nmix_jax as nm

SITES = 100_000
VISITS = 4


def main():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(np.ndindex(SITES, VISITS), columns=["site", "visit"])
    table["count"] = rng.poisson(2, len(table))
    table["elev"] = rng.normal(size=SITES).round(3).repeat(VISITS)
    table["wind"] = rng.normal(size=len(table)).round(3)
    with tempfile.TemporaryDirectory() as folder:
        paths = {"CSV": Path(folder) / "counts.csv", "xlsx": Path(folder) / "counts.xlsx"}
        table.to_csv(paths["CSV"], index=False)
        table.to_excel(paths["xlsx"], index=False)
        times = {
            name: min(timeit.repeat(partial(nm.read_survey, path), number=1, repeat=3)) for name, path in paths.items()
        }
    rows = [[name, duration(seconds), f"{seconds / times['CSV']:.1f}×"] for name, seconds in times.items()]
    print_table(["Format", "Time", "÷ CSV"], rows)


if __name__ == "__main__":
    main()
