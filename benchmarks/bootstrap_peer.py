"""A parametric bootstrap of the mallard model beside unmarked's `parboot`: `bootstrap_peer.py [PEER_REPLICATES]`.

Our first time includes the fit and all compilation. unmarked's is for a few replicates, scaled to 1,000, less
the time of its fit.
"""

import sys

from closed_peer import FRAME, MALLARD
from harness import against, ours, print_table, real_survey, unmarked

REPLICATES = 1000


def main(peer_replicates=20):
    table, (abundance, detection) = real_survey("mallard.csv"), MALLARD
    fit = f'pcount({detection} {abundance}, frame, engine = "TMB")'
    peer = unmarked(table, FRAME, f"parboot({fit}, coef, nsim = {peer_replicates}, parallel = FALSE)", 1)
    if peer:
        peer["seconds"] -= unmarked(table, FRAME, fit, 1)["seconds"]
        peer["seconds"] *= REPLICATES / int(peer_replicates)
    call = f"nm.bootstrap(nm.fit(nm.Closed({abundance!r}, {detection!r}), survey), {REPLICATES}, seed=1).summary()"
    times = ours(table, call, 3)
    rows = [
        against("Mallard, 1,000 replicates, with compilation", times["first"], peer),
        against("Mallard, 1,000 replicates, compiled", times["compiled"], peer),
    ]
    print_table(["Case", "nmix_jax", "unmarked", "Ratio"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
