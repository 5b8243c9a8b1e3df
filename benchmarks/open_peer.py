"""Open models beside unmarked's `pcountOpen`. With --long, also the two fits that take it half an hour."""

import sys

from harness import against, ours, print_table, real_survey, unmarked

FRAME = "unmarkedFramePCO(y, site_covs, obs_covs, numPrimary = seasons)"
ABUNDANCE, DETECTION = "~ I(elev/1000) + I(forest/100)", "~ I(date/100)"


def woodpeckers(recruitment, survival):
    return (
        f"pcountOpen({ABUNDANCE}, {recruitment}, {survival}, {DETECTION}, frame)",
        f"nm.fit(nm.Open(abundance={ABUNDANCE!r}, detection={DETECTION!r}, "
        f"recruitment={recruitment!r}, survival={survival!r}), survey)",
    )


def main():
    long = "--long" in sys.argv
    murrelet, woodpecker = real_survey("murrelet.csv"), real_survey("green_woodpecker_yearly.csv")
    constant, covariates = woodpeckers("~ 1", "~ 1"), woodpeckers("~ I(elev/1000)", "~ I(forest/100)")
    peers = [
        unmarked(murrelet, FRAME, "pcountOpen(~1, ~1, ~1, ~1, frame, K = 600)", 1) if long else None,
        unmarked(woodpecker, FRAME, constant[0]),
        unmarked(woodpecker, FRAME, covariates[0], 1) if long else None,
    ]
    fits = [
        ours(murrelet, "nm.fit(nm.Open(), survey)"),
        ours(woodpecker, constant[1]),
        ours(woodpecker, covariates[1]),
    ]
    rows = [
        against("Murrelets, first fit", fits[0]["first"], peers[0]),
        against("Woodpeckers, compiled", fits[1]["compiled"], peers[1]),
        against("Woodpeckers, covariates on both rates, first fit", fits[2]["first"], peers[2]),
    ]
    for row, fit, peer in zip(rows, fits, peers, strict=True):
        row += [f"{fit['gigabytes']:.2f} GB", f"{fit['loglik']:.2f}", f"{peer['loglik']:.2f}" if peer else ""]
    print_table(["Case", "nmix_jax", "unmarked", "Ratio", "Memory", "Our log L", "Its log L"], rows)


if __name__ == "__main__":
    main()
