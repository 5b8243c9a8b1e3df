"""A survey of several species, as the models see it.

Each species has its own N at a site, so a design holds the survey *stacked*: each species at each site is one of its
`sites`, labelled by both, with a site's species side by side. The `site` column keeps the real site. Any survey of
one species passes through these functions unchanged.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from nmix_jax.data.formula.values import level_label
from nmix_jax.data.survey import Survey
from nmix_jax.data.tables.source import listed
from nmix_jax.data.tables.species import require_room
from nmix_jax.errors import InputError, unknown, warn


def stacked(survey: Survey) -> Survey:
    if not len(survey.species) or isinstance(survey.sites, pd.MultiIndex):
        return survey
    sites = pd.MultiIndex.from_product([survey.sites, survey.species])
    return replace(survey, sites=sites, site_index=survey.site_index * len(survey.species) + survey.species_index)


def unstacked(survey: Survey) -> Survey:
    """The survey as its user knows it."""
    if not isinstance(survey.sites, pd.MultiIndex):
        return survey
    sites = survey.sites.get_level_values("site").unique()
    return replace(survey, sites=sites, site_index=real_sites(survey)[survey.site_index])


def real_sites(survey: Survey) -> np.ndarray:
    """For each stacked site, the position of its real one."""
    if not isinstance(survey.sites, pd.MultiIndex):
        return np.arange(len(survey.sites))
    return pd.factorize(survey.sites.codes[0])[0]


def species_of(survey: Survey) -> np.ndarray:
    """For each stacked site, the position of its species."""
    if not isinstance(survey.sites, pd.MultiIndex):
        return np.zeros(len(survey.sites), np.intp)
    return survey.species.get_indexer(survey.sites.get_level_values("species"))


def whole_sites(survey: Survey, real: np.ndarray) -> np.ndarray:
    """The stacked sites that make up these real ones."""
    each = max(len(survey.species), 1)
    return (real[:, None] * each + np.arange(each)).ravel()


def site_labels(survey: Survey, positions: np.ndarray | slice = np.s_[:]) -> dict[str, object]:
    """The columns that name these stacked sites."""
    labels: dict[str, object] = {"site": survey.sites.get_level_values(0)[positions]}
    if len(survey.species):
        labels["species"] = pd.Categorical.from_codes(
            species_of(survey)[positions], dtype=survey.frame["species"].dtype
        )
    return labels


def crossed(index: pd.Index, *axes: pd.Index) -> pd.Index:
    """Each label of `index`, which may have several levels, with every combination of the `axes`."""
    if not axes:
        return index
    first, *others = np.indices((len(index), *map(len, axes))).reshape(1 + len(axes), -1)
    own = [index.get_level_values(level).take(first) for level in range(index.nlevels)]
    return pd.MultiIndex.from_arrays(own + [axis.take(places) for axis, places in zip(axes, others, strict=True)])


def require_community(survey: Survey) -> None:
    if not len(survey.species):
        raise InputError("This needs a community. Read the survey with species=.")


def species_position(survey: Survey, species: object) -> int:
    """That of the species which a user named. It need not be named if there is only one."""
    if species is not None and not len(survey.species):
        raise InputError("species= does not apply, as the survey was not read as one of several species.")
    if species is None and len(survey.species) > 1:
        raise InputError(f"This shows one species at a time. Choose with species=: {listed(survey.species)}.")
    if species is None:
        return 0
    if (position := int(species_positions(survey, pd.Series([species]))[0])) < 0:
        raise unknown("species", species, survey.species)
    return position


def rows_of_species(survey: Survey, frame: pd.DataFrame, species: object) -> pd.DataFrame:
    """New rows for one species of a community: the one named, or else the only one that they or the survey have."""
    if species is None and (not len(survey.species) or ("species" in frame and frame["species"].nunique() == 1)):
        return frame
    position = species_position(survey, species)
    if "species" in frame:
        return frame[species_positions(survey, frame["species"]) == position]
    return frame.assign(species=survey.species[position])


def species_positions(survey: Survey, labels: pd.Series) -> np.ndarray:
    """−1 for a label that is not the survey's. Codes match whether they are held as numbers or as text."""
    codes, distinct = pd.factorize(labels)
    known = pd.Index([level_label(label) for label in survey.species])
    return np.append(known.get_indexer(pd.Index([level_label(label) for label in distinct])), -1)[codes]


def traits_of(survey: Survey) -> pd.DataFrame:
    """A row for each species, with its label and the covariates that differ only between species."""
    frame = survey.frame
    first = np.unique(survey.species_index, return_index=True)[1]
    traits = {"species": frame["species"].array.take(first)}
    for name in survey.covariates if len(first) > 1 else ():
        codes = pd.factorize(frame[name])[0]
        known = np.flatnonzero(codes >= 0)
        example = first.copy()
        example[survey.species_index[known]] = known
        if np.ptp(codes[example]) and (codes[example][survey.species_index[known]] == codes[known]).all():
            traits[name] = frame[name].array.take(example)
    return pd.DataFrame(traits)


def with_species(survey: Survey, frame: pd.DataFrame, read: set[str]) -> tuple[pd.DataFrame, bool]:
    """New rows with those of a community's traits that are `read`, and whether each row was repeated for every species.

    That is done if the rows name no species, and one is `read`, or a trait that they lack.
    """
    if not len(survey.species):
        return frame, False
    traits = traits_of(survey)
    lacking = [name for name in traits.columns if name in read and name not in frame.columns]
    repeated = "species" not in frame.columns and bool(lacking)
    if repeated:
        require_room(len(frame), len(traits))
        species = np.tile(np.arange(len(traits)), len(frame))
        frame = frame.take(np.arange(len(frame)).repeat(len(traits)))
        lacking.append("species")
    elif "species" in frame.columns:
        species = species_positions(survey, frame["species"])
        if (new := species < 0).any():
            warn(
                f"newdata names species that were not surveyed: {listed(frame['species'][new].unique())}. Each is "
                "predicted as a new member of the community."
            )
        else:
            lacking.append("species")
    else:
        return frame, False
    return frame.assign(**{name: traits[name].array.take(species, allow_fill=True) for name in lacking}), repeated
