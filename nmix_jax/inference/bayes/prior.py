"""The prior as a differentiable function.

It works on one vector: the free and fixed coefficients on the user's scale, then each random term's scales, and the
entries that stand for its correlations (see `Covariance`). An entry whose prior has limits is reached by a bijection.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.transforms import biject_to

from nmix_jax.data.design.covariance import correlation_factor


class Entries(eqx.Module):
    """A distribution for consecutive entries of the vector, whose shape it has or broadcasts to."""

    distribution: Distribution
    where: tuple[int, ...] = eqx.field(static=True)

    @property
    def limited(self) -> bool:
        support = self.distribution.support
        return getattr(support, "base_constraint", support) is not constraints.real

    def apply(self, vector: Array) -> tuple[Array, Array]:
        """The vector with these entries taken into the support, and their log-density with its Jacobian."""
        where = slice(self.where[0], self.where[-1] + 1)
        bijection = biject_to(self.distribution.support)
        value = bijection(vector[where])
        log_density = self.distribution.log_prob(value).sum()
        log_density += bijection.log_abs_det_jacobian(vector[where], value).sum()
        return vector.at[where].set(value), log_density

    def sample(self, key: Array, draws: int) -> np.ndarray:
        batch = () if self.distribution.event_shape else (len(self.where),)
        return np.asarray(self.distribution.expand(batch).sample(key, (draws,)))


class Correlations(eqx.Module):
    """A distribution for the Cholesky factor of one set of correlated effects."""

    distribution: Distribution
    where: tuple[int, ...] = eqx.field(static=True)
    width: int = eqx.field(static=True)

    def apply(self, vector: Array) -> tuple[Array, Array]:
        factor = correlation_factor(vector[np.array(self.where)], (self.width,), jnp)
        # Scaling a row with d free entries to length 1 has the Jacobian (its diagonal entry)^(d + 2).
        log_jacobian = (np.arange(2, self.width + 2) * jnp.log(jnp.diagonal(factor))).sum()
        return vector, self.distribution.log_prob(factor) + log_jacobian

    def sample(self, key: Array, draws: int) -> np.ndarray:
        factor = np.asarray(self.distribution.sample(key, (draws,)))
        rows, columns = np.tril_indices(self.width, -1)
        return factor[:, rows, columns] / factor[:, rows, rows]


class Prior(eqx.Module):
    """The whole prior, and the map from the coordinates y that the sampler is set up in.

    Attributes:
        pieces: The distributions on entries.
        rows: The default priors are independent normals on `rows` · vector, which centres the intercepts.
        means: Their means.
        sds: Their standard deviations.
        basis: The vector, before the bijections, is `basis` · y + `shift`.
        shift: See `basis`.
        to_theta: The likelihood's coordinates θ are `to_theta` · the coefficients.
        is_scale: Which entries after the coefficients are scales, whose logs are hyperparameters.
        defaulted: The entry that each of `rows` is the prior of.
    """

    pieces: tuple[Entries | Correlations, ...]
    rows: np.ndarray
    means: np.ndarray
    sds: np.ndarray
    basis: np.ndarray
    shift: np.ndarray
    to_theta: np.ndarray
    is_scale: np.ndarray
    defaulted: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, y: Array) -> tuple[Array, Array, Array]:
        """The θ and the hyperparameters that y stands for, and the log-density of y.

        The hyperparameters are usually none, and must not be joined to θ and split off again. An empty slice of a
        concatenation makes XLA leave every LAPACK call and callback in the program untyped, so that it fails to load.
        """
        vector = jnp.matmul(self.basis, y) + self.shift
        total = jnp.zeros(())
        for piece in self.pieces:
            vector, log_density = piece.apply(vector)
            total += log_density
        total -= 0.5 * (((self.rows @ vector - self.means) / self.sds) ** 2).sum()
        coefficients = vector[: self.to_theta.shape[1]]
        rest = vector[self.to_theta.shape[1] :]
        hyperparameters = jnp.where(self.is_scale, jnp.log(jnp.where(self.is_scale, rest, 1)), rest)
        return jnp.matmul(self.to_theta, coefficients), hyperparameters, total

    def start(self, vector: np.ndarray, nudges: np.ndarray) -> np.ndarray:
        """A y near `vector`. An entry outside its prior's support is moved in, by its nudge if that is enough."""
        free = vector.copy()
        for piece in self.pieces:
            if isinstance(piece, Entries) and piece.limited:
                where = list(piece.where)
                inverse = biject_to(piece.distribution.support).inv
                free[where] = 0
                for direction in (-1, 1, 0):
                    moved = np.asarray(inverse(vector[where] + direction * nudges[where]))
                    free[where] = np.where(np.abs(moved) < 30, moved, free[where])
        moving = self.basis.any(1)
        return np.linalg.solve(self.basis[moving], (free - self.shift)[moving])

    def sample(self, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients and the hyperparameters, a row for each draw."""
        vectors = np.tile(self.shift, (draws, 1))
        own = list(self.defaulted)
        with jax.enable_x64(True):
            for piece in self.pieces:
                vectors[:, list(piece.where)] = piece.sample(jax.random.key(rng.integers(2**31)), draws)
        wanted = self.means + self.sds * rng.normal(size=(draws, len(own))) - vectors @ self.rows.T
        vectors[:, own] = np.linalg.solve(self.rows[:, own], wanted.T).T
        coefficients, hyperparameters = np.split(vectors, [self.to_theta.shape[1]], 1)
        hyperparameters[:, self.is_scale] = np.log(hyperparameters[:, self.is_scale])
        return coefficients, hyperparameters
