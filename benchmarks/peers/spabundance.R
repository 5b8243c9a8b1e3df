# Run one chain of spAbundance's NMix on a long table and write its draws.
#   Rscript spabundance.R TABLE.csv JOB.json DRAWS.csv
suppressMessages(library(spAbundance))
arguments <- commandArgs(trailingOnly = TRUE)
long <- read.csv(arguments[1])
job <- jsonlite::fromJSON(arguments[2])
set.seed(job$seed)
by_visit <- function(name) tapply(long[[name]], long[c("site", "visit")], identity)
abundance <- as.formula(job$abundance)
detection <- as.formula(job$detection)
data <- list(
  y = by_visit("count"),
  abund.covs = long[!duplicated(long$site), all.vars(abundance)],
  det.covs = sapply(all.vars(detection), by_visit, simplify = FALSE)
)
prior <- list(mean = 0, var = 2.5^2)
used <- system.time(fit <- NMix(
  abundance, detection, data,
  priors = list(beta.normal = prior, alpha.normal = prior), tuning = list(beta = 0.1, alpha = 0.1),
  n.batch = (job$warmup + job$draws) / 25, batch.length = 25, n.burn = job$warmup, verbose = FALSE
))
write.csv(cbind(as.matrix(fit$beta.samples), as.matrix(fit$alpha.samples)), arguments[3], row.names = FALSE)
cat(sprintf('{"seconds": %.3f}\n', used[["user.self"]] + used[["sys.self"]]))
