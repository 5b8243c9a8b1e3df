"""The twelve Hubbard Brook species by NUTS, beside spAbundance's msNMix."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import has_r_package, print_table, real_survey
from sampler_harness import HEADER, our_sampler, r_chains, versus

MODEL = "nm.Closed('~ elev + (elev || species)', '~ day + (day || species)')"


def main():
    table = pd.read_csv(real_survey("hubbard_brook.csv"))
    for name in ("elev", "day"):
        table[name] = (table[name] - table[name].mean()) / table[name].std()
    long = table.melt(["site", "visit", "elev", "day"], table.loc[:, "AMRE":"REVI"].columns, "species", "count")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "birds.csv"
        long.dropna().to_csv(path, index=False)
        mine = our_sampler(path, MODEL, 1000, species="species")
        peer = None
        if has_r_package("spAbundance"):
            peer = r_chains("spabundance.R", path, abundance="~ elev", detection="~ day", warmup=2000, draws=8000)
    print_table(HEADER, [versus("12 species", "msNMix", mine, peer)])
    if peer is not None:
        means = [["nmix_jax", *np.round(mine["means"], 2)], ["msNMix", *np.round(list(peer["means"].values())[:4], 2)]]
        print_table(["Community mean", "abundance", "elev", "detection", "day"], means)


if __name__ == "__main__":
    main()
