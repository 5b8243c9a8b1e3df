"""What `nm.log_likelihood` costs under `jit` and `vmap`, for each model, on up to 64 sites of a survey."""

import tempfile
from pathlib import Path

import pandas as pd
from harness import duration, gradient, print_table, real_survey

STAGES = {"first_year": "juvenile", "second_year": "juvenile", "adult": "adult"}
WITH_RESERVES = ("Open", "Multistate", "StageStructured", "Metapopulation")


def cases():
    links = f"neighbours=pd.read_csv({str(real_survey('simulated_grid_neighbours.csv'))!r})"
    return {
        "Closed": ("great_tit.csv", "'~ scale(elev)', '~ scale(date)'"),
        "GLMM": ("great_tit.csv", "'~ scale(elev)', family='negbin'"),
        "TemporaryEmigration": ("simulated_emigration.csv", "'~ cover'"),
        "Open": ("green_woodpecker_yearly.csv", "'~ scale(elev)', '~ scale(date)'"),
        "Multistate": ("simulated_frogs.csv", "states=['healthy', 'infected']"),
        "StageStructured": ("dusky_salamander.csv", f"stages={STAGES}"),
        "Metapopulation": ("simulated_patches.csv", f"'~ habitat', {links}"),
        "Epidemic": ("simulated_cases.csv", links),
    }


def row(name, file, arguments, table):
    counts = pd.read_csv(real_survey(file))
    counts[counts["site"].isin(counts["site"].unique()[:64])].to_csv(table, index=False)
    model = f"nm.{name}({arguments})"
    timed = gradient(table, model, {"batch": 8})
    alone = duration(gradient(table, model, {"reserves": False})["first"]) if name in WITH_RESERVES else ""
    times = [duration(timed["first_fit"]), duration(timed["first"]), alone, duration(timed["compiled"])]
    return [f"`{name}`", *times, f"{timed['vmap'] / timed['loop']:.2f}×"]


def main():
    header = ["Model", "First fit", "First gradient", "With `reserves=False`", "Later gradients", "`vmap` ÷ loop"]
    with tempfile.TemporaryDirectory() as folder:
        print_table(header, (row(name, *case, Path(folder) / "counts.csv") for name, case in cases().items()))


if __name__ == "__main__":
    main()
