"""How good Metapopulation's approximate likelihood is: `spatial_accuracy.py [LANDSCAPES]`, by default 50.

First its error against exact enumeration on two and three patches. Then the bias and coverage of its fits to
simulated landscapes of 64 patches. Everything is seeded.
"""

import sys
import warnings

import jax
import numpy as np
from harness import HERE, print_table
from scipy.special import logit
from spatial_scale import grid_pairs

import nmix_jax as nm

sys.path.insert(0, str(HERE.parent))
from tests.direct_spatial import enumerated

SEASONS, VISITS, SURVEYS = 8, 3, 20
TYPICAL = {"abundance": 2.0, "survival": 0.7, "recruitment": 0.3, "emigration": 0.3, "detection": 0.5}
CHANGES = {
    "Typical": {},
    "Few animals": {"abundance": 0.4},
    "Much movement": {"emigration": 0.7},
    "Low detection": {"detection": 0.25},
}


def linked(rates):
    return {name: (np.log if name in ("abundance", "recruitment") else logit)(x) for name, x in rates.items()}


def simulated(model, sites, rates, seed):
    """Counts, shaped (sites, seasons, visits), and the true N behind them."""
    plan = nm.Survey.from_arrays(np.zeros((sites, SEASONS, 1)))
    n = nm.simulate(model, plan, linked(rates) | {"detection": np.inf}, seed=seed).counts.reshape(sites, SEASONS)
    rng = np.random.default_rng([seed, 1])
    return rng.binomial(n.astype(int)[..., None], rates["detection"], (sites, SEASONS, VISITS)) * 1.0, n


def enumeration_row(sites, size, label):
    """The surveys are separate chains of patches within one landscape."""
    rates, chain = TYPICAL | CHANGES[label], np.eye(sites, k=1) + np.eye(sites, k=-1)
    model = nm.Metapopulation(neighbours=np.kron(np.eye(SURVEYS), chain), max_abundance=63)
    counts = simulated(model, SURVEYS * sites, rates, 1)[0]
    with jax.enable_x64(True):
        ours = np.asarray(nm.log_likelihood(model, nm.Survey.from_arrays(counts))(linked(rates)))
    # A survey with larger counts gets a larger grid.
    surveys = [(y, size + 2 * int(y.max() / rates["detection"] / 2)) for y in np.split(counts, SURVEYS)]
    exact = np.array([enumerated(y, chain / chain.sum(0), room, **rates) for y, room in surveys])
    error = ours.reshape(SURVEYS, -1).sum(1) - exact
    figures = (error.mean(), np.abs(error).mean(), np.abs(error).max())
    return [sites, label, f"{exact.mean():.1f}", *(f"{x:.2f}" for x in figures)]


def landscape_rows(label, pairs, rates, landscapes):
    """A row of median errors and a row of coverages. The coverages are of the fits that converged."""
    model, truth = nm.Metapopulation(neighbours=pairs), np.array(list(linked(rates).values()))
    errors, covered, converged = [], [], 0
    for seed in range(landscapes):
        counts, n = simulated(model, 64, rates, seed)
        fit = nm.fit(model, nm.Survey.from_arrays(counts))
        if fit.status == "converged":
            converged += 1
            tables = ((fit.total(), n.sum(0)), (fit.latent(), n.ravel()))
            inside = [((table["lower"] <= true) & (true <= table["upper"])).mean() for table, true in tables]
            covered.append([*(np.abs(fit.coef - truth) < 1.96 * fit.se), *inside])
        errors.append(fit.coef.to_numpy() - truth)
    low, middle, high = np.quantile(errors, [0.1587, 0.5, 0.8413], axis=0)
    bias = [f"{m:+.2f} ({spread:.2f})" for m, spread in zip(middle, (high - low) / 2, strict=True)]
    return [label, *bias], [label, converged, *(f"{share:.0%}" for share in np.mean(covered, 0))]


def main(landscapes=50):
    warnings.simplefilter("ignore", nm.FitWarning)
    rows = [enumeration_row(sites, size, label) for sites, size in ((2, 32), (3, 12)) for label in CHANGES]
    print_table(["Patches", "Case", "Exact log L", "Mean error", "Mean absolute error", "Largest"], rows)
    grid, couples = grid_pairs(8, 8), [(site, site + 1) for site in range(1, 64, 2)]
    cases = [(label, grid, TYPICAL | change) for label, change in CHANGES.items()] + [("Few links", couples, TYPICAL)]
    biases, coverages = zip(*(landscape_rows(*case, landscapes) for case in cases), strict=True)
    print_table(["Median error (spread)", *TYPICAL], biases)
    print_table(["Coverage", "Converged", *TYPICAL, "Total", "Patch's N"], coverages)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
