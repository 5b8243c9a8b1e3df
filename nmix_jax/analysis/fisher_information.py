"""The Fisher information of the Gaussian likelihood, in the closed form of Brintz, Fuentes and Madsen (2018)."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from nmix_jax.analysis.arguments import require_fit
from nmix_jax.errors import InputError
from nmix_jax.inference.objective.inputs import Inputs, block_inputs
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.blocks import power_of_two
from nmix_jax.models.closed.model import Closed
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.gaussian.single_state import Gaussian, gaussian_blocks
from nmix_jax.models.open.model import Open

_MOST_ENTRIES = 2**25


def fisher_information(fit: Fit) -> pd.DataFrame:
    """The expected information about the free coefficients at a fit's estimates, under the Gaussian likelihood.

    The fit itself may use any likelihood. The model must be `Closed`, or `Open` with linear dynamics, with
    repeated counts and no random effects. A nearly singular matrix means that parameters are confounded.
    """
    coordinates = state_of(require_fit(fit)).problem.coordinates
    free = coordinates.basis.any(1)
    to_theta = np.linalg.inv(coordinates.basis[free])
    index = state_of(fit).problem.index[free]
    return pd.DataFrame(to_theta.T @ scaled_information(fit) @ to_theta, index, index)


def scaled_information(fit: Fit) -> np.ndarray:
    """The same in the search coordinates, where it does not depend on the covariates' units."""
    model, design, coordinates, _ = state_of(fit).problem
    if not isinstance(model, Closed | Open) or design.effects:
        raise InputError("The Fisher information in closed form needs a Closed or Open model without random effects.")
    model = model.replace(likelihood="gaussian", max_abundance=None)
    theta = coordinates.position(state_of(fit).estimate.values)
    total = np.zeros((coordinates.size,) * 2)
    widths = 2 ** np.ceil(np.log2(design.rows_per_site[design.surveyed])).astype(int)
    for width in np.unique(widths):
        sites = design.surveyed[widths == width]
        entries = int(width) ** 2 * max(coordinates.size, 1)
        if entries > _MOST_ENTRIES:
            raise InputError(
                f"A site with {design.rows_per_site.max():,} counts is too many for the Fisher information."
            )
        count = power_of_two(min(len(sites), _MOST_ENTRIES / 16 / entries))
        blocks = list(gaussian_blocks(model, design, getattr(model, "dynamics", None), sites, (count, count * width)))
        for block, inputs in zip(blocks, block_inputs(design, blocks, coordinates), strict=True):
            sizes = design.rows_per_site[block.sites] * (block.sites >= 0)
            first_rows = np.cumsum(sizes) - sizes
            rows = np.where(np.arange(width) < sizes[:, None], first_rows[:, None] + np.arange(width), -1)
            with jax.enable_x64(True):
                total += np.asarray(_information(inputs, rows, theta))
    return total


@quick_jit
def _information(inputs: Inputs, rows: Array, theta: Array) -> Array:
    """Σ over sites of μ′ᵀ Σ⁻¹ μ′ + ½ tr(Σ⁻¹ Σ′ Σ⁻¹ Σ′). Cost: O(counts³) for each site and parameter."""
    likelihood = inputs.likelihood
    assert isinstance(likelihood, Gaussian)

    def moments(theta: Array) -> tuple[Array, Array]:
        return likelihood.count_distribution(inputs.eta(theta), rows)

    precision = jnp.linalg.inv(moments(theta)[1])
    mean_slopes, covariance_slopes = jax.jacfwd(moments)(theta)
    scaled = jnp.einsum("sab,sbcj->sacj", precision, covariance_slopes)
    from_mean = jnp.einsum("saj,sab,sbk->jk", mean_slopes, precision, mean_slopes)
    return from_mean + 0.5 * jnp.einsum("sabj,sbak->jk", scaled, scaled)
