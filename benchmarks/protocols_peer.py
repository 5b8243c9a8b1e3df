"""Removal, capture-history, distance, presence and temporary-emigration models beside unmarked's.

Give words to run only the cases whose names contain one of them: `protocols_peer.py jays ovenbirds`.
"""

import sys

from harness import against, duration, ours, print_table, real_survey, unmarked

JAY = "~ chaparral + I(elevation/100)"
JAY_FRAME = "unmarkedFrameDS(y, site_covs, dist.breaks = c(0, 100, 200, 300), survey = 'point', unitsIn = 'm')"
# Three occasions with one p. The columns are h001, h010, h011, h100, h101, h110 and h111.
HISTORIES_FRAME = """{
  cells <- function(p) outer(p[, 1], c(1, 1, 2, 1, 2, 2, 3), function(p, k) p^k * (1 - p)^(3 - k))
  unmarkedFrameMPois(y, site_covs, obsToY = matrix(1, 3, 7), piFun = 'cells')
}"""
BY_SEASON = "list(time = matrix(obs_covs$time, nrow(y), byrow = TRUE))"


def jays(key, theirs, detection):
    return (
        "scrub_jay.csv",
        f"nm.Closed({JAY!r}, {detection!r}, observation=nm.Distance([0, 100, 200, 300], key={key!r}))",
        JAY_FRAME,
        f"distsamp({detection} {JAY}, frame, keyfun = {theirs!r}, output = 'abund')",
    )


CASES = {
    "Ovenbirds, removal": (
        "ovenbird.csv",
        "nm.Closed('~ I(ufc/10) + I(trba/100)', observation='removal')",
        "unmarkedFrameMPois(y, site_covs, type = 'removal')",
        "multinomPois(~ 1 ~ I(ufc/10) + I(trba/100), frame)",
    ),
    "Flycatchers, histories": (
        "alder_flycatcher.csv",
        "nm.Closed('~ woody', '~ struct', observation='histories')",
        HISTORIES_FRAME,
        "multinomPois(~ struct ~ woody, frame, engine = 'R')",
    ),
    "Jays, half-normal": jays("halfnormal", "halfnorm", "~ chaparral"),
    "Jays, exponential": jays("exponential", "exp", "~ chaparral"),
    "Jays, hazard rate": jays("hazard", "hazard", "~ 1"),
    "Thrushes, presence": (
        "wood_thrush_presence.csv",
        "nm.Closed(observation='presence')",
        "unmarkedFrameOccu(y)",
        "occuRN(~ 1 ~ 1, frame)",
    ),
    "Warblers, removal with emigration": (
        "chestnut_warbler.csv",
        "nm.TemporaryEmigration('~ wood_height + offset(log(plot_area))', '~ time', observation='removal')",
        f"unmarkedFrameGMM(y, site_covs, {BY_SEASON}, numPrimary = seasons, type = 'removal')",
        "gmultmix(~ wood_height + offset(log(plot_area)), ~ 1, ~ time, frame)",
    ),
    "Warblers, open removal": (
        "chestnut_warbler.csv",
        "nm.Open('~ wood_height', observation='removal')",
        "unmarkedFrameMMO(y, site_covs, numPrimary = seasons, type = 'removal')",
        "multmixOpen(~ wood_height, ~ 1, ~ 1, ~ 1, frame)",
    ),
    "Simulated counts with emigration": (
        "simulated_emigration.csv",
        "nm.TemporaryEmigration('~ cover')",
        "unmarkedFrameGPC(y, site_covs, numPrimary = seasons)",
        "gpcount(~ cover, ~ 1, ~ 1, frame)",
    ),
}
SLOWEST = "Simulated counts with emigration"


def main(words):
    rows = []
    for name, (file, model, frame, call) in CASES.items():
        if words and not any(word.lower() in name.lower() for word in words):
            continue
        table = real_survey(file)
        peer, fit = unmarked(table, frame, call, 1 if name == SLOWEST else 2), ours(table, f"nm.fit({model}, survey)")
        logliks = f"{fit['loglik']:.2f}", f"{peer['loglik']:.2f}" if peer else ""
        rows.append([*against(name, fit["compiled"], peer), duration(fit["first"]), *logliks])
    header = ["Case", "nmix_jax, compiled", "unmarked", "Ratio", "Our first fit", "Our log L", "Its log L"]
    print_table(header, rows)


if __name__ == "__main__":
    main(sys.argv[1:])
