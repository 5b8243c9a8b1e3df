"""The normal distribution with the counts' exact means and covariances: one likelihood, and each model's part of it."""
