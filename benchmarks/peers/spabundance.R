# Run one chain of spAbundance's NMix, spNMix with a field, or msNMix with a species column, on a long table.
#   Rscript spabundance.R TABLE.csv JOB.json DRAWS.csv
suppressMessages(library(spAbundance))
arguments <- commandArgs(trailingOnly = TRUE)
long <- read.csv(arguments[1])
job <- jsonlite::fromJSON(arguments[2])
set.seed(job$seed)
community <- "species" %in% names(long)
by_visit <- function(name) tapply(long[[name]], long[c("site", "visit")], mean)
abundance <- as.formula(job$abundance)
detection <- as.formula(job$detection)
data <- list(
  y = by_visit("count"),
  abund.covs = long[!duplicated(long$site), all.vars(abundance), drop = FALSE],
  det.covs = sapply(all.vars(detection), by_visit, simplify = FALSE)
)
prior <- list(mean = 0, var = 2.5^2)
settings <- list(
  abundance, detection,
  priors = list(beta.normal = prior, alpha.normal = prior), tuning = list(beta = 0.1, alpha = 0.1),
  n.batch = (job$warmup + job$draws) / 25, batch.length = 25, n.burn = job$warmup, verbose = FALSE
)
field <- isTRUE(job$field)
if (field) {
  data$coords <- as.matrix(long[!duplicated(long$site), c("x", "y")])
  settings$tuning <- c(settings$tuning, list(phi = 0.5, w = 0.5))
}
kept <- c("beta.samples", "alpha.samples", if (field) "theta.samples")
if (community) {
  data$y <- tapply(long$count, long[c("species", "site", "visit")], mean)
  settings$priors <- list(beta.comm.normal = prior, alpha.comm.normal = prior)
  kept <- c("beta.comm.samples", "alpha.comm.samples", kept)
}
sampler <- if (community) msNMix else if (field) spNMix else NMix
used <- system.time(fit <- do.call(sampler, c(settings, list(data = data))))
write.csv(do.call(cbind, lapply(fit[kept], as.matrix)), arguments[3], row.names = FALSE)
cat(sprintf('{"seconds": %.3f}\n', used[["user.self"]] + used[["sys.self"]]))
