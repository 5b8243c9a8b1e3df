"""Simulation 4 of Parker and others: 100 surveys of 6 sites × 17 seasons, fitted with each likelihood."""

import itertools
import sys
import time
import warnings

import numpy as np
import pandas as pd
from harness import duration, print_table

import nmix_jax as nm

NAMES = ("abundance", "recruitment", "survival", "detection")


def parker_survey(seed, abundance=250, recruitment=10):
    """Survival is 0.8 and detection 0.5."""
    design = pd.DataFrame(itertools.product(range(6), range(17)), columns=["site", "season"])
    return nm.simulate(
        nm.Open(), design, dict(zip(NAMES, np.log([abundance, recruitment, 4, 1]), strict=True)), seed=seed
    )


def main(count=100):
    warnings.simplefilter("ignore", nm.FitWarning)
    surveys, rows = [parker_survey(seed) for seed in range(int(count))], [["Truth", "", 250, 10, 0.8, 0.5, "", ""]]
    for likelihood in ("exact", "normal-transitions", "gaussian"):
        began = time.process_time()
        fits = [nm.fit(nm.Open(likelihood=likelihood), survey) for survey in surveys]
        seconds, good = (time.process_time() - began) / len(fits), [fit for fit in fits if fit.status == "converged"]
        table = np.array([[fit.predict(name, {})[["estimate", "se"]].iloc[0] for name in NAMES] for fit in good])
        cells = [f"{mean:.3g} ({se:.2g})" if mean < 100 else f"{mean:.0f} ({se:.0f})" for mean, se in table.mean(0)]
        rows.append([likelihood, len(good), *cells, f"{np.median(table[:, 0, 0]):.0f}", duration(seconds)])
        print(f"{likelihood}: {pd.Series([fit.status for fit in fits]).value_counts().to_dict()}", file=sys.stderr)
    print_table(["Likelihood", "Converged", "λ", "γ", "ω", "p", "Median λ", "CPU time a fit"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
