"""A table that could be the user's own is replaced only if it is known to be unedited output."""

import os

import pytest

import nmix_jax as nm
from nmix_jax.output.kinds import check_replaceable, simulation_of, write_output
from nmix_jax.output.tables import survey_table, write_table

SURVEY = nm.Survey.from_arrays([[1, 0], [2, 3]])
SEEDED = simulation_of(SURVEY, seeded=True)
COUNTS = survey_table(SURVEY.with_counts([5, 6, 7, 8]))


@pytest.mark.parametrize("name", ["own.csv", "own.xlsx"])
def test_a_lookalike_is_never_changed(tmp_path, name):
    write_table(COUNTS, path := tmp_path / name)
    before = path.read_bytes()
    write_output(COUNTS, path, SEEDED)
    with pytest.raises(nm.InputError, match="Will not write over"):
        write_output(COUNTS.replace(6, 9), path, SEEDED)
    assert path.read_bytes() == before


def test_another_species_is_refused_before_the_fit(tmp_path):
    write_table(COUNTS, path := tmp_path / "other.csv")
    with pytest.raises(nm.InputError, match="Will not write over"):
        check_replaceable(path, simulation_of(SURVEY, seeded=False))


@pytest.mark.skipif(not hasattr(os, "setxattr"), reason="needs extended attributes")
def test_own_output_is_replaced_until_it_is_edited(tmp_path):
    write_output(COUNTS, path := tmp_path / "out.csv", SEEDED)
    write_output(COUNTS.replace(6, 9), path, SEEDED)
    path.write_text(path.read_text().replace("9", "4"))
    with pytest.raises(nm.InputError, match="Will not write over"):
        write_output(COUNTS, path, SEEDED)
