"""The growth of a Laplace fit's time with the number of sites."""

import tempfile
from pathlib import Path

import numpy as np
from closed_peer import LARGE, large_survey
from harness import duration, ours, print_table

import nmix_jax as nm


def main():
    formulas, times = (LARGE[0] + " + (1|site)", LARGE[1]), []
    with tempfile.TemporaryDirectory() as folder:
        for sites in (3_000, 30_000):
            coef, table = {"abundance": [1.0, 0.5, -0.3], "detection": [-0.2, 0.5, -0.3]}, Path(folder) / "sites.csv"
            survey = nm.simulate(nm.Closed(*formulas), large_survey(sites), coef, sd={"abundance|site": 0.5}, seed=2)
            survey.to_frame().to_csv(table, index=False)
            timed = ours(table, f"nm.fit(nm.Closed(*{formulas}), survey, quadrature=1).se", 1)
            times.append([timed["first"], timed["compiled"]])
    rows = [
        [when, *map(duration, pair), f"{pair[1] / pair[0]:.1f}×"]
        for when, pair in zip(("First fit", "Compiled"), np.transpose(times), strict=True)
    ]
    print_table(["Site effects", "3,000 sites", "30,000 sites", "Growth"], rows)


if __name__ == "__main__":
    main()
