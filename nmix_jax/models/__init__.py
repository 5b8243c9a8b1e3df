"""Mixtures, observations and processes: immutable modules that join designs to kernels."""
