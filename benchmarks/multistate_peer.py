"""Multistate models beside JAGS: `multistate_peer.py [SCALE]`, where SCALE multiplies every chain's length.

JAGS samples each latent number of survivors, movers and recruits. The whole run takes about a quarter of an hour.
"""

import sys

import numpy as np
import pandas as pd
from harness import against, ours, print_table, real_survey
from sampler_harness import HEADER, jags, our_sampler, versus

FROGS = "nm.Multistate(states=['healthy', 'infected'])"
DRAWS = 2000
STAGES = {"first_year": "juvenile", "second_year": "juvenile", "adult": "adult"}
SALAMANDERS = f"nm.StageStructured(stages={STAGES}, immigration='~ 1')"


def jags_data(table, categories):
    counts = pd.read_csv(table).pivot(index=["site", "season", "visit"], columns="category", values="count")
    sites, seasons, visits = counts.index.levshape
    y = counts[categories].to_numpy(float).reshape(sites, seasons, visits, -1)
    return {"y": y, "sites": sites, "seasons": seasons, "visits": visits}


def frog_start(y):
    """Latent numbers that the counts allow: half of each state stays, and recruits make up the rest."""
    n = y.max(2) + 1
    alive = np.minimum(n[:, :-1], n[:, 1:]) // 2
    latent = {"first": n[:, 0], "alive": alive, "moved": 0 * alive, "gained": n[:, 1:] - alive}
    return latent | {name: [0, 0] for name in ("abundance", "survival", "transition", "recruitment", "detection")}


def salamander_start(y):
    """Likewise: juveniles are all newborn, and immigrants make up the adults."""
    young, adults = np.moveaxis(y.max(2) + 1, -1, 0)
    stayed, none = np.minimum(adults[:, :-1], adults[:, 1:]), 0 * young[:, 1:]
    first = np.column_stack([young[:, 0], none[:, 0], adults[:, 0]])
    latent = {"born": young[:, 1:], "grown": none, "matured": none, "stayed": stayed, "arrived": adults[:, 1:] - stayed}
    rates = {"abundance": [1, 1, 1], "survival": [0, 0], "recruitment": 0, "immigration": 0, "detection": [0, 0]}
    return {"first": first} | latent | rates


# The label, table, model, categories, and JAGS's starting values and iterations.
CASES = [
    ("Frogs", "simulated_frogs.csv", FROGS, ["healthy", "infected"], frog_start, 50_000),
    ("Salamanders", "dusky_salamander.csv", SALAMANDERS, ["juvenile", "adult"], salamander_start, 100_000),
]


def main(scale=1.0):
    samplers, fits = [], []
    for label, name, model, categories, start, iterations in CASES:
        table, length = real_survey(name), int(iterations * scale)
        data = jags_data(table, categories)
        rates = ["abundance", "survival", "recruitment", "detection", "transition" if model == FROGS else "immigration"]
        peer = jags(label.lower(), data, start(data["y"]), rates, length // 20, length)
        samplers.append(versus(label, "JAGS", our_sampler(table, model, max(int(DRAWS * scale), 10)), peer))
        to_400 = peer and {"seconds": peer["seconds"] * 400 / peer["ess"]}
        fits.append(against(label, ours(table, f"nm.fit({model}, survey)", 0)["first"], to_400))
    print_table(HEADER, samplers)
    print_table(["Case", "Our first fit", "JAGS to an ESS of 400", "Ratio"], fits)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
