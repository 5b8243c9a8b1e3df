"""Goldstein and de Valpine's benchmark: one evaluation of four likelihoods at 5,000 sites, against the naive sum.

The naive sum calls log-gamma functions for every N up to K. Here it too is compiled by JAX.
"""

import jax
import jax.numpy as jnp
import numpy as np
from harness import best_time, duration, print_table
from jax.scipy import special, stats

import nmix_jax as nm

SITES, VISITS, BOUNDS = 5000, 5, (100, 500, 2000)
AT = {"abundance": np.log(10), "detection": 0.0, "precision": 2.0, "dispersion": 1.0}


def log_beta_binomial(y, n, a, b):
    """From log-gamma functions, as `jax.scipy.stats.betabinom` is good to only six digits."""

    def log_beta(u, v):
        return special.gammaln(u) + special.gammaln(v) - special.gammaln(u + v)

    missed = jnp.maximum(n - y, 0)
    ways = -jnp.log1p(n) - log_beta(y + 1, missed + 1)
    return jnp.where(y <= n, ways + log_beta(y + a, missed + b) - log_beta(a, b), -jnp.inf)


def naive(counts, bound, at):
    n, mean, p = jnp.arange(bound + 1.0), jnp.exp(at["abundance"]), special.expit(at["detection"])
    prior = stats.poisson.logpmf(n, mean)
    if "dispersion" in at:
        size = jnp.exp(at["dispersion"])
        prior = stats.nbinom.logpmf(n, size, size / (size + mean))

    def site(y):
        if "precision" in at:
            size = jnp.exp(at["precision"])
            return special.logsumexp(prior + log_beta_binomial(y[:, None], n, p * size, (1 - p) * size).sum(0))
        return special.logsumexp(prior + stats.binom.logpmf(y[:, None], n, p).sum(0))

    return jax.lax.map(site, counts, batch_size=50)


def main():
    jax.config.update("jax_enable_x64", True)
    rows, design = [], nm.Survey.from_arrays(np.zeros((SITES, VISITS)))
    for observation in ("binomial", "betabinomial"):
        for mixture in ("poisson", "negbin"):
            model = nm.Closed(mixture=mixture, observation=observation)
            at = {name: jnp.array(AT[name]) for name in model.formulas}
            survey = nm.simulate(model, design, at, seed=1)
            function, counts = jax.jit(nm.log_likelihood(model, survey)), survey.counts.reshape(SITES, VISITS)
            slow, mine = jax.jit(naive, static_argnums=1), best_time(function, at)
            np.testing.assert_allclose(function(at), slow(counts, BOUNDS[1], at), atol=1e-8)
            ratios = [f"{best_time(slow, counts, bound, at, repeats=2) / mine:,.1f}×" for bound in BOUNDS]
            rows.append([f"{observation}, {mixture}", duration(mine), *ratios])
    print_table(["Variant", "nmix_jax, no bound", *(f"Naive ÷ ours, K = {bound:,}" for bound in BOUNDS)], rows)


if __name__ == "__main__":
    main()
