"""The murrelets beside unmarked's `pcountOpen` at a K that gives the right answer, which takes it half an hour."""

from harness import against, ours, print_table, real_survey, unmarked


def main():
    murrelet = real_survey("murrelet.csv")
    peer = unmarked(murrelet, "unmarkedFramePCO(y, numPrimary = seasons)", "pcountOpen(~1, ~1, ~1, ~1, frame, K = 600)")
    fit = ours(murrelet, "nm.fit(nm.Open(), survey)")
    row = against("Murrelets, first fit", fit["first"], peer)
    row += [f"{fit['gigabytes']:.2f} GB", f"{fit['loglik']:.2f}", f"{peer['loglik']:.2f}" if peer else ""]
    print_table(["Case", "nmix_jax", "unmarked", "Ratio", "Memory", "Our log L", "Its log L"], [row])


if __name__ == "__main__":
    main()
