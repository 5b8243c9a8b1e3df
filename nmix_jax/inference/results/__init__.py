"""`Fit` and `Posterior`, and what is derived from them."""
