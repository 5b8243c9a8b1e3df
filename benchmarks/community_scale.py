"""A community's first fit as the species and the sites grow: the Swiss birds, with seven effects for each species.

`community_scale.py COMMIT` instead times the whole community beside that commit, which gets the species as sites.
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd
from harness import duration, ours, package_at, print_table, real_survey, rounded

COVARIATES = ["site", "visit", "elev", "forest", "date", "dur"]
ABUNDANCE = "scale(elev) + I(scale(elev)^2) + scale(forest)"
DETECTION = "scale(date) + scale(dur)"
MODEL = f"nm.Closed('~ {ABUNDANCE} + ({ABUNDANCE} || species)', '~ {DETECTION} + ({DETECTION} || species)')"


def measure(table, species):
    long = table.melt(COVARIATES, species, "species", "count")
    with tempfile.TemporaryDirectory() as folder:
        long.to_csv(Path(folder) / "birds.csv", index=False)
        run = ours(Path(folder) / "birds.csv", f"nm.fit({MODEL}, survey)", 0, species="species")
    return [len(species), table["site"].nunique(), duration(run["first"]), f"{run['gigabytes']:.2f} GB", run["status"]]


def beside(commit, table, species):
    long = table.melt(COVARIATES, species, "species", "count")
    with package_at(commit) as earlier, tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "birds.csv"
        long.assign(site=long["site"] + " " + long["species"]).to_csv(path, index=False)
        runs = {commit: ours(path, f"nm.fit({MODEL}, survey)", 0, env=earlier)}
        long.to_csv(path, index=False)
        runs["Today"] = ours(path, f"nm.fit({MODEL}, survey)", 0, species="species")
    rows = [
        [name, duration(run["first"]), f"{rounded(runs[commit]['first'] / run['first'], 2)}×", f"{run['loglik']:.2f}"]
        for name, run in runs.items()
    ]
    print_table(["Package", "First fit", "Ratio", "Log L"], rows)


def main(commit=None):
    table = pd.read_csv(real_survey("swiss_birds.csv"))
    species = list(table.loc[:, "TACRUF":].columns)
    if commit:
        return beside(commit, table, species)
    half = table[table["site"].isin(table["site"].unique()[::2])]
    doubled = pd.concat([table, table.assign(site=table["site"] + "b")])
    cases = (table, species[::4]), (table, species[::2]), (table, species), (half, species), (doubled, species)
    print_table(["Species", "Sites", "First fit", "Peak memory", "Status"], (measure(*case) for case in cases))


if __name__ == "__main__":
    main(*sys.argv[1:])
