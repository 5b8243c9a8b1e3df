"""What every model, under each of its dynamics, must satisfy.

A new dynamics is tested here with no edit, and a new model needs a line in `EXAMPLES`. Each case compiles one function,
which gives every site's log-likelihood and its slope along one direction of the coefficients.
"""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nmix_jax as nm
from nmix_jax.inference.objective.inputs import block_inputs
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.model import Plan
from nmix_jax.models.open.dynamics import DYNAMICS
from nmix_jax.models.registry import MODELS
from nmix_jax.models.spatial.movement import MOVEMENTS

REGIONS = 60
RING = [(site, (site + 1) % REGIONS) for site in range(REGIONS)]
EXAMPLES = {
    "closed": nm.Closed(),
    "temporary-emigration": nm.TemporaryEmigration(),
    **{f"open-{name}": nm.Open(dynamics=name) for name in DYNAMICS},
    "multistate": nm.Multistate(states=["a", "b"]),
    "stage-structured": nm.StageStructured(stages=["a", "b"]),
    **{f"metapopulation-{name}": nm.Metapopulation(neighbours=RING, dynamics=name) for name in MOVEMENTS},
    "epidemic": nm.Epidemic(neighbours=RING),
    "glmm": nm.GLMM(family="negbin"),
}
LEVELS = {"abundance": -1.0, "mean": -1.0, "prevalence": -2.0, "recruitment": -1.5, "growth": -0.7, "dispersion": 1.5}
ORDINARY = 0.3  # Any other parameter, on its link scale.
DRAWS, MOST = 20_000, 7


@quick_jit
def _with_slope(inputs, theta, direction):
    return jax.jvp(lambda theta: inputs.at(inputs.eta(theta)), (theta,), (direction,))


class Case:
    """A model on sites with one visit in each of two seasons."""

    def __init__(self, model):
        self.model = model
        self.categories = list(getattr(model, "categories", []))
        self.cells = 2 * max(len(self.categories), 1)
        self.outcomes = np.array(list(itertools.product(range(MOST + 1), repeat=self.cells)))
        self.outcomes = self.outcomes[self.outcomes.sum(1) <= 12]
        design = model.design(self.survey(np.ones((REGIONS, self.cells))))
        self.coef = {name: np.full(len(p.terms), LEVELS.get(name, ORDINARY)) for name, p in design.predictors.items()}
        self.theta = np.concatenate(list(self.coef.values()))
        self.direction = np.random.default_rng(1).uniform(0.5, 1.5, len(self.theta))

    def survey(self, counts):
        shape = (len(counts), 2, 1, len(self.categories)) if self.categories else (len(counts), 2, 1)
        return nm.Survey.from_arrays(
            np.reshape(counts, shape),
            sites=range(len(counts)),
            categories=self.categories or None,
            site_covariates={"population": np.full(len(counts), 1e3)},
        )

    def simulated(self, sites, seed):
        return nm.simulate(self.model, self.survey(np.zeros((sites, self.cells))), self.coef, seed=seed)

    def evaluate(self, survey, move=0.0):
        """Each site's log-likelihood and its slope along `direction`, so far along it."""
        design = self.model.design(survey)
        blocks = self.model.blocks(design, Plan(design.linear(self.coef), tight=True))
        found = np.zeros((len(survey.sites), 2))
        with jax.enable_x64(True):
            for block, inputs in zip(blocks, block_inputs(design, blocks, None), strict=True):
                both = _with_slope(inputs, self.theta + move * self.direction, self.direction)
                np.add.at(found, block.sites, np.transpose(both))
        return found.T


def slope_matches_differences(case, survey):
    step = 1e-4
    ahead, behind = (case.evaluate(survey, move)[0].sum() for move in (step, -step))
    assert case.evaluate(survey)[1].sum() == pytest.approx((ahead - behind) / (2 * step), rel=1e-6)


def simulator_has_the_probabilities(case):
    """They also sum to one, and a missing count is summed out."""
    gap = [*[1] * (case.cells - 1), np.nan]
    survey = case.survey(np.vstack([case.outcomes, gap]))
    *probability, with_gap = np.exp(case.evaluate(survey)[0])
    assert sum(probability) == pytest.approx(1, abs=1e-4)
    assert with_gap == pytest.approx(np.compress((case.outcomes[:, :-1] == 1).all(1), probability).sum(), rel=1e-3)

    digits = 100 ** np.arange(case.cells)
    drawn = pd.Series(case.simulated(DRAWS, seed=1).counts.reshape(DRAWS, -1) @ digits)
    observed = drawn.value_counts().reindex(case.outcomes @ digits, fill_value=0).to_numpy()
    expected = DRAWS * np.array(probability)
    common = expected >= 10
    cells = [np.append(x[common], DRAWS - x[common].sum()) for x in (observed, expected)]
    assert stats.chisquare(*cells).pvalue > 1e-4
    slope_matches_differences(case, survey)


def simulator_has_no_mean_slope(case):
    """For linked sites, whose outcomes are too many to list: at the truth, the expected score is 0."""
    surveys = [case.simulated(REGIONS, seed) for seed in range(30)]
    assert stats.ttest_1samp([case.evaluate(survey)[1].sum() for survey in surveys], 0).pvalue > 1e-3
    slope_matches_differences(case, surveys[0])


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_likelihood_and_the_simulator_describe_one_model(name):
    case = Case(EXAMPLES[name])
    check = simulator_has_the_probabilities if case.model.independent_sites else simulator_has_no_mean_slope
    check(case)


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_model_answers_for_itself(name):
    case = Case(model := EXAMPLES[name])
    survey, rng = case.simulated(REGIONS, seed=2), np.random.default_rng(2)
    design = model.design(survey)
    values = design.linear(case.coef)
    assert model.replace() == model
    assert list(model.formulas) == [parameter.name for parameter in model.parameters]
    assert all(set(start) >= set(model.formulas) for start in model.initial(design))
    if model.with_role("abundance") is None:
        with pytest.raises(nm.InputError, match="no N"):
            model.sample_abundance(design, values, rng)
        return
    assert model.with_role("abundance").animals
    assert model.with_role("detection").level == "visit"
    n = model.sample_abundance(design, values, rng)
    assert n.shape == (REGIONS, *map(len, model.latent_axes(survey)))
    present, chance = model.counts_given(design, values, n + model.proven(design).reshape(n.shape).astype(int), rng)
    assert (present >= design.counts).all()
    np.testing.assert_allclose(chance, 1 / (1 + np.exp(-ORDINARY)))


def test_every_model_has_an_example():
    assert {type(model) for model in EXAMPLES.values()} == set(MODELS.values())
