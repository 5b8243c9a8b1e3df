"""Today's kernels and sampler beside those of an earlier commit: `earlier_commit.py COMMIT`.

That commit's package is unpacked from git, and runs on the same dependencies. Only public functions are called.
"""

import os
import sys
import tempfile
from pathlib import Path

from bayes_peer import prepared
from closed_peer import LARGE, large_survey
from harness import HERE, duration, gradient, package_at, print_table, rounded
from parker_simulation import parker_survey
from sampler_harness import our_sampler

import nmix_jax as nm


def kernels():
    closed = large_survey(4000)
    coef = {"abundance": [1, 0.5, -0.3], "detection": [0, 0.5, -0.3], "precision": 2}
    varying = nm.simulate(nm.Closed(*LARGE, observation="betabinomial"), closed, coef, seed=1)
    yield "Sum over N, beta-binomial", varying, f"nm.Closed(*{LARGE}, observation='betabinomial')"
    yield "Open, windows", parker_survey(1, 10_000, 400), "nm.Open()"
    yield "K-free, negative binomial", closed, f"nm.Closed(*{LARGE}, mixture='negbin')"


def main(commit):
    with package_at(commit) as earlier, tempfile.TemporaryDirectory() as folder:
        versions = [earlier, {**os.environ, "PYTHONPATH": str(HERE.parent)}]
        table = Path(folder) / "counts.csv"
        rows = []
        for label, survey, model in kernels():
            survey.to_frame().to_csv(table, index=False)
            then, now = (gradient(table, model, {}, env=env)["compiled"] for env in versions)
            rows.append([label, duration(then), duration(now), f"{rounded(then / now, 2)}×"])
        print_table(["Value and gradient", commit, "Today", "Ratio"], rows)

        path = prepared("green_woodpecker_yearly.csv", ["elev", "forest"], ["date"], folder)[0]
        model = "nm.Open('~ elev + forest', '~ date')"
        runs = {
            commit: our_sampler(path, model, 2000, env=versions[0]),
            "Today": our_sampler(path, model, 2000),
            "Today, `emulate=False`": our_sampler(path, model, 2000, emulate=False),
        }
        pace = {label: run["ess"] / run["first"] for label, run in runs.items()}
        rows = [
            [label, duration(run["first"]), f"{run['ess']:,.0f}", f"{rounded(pace[label] / pace[commit], 2)}×"]
            for label, run in runs.items()
        ]
        print_table(["Sampling the open woodpeckers", "Time", "ESS", "Ratio of ESS/s"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
