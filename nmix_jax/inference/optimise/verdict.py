"""What the end of a search means: converged, at a limit, unbounded or lost."""

import numpy as np

from nmix_jax.inference.objective.allowance import Allowance
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.optimise.flatness import flat_axes, movement, reach
from nmix_jax.inference.optimise.search import Outcome
from nmix_jax.inference.optimise.vague import vague_doubts
from nmix_jax.inference.results.estimate import NOTICEABLE, EffectEstimates, Estimate, Status
from nmix_jax.models.parameter import Parameter

_DRIFT = 3.0  # How far a linear predictor must have slid along the flat directions to be heading for a limit.

_INFINITE = (
    "Abundance is unbounded: the likelihood keeps rising as abundance grows and detection falls towards 0, so "
    "there is no finite estimate of either. Their product, the expected count, and the covariate effects with "
    "finite standard errors can still be used. Try another mixture, or collect more visits. Repeated counts also "
    "do this when detection varies between visits: give it covariates, or try observation='betabinomial'."
)
_UNDETERMINED = (
    "Abundance is unbounded: the counts fit equally well with many animals rarely seen as with few seen often, "
    "so they cannot tell abundance from detection. Repeat the visits, or hold detection with fixed=."
)


def judge(
    problem: Problem,
    outcome: Outcome,
    start: np.ndarray,
    pressed: np.ndarray,
    loglik: float,
) -> Estimate:
    """Turn a search's outcome into an estimate. `pressed` has the normals of the penalties that held it."""
    model, design, coordinates, _ = problem
    point = outcome.point
    values = coordinates.coefficients(point.theta[: coordinates.size])
    hyperparameters = point.theta[coordinates.size :]
    if not point.finite or point.hessian is None:
        root = np.full((len(values), 1), np.nan)
        mixed = _unsolved(
            hyperparameters, np.full((len(hyperparameters), 1), np.nan), np.zeros(len(hyperparameters), bool)
        )
        doubt = "The fit did not converge: the likelihood is not finite where the search began."
        return Estimate(values, root, root[:, :0], mixed, loglik, len(start), "not_converged", (doubt,))

    curvatures, axes = np.linalg.eigh(point.hessian)
    is_flat = flat_axes(problem, point, curvatures, axes)
    root = axes[:, ~is_flat] / np.sqrt(curvatures[~is_flat])
    flat = axes[:, is_flat]
    if not outcome.converged and not len(pressed) and _lost(problem, outcome)[2]:
        # The search stalled far along the ridge, so it is judged as if the penalty had stopped it there.
        means = (coordinates.mean(p.name)[0] for p in problem.abundances)
        normals = (np.pad(mean, (0, len(start) - len(mean))) for mean in means if mean.any())
        pressed = np.array([normal for normal in normals if np.abs(normal @ flat).max(initial=0) < NOTICEABLE])
    for normal in pressed:
        along = root.T @ normal
        flat = np.column_stack([flat, root @ along])
        root = root - np.outer(root @ along, along) / (along @ along)

    status: Status = "converged"
    doubts: list[str] = []
    infinite = bool(len(pressed))
    if flat.size:
        drift = movement(problem, flat @ np.linalg.lstsq(flat, point.theta - start)[0])
        flat = flat / reach(problem, flat)
        loose = [p for p in model.parameters if np.abs(movement(problem, flat)[p.name]).max() > NOTICEABLE]
        moved = movement(problem, point.theta - start)
        risen = [np.minimum(drift[p.name], moved[p.name]).max() for p in loose if p in problem.abundances]
        infinite |= bool(max(risen, default=0) > _DRIFT)
        status, doubts = _explain(loose, drift, infinite, problem)
        if status == "boundary" and _unrepeated(problem, loose):
            status = "unbounded"
            doubts = [_UNDETERMINED]
            means = (coordinates.mean(p.name)[0] for p in problem.abundances)
            flat = np.column_stack([flat, *(np.pad(mean, (0, len(start) - len(mean))) for mean in means)])
    if not outcome.converged and not infinite:
        status, doubts, infinite = _lost(problem, outcome)
    mixed = _unsolved(hyperparameters, root[coordinates.size :], (np.abs(flat[coordinates.size :]) > NOTICEABLE).any(1))
    root, flat = (coordinates.basis @ part[: coordinates.size] for part in (root, flat))
    if status in ("converged", "boundary") and design.counts.any():
        doubts += vague_doubts(problem, values, root)
    return Estimate(values, root, flat, mixed, loglik, len(start), status, tuple(doubts), infinite, outcome.steps)


