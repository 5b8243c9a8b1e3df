"""The default priors, and the user's in their place."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to

from nmix_jax.errors import InputError, unknown
from nmix_jax.inference.bayes.prior import Correlations, Entries, Prior
from nmix_jax.inference.effects.covariance import effect_scales, structures_of
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.models.parameter import Parameter

_WIDE = 2.5  # The SD of a log-scale level, and of the effect of one SD of a covariate.
_LOGIT_SD = 1.6  # Nearly uniform on the probability.
_EFFECT_SD = 1.5
_CORRELATION = "correlation"

Described = dict[tuple[str, str], str]


def choose_priors(problem: Problem, priors: Mapping[Any, Any] | None) -> tuple[Prior, Described]:
    """The prior, and each (parameter, term)'s in words."""
    model, design, coordinates, fixed = problem
    given, structures = _by_name(problem, priors), structures_of(design)
    coefficients, hyperparameters = len(coordinates.shift), sum(structure.size for structure in structures)
    basis = np.eye(coefficients + hyperparameters, coordinates.size + hyperparameters, coordinates.size - coefficients)
    basis[:coefficients] = np.pad(coordinates.basis, [(0, 0), (0, hyperparameters)])
    pieces: list[Entries | Correlations] = []
    described: Described = {}
    defaults, levels = {}, model.initial(design)[0]

    for parameter in (p for p in model.parameters if p.name not in fixed):
        name, terms, span = parameter.name, design.predictors[parameter.name].terms, coordinates.spans[parameter.name]
        own = _pieces(name, terms, span.start, given.get(name, {}), described)
        if any(piece.limited for piece in own):
            limited = np.isin(range(span.start, span.stop), [i for piece in own if piece.limited for i in piece.where])
            basis[span, coordinates.free[name]] = np.diag(np.where(limited, 1, 1 / column_scales(problem)[span]))
        pieces += own
        for column, term in enumerate(terms):
            if (name, term) not in described:
                row, mean, sd, words = _default(problem, parameter, column, levels[name])
                defaults[span.start + column] = np.pad(row, (span.start, len(basis) - span.stop)), mean, sd
                described[name, term] = words

    start = coefficients
    for structure, scales in zip(structures, effect_scales(design).values(), strict=True):
        terms, chosen = design.effects[structure.name].grouping.terms, given.get(structure.name, {})
        by_term = {term: dist.HalfNormal(_EFFECT_SD / scale) for term, scale in zip(terms, scales, strict=True)}
        correlation = chosen.pop(_CORRELATION, None) if isinstance(chosen, dict) else None
        sds = _pieces(structure.name, terms, start, by_term | chosen if isinstance(chosen, dict) else chosen, described)
        if any(np.any(np.asarray(biject_to(p.distribution.support)(np.full(len(p.where), -30.0))) < 0) for p in sds):
            raise InputError(f"The prior for {structure.name} is for a standard deviation, so it cannot be negative.")
        pieces, start = [*pieces, *sds], start + structure.width
        for width in (width for width in structure.blocks if width > 1):
            shape = _correlation_prior(structure.name, width, correlation)
            pieces.append(Correlations(shape, tuple(range(start, start := start + width * (width - 1) // 2)), width))
            described[structure.name, _CORRELATION] = _words(shape)

    rows, means, sds_ = (np.array([entry[i] for entry in defaults.values()]) for i in range(3))
    to_theta, free = np.zeros(coordinates.basis.T.shape), coordinates.basis.any(1)
    to_theta[:, free] = np.linalg.inv(coordinates.basis[free])
    is_sd = np.array([i < structure.width for structure in structures for i in range(structure.size)], bool)
    shift = np.pad(coordinates.shift, (0, hyperparameters))
    rows = rows.reshape(len(defaults), len(basis))
    return Prior(tuple(pieces), rows, means, sds_, basis, shift, to_theta, is_sd, tuple(defaults)), described


def column_scales(problem: Problem) -> np.ndarray:
    """Each design column's standard deviation, or 1 for a constant."""
    structure = np.concatenate([predictor.fitted()[0].std(0) for predictor in problem.design.predictors.values()])
    return np.where(structure > 1e-12, structure, 1)


def _default(problem: Problem, parameter: Parameter, column: int, level: float) -> tuple[np.ndarray, float, float, str]:
    """A normal prior on a row of weights times the parameter's coefficients."""
    predictor, (centre, offset) = problem.design.predictors[parameter.name], problem.coordinates.centres[parameter.name]
    values, row = predictor.fitted()[0][:, column], np.eye(len(centre))[column]
    link, intercept = parameter.link.name, predictor.encoding.formula.intercept
    # A slope on N, the only parameter with no link, is scaled to N as other slopes are to their covariates.
    unit = 1 / max(problem.design.counts.mean() * _WIDE, _WIDE) if link == "identity" else 1
    if not (column == 0 if intercept else np.isin(values, (0, 1)).all()):
        sd = _WIDE * unit / (values.std() or np.abs(values).mean())
        return row, 0.0, sd, f"Normal(0, {sd:.3g})"
    mean, sd = (0.0, _LOGIT_SD) if link == "logit" else (float(np.round(level)) + 0.0, _WIDE * unit)
    averaged = " at average covariates" * (intercept and predictor.varies)
    return centre if intercept else row, mean - offset, sd, f"Normal({mean:g}, {sd:.3g}){averaged}"


def _by_name(problem: Problem, priors: Mapping[Any, Any] | None) -> dict[str, Any]:
    """For each name, one distribution or a mapping of terms to distributions."""
    if not isinstance(priors, Mapping | None):
        raise InputError(f"priors must map parameters to numpyro distributions, not be a {type(priors).__name__}.")
    names = [*problem.design.predictors, *problem.design.effects]
    given: dict[str, list[Any]] = {}
    for key, value in (priors or {}).items():
        name, value = (key[0], {key[1]: value}) if isinstance(key, tuple) and len(key) == 2 else (key, value)
        if name not in names:
            raise unknown("parameter in priors", name, names)
        if name in problem.fixed:
            raise InputError(f"{name} is in both fixed= and priors=. Drop one of them.")
        given[name] = [*given.get(name, []), value]
    merged: dict[str, Any] = {}
    for name, values in given.items():
        whole = [value for value in values if not isinstance(value, Mapping)]
        by_term = {term: prior for value in values if isinstance(value, Mapping) for term, prior in value.items()}
        source = problem.design.predictors.get(name) or problem.design.effects[name].grouping
        merged[name] = whole[0] if not by_term and whole else dict.fromkeys(source.terms * len(whole), *whole) | by_term
    return merged


def _pieces(name: str, terms: tuple[str, ...], start: int, chosen: Any, described: Described) -> list[Entries]:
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


def _correlation_prior(name: str, width: int, chosen: Any) -> dist.Distribution:
    if chosen is not None and (not isinstance(chosen, dist.LKJCholesky) or chosen.shape() != (width, width)):
        raise InputError(f"The prior for the correlations of {name} must be an LKJCholesky of dimension {width}.")
    return chosen or dist.LKJCholesky(width, 2.0)


def _words(prior: dist.Distribution) -> str:
    def number(value: Any) -> str:
        return (
            f"{float(value):.3g}"
            if np.ndim(value) == 0
            else np.array2string(np.asarray(value), precision=3, threshold=6)
        )

    inner = (
        [_words(base)] if "Truncated" in type(prior).__name__ and (base := getattr(prior, "base_dist", None)) else []
    )
    values = [number(value) for name in prior.arg_constraints if (value := getattr(prior, name, None)) is not None]
    return f"{type(prior).__name__}({', '.join(inner + values)})"
