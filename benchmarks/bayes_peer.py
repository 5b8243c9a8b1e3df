"""NUTS beside JAGS and spAbundance, on the same standardised covariates and Normal(0, 2.5) priors."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import has_r_package, print_table, real_survey
from sampler_harness import HEADER, jags, our_sampler, r_chains, versus


def prepared(name, by_site, by_visit, folder):
    """The complete rows with standardised covariates: as a file, as a table, and as JAGS's data."""
    table = pd.read_csv(real_survey(name)).dropna(subset=["count", "elev", "forest", *by_visit])
    for column in ("elev", "forest", *by_visit):
        table[column] = (table[column] - table[column].mean()) / table[column].std()
    table = table.assign(elev2=table["elev"] ** 2, site=pd.factorize(table["site"])[0] + 1)
    path = Path(folder) / name
    table.to_csv(path, index=False)
    sites, visits = table.drop_duplicates("site")[by_site].to_numpy(), table[by_visit].to_numpy()
    data = {"X": np.insert(sites, 0, 1, axis=1), "Z": np.insert(visits, 0, 1, axis=1)}
    return (
        path,
        table,
        data | {"y": table["count"], "site": table["site"], "terms": [len(by_site) + 1, len(by_visit) + 1]},
    )


def great_tits(folder):
    path, table, data = prepared("great_tit.csv", ["elev", "elev2", "forest"], ["date", "dur"], folder)
    formulas = {"abundance": "~ elev + elev2 + forest", "detection": "~ date + dur"}
    mine = our_sampler(path, f"nm.Closed(**{formulas})", 10_000)
    inits = {"N": table.groupby("site")["count"].max() + 1}
    peers = {"JAGS": jags("closed", data, inits, list(formulas), 1000, 10_000), "spAbundance": None}
    if has_r_package("spAbundance"):
        peers["spAbundance"] = r_chains("spabundance.R", path, **formulas, warmup=2000, draws=20_000)
    return [versus("Great tits", name, mine, peer) for name, peer in peers.items()]


def woodpeckers(folder):
    path, table, data = prepared("green_woodpecker_yearly.csv", ["elev", "forest"], ["date"], folder)
    mine = our_sampler(path, "nm.Open('~ elev + forest', '~ date')", 2000)
    n = table.groupby(["site", "season"])["count"].max().unstack().fillna(0).to_numpy() + 1
    stay = np.minimum(n[:, :-1], n[:, 1:])
    data |= {"season": table["season"] - table["season"].min() + 1}
    inits = {"first": n[:, 0], "S": stay, "G": n[:, 1:] - stay}
    peer = jags("open", data, inits, ["abundance", "recruitment", "survival", "detection"], 500, 8000)
    return [versus("Woodpeckers, open", "JAGS", mine, peer)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print_table(HEADER, great_tits(scratch) + woodpeckers(scratch))
