"""Distance-removal, times to detection and joined protocols, beside unmarked's gdistremoval, nmixTTD and IDS."""

import tempfile
from pathlib import Path

from harness import print_table
from reference_peer import HEADER, cases, row

MARGINS = """{
  margin <- function(by) unclass(xtabs(long$count ~ long$site + long[[by]]))
  unmarkedFrameGDR(margin('category'), margin('visit'), siteCovs = site_covs, dist.breaks = seq(0, 100, 25),
                   unitsIn = 'm', period.lengths = c(3, 2, 5), yearlySiteCovs = site_covs['wind'])
}"""
TIMES = """{
  wide <- function(x) matrix(x, nrow(y), byrow = TRUE)
  unmarkedFrameOccuTTD(wide(ifelse(long$count > 0, long$time, long$minutes)), wide(long$minutes), site_covs, obs_covs)
}"""
BOTH = """{
  near <- long[long$protocol == 'distances', ]
  far <- long[long$protocol == 'points', ]
  list(
    unmarkedFrameDS(matrix(near$count, ncol = 4, byrow = TRUE), near[near$category == 1, 'elev', drop = FALSE],
                    dist.breaks = seq(0, 200, 50), survey = 'point', unitsIn = 'm'),
    unmarkedFramePCount(matrix(far$count), far['elev'])
  )
}"""
CALLS = {
    "joint/distance-removal": (MARGINS, "gdistremoval(~forest, ~1, ~day, ~wind, frame)"),
    "joint/time-to-detection": (TIMES, "nmixTTD(~forest, ~noise, frame)"),
    "joint/time-to-detection-negbin": (TIMES, "nmixTTD(~forest, ~noise, frame, mixture = 'NB')"),
    "joint/counts-and-distances": (
        BOTH,
        "IDS(~elev, ~1, ~1, dataDS = frame[[1]], dataPC = frame[[2]], maxDistPC = 300)",
    ),
}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "counts.csv"
        print_table(HEADER, (row(case, CALLS[case["name"]], table) for case in cases() if case["name"] in CALLS))
