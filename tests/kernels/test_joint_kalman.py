"""The Kalman filter's way of saving memory on large surveys changes no derivative."""

import jax
import numpy as np

from nmix_jax.kernels import joint_kalman


def test_recomputing_seasons_gives_the_same_hessian(x64, monkeypatch):
    added, stay, gain, source, seen, noise, links = np.random.default_rng(1).uniform(0.2, 1, (7, 3, 3))

    def hessian():
        def total(scale):
            system = joint_kalman.System(scale * added, stay, scale * gain, source, seen > 0, seen, noise / scale)
            return joint_kalman.log_density(links, system, True).sum()

        return jax.jit(jax.hessian(total))(1.0)

    stored = hessian()
    monkeypatch.setattr(joint_kalman, "_KEPT", 0)
    np.testing.assert_allclose(hessian(), stored, rtol=1e-10)
