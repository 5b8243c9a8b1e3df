"""How often the test of closure rejects a population that is closed."""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
from harness import print_table
from scipy import stats

import nmix_jax as nm


def main(count=200):
    warnings.simplefilter("ignore", nm.FitWarning)
    design = pd.DataFrame(itertools.product(range(128), range(4), range(2)), columns=["site", "season", "visit"])
    surveys = (
        nm.simulate(nm.Closed(), design, {"abundance": np.log(3), "detection": 0.0}, seed=seed)
        for seed in range(int(count))
    )
    tests = [nm.closure_test(nm.fit(nm.Open(), survey)) for survey in surveys]
    ours, plain = np.array([test.p_value for test in tests]), stats.chi2.sf([test.statistic for test in tests], 2)
    rows = [
        [
            level,
            f"{np.mean(ours < level):.3f}",
            f"{np.mean(plain < level):.3f}",
            f"{np.sqrt(level * (1 - level) / len(tests)):.3f}",
        ]
        for level in (0.01, 0.05, 0.1, 0.25)
    ]
    print_table(["Level", "Rejected", "Rejected by a plain χ²₂", "Monte Carlo SE"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
