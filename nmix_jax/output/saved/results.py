"""An estimate, or a posterior's draws, in a saved file."""

from typing import cast, get_args

import numpy as np

from nmix_jax.inference.effects.accuracy import is_possible
from nmix_jax.inference.objective.problem import Draws, Problem
from nmix_jax.inference.results.chains import Chains
from nmix_jax.inference.results.estimate import EffectEstimates, Estimate, Quadrature, Status
from nmix_jax.output.saved.archive import Fields


def _sizes(problem: Problem) -> tuple[int, int, int]:
    """How many coefficients there are, how many hyperparameters, and how many effects."""
    covariance = problem.design.covariance
    return len(problem.index), covariance.size, covariance.n_effects


def estimate_record(estimate: Estimate) -> dict[str, object]:
    return {
        "status": estimate.status,
        "abundance_infinite": bool(estimate.infinite),
        "loglik": float(estimate.loglik),
        "n_parameters": int(estimate.free),
        "search_steps": int(estimate.steps),
        "max_abundance": None if estimate.largest_n is None else int(estimate.largest_n),
        "truncation_error": float(estimate.truncation_error),
        "quadrature_points": int(estimate.quadrature.points),
        "site_points": int(estimate.quadrature.site_points),
        "visit_points": int(estimate.quadrature.visit_points),
        "integration_error": float(estimate.integration_error),
        "coefficients": estimate.values,
        "coefficient_root": estimate.root,
        "flat_directions": estimate.flat,
        "spreads": estimate.mixed.hyperparameters,
        "spread_root": estimate.mixed.root,
        "spread_undetermined": estimate.mixed.loose,
        "effects": estimate.mixed.effects,
        "effect_root": estimate.mixed.follow,
        "effect_covariances": estimate.mixed.conditional,
        **({"basis_root": estimate.mixed.basis_root} if estimate.mixed.basis_root.size else {}),
    }


def read_estimate(record: Fields, problem: Problem, doubts: tuple[str, ...]) -> Estimate:
    coefficients, hyperparameters, effects = _sizes(problem)
    root = record.array("coefficient_root", coefficients, None)
    status = record.get("status", str)
    if status not in get_args(Status):
        raise ValueError(f"it has the unknown status {status!r}")
    mixed = EffectEstimates(
        hyperparameters=record.array("spreads", hyperparameters),
        root=record.array("spread_root", hyperparameters, root.shape[1]),
        loose=record.array("spread_undetermined", hyperparameters, kinds="b"),
        effects=record.array("effects", effects),
        follow=record.array("effect_root", effects, root.shape[1]),
        conditional=record.array("effect_covariances", effects, None),
    )
    if in_bases := len(problem.design.covariance.in_bases):
        mixed = mixed._replace(basis_root=record.array("basis_root", in_bases, in_bases))
    return Estimate(
        values=record.array("coefficients", coefficients),
        root=root,
        flat=record.array("flat_directions", coefficients, None),
        mixed=mixed,
        loglik=record.number("loglik"),
        free=record.get("n_parameters", int),
        status=cast(Status, status),
        doubts=doubts,
        infinite=record.get("abundance_infinite", bool),
        steps=record.get("search_steps", int),
        largest_n=record.optional("max_abundance", int),
        truncation_error=record.number("truncation_error"),
        quadrature=_read_quadrature(record),
        integration_error=record.number("integration_error") if "integration_error" in record.values else np.nan,
    )


def _read_quadrature(record: Fields) -> Quadrature:
    """Format 1 has no points for sites and visits, as it left their effects to the Laplace approximation."""
    site, visit = (record.get(name, int) if name in record.values else 0 for name in ("site_points", "visit_points"))
    quadrature = Quadrature(record.get("quadrature_points", int), site, visit)
    if not is_possible(quadrature):
        raise ValueError(f"it has the impossible numbers of quadrature points {tuple(quadrature)}")
    return quadrature


def chains_record(chains: Chains) -> dict[str, object]:
    def by_chain(draws: np.ndarray) -> np.ndarray:
        return draws.reshape(*chains.shape, draws.shape[1])

    return {
        "coefficients": by_chain(chains.draws.coefficients),
        "spreads": by_chain(chains.draws.hyperparameters),
        "effects": by_chain(chains.draws.effects),
        "sampler_statistics": {name: np.asarray(values) for name, values in chains.statistics.items()},
        "r_hat": chains.r_hat,
        "ess": chains.ess,
        "priors": [{"parameter": name, "term": term, "prior": words} for (name, term), words in chains.priors.items()],
    }


def read_chains(record: Fields, problem: Problem, doubts: tuple[str, ...]) -> Chains:
    coefficients, hyperparameters, effects = _sizes(problem)
    values = record.array("coefficients", None, None, coefficients)
    statistics = record.part("sampler_statistics")
    chains, draws = values.shape[:2]
    parts = (
        values,
        record.array("spreads", chains, draws, hyperparameters),
        record.array("effects", chains, draws, effects),
    )
    return Chains(
        draws=Draws(*(part.reshape(chains * draws, part.shape[2]) for part in parts)),
        shape=(chains, draws),
        statistics={name: statistics.array(name, chains, draws, kinds="biuf") for name in statistics.values},
        r_hat=record.array("r_hat", coefficients + hyperparameters),
        ess=record.array("ess", coefficients + hyperparameters),
        priors={(p.get("parameter", str), p.get("term", str)): p.get("prior", str) for p in record.parts("priors")},
        doubts=doubts,
    )
