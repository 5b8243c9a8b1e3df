"""Each species' own coefficients, and the species whose counts say little."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nmix_jax.data.community import real_sites, require_community, species_of, traits_of
from nmix_jax.data.design.design import Design
from nmix_jax.data.design.random_terms import TermDesign
from nmix_jax.data.design.unfitted import apply_where_possible
from nmix_jax.data.formula.columns import INTERCEPT
from nmix_jax.data.tables.source import listed
from nmix_jax.errors import InputError, warn
from nmix_jax.inference.results.prediction import Encoded

_MOST_ROWS = 500


def species_designs(design: Design) -> Iterator[tuple[str, pd.MultiIndex, Encoded]]:
    """For each parameter: the (species, parameter, term) of some rows, and the design that gives their coefficients.

    A species' traits and effects make its linear predictor a sum of the terms that all species share. Its
    coefficients are the weights in that sum, so `elev * mass + (elev | species)` gives an intercept and one slope.
    """
    require_community(design.survey)
    traits = traits_of(design.survey)
    for name, predictor in design.predictors.items():
        terms = [random.term for random in predictor.effects if design.is_of_species(random.name)]
        if not terms and traits.columns.intersection(predictor.encoding.columns).empty and len(traits) > 1:
            continue
        rows = predictor.frame.take(_spanning(predictor.used, predictor.fitted()[0]))
        frame = rows.take(np.tile(np.arange(len(rows)), len(traits)))
        frame = frame.assign(**{trait: values.array.repeat(len(rows)) for trait, values in traits.items()})
        matrices = [apply_where_possible(predictor.encoding, frame)[0], *(term.matrix(frame) for term in terms)]
        names = [*predictor.terms, *(label for term in terms for label in term.terms)]
        labels, weights = _in_shared_terms(name, np.hstack(matrices).reshape(len(traits), len(rows), -1), names)
        fixed, *random = np.split(weights, np.cumsum([matrix.shape[1] for matrix in matrices])[:-1], 1)
        own = traits.take(np.arange(len(traits)).repeat(len(labels)))
        effects = tuple(TermDesign(term, own, term.codes(own), z) for term, z in zip(terms, random, strict=True))
        index = pd.MultiIndex.from_product(
            [design.survey.species, [name], labels], names=["species", "parameter", "term"]
        )
        yield name, index, Encoded(fixed, np.zeros(len(fixed)), effects)


def _spanning(units: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Some of the units, with every column's largest and smallest values among them."""
    some = np.random.default_rng(0).choice(len(units), min(len(units), _MOST_ROWS), replace=False)
    return units[np.unique(np.concatenate([some, matrix.argmax(0), matrix.argmin(0)]))]


def _in_shared_terms(parameter: str, columns: np.ndarray, names: list[str]) -> tuple[list[str], np.ndarray]:
    """The shared terms, and from (species, rows, columns) each column's weight on each species' shared terms."""
    known = np.isfinite(columns).all((1, 2))
    alike = np.isclose(columns[known], columns[known][0], 1e-12, 0).all((0, 1))
    shared = {name: columns[known][0, :, at] for at, name in enumerate(names) if alike[at]}
    for candidates in (shared, {INTERCEPT: np.ones(columns.shape[1]), **shared}):
        basis = np.reshape(list(candidates.values()), (-1, columns.shape[1])).T
        sizes = np.maximum(np.linalg.norm(basis, axis=0), 1e-300)
        weights = np.linalg.pinv(basis / sizes) / sizes[:, None] @ columns
        left = np.abs(basis @ weights - columns)[known].max((0, 1)) > 1e-7 * np.abs(columns[known]).max((0, 1))
        if not left.any():
            return list(candidates), weights.reshape(-1, len(names))
    raise InputError(
        f"The term {names[left.argmax()]} of {parameter} differs between species in a way that is no one coefficient. "
        "Add its covariate to the formula by itself, or use predict()."
    )


def counted_by_species(design: Design) -> np.ndarray:
    """The sum of each species' counts; NaN for one with no count at all."""
    species = species_of(design.survey)[design.site]
    size = len(design.survey.species)
    return np.where(np.bincount(species, minlength=size) > 0, np.bincount(species, design.counts, size), np.nan)


def doubt_pooled_total(design: Design) -> None:
    """Warn of any species whose N is unknown at a site where another's is known."""
    survey = design.survey
    covered = np.bincount(species_of(survey)[design.described], minlength=len(survey.species))
    if (short := covered < len(np.unique(real_sites(survey)[design.described]))).any():
        warn(
            f"The pooled total is too low: it leaves out {listed(survey.species[short])} at some or all sites, for "
            "want of a trait or covariate. total() without pooled= shows the sites that each species covers."
        )
