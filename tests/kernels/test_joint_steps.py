"""The factored steps against a dense matrix on small grids."""

import jax
import numpy as np
import pytest
from scipy.special import expit

from nmix_jax.kernels import ageing, grid_steps, joint_grid
from tests import direct_states as direct

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(("sizes", "sets"), [((5, 7), 1), ((4, 5, 3), 2), ((3, 2, 3, 2), 1)])
def test_thinning_exchange_and_arrivals_equal_a_dense_matrix(sizes, sets):
    rng, states = np.random.default_rng(1), len(sizes)
    survival, recruitment = rng.normal(size=(2, sets, states))
    changes, message = rng.dirichlet(np.ones(states), (sets, states)), rng.random((2, *sizes))

    @jax.jit
    def step(message, survival, changes, recruitment):
        thin = [grid_steps.thinning_matrix(survival[:, i], size, size) for i, size in enumerate(sizes)]
        add = [grid_steps.arrival_matrix(recruitment[:, i], size) for i, size in enumerate(sizes)]
        moved = joint_grid.exchange(
            joint_grid.sites_to_back(message, thin), joint_grid.exchange_matrices(changes, sizes)
        )
        return joint_grid.sites_to_front(moved, add)

    for site, got in enumerate(np.asarray(step(message, survival, changes, recruitment))):
        own = site % sets
        rates = direct.switching(expit(survival[own]), changes[own], np.exp(recruitment[own]))
        np.testing.assert_allclose(got.ravel(), message[site].ravel() @ direct.transition_matrix(sizes, *rates), 1e-12)


@pytest.mark.parametrize("sizes", [(6, 4), (4, 6, 5), (3, 4, 2, 5), (2, 3, 4, 2, 3)])
def test_ageing_equals_a_dense_matrix(sizes):
    rng, order = np.random.default_rng(2), ageing.axis_order(len(sizes))
    survival, message = rng.normal(size=len(sizes)), rng.random(sizes)

    @jax.jit
    def step(message, survival, births, immigration):
        growing = [grid_steps.thinning_matrix(survival[i], *sizes[i : i + 2]) for i in range(len(sizes) - 2)]
        maturing = ageing.maturing_matrices(survival[-2:], immigration, *sizes[-2:])
        return ageing.age(message, growing, maturing, ageing.birth_matrix(births, sizes[-1], sizes[0]))

    matrix = direct.transition_matrix(sizes, *direct.ageing(expit(survival), 0.7, 0.4))
    want = (message.ravel() @ matrix).reshape(sizes).transpose(order)
    np.testing.assert_allclose(step(message.transpose(order), survival, np.log(0.7), np.log(0.4)), want, 1e-12)
