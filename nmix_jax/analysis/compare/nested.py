"""The likelihood-ratio test."""

from dataclasses import dataclass

import numpy as np

from nmix_jax.analysis.arguments import require_fit
from nmix_jax.analysis.compare.comparable import comparable
from nmix_jax.analysis.refits import refit, refitted
from nmix_jax.data.design.predictor import Predictor
from nmix_jax.errors import InputError, warn
from nmix_jax.inference.drawing import Seed, generator
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.model import whole_number
from nmix_jax.models.parameter import IDENTITY

_ROUNDING = 1e-4


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """The result of `likelihood_ratio_test`.

    Attributes:
        statistic: Twice the larger model's log-likelihood less the smaller's.
        df: How many more parameters the larger has.
        p_value: The chance of a statistic as large if the smaller model is right.
        method: Where the p-value comes from, in words.
    """

    statistic: float
    df: int
    p_value: float
    method: str

    def __repr__(self) -> str:
        verdict = "the larger model fits better" if self.p_value <= 0.05 else "the smaller model is adequate"
        figures = f"statistic {self.statistic:.2f}, df {self.df}, p = {self.p_value:.3g} by {self.method}"
        return f"Likelihood-ratio test: {verdict} ({figures})"


def likelihood_ratio_test(smaller: Fit, larger: Fit, *, replicates: int = 0, seed: Seed = None) -> LikelihoodRatioTest:
    """Test a model against one that contains it.

    Args:
        smaller: The null hypothesis.
        larger: The alternative, fitted to the same counts.
        replicates: With 0, the p-value is from χ², or from an equal mixture of two χ² when the smaller model
            lies at a limit of the larger. Otherwise both are refitted to this many surveys simulated from the
            smaller, which suits any pair of models, nested or not.
        seed: The same seed gives the same result.
    """
    count = whole_number("replicates", replicates, 0)
    rng = generator(seed)
    fits = {"smaller": require_fit(smaller), "larger": require_fit(larger)}
    comparable(fits)
    for name, fit in fits.items():
        if fit.status == "not_converged":
            raise InputError(f"The {name} fit did not converge, so its likelihood is no maximum. See its warnings.")
    statistic = 2 * (larger.loglik - smaller.loglik)
    df = larger.n_parameters - smaller.n_parameters
    statistic = 0.0 if abs(statistic) < _ROUNDING else statistic
    if count:
        return _bootstrap(smaller, larger, statistic, count, rng)
    if df < 1:
        raise InputError(
            f"The smaller model comes first, but it has {smaller.n_parameters} parameters and the second has "
            f"{larger.n_parameters}. Swap them, or use compare for models that are not nested."
        )
    limits = _limits(smaller, larger)
    if limits > 1:
        raise _no_theory("it lies at more than one limit of the larger, or at a limit where coefficients vanish")
    if statistic < -10 * _ROUNDING:
        warn("The larger model has the lower likelihood, so its search missed the maximum. The test is unreliable.")
    if "unbounded" in (smaller.status, larger.status):
        warn("Abundance has no finite estimate, so χ² may be a poor guide. Pass replicates=199 to simulate instead.")
    from scipy.special import chdtrc

    statistic = max(statistic, 0.0)
    tails = [chdtrc(n, statistic) if n else float(statistic == 0) for n in (df, df - limits)]
    method = f"an equal mixture of chi-square({df - 1}) and chi-square({df})" if limits else f"chi-square({df})"
    return LikelihoodRatioTest(statistic, df, float(np.mean(tails)), method)


def _bootstrap(
    smaller: Fit, larger: Fit, statistic: float, count: int, rng: np.random.Generator
) -> LikelihoodRatioTest:
    def measure(null: Fit) -> float | None:
        alternative = refit(larger, state_of(larger).design.with_counts(state_of(null).design.counts))
        return None if alternative.status == "not_converged" else 2 * (alternative.loglik - null.loglik)

    simulated = np.array(refitted(smaller, count, rng, measure))
    p_value = (1 + (simulated >= statistic - _ROUNDING).sum()) / (1 + len(simulated))
    df = larger.n_parameters - smaller.n_parameters
    return LikelihoodRatioTest(statistic, df, float(p_value), f"{len(simulated):,} simulated surveys")


def _no_theory(reason: str) -> InputError:
    return InputError(
        f"χ² does not apply to the smaller model, because {reason}. Pass replicates=199 to simulate the test, or "
        "use compare."
    )


def _limits(smaller: Fit, larger: Fit) -> int:
    """How many of the larger model's parameters are at a limit in the smaller. Refuses models that are not nested."""
    if type(smaller.model) is not type(larger.model):
        raise _no_theory(f"it is {type(smaller.model).__name__} and the larger is {type(larger.model).__name__}")
    for name, ours in smaller.model.options().items():
        if ours != larger.model.options()[name] and (name, ours) not in larger.model.special_cases().items():
            raise _no_theory(f"its {name} is no special case of the larger's")
    for name in smaller.model.formulas.keys() - larger.model.formulas.keys():
        raise _no_theory(f"the larger has no {name}")
    limits = 0
    for parameter in larger.model.parameters:
        name, link = parameter.name, parameter.link
        wide = state_of(larger).design.predictors[name]
        narrow = state_of(smaller).design.predictors.get(name)
        if name in larger.fixed:
            if smaller.fixed.get(name) != larger.fixed[name]:
                raise _no_theory(f"the larger holds {name} fixed at another value")
        elif smaller.fixed.get(name) in link.limits or (narrow is None and link is not IDENTITY):
            limits += len(wide.terms)
        elif narrow is not None and not _spans(wide, narrow):
            raise _no_theory(f"its {name} formula is not contained in the larger's")
    own, others = (
        {(name, scale.name) for name, scales in state_of(fit).design.scales.items() for scale in scales}
        for fit in (smaller, larger)
    )
    if own - others:
        raise _no_theory("it has random effects that the larger lacks")
    if any(scale == "range" for _, scale in others - own):
        raise _no_theory("a field's range has no meaning once the field is left out")
    return limits + len(others - own)


def _spans(wide: Predictor, narrow: Predictor) -> bool:
    """Whether `wide` can give every linear predictor that `narrow` can."""
    matrix, offset = wide.fitted()
    own, own_offset = narrow.fitted()
    wanted = np.column_stack([own, own_offset - offset])
    basis = np.linalg.qr(matrix)[0]
    left = np.linalg.norm(wanted - basis @ (basis.T @ wanted), axis=0)
    return bool((left <= 1e-7 * np.linalg.norm(wanted, axis=0) + 1e-12).all())
