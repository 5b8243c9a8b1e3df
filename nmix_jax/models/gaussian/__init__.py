"""The normal distribution with the counts' exact means and covariances, by Kalman filters."""
