# Time one unmarked call on a long table.
#   Rscript unmarked.R TABLE.csv FRAME_EXPRESSION CALL_EXPRESSION REPEATS
# The frame expression sees long, y, site_covs, obs_covs and seasons; the call sees frame.
suppressMessages(library(unmarked))
arguments <- commandArgs(trailingOnly = TRUE)
long <- read.csv(arguments[1])
keys <- intersect(c("site", "season", "visit", "category"), names(long))
long <- long[do.call(order, long[keys]), ]
sites <- length(unique(long$site))
seasons <- max(1, length(unique(long$season)))
y <- if (nrow(long) %% sites == 0) matrix(long$count, nrow = sites, byrow = TRUE)
covariates <- setdiff(names(long), c(keys, "count"))
steady <- Filter(function(name) nrow(unique(long[c("site", name)])) == sites, covariates)
varying <- setdiff(covariates, steady)
site_covs <- if (length(steady)) long[!duplicated(long$site), steady, drop = FALSE]
obs_covs <- if (length(varying)) long[varying]
frame <- eval(parse(text = arguments[2]))

for (i in seq_len(as.integer(arguments[4]))) {
  used <- system.time(fit <- suppressWarnings(eval(parse(text = arguments[3]))))
  loglik <- if (is(fit, "unmarkedFit")) -fit@negLogLike else 0
  # Processor time: R runs on one core, and this never exceeds the time on the clock.
  cat(sprintf('{"seconds": %.4f, "loglik": %.4f}\n', used[["user.self"]] + used[["sys.self"]], loglik))
  if (used[["elapsed"]] > 20) break  # Beside this, what a first call spends on loading code is nothing.
}
