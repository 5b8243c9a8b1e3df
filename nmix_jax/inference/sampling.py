"""Bayesian inference."""

from collections.abc import Mapping

import jax

from nmix_jax.data.survey import Survey
from nmix_jax.errors import InputError, warn
from nmix_jax.files import PathLike
from nmix_jax.inference.distributed.parts import shared_problem
from nmix_jax.inference.distributed.processes import working_together
from nmix_jax.inference.drawing import Seed, generator
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.models.model import Model, choose, design_for, voiced_doubts, whole_number


def sample(
    model: Model,
    survey: Survey,
    *,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 400,
    seed: Seed = None,
    priors: Mapping | None = None,
    fixed: Mapping[str, float] | None = None,
    method: str = "nuts",
    target_accept: float | None = None,
    emulate: bool | None = None,
    checkpoint: PathLike | None = None,
    distributed: bool = False,
) -> Posterior:
    """Draw from the posterior, with N summed out.

    Args:
        model: The model.
        survey: The counts and covariates.
        draws: How many to keep from each chain.
        chains: How many chains. They share the available cores.
        warmup: How many draws each chain first spends on tuning.
        seed: The same seed gives the same draws.
        priors: numpyro distributions to replace the defaults, on the scale of the coefficients as reported:
            `{"abundance": Normal(0, 2.5), "detection": {"wind": Normal(0, 1)}, "abundance|site": HalfNormal(1)}`.
            The last is for the standard deviation of a random effect.
        fixed: Parameters to hold at one value, on their natural scales.
        method: "nuts", or "variational" for a normal approximation to the posterior of a very large survey.
        target_accept: NUTS takes smaller steps as this nears 1. By default 0.8, or 0.9 with random effects.
        emulate: Whether NUTS moves on a learnt stand-in for the likelihood, with each draw accepted or rejected by
            the exact one. The posterior is the same. By default it does where the likelihood is costly, but
            for an open model only if the posterior is also narrow.
        checkpoint: A file to save progress in. If the run is killed, the same call resumes it.
        distributed: As for `fit`. Default priors are scaled to the first process's sites.

    Returns:
        The posterior. Doubts about it are issued as `FitWarning` and kept in its `warnings`.
    """
    from nmix_jax.inference.bayes.nuts import Settings
    from nmix_jax.inference.bayes.run import run

    shape = whole_number("chains", chains), whole_number("draws", draws)
    exact = choose("method", method, {"nuts": True, "variational": False})
    if target_accept is not None and not (isinstance(target_accept, float) and 0 < target_accept < 1):
        raise InputError(f"target_accept must be between 0 and 1, not {target_accept!r}.")
    if not isinstance(emulate, bool | None):
        raise InputError(f"emulate must be True, False or None, not {emulate!r}.")
    if distributed and checkpoint is not None:
        raise InputError("A distributed run cannot be checkpointed, as its processes could resume at different draws.")
    with jax.enable_x64(True), working_together(distributed) as group:
        problem = shared_problem(Problem.of(model, design_for(model, survey), fixed), group)
        if not problem.coordinates.size and not problem.design.effects:
            raise InputError("Every parameter is fixed, so there is nothing to sample.")
        early = voiced_doubts(model, problem.design)
        accept = target_accept or (0.9 if problem.design.effects else 0.8)
        settings = Settings(whole_number("warmup", warmup, 0), accept) if exact else None
        saved_seed = seed if isinstance(seed, int) else None
        posterior = run(problem, priors, settings, shape, generator(seed), checkpoint, saved_seed, emulate)
    for doubt in posterior.warnings:
        warn(doubt)
    posterior.warnings = (*early, *posterior.warnings)
    return posterior
