# Run one JAGS chain and write its draws.
#   Rscript jags.R MODEL.jags JOB.json DRAWS.csv
# The job has data, inits, monitor, warmup, draws and seed. Arrays are nested lists, with null for NA.
suppressMessages(library(rjags))
arguments <- commandArgs(trailingOnly = TRUE)
job <- jsonlite::fromJSON(arguments[2])
inits <- c(job$inits, list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = job$seed))
used <- system.time({
  model <- jags.model(arguments[1], job$data, inits, n.adapt = job$warmup, quiet = TRUE)
  draws <- coda.samples(model, job$monitor, job$draws, progress.bar = "none")
})
write.csv(as.matrix(draws), arguments[3], row.names = FALSE)
cat(sprintf('{"seconds": %.3f}\n', used[["user.self"]] + used[["sys.self"]]))
