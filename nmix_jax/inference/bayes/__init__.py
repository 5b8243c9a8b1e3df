"""Bayesian inference. numpyro is imported with this package's modules, and so only when it is needed."""
