"""Species as an axis of a survey: every layout gives the same table."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import nmix_jax as nm

SPECIES = ["owl", "tit", "wren"]
VISITS = pd.DataFrame({"site": np.repeat(["a", "b", "c", "d"], 2), "visit": [1, 2] * 4, "wind": np.arange(8.0)})
COLUMNS = VISITS.assign(owl=[0, 0, 1, 0, 0, 0, 0, 2], tit=[3, 1, 0, 0, 5, 2, 0, 1], wren=[1, 0, 0, 0, 2, 2, 0, 1])
LONG = COLUMNS.melt(list(VISITS), SPECIES, "species", "count")
TRAITS = pd.DataFrame({"species": ["wren", "crow", "owl", "tit"], "mass": [10, 500, 400, 18]})


def as_expected(survey):
    expected = LONG.sort_values(["site", "species", "visit"], ignore_index=True)
    assert (list(survey.species), list(survey.sites), survey.covariates) == (SPECIES, list("abcd"), ("wind",))
    assert_frame_equal(survey.to_frame().astype({"species": str})[list(LONG)], expected, check_dtype=False)


def test_every_layout_gives_one_table(tmp_path):
    as_expected(nm.Survey.from_long(COLUMNS.sample(frac=1, random_state=1), species=SPECIES))
    as_expected(nm.Survey.from_long(LONG.rename(columns={"species": "taxon"}), species="taxon"))
    wide = LONG.pivot(index=["site", "species"], columns="visit", values=["count", "wind"])
    wide.columns = [f"{name}.{visit}" for name, visit in wide.columns]
    as_expected(nm.Survey.from_wide(wide.reset_index(), "count", species="species"))
    sightings = LONG.loc[LONG.index.repeat(LONG["count"]), ["site", "visit", "species"]]
    as_expected(nm.Survey.from_sightings(sightings, VISITS, species="species"))
    for name, table in {"columns": COLUMNS, "long": LONG, "sightings": sightings, "visits": VISITS}.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    as_expected(nm.read_survey(tmp_path / "columns.csv", species=SPECIES))
    as_expected(nm.read_survey(tmp_path / "long.csv", species="species"))
    as_expected(nm.read_survey(tmp_path / "sightings.csv", visits=tmp_path / "visits.csv", species="species"))


def test_a_list_chooses_among_sightings_and_keeps_a_species_never_seen():
    sightings = pd.DataFrame(
        {"site": ["a", "a", "b"], "visit": 1, "species": ["owl", "tit", "owl"], "count": [1, 5, 2]}
    )
    survey = nm.Survey.from_sightings(sightings, VISITS, species=["rail", "owl"])
    assert survey.to_frame().groupby("species", observed=True)["count"].sum().to_dict() == {"rail": 0, "owl": 3}


def test_a_covariate_called_species_stays_a_covariate():
    survey = nm.Survey.from_long(COLUMNS.assign(species="oak"), count="tit")
    assert (len(survey.species), survey.covariates[-1]) == (0, "species")
    assert "species_original" in nm.Survey.from_long(COLUMNS.assign(species="oak"), species=SPECIES).covariates
    with pytest.raises(nm.InputError, match="species="):
        nm.Survey.from_long(LONG)


def test_rows_of_zeros_that_were_left_out_draw_a_warning():
    with pytest.warns(nm.FitWarning, match="taken as not surveyed"):
        nm.Survey.from_long(LONG[LONG["count"] > 0], species="species")


def test_traits_join_by_name_and_sites_are_selected_whole(tmp_path):
    TRAITS.to_csv(tmp_path / "traits.csv", index=False)
    COLUMNS.to_csv(tmp_path / "counts.csv", index=False)
    survey = nm.read_survey(tmp_path / "counts.csv", species=SPECIES, traits=tmp_path / "traits.csv")
    frame = survey.select_sites([2, 2]).to_frame()
    assert list(frame["mass"]) == [400, 400, 18, 18, 10, 10] * 2
    assert list(frame["site"]) == ["c"] * 6 + ["c#2"] * 6


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda s: s.with_traits(TRAITS[1:]), "no row for 'wren'"),
        (lambda s: s.with_traits(pd.concat([TRAITS, TRAITS])), "has a row of traits already"),
        (lambda s: s.with_traits(TRAITS.assign(wind=1)), "'wind', and so has the survey"),
        (lambda s: s.with_traits(TRAITS[["mass"]]), "need a column 'species'"),
        (lambda s: nm.Survey.from_long(COLUMNS, count="owl").with_traits(TRAITS), "Read the survey with species="),
        (lambda s: nm.Survey.from_long(COLUMNS, species=["owl", "owl"]), "twice"),
        (lambda s: nm.Survey.from_long(COLUMNS, species=["owl", "tat"]), "'tat'"),
        (lambda s: nm.Survey.from_long(COLUMNS, species=SPECIES, count="owl"), "one or the other"),
        (lambda s: nm.fit(nm.Metapopulation(neighbours=[("a", "b")]), s), "one species at a time"),
    ],
)
def test_mistakes_are_refused(make, message):
    with pytest.raises(nm.InputError, match=message):
        make(nm.Survey.from_long(COLUMNS, species=SPECIES))


def test_distances_are_binned_by_species_or_pooled_with_a_warning():
    seen = pd.DataFrame({"site": "a", "visit": 1, "species": ["owl", "tit", "owl"], "distance": [5, 5, 15]})
    survey = nm.bin_distances(seen, VISITS, [0, 10, 20], species="species")
    assert survey.counts[:8].tolist() == [1, 1, 0, 0, 1, 0, 0, 0]
    with pytest.warns(nm.FitWarning, match="all counted together"):
        nm.bin_distances(seen, VISITS, [0, 10, 20])
