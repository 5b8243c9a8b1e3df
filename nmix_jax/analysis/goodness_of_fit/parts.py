"""The parts of a survey that are checked by themselves: each species of a community, and each joined protocol."""

from typing import NamedTuple

import numpy as np

from nmix_jax.data.community import species_of
from nmix_jax.data.design.design import Design
from nmix_jax.data.protocols import rows_of_protocols
from nmix_jax.models.model import Model


class Part(NamedTuple):
    """Some of a design's rows, and the positions of their sites among those `surveyed`."""

    kind: str
    label: object
    rows: np.ndarray | slice
    sites: np.ndarray | slice


def parts_of(model: Model, design: Design) -> list[Part]:
    """The whole survey comes first. A part with no counts is left out."""
    survey = design.survey
    species = species_of(survey)[design.site]
    members = [("species", label, species == at) for at, label in enumerate(survey.species)]
    for protocol in model.protocol.protocols if model.protocol else ():
        members.append(("protocol", protocol, rows_of_protocols(survey, [protocol])[design.rows]))
    parts = [Part("", "all", np.s_[:], np.s_[:])]
    for kind, label, own in members:
        if own.any():
            sites = np.searchsorted(design.surveyed, np.unique(design.site[own]))
            parts.append(Part(kind, label, np.flatnonzero(own), sites))
    return parts
