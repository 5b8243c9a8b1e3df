"""Which counts enter the likelihood, and the level of each covariate."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nmix_jax as nm

NAN = np.nan
MODEL = nm.Closed("~ elev", "~ wind")


def survey(elev=(1, 2, 4), wind=((1, 2), (3, 5), (2, 2)), counts=((1, 2), (3, 4), (5, 6))):
    return nm.Survey.from_arrays(counts, site_covariates={"elev": elev}, visit_covariates={"wind": wind})


def test_missing_covariates_give_one_warning_that_counts_them():
    with pytest.warns(nm.FitWarning, match="3 of 6 counts, including every count of 1 site,.*'elev', 'wind'") as caught:
        design = MODEL.design(survey([1, NAN, 4], [[1, NAN], [3, 5], [2, 2]]))
    assert len(caught) == 1
    assert_array_equal(design.counts, [1, 5, 6])
    assert_array_equal(design.predictors["abundance"].matrix, [[1, 1], [NAN, NAN], [1, 4]])


def test_a_missed_visit_needs_no_covariate():
    design = MODEL.design(survey(wind=[[1, NAN], [3, 5], [2, 2]], counts=[[1, NAN], [3, 4], [5, 6]]))
    assert_array_equal(design.rows, [0, 2, 3, 4, 5])


def test_a_level_seen_only_at_an_unsurveyed_site_is_unknown():
    design = MODEL.design(survey(["a", "b", "c"], counts=[[1, 2], [3, 4], [NAN, NAN]]))
    assert_array_equal(design.described, [0, 1])


def test_a_visit_covariate_cannot_drive_abundance():
    with pytest.raises(nm.InputError, match="'wind' changes between visits"):
        nm.Closed("~ wind").design(survey())


def test_nothing_to_fit():
    with pytest.raises(nm.InputError, match="every count is missing"):
        MODEL.design(survey(counts=np.full((3, 2), NAN)))
