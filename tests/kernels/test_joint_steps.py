"""The factored steps against a dense matrix on small grids."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

from nmix_jax.kernels import ageing, joint_grid
from tests import direct_states as direct

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(("sizes", "sets"), [((5, 7), 1), ((4, 5, 3), 2), ((3, 2, 3, 2), 1)])
def test_thinning_exchange_and_arrivals_equal_a_dense_matrix(sizes, sets):
    rng, states = np.random.default_rng(1), len(sizes)
    survival, recruitment = rng.normal(size=(2, sets, states))
    changes, message = rng.dirichlet(np.ones(states), (sets, states)), rng.random((2, *sizes))

    @jax.jit
    def step(message, survival, changes, recruitment):
        thin = [joint_grid.thinning_matrix(survival[:, i], size, size) for i, size in enumerate(sizes)]
        add = [joint_grid.arrival_matrix(recruitment[:, i], size) for i, size in enumerate(sizes)]
        moved = joint_grid.exchange(
            joint_grid.sites_to_back(message, thin), joint_grid.exchange_matrices(changes, sizes)
        )
        return joint_grid.sites_to_front(moved, add)

    for site, got in enumerate(np.asarray(step(message, survival, changes, recruitment))):
        own = site % sets
        rates = direct.switching(expit(survival[own]), changes[own], np.exp(recruitment[own]))
        np.testing.assert_allclose(got.ravel(), message[site].ravel() @ direct.transition_matrix(sizes, *rates), 1e-12)


@pytest.mark.parametrize(
    ("sizes", "floors", "immigration"),
    [((6, 4), (0, 3), 0.4), ((4, 6, 5), (2, 1), 0.4), ((3, 4, 2, 5), (1, 3), 0), ((2, 3, 4, 2, 3), (0, 0), 0.4)],
)
def test_ageing_equals_a_dense_matrix(sizes, floors, immigration):
    rng, (juniors, adults) = np.random.default_rng(2), sizes[-2:]
    survival, message = rng.normal(size=len(sizes)), rng.random(sizes)

    @jax.jit
    def step(message, survival, births, log_immigration):
        kept = (*sizes[1:-1], juniors)
        growing = [joint_grid.thinning_matrix(survival[i], sizes[i], after) for i, after in enumerate(kept)]
        before, after = floors[0] + jnp.arange(adults), floors[1] + jnp.arange(1 - juniors, adults)
        staying = ageing.staying_matrix(survival[-1], log_immigration, before, after, max(floors) + adults)
        return ageing.age(message, growing, jnp.ones(juniors), staying, ageing.birth_matrix(births, before, sizes[0]))

    whole = np.zeros((*sizes[:-1], max(floors) + adults))
    whole[..., floors[0] : floors[0] + adults] = message
    matrix = direct.transition_matrix(whole.shape, *direct.ageing(expit(survival), 0.7, immigration))
    want = (whole.ravel() @ matrix).reshape(whole.shape)[..., floors[1] : floors[1] + adults]
    got = step(message, survival, np.log(0.7), np.log(immigration) if immigration else None)
    np.testing.assert_allclose(got, want, 1e-12)
