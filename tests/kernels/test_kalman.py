"""The Kalman filter's way of saving memory on large surveys changes no derivative."""

import jax
import jax.numpy as jnp
import numpy as np

from nmix_jax.kernels import kalman
from nmix_jax.kernels.network_kalman import Contagion, Direct, network_system


def test_recomputing_seasons_gives_the_same_hessian(x64, monkeypatch):
    added, stay, target, source, seen, noise, links = jnp.asarray(np.random.default_rng(1).uniform(0.2, 1, (7, 3, 3)))

    def hessian():
        def total(scale):
            measurements = Direct(seen, noise / scale, seen > 0)
            transitions = Contagion(stay, scale * target, source, scale * added)
            return kalman.kalman_filter(network_system(scale * added[-1], measurements, transitions, links, True)).sum()

        return jax.jit(jax.hessian(total))(1.0)

    stored = hessian()
    monkeypatch.setattr(kalman, "_MOST_STORED", 0)
    np.testing.assert_allclose(hessian(), stored, rtol=1e-10)
