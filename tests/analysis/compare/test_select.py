"""Forward selection, and N-mixture models against GLMMs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nmix_jax as nm
from nmix_jax.analysis.compare.select import forward_selection
from nmix_jax.analysis.compare.select_family import nmixture_vs_glmm
from nmix_jax.analysis.compare.select_screen import screened

START = nm.Closed("~ forest")


def surveyed_with(**columns):
    return nm.Survey.from_long(nm.example_survey().to_frame().assign(**columns))


def test_finds_the_true_model_across_formulas(example_fit):
    found = forward_selection(START, example_fit.survey, {"abundance": "~ elev + habitat", "detection": ["wind"]})
    assert found.fit.model.formulas == example_fit.model.formulas
    assert_allclose(found.fit.coef, example_fit.coef, atol=1e-5)
    path = [(0, "", "(start)"), (1, "detection", "wind"), (2, "abundance", "habitat")]
    assert found.steps.index[found.steps["chosen"]].tolist() == path
    assert len(found.steps) == 1 + 3 + 2 + 1
    assert "2 abundance habitat" in repr(found)


def test_a_square_brings_its_linear_term(example_fit):
    survey = surveyed_with(x=np.tile([-1, 0, 1], 50).repeat(4))
    half = np.random.default_rng(0).binomial(np.random.default_rng(1).poisson([1, 6, 1], (25, 3))[..., None], [0.6] * 4)
    mirrored = survey.with_counts(np.concatenate([half, half[:, ::-1]]).ravel())
    found = forward_selection(nm.Closed(), mirrored, {"abundance": "~ I(x^2) + x"})
    assert found.steps.loc[1, "abundance"]["chosen"].to_dict() == {"x": False, "x + I(x^2)": True}


def test_candidates_share_their_rows(example_fit):
    survey = surveyed_with(noise=np.where(np.arange(600) < 40, np.nan, np.arange(600) % 2))
    with pytest.warns(nm.FitWarning, match="Left out 40 of 600 counts from every model") as caught:
        found = forward_selection(START, survey, {"detection": "noise"}, criterion="bic")
    assert len(caught) == 1
    assert found.fit.model == START
    assert found.fit.loglik == pytest.approx(nm.fit(START, survey.select_sites(range(10, 150))).loglik)


def test_a_redundant_candidate_is_passed_over():
    survey = surveyed_with(gale=lambda frame: 2 * frame["wind"])
    with pytest.warns(nm.FitWarning, match="Passed over 'gale' in detection"):
        found = forward_selection(START, survey, {"detection": "wind + gale"})
    assert found.fit.model.formulas["detection"] == "~ wind"


@pytest.mark.parametrize(
    ("candidates", "fixed", "message"),
    [
        (["elev"], None, "must map parameters"),
        ({"abundence": "elev"}, None, "Did you mean 'abundance'"),
        ({"abundance": "wind"}, None, "changes between visits"),
        ({"abundance": "(1|site)"}, None, "cannot be candidates"),
        ({"detection": "wind"}, {"detection": 0.5}, "both candidates and fixed"),
    ],
)
def test_mistakes(candidates, fixed, message):
    with pytest.raises(nm.InputError, match=message):
        forward_selection(START, nm.example_survey(), candidates, fixed=fixed)


def test_screening():
    survey = surveyed_with(flat=1, big=lambda f: f["elev"] + 1e4, centred=lambda f: f["elev"] - 1000)
    with pytest.warns(nm.FitWarning) as caught:
        kept = screened(START.design(survey), "abundance", "flat + forest:big + I(forest - 0.5):centred")
    assert kept == ["I(forest - 0.5):centred"]
    assert "'flat' does not vary" in str(caught[0].message)
    assert "correlation with 'forest'" in str(caught[1].message)


def test_n_mixtures_against_glmms():
    survey = nm.example_survey()
    found = nmixture_vs_glmm(survey, abundance="~ forest", detection="~ wind", replicates=0, seed=1)
    table, wind = found.table, survey.to_frame()["wind"].mean()
    assert table["n_parameters"].to_dict() == {"B-P": 4, "B-NB": 5, "BB-P": 5, "BB-NB": 6, "GLMM-P": 4, "GLMM-NB": 5}
    assert found.verdict.startswith("An N-mixture model fits best: B-P")
    assert list(found.checks) == ["B-P", "GLMM-P"]
    average = {"forest": survey.to_frame()["forest"].mean(), "wind": wind}
    count = np.prod([found.best.predict(name, average)["estimate"].item() for name in ("abundance", "detection")])
    assert_allclose(table["log_count"]["B-P"], np.log(count))
    glmm = found.fits["GLMM-P"]
    typical, sd = glmm.predict("mean", average)["estimate"].item(), glmm.variance_components()["estimate"].item()
    assert_allclose(table["log_count"]["GLMM-P"], np.log(typical) + sd**2 / 2)
    assert found.slopes["estimate"]["forest", "GLMM-P"] == glmm.coef["mean", "forest"]
    assert "(1 | site)" in repr(found)
