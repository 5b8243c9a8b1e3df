"""How often `goodness_of_fit` rejects a true model, and one that ignores variation in detection.

python benchmarks/gof_calibration.py [--surveys 60] [--replicates 19]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import nmix_jax as nm
from nmix_jax.analysis.goodness_of_fit.assess import goodness_of_fit

COEFFICIENTS = {"abundance": [0.5, 1.0, 0.4], "detection": [0.8, -0.3]}
MIXTURES = {"poisson": {}, "negbin": {"dispersion": np.log(2)}, "zip": {"zero_inflation": -1.0}}
PRECISION = 3  # Of the beta distribution of detection: at p = 0.5 its SD is 0.25.


def p_values(mixture, heterogeneous, surveys, replicates, rng):
    """A row for each simulated survey, with each test's p-value and the textbook one for the KS test."""
    model = nm.Closed("~ forest + habitat", "~ wind", mixture=mixture)
    truth, coefficients = model, COEFFICIENTS | MIXTURES[mixture]
    if heterogeneous:
        truth, coefficients = model.replace(observation="betabinomial"), coefficients | {"precision": np.log(PRECISION)}
    design, places, rows = nm.example_survey(), rng.uniform(size=(150, 2)), []
    for _ in range(surveys):
        fit = nm.fit(model, nm.simulate(truth, design, coefficients, seed=rng))
        check = goodness_of_fit(fit, replicates=replicates, coordinates=places, seed=rng)
        textbook = stats.kstest(check.residuals["site_sum"], "norm").pvalue
        rows.append({**check.tests["p"], "overall": check.p_value, "textbook KS": textbook, "c-hat": check.c_hat})
    return pd.DataFrame(rows)


def uniformity(p):
    """The chi-square test's p-value for equal numbers in the four quarters of (0, 1]."""
    return stats.chisquare(np.bincount(np.ceil(4 * p.dropna() - 1e-9).astype(int), minlength=5)[1:]).pvalue


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=60, help="for each true model; a third as many for the others")
    parser.add_argument("--replicates", type=int, default=19, help="one less than a multiple of 20")
    arguments, rng = parser.parse_args(), np.random.default_rng(2018)
    warnings.simplefilter("ignore", nm.FitWarning)
    for heterogeneous, surveys in ((False, arguments.surveys), (True, arguments.surveys // 3)):
        for mixture in MIXTURES:
            table = p_values(mixture, heterogeneous, surveys, arguments.replicates, rng)
            c_hat = table.pop("c-hat").mean()
            summary = {"p <= 0.05": (table <= 0.05).mean(), "mean p": table.mean(), "uniform": table.apply(uniformity)}
            detection = "varying" if heterogeneous else "as modelled"
            print(f"\n{mixture}, detection {detection}: {surveys} surveys, mean c-hat {c_hat:.2f}")
            print(pd.DataFrame(summary).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
