"""The default priors, and the user's in their place."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to

from nmix_jax.data.design.covariance import Covariance
from nmix_jax.data.design.random_terms import Scale
from nmix_jax.errors import InputError, unknown
from nmix_jax.inference.bayes.prior import Correlations, Entries, Prior
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.models.parameter import Parameter

_WIDE = 2.5  # The SD of a log-scale level, and of the effect of one SD of a covariate.
_LOGIT_SD = 1.6  # Nearly uniform on the probability.
_CORRELATION = "correlation"

Described: TypeAlias = dict[tuple[str, str], str]
Chosen: TypeAlias = dist.Distribution | dict[str, dist.Distribution]
"""One distribution for all the terms of a parameter, or one for each of some."""


class _Normal(NamedTuple):
    """A default prior, on `row` times one parameter's coefficients."""

    row: np.ndarray
    mean: float
    sd: float
    words: str


def choose_priors(problem: Problem, priors: Mapping[Any, Any] | None) -> tuple[Prior, Described]:
    """The prior, and each (parameter, term)'s in words."""
    model, design, coordinates, fixed = problem
    given = _by_name(problem, priors)
    coefficients = len(coordinates.shift)
    hyperparameters = design.covariance.size
    basis = np.eye(coefficients + hyperparameters, coordinates.size + hyperparameters, coordinates.size - coefficients)
    basis[:coefficients] = np.pad(coordinates.basis, [(0, 0), (0, hyperparameters)])
    pieces: list[Entries | Correlations] = []
    described: Described = {}
    defaults: dict[int, _Normal] = {}
    levels = model.initial(design)[0]

    for parameter in (p for p in model.parameters if p.name not in fixed):
        name = parameter.name
        terms = design.predictors[name].terms
        span = coordinates.spans[name]
        own = _pieces(name, terms, span.start, given.get(name, {}), described)
        if any(piece.limited for piece in own):
            limited = np.isin(range(span.start, span.stop), [i for piece in own if piece.limited for i in piece.where])
            basis[span, coordinates.free[name]] = np.diag(np.where(limited, 1, 1 / column_scales(problem)[span]))
        pieces += own
        for column, term in enumerate(terms):
            if (name, term) not in described:
                normal = _default(problem, parameter, column, levels[name])
                row = np.pad(normal.row, (span.start, len(basis) - span.stop))
                defaults[span.start + column] = normal._replace(row=row)
                described[name, term] = normal.words

    start = coefficients
    for name, random in design.effects.items():
        covariance = random.term.covariance
        pieces += _term_pieces(name, design.scales[name], covariance, start, given.get(name, {}), described)
        start += covariance.size

    free = coordinates.basis.any(1)
    to_theta = np.zeros(coordinates.basis.T.shape)
    to_theta[:, free] = np.linalg.inv(coordinates.basis[free])
    prior = Prior(
        pieces=tuple(pieces),
        rows=np.array([normal.row for normal in defaults.values()]).reshape(len(defaults), len(basis)),
        means=np.array([normal.mean for normal in defaults.values()]),
        sds=np.array([normal.sd for normal in defaults.values()]),
        basis=basis,
        shift=np.pad(coordinates.shift, (0, hyperparameters)),
        to_theta=to_theta,
        is_scale=design.covariance.is_scale,
        defaulted=tuple(defaults),
    )
    return prior, described


def _term_pieces(
    name: str, scales: Sequence[Scale], covariance: Covariance, start: int, chosen: Chosen, described: Described
) -> list[Entries | Correlations]:
    """The priors of one random term, whose entries begin at `start`."""
    correlation = None
    if isinstance(chosen, dict):
        chosen = {
            scale.key: getattr(dist, scale.prior.distribution)(*scale.prior.arguments) for scale in scales
        } | chosen
        correlation = chosen.pop(_CORRELATION, None)
    entries = _pieces(name, tuple(scale.key for scale in scales), start, chosen, described)
    for piece in entries:
        if np.any(np.asarray(biject_to(piece.distribution.support)(np.full(len(piece.where), -30.0))) < 0):
            raise InputError(f"The prior for {name} is for a standard deviation, so it cannot be negative.")
    pieces: list[Entries | Correlations] = list(entries)
    start += len(scales)
    for width in (width for width in covariance.blocks if width > 1):
        distribution = _correlation_prior(name, width, correlation)
        stop = start + width * (width - 1) // 2
        pieces.append(Correlations(distribution, tuple(range(start, stop)), width))
        described[name, _CORRELATION] = _words(distribution)
        start = stop
    return pieces


