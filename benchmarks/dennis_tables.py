"""Tables 1 and 2 of Dennis, Morgan and Ridout (2015) by simulation: `dennis_tables.py [REPLICATES]`."""

import sys
import warnings

import numpy as np
import pandas as pd
from harness import HERE, print_table

import nmix_jax as nm

SITES = 20
PUBLISHED = 1000  # The replicates behind each row of the paper's tables.


def replicates(scenario, count, rng):
    """For each simulated survey, its two diagnostics and its estimates.

    The diagnostics are scaled to whole numbers, since they are often exactly 0 and rounding would give them a sign.
    """
    visits, dispersion = int(scenario["visits"]), scenario.get("dispersion")
    mean = np.full((count, SITES, 1), scenario["abundance"])
    n = rng.poisson(mean if dispersion is None else rng.gamma(dispersion, mean / dispersion))
    y = rng.binomial(n, scenario["detection"], (count, SITES, visits))
    total, squares = y.sum((1, 2)), (y**2).sum((1, 2))
    products = (y.sum(2) ** 2).sum(1) - squares
    template = nm.Survey.from_arrays(y[0])
    model = nm.Closed(mixture="poisson" if dispersion is None else "negbin")
    fits = nm.fit_many(model, [template.with_counts(counts.ravel()) for counts in y])
    estimates = np.exp([fit.coef.to_numpy() for fit in fits])
    return pd.DataFrame(
        {
            "first": products * SITES * visits - total**2 * (visits - 1),
            "second": (total - squares) * (visits - 1) + products,
            "abundance": estimates[:, 0],
            "status": [fit.status for fit in fits],
        }
    )


def table_1(found):
    """Each proportion's events, among the replicates that it is a proportion of."""
    return {"EPN": found["first"] <= 0, "EPD": found["abundance"] > 500}


def table_2(found, kept=True):
    negative, large = found[["first", "second"]] <= 0, found["abundance"] > 500
    groups = {1: negative.all(axis=1) & kept, 3: negative.any(axis=1) & kept, 5: ~negative.any(axis=1) & kept}
    return {f"EP{n + j}": cell for n, group in groups.items() for j, cell in enumerate([group, large[group]])}


def compared(scenario, cells):
    """A row of "ours (theirs)". A star marks a difference of more than 3 standard errors."""
    row = [f"{scenario[name]:g}" for name in scenario.index if not name.startswith("EP")]
    for name, events in cells.items():
        theirs = scenario[name]
        trials = PUBLISHED * (scenario[f"EP{int(name[2]) - 1}"] if name in ("EP2", "EP4", "EP6") else 1)
        if not len(events) or not trials:
            row.append(f"{events.mean():.3f} ({theirs:.3f})".replace("nan", "–"))
            continue
        pooled = (events.sum() + theirs * trials) / (len(events) + trials)
        error = np.sqrt(pooled * (1 - pooled) * (1 / len(events) + 1 / trials))
        row.append(f"{events.mean():.3f} ({theirs:.3f})" + " \\*" * int(abs(events.mean() - theirs) > 3 * error))
    return row


def simulated(number, count):
    published = pd.read_csv(HERE / f"dennis_table{number}.csv", comment="#")
    return [(row, replicates(row, count, np.random.default_rng([number, i]))) for i, row in published.iterrows()]


def overdispersed(scenario, found):
    """Whether the counts' variance exceeds their mean: the first diagnostic, unscaled, exceeds the second."""
    return found["first"] > found["second"] * SITES * scenario["visits"]


def main(count=PUBLISHED):
    warnings.simplefilter("ignore", nm.FitWarning)
    poisson, negbin = simulated(1, int(count)), simulated(2, int(count))
    print("Table 1\n")
    print_table(["λ", "p", "T", "EPN", "EPD"], [compared(row, table_1(found)) for row, found in poisson])
    header = ["λ", "p", "α", "T", *(f"EP{n}" for n in range(1, 7))]
    print("Table 2, as its caption defines it\n")
    print_table(header, [compared(row, table_2(found)) for row, found in negbin])
    print("Table 2, counting only overdispersed surveys\n")
    print_table(header, [compared(row, table_2(found, overdispersed(row, found))) for row, found in negbin])
    for name, results in (("Poisson", poisson), ("Negative binomial", negbin)):
        found = pd.concat([found for _, found in results], ignore_index=True)
        print(f"{name}: status against the first diagnostic\n{pd.crosstab(found['status'], found['first'] > 0)}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
