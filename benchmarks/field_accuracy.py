"""A field on the default number of knots against the exact one, on 2,000 simulated sites."""

import warnings

import numpy as np
from harness import print_table
from landscapes import landscape, surveyed

import nmix_jax as nm


def row(nu, scale):
    rng = np.random.default_rng(1)
    cells = landscape(100, 0.5, scale, nu, rng)
    survey = surveyed(cells, 2000, rng)
    formulas = (f"~ elev + I(elev^2) + gp(x, y, nu = {nu}{knots})" for knots in (", k = 2000", ""))
    exact, rough = fits = [nm.fit(nm.Closed(formula), survey, quadrature=1) for formula in formulas]
    totals = [fit.total(cells).iloc[0] for fit in fits]
    maps = [fit.predict("abundance", cells) for fit in fits]
    ranges = [fit.variance_components()["estimate"].iloc[1] for fit in fits]
    return [
        nu,
        scale,
        f"{rough.loglik - exact.loglik:.1f}",
        f"{((rough.coef - exact.coef) / exact.se).abs().max():.2f}",
        f"{ranges[1] / ranges[0]:.2f}",
        f"{((maps[1]['estimate'] - maps[0]['estimate']) / maps[0]['se']).abs().mean():.2f}",
        f"{(totals[1]['estimate'] - totals[0]['estimate']) / totals[0]['se']:.2f}",
        "Yes" if any("Raise k" in doubt for doubt in rough.warnings) else "No",
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", nm.FitWarning)
    header = ["ν", "Range", "Log L", "Largest coefficient", "Range ÷ exact", "Mean cell", "Total", "Warned"]
    print_table(header, (row(*case) for case in ((1.5, 15), (1.5, 3), (0.5, 15))))