def _unsolved(hyperparameters: np.ndarray, root: np.ndarray, loose: np.ndarray) -> EffectEstimates:
    """The hyperparameters, with the effects themselves still to be found."""
    return EffectEstimates(hyperparameters, root, loose, np.empty(0), root[:0], np.empty((0, 0)))


def _explain(
    loose: list[Parameter], drift: dict[str, np.ndarray], infinite: bool, problem: Problem
) -> tuple[Status, list[str]]:
    """The meaning of flat directions that move the `loose` parameters."""
    if infinite:
        return "unbounded", [_INFINITE]
    if not problem.design.counts.any():
        return "boundary", ["Every count is 0: either no animal is present, or none can be detected."]
    limited = [p for p in loose if np.abs(drift[p.name]).max() > _DRIFT]
    if any(p in problem.abundances and p not in limited for p in loose):
        return "unbounded", [_UNDETERMINED]
    if limited or not loose:
        return "boundary", [_at_limit(p, drift[p.name]) for p in limited]
    names = " and ".join(p.name for p in loose)
    return "not_converged", [f"The fit has no single answer: the counts do not determine {names}. Simplify the model."]


def _unrepeated(problem: Problem, loose: list[Parameter]) -> bool:
    """Whether detection is free on single counts. It may then stop at 1, but any other value fits as well."""
    design = problem.design
    detection = problem.model.with_role("detection")
    free = detection is not None and detection in loose and not design.predictors[detection.name].varies
    return bool(free and design.rows_per_site.max() == 1 and design.counts.any())


def _at_limit(parameter: Parameter, drift: np.ndarray) -> str:
    upper = bool(drift.max() > -drift.min())
    limit = parameter.link.limits[upper]
    reached = (drift if upper else -drift) > _DRIFT
    units = {"visit": "visits", "site": "sites", "start": "sites"}.get(parameter.level, "site-seasons")
    meaning = parameter.at_limits[upper]
    if not reached.all():
        where = f" for {reached.sum():,} of {len(reached):,} {units}"
    else:
        where = f": {meaning}" if meaning else ""
    return (
        f"The estimate of {parameter.name} is at its limit of {'infinity' if np.isinf(limit) else limit}{where}. "
        "The coefficients concerned have no standard errors, and the other standard errors assume that limit."
    )


def _lost(problem: Problem, outcome: Outcome) -> tuple[Status, list[str], bool]:
    """The meaning of a search that stopped short."""
    if outcome.cramped and (allowance := Allowance.of(problem)):
        return "not_converged", [f"The fit did not converge. {allowance.cause}"], False
    design = problem.design
    values = problem.values(outcome.point.theta)
    # A site with no counts may lie far outside the others' covariates, and says nothing about the search.
    largest = max((values[p.name][design.predictors[p.name].used].max() for p in problem.abundances), default=-np.inf)
    if largest > np.log((20 if outcome.cramped else 1e4) * max(design.counts.max(), 1)):
        return "unbounded", [_INFINITE], True
    cause = "the range of N outgrew memory" if outcome.cramped else "the likelihood was still changing"
    occupied = int(problem.occupied(design.counts).sum())
    advice = "Try a simpler model."
    if occupied < len(outcome.point.theta):
        sites = "one site" if occupied == 1 else f"{occupied} sites"
        advice = f"Animals were counted at only {sites}, too few for {len(outcome.point.theta)} parameters. {advice}"
    doubt = f"The fit did not converge: after {outcome.steps} steps {cause}. Do not use these estimates. {advice}"
    return "not_converged", [doubt], False