def column_scales(problem: Problem) -> np.ndarray:
    """Each design column's standard deviation, or 1 for a constant."""
    sds = np.concatenate([predictor.fitted()[0].std(0) for predictor in problem.design.predictors.values()])
    return np.where(sds > 1e-12, sds, 1)


def _default(problem: Problem, parameter: Parameter, column: int, level: float) -> _Normal:
    predictor = problem.design.predictors[parameter.name]
    centre, offset = problem.coordinates.centres[parameter.name]
    values = predictor.fitted()[0][:, column]
    row = np.eye(len(centre))[column]
    intercept = predictor.encoding.formula.intercept
    # A slope on N, the only parameter with no link, is scaled to N as other slopes are to their covariates.
    unit = 1 / max(problem.design.counts.mean() * _WIDE, _WIDE) if parameter.link.name == "identity" else 1
    is_level = column == 0 if intercept else np.isin(values, (0, 1)).all()
    if not is_level:
        sd = _WIDE * unit / (values.std() or np.abs(values).mean())
        return _Normal(row, 0.0, sd, f"Normal(0, {sd:.3g})")
    mean, sd = (0.0, _LOGIT_SD) if parameter.link.name == "logit" else (float(round(level)), _WIDE * unit)
    words = f"Normal({mean:g}, {sd:.3g})"
    if intercept and predictor.varies:
        words += " at average covariates"
    return _Normal(centre if intercept else row, mean - offset, sd, words)


def _by_name(problem: Problem, priors: Mapping[Any, Any] | None) -> dict[str, Chosen]:
    if not isinstance(priors, Mapping | None):
        raise InputError(f"priors must map parameters to numpyro distributions, not be a {type(priors).__name__}.")
    terms = {name: predictor.terms for name, predictor in problem.design.predictors.items()}
    terms |= {name: tuple(scale.key for scale in scales) for name, scales in problem.design.scales.items()}
    given: dict[str, list[Chosen]] = {}
    for key, value in (priors or {}).items():
        name, value = (key[0], {key[1]: value}) if isinstance(key, tuple) and len(key) == 2 else (key, value)
        if name not in terms:
            raise unknown("parameter in priors", name, terms)
        if name in problem.fixed:
            raise InputError(f"{name} is in both fixed= and priors=. Drop one of them.")
        given.setdefault(name, []).append(value)
    merged = {}
    for name, values in given.items():
        for_all = [value for value in values if not isinstance(value, Mapping)]
        by_term = {term: prior for value in values if isinstance(value, Mapping) for term, prior in value.items()}
        if not for_all:
            merged[name] = by_term
        else:
            merged[name] = dict.fromkeys(terms[name], for_all[0]) | by_term if by_term else for_all[0]
    return merged


def _pieces(name: str, terms: tuple[str, ...], start: int, chosen: Chosen, described: Described) -> list[Entries]:
    groups = [((term,), prior) for term, prior in chosen.items()] if isinstance(chosen, dict) else [(terms, chosen)]
    pieces = []
    for covered, prior in (group for group in groups if group[0]):
        for term in set(covered) - set(terms):
            raise unknown(f"term of {name} in priors", term, terms)
        if not isinstance(prior, dist.Distribution) or prior.is_discrete:
            raise InputError(f"The prior for {name} must be a continuous numpyro distribution, not {prior!r}.")
        shape = prior.shape()
        if shape not in ((), (len(covered),)) or biject_to(prior.support).inverse_shape(shape) != shape:
            raise InputError(
                f"The prior for {name} has shape {shape}, and must suit these terms: {', '.join(covered)}."
            )
        pieces.append(Entries(prior, tuple(start + terms.index(term) for term in covered)))
        described.update({(name, term): _words(prior) for term in covered})
    return pieces


def _correlation_prior(name: str, width: int, chosen: dist.Distribution | None) -> dist.Distribution:
    if chosen is not None and (not isinstance(chosen, dist.LKJCholesky) or chosen.shape() != (width, width)):
        raise InputError(f"The prior for the correlations of {name} must be an LKJCholesky of dimension {width}.")
    return chosen or dist.LKJCholesky(width, 2.0)


def _words(prior: dist.Distribution) -> str:
    values = [getattr(prior, name, None) for name in prior.arg_constraints]
    arguments = [_number(np.asarray(value)) for value in values if value is not None]
    if "Truncated" in type(prior).__name__ and (base := getattr(prior, "base_dist", None)):
        arguments.insert(0, _words(base))
    return f"{type(prior).__name__}({', '.join(arguments)})"


def _number(value: np.ndarray) -> str:
    return f"{float(value):.3g}" if value.ndim == 0 else np.array2string(value, precision=3, threshold=6)
