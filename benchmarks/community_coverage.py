"""Each species' intervals and errors in a community fit, against separate fits: `community_coverage.py [SURVEYS]`."""

import sys
import warnings

import numpy as np
import pandas as pd
from harness import print_table
from scipy.special import expit

import nmix_jax as nm

SPECIES, SITES, VISITS = 30, 100, 3
MEANS, SDS = np.array([-0.7, 0.3, -0.4]), np.array([1.4, 0.5, 0.7])
QUANTITIES = ["Abundance intercept", "Slope", "Detection intercept", "Log of the total"]
RARE = 20  # The sum of a species' counts.


def estimates(coefficients, total):
    return np.vstack([coefficients[["estimate", "lower", "upper"]], np.log(total[["estimate", "lower", "upper"]])])


def one(seed):
    """A row for each species that was seen and each quantity."""
    rng = np.random.default_rng(seed)
    truth = MEANS + SDS * rng.normal(size=(SPECIES, 3))
    z = rng.normal(size=SITES)
    n = rng.poisson(np.exp(truth[:, :1] + truth[:, 1:2] * z))
    counts = rng.binomial(n[:, :, None].repeat(VISITS, 2), expit(truth[:, 2, None, None])).reshape(SPECIES, -1)
    names = [f"s{number}" for number in range(SPECIES)]
    visits = pd.DataFrame(np.ndindex(SITES, VISITS), columns=["site", "visit"]).assign(z=z.repeat(VISITS))
    survey = nm.Survey.from_long(visits.assign(**dict(zip(names, counts, strict=True))), species=names)
    fit = nm.fit(nm.Closed("~ z + (z || species)", "~ (1 | species)"), survey, quadrature=1)
    own, totals = fit.species_coef(), fit.total()
    rows = []
    for at in np.flatnonzero(counts.any(1)):
        alone = nm.fit(nm.Closed("~ z"), nm.Survey.from_long(visits.assign(count=counts[at])))
        true = np.append(truth[at], np.log(n[at].sum()))
        estimate, lower, upper = estimates(own.loc[names[at]], totals.iloc[[at]]).T
        separate = estimates(alone.summary(), alone.total())[:, 0]
        found = {
            "rare": counts[at].sum() < RARE,
            "quantity": QUANTITIES,
            "covered": (lower - 1e-9 <= true) & (true <= upper),
            "together": np.abs(estimate - true),
            "alone": np.nan_to_num(np.abs(separate - true), nan=np.inf),
        }
        rows.append(pd.DataFrame(found))
    return pd.concat(rows)


def main(count=60):
    warnings.simplefilter("ignore")
    found = pd.concat(map(one, range(int(count))))
    rows = [
        ["Rare" if rare else "Common", name, len(own), f"{own['covered'].mean():.1%}"]
        + [f"{own[way].median():.2f}" for way in ("together", "alone")]
        for (rare, name), own in found.groupby(["rare", "quantity"])
    ]
    print_table(["Species", "Quantity", "Cases", "Covered", "Median error", "Median error alone"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
