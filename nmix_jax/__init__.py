"""N-mixture models in JAX."""
