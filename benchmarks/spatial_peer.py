"""The 64 patches beside JAGS: `spatial_peer.py [SCALE]`, where SCALE multiplies every chain's length.

JAGS samples the full model, and nmix_jax its approximation, so their posterior means are printed too.
"""

import sys

import numpy as np
import pandas as pd
from harness import against, ours, print_table, real_survey
from sampler_harness import HEADER, jags, our_sampler, versus

RATES = ["survival", "recruitment", "emigration", "detection"]
ITERATIONS, DRAWS = 60_000, 2000


def jags_data(table, pairs):
    frame = pd.read_csv(table)
    y = frame.set_index(["site", "season", "visit"])["count"].sort_index()
    y = y.to_numpy(float).reshape(y.index.levshape)
    senders = [[a + b - site for a, b in pairs if site in (a, b)] for site in range(1, len(y) + 1)]
    degree = np.array([len(row) for row in senders])
    padded = np.array([row + [1] * (degree.max() - len(row)) for row in senders])
    links = {"from": padded, "share": 1 / degree[padded - 1], "degree": degree}
    sizes = dict(zip(("sites", "seasons", "visits"), y.shape, strict=True))
    return {"y": y, "habitat": frame.groupby("site")["habitat"].first().to_numpy()} | links | sizes


def jags_start(y):
    """Latent numbers that the counts allow: no animal moves, and recruits make up for the deaths."""
    n = y.max(2) + 1
    alive = np.minimum(n[:, :-1], n[:, 1:]) * 2 // 3
    latent = {"first": n[:, 0], "alive": alive, "left": 0 * alive, "arrived": 0 * alive, "born": n[:, 1:] - alive}
    return latent | {"abundance": [1, 0]} | dict.fromkeys(RATES, 0)


def main(scale=1.0):
    table = real_survey("simulated_patches.csv")
    pairs = pd.read_csv(real_survey("simulated_grid_neighbours.csv")).to_numpy().tolist()
    model = f"nm.Metapopulation('~ habitat', neighbours={pairs})"
    data, length = jags_data(table, pairs), int(ITERATIONS * scale)
    peer = jags("patches", data, jags_start(data["y"]), ["abundance", *RATES], length // 20, length)
    mine = our_sampler(table, model, max(int(DRAWS * scale), 10))
    print_table(HEADER, [versus("64 patches", "JAGS", mine, peer)])
    to_400 = peer and {"seconds": peer["seconds"] * 400 / peer["ess"]}
    fit = against("64 patches", ours(table, f"nm.fit({model}, survey)", 0)["first"], to_400)
    print_table(["Case", "Our first fit", "JAGS to an ESS of 400", "Ratio"], [fit])
    names = ["abundance[1]", "abundance[2]", *RATES]
    rows = [["nmix_jax", *(f"{mean:.2f}" for mean in mine["means"])]]
    rows += [["JAGS", *(f"{peer['means'][name]:.2f}" for name in names)]] if peer else []
    print_table(["Posterior mean", *names], rows)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
