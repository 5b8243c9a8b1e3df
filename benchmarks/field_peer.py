"""The Hubbard Brook ovenbirds with an exponential field, beside spAbundance's spNMix."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import against, has_r_package, ours, print_table, real_survey
from sampler_harness import HEADER, our_sampler, r_chains, versus

FORMULAS = {"abundance": "~ elev", "detection": "~ day"}
MODEL = "nm.Closed('~ elev + gp(x, y, nu = 0.5)', '~ day')"


def main():
    table = pd.read_csv(real_survey("hubbard_brook.csv")).rename(columns={"OVEN": "count"}).dropna(subset="count")
    table = table[["site", "visit", "count", "x", "y", "elev", "day"]]
    for name in ("elev", "day"):
        table[name] = (table[name] - table[name].mean()) / table[name].std()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ovenbirds.csv"
        table.to_csv(path, index=False)
        fit = ours(path, f"nm.fit({MODEL}, survey)", 0)
        mine = our_sampler(path, MODEL, 1000)
        peer = None
        if has_r_package("spAbundance"):
            peer = r_chains("spabundance.R", path, **FORMULAS, warmup=2000, draws=8000, field=True)
    print_table(
        ["Case", "nmix_jax", "spNMix", "Ratio"], [against("First fit, against 10,000 iterations", fit["first"], peer)]
    )
    print_table(HEADER, [versus("Ovenbirds", "spNMix", mine, peer)])
    if peer is not None:
        means = [["nmix_jax", *np.round(mine["means"], 2)], ["spNMix", *np.round(list(peer["means"].values())[:4], 2)]]
        print_table(["Posterior mean", "abundance", "elev", "detection", "day"], means)


if __name__ == "__main__":
    main()
