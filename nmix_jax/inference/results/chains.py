"""The draws of a posterior, and how well they mixed."""

from typing import NamedTuple

import numpy as np

from nmix_jax.inference.objective.problem import Draws

_UNMIXED = 1.1  # The R-hat beyond which chains describe different distributions.


class Chains(NamedTuple):
    """What sampling leaves behind.

    Attributes:
        draws: Chain after chain.
        shape: (chains, draws).
        statistics: NUTS's, each of that shape; empty for variational inference.
        r_hat: For the coefficients, then the standard deviations and correlations.
        ess: Likewise.
        priors: Each (parameter, term)'s prior, in words.
        doubts: Reasons to be careful.
    """

    draws: Draws
    shape: tuple[int, int]
    statistics: dict[str, np.ndarray]
    r_hat: np.ndarray
    ess: np.ndarray
    priors: dict[tuple[str, str], str]
    doubts: tuple[str, ...]

    @property
    def sampler(self) -> str:
        """The one that ran, whichever was asked for. Each leaves its own statistics."""
        if not self.statistics:
            return "variational"
        return "emulated" if "emulator_error" in self.statistics else "nuts"

    @property
    def disagree(self) -> bool:
        return bool((self.r_hat > _UNMIXED).any())
