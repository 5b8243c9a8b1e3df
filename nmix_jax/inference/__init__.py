"""Maximum likelihood and Bayesian inference, for any model."""
