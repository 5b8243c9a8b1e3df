"""Bayesian inference. numpyro is imported with this package's modules, and so only when it is needed."""

# ArviZ 1 leaves a lazy stand-in for numpyro. Importing a subpackage through it would break `numpyro.factor`.
import numpyro  # noqa: F401
