"""What every mixture × process × observation must satisfy.

An observation model listed in `OBSERVATIONS` is tested here with no edit. Each combination compiles one function,
and evaluates it on one survey whose sites hold every outcome of a small design.
"""

import functools
import itertools
import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nmix_jax as nm
from nmix_jax.inference.objective.inputs import block_inputs
from nmix_jax.models.compiling import quick_jit
from nmix_jax.models.emigration.model import TemporaryEmigration
from nmix_jax.models.mixtures import MIXTURES
from nmix_jax.models.model import Plan
from nmix_jax.models.observations import OBSERVATION_TYPES, OBSERVATIONS
from nmix_jax.models.observations.cells import CellProbabilities
from nmix_jax.models.observations.distance import Distance
from nmix_jax.models.observations.removal import Removal

PROCESSES = {"closed": nm.Closed, "emigration": TemporaryEmigration, "open": nm.Open}
EXAMPLES = {
    **OBSERVATIONS,
    "distance": Distance([0, 20, 50], "line"),
    "distance-removal": nm.DistanceRemoval([0, 20, 50], [2, 3]),
    "time-to-detection": nm.TimeToDetection(duration=2),
    "joined": {"a": "presence", "b": Distance([0, 20, 50], "line")},
    "joined thinning": {"a": "binomial", "b": Distance([0, 20, 50], "line")},
    "cells": CellProbabilities(lambda p: {1: p[0] * p[1], 2: p[0] * (1 - p[1]) / 2}, occasions=2),
}
# Each row is (season, visit, category). The last is the second season's only one, so its sample is incomplete.
LAYOUTS = (
    [(1, 1, None), (1, 2, None), (2, 1, None)],
    [(1, 1, 1), (1, 1, 2), (2, 1, 2)],
    [(1, 1, "h01"), (1, 1, "h10"), (1, 1, "h11"), (2, 1, "h10")],
)
JOINED = [(1, 1, None), (1, 1, 1), (1, 1, 2), (2, 1, None)]  # A row with no category is of the protocol "a".
TIMES, WEIGHTS = np.polynomial.legendre.leggauss(8)
LEVELS = {
    "abundance": np.log(0.7),
    "dispersion": np.log(4),
    "zero_inflation": -0.8,
    "availability": 0.5,
    "recruitment": np.log(0.3),
    "survival": 0.3,
}
DRAWS, SLOPE = 30_000, 0.2
pytestmark = pytest.mark.filterwarnings("ignore:.*lack a row:nmix_jax.FitWarning")


def table_of(layout, counts):
    """A site for each row of `counts`, with a covariate that differs between the seasons."""
    rows = pd.DataFrame(layout, columns=["season", "visit", "category"]).dropna(axis=1, how="all")
    if layout is JOINED:
        rows["protocol"] = np.where(rows["category"].isna(), "a", "b")
    table = rows.take(np.tile(np.arange(len(layout)), len(counts))).reset_index(drop=True)
    return table.assign(
        site=np.arange(len(counts)).repeat(len(layout)), count=np.ravel(counts), x=table["season"] * 2.0 - 3
    )


def with_times(table):
    """Each site once for every choice of a node for each of its detections; then each one's site, and its weight."""
    parts, sites, weights = [], [], []
    for site, rows in table.groupby("site"):
        found = (rows["count"] == 1).to_numpy()
        for nodes in map(list, itertools.product(range(len(TIMES)), repeat=found.sum())):
            times = np.full(len(rows), np.nan)
            times[found] = 1 + TIMES[nodes]
            parts.append(rows.assign(site=len(sites), time=times))
            sites.append(site)
            weights.append(WEIGHTS[nodes].prod())
    return pd.concat(parts), np.array(sites), np.array(weights)


@functools.cache
def small_case(name):
    """The first layout and range of counts that the observation model accepts: its outcomes, and two surveys.

    After the outcomes, the first survey has one site with its last count missing and one without that row. Any times
    are integrated out, by the weights that come last.
    """
    timed = name == "time-to-detection"
    for largest, layout in itertools.product((11, 1), [JOINED] if "joined" in name else LAYOUTS):
        trial = table_of(layout, [[1, 2, 3, 1] if layout is JOINED else [largest] * len(layout)])
        try:
            nm.Closed(**options(name)).design(nm.Survey.from_long(trial.assign(time=1.0)))
        except nm.InputError:
            continue
        outcomes = np.array(list(itertools.product(range(largest + 1), repeat=len(layout))))
        if layout is JOINED:
            outcomes = outcomes[outcomes[:, 1:3].sum(1) <= largest]
            outcomes = outcomes[outcomes[:, [0, 3]].max(1) <= 1] if name == "joined" else outcomes
        elif len(layout) > 3:
            outcomes = outcomes[outcomes[:, :-1].sum(1) <= largest]
        gap = [*[1] * (len(layout) - 1), np.nan]
        table = table_of(layout, np.vstack([outcomes, gap, gap]))[:-1]
        table, *integral = with_times(table) if timed else (table, np.arange(len(outcomes) + 2), 1.0)
        planned = nm.Survey.from_long(table_of(layout, np.zeros((DRAWS, len(layout)))))
        return outcomes, nm.Survey.from_long(table), planned, *integral
    raise AssertionError(f"No layout suits {name}: add one to LAYOUTS.")


def options(name):
    observation = EXAMPLES[name]
    return {"observation": observation, "detection": {"a": "~ x"} if "joined" in name else "~ x"}


def _evaluate(inputs, theta, weights):
    by_site, pull_back = jax.vjp(lambda theta: inputs.at(inputs.eta(theta)), theta)
    return by_site, pull_back(weights)[0]


evaluate = quick_jit(_evaluate)


class Case:
    def __init__(self, process, observation, mixture):
        self.outcomes, survey, self.planned, sites, weights = small_case(observation)
        self.model = PROCESSES[process](mixture=mixture, **options(observation))
        design = self.model.design(survey)
        levels = LEVELS | self.model.observation.initial(self.model.design(self.planned.select_sites([0, 1])), 0.4)
        self.coef = {name: np.array([levels[name], SLOPE][: len(p.terms)]) for name, p in design.predictors.items()}
        self.theta = np.concatenate(list(self.coef.values()))
        blocks = self.model.blocks(design, Plan(design.linear(self.coef)))
        self.inputs, self.loglik = block_inputs(design, blocks, None), np.zeros(len(survey.sites))
        for block, inputs in zip(blocks, self.inputs, strict=True):
            np.add.at(self.loglik, block.sites, self.at(inputs, self.theta)[0])
        with np.errstate(divide="ignore"):
            self.loglik = np.log(np.bincount(sites, weights * np.exp(self.loglik)))
        self.probability = np.exp(self.loglik[: len(self.outcomes)])

    def at(self, inputs, theta):
        """Each site's log-likelihood, and the gradient of their sum."""
        with jax.enable_x64(True):
            return jax.device_get(evaluate(inputs, theta, np.ones(len(inputs.real))))


# An open model's mixture only starts its chain, so there each observation model takes one mixture in turn.
COMBINATIONS = [
    *itertools.product(["closed", "emigration"], EXAMPLES, MIXTURES),
    *(("open", observation, mixture) for observation, mixture in zip(EXAMPLES, itertools.cycle(MIXTURES))),
]


@pytest.fixture(scope="module", params=COMBINATIONS, ids="-".join)
def case(request):
    return Case(*request.param)


def sums_to_one(case):
    assert case.probability.sum() == pytest.approx(1, abs=1e-6)


def simulator_agrees(case):
    drawn = nm.simulate(case.model, case.planned, case.coef, seed=1).counts.reshape(DRAWS, -1)
    digits = 100 ** np.arange(drawn.shape[1])
    observed = pd.Series(drawn @ digits).value_counts().reindex(case.outcomes @ digits, fill_value=0).to_numpy()
    expected = DRAWS * case.probability
    common = expected >= 10
    assert common.sum() >= 7
    cells = [np.append(x[common], DRAWS - x[common].sum()) for x in (observed, expected)]
    misfit = ((cells[0] - cells[1]) ** 2 / np.maximum(cells[1], 1)).sum()
    assert stats.chi2.sf(misfit, common.sum()) > 1e-4


def gradient_matches_differences(case):
    """Along a direction that moves every coefficient by a different amount."""
    inputs, step = case.inputs[0], 1e-4 * np.random.default_rng(1).uniform(0.5, 1.5, len(case.theta))
    ahead, behind = (case.at(inputs, case.theta + sign * step)[0].sum() for sign in (1, -1))
    assert case.at(inputs, case.theta)[1] @ step == pytest.approx((ahead - behind) / 2, rel=1e-6, abs=1e-8)


def missing_is_dropped_is_summed_out(case):
    missing, dropped = case.loglik[-2:]
    assert missing == pytest.approx(dropped, abs=1e-12)
    assert np.exp(missing) == pytest.approx(case.probability[(case.outcomes[:, :-1] == 1).all(1)].sum(), rel=1e-6)


def test_contract(case):
    # One test holds all four, so that parallel workers do not each compile the same combination.
    sums_to_one(case)
    simulator_agrees(case)
    gradient_matches_differences(case)
    missing_is_dropped_is_summed_out(case)


def test_every_observation_model_has_an_example():
    assert set(EXAMPLES) == {*OBSERVATION_TYPES, "joined", "joined thinning"}


@pytest.mark.parametrize("process", [nm.Closed, nm.Open])
@pytest.mark.parametrize("name", ["presence", "removal", "histories", "distance", "cells", "time-to-detection"])
def test_the_gaussian_likelihood_is_refused_by_name(process, name):
    with pytest.raises(nm.InputError, match=f"gaussian.*{name}"):
        process(observation=EXAMPLES[name], likelihood="gaussian")


@pytest.mark.parametrize(
    "observation",
    [
        *OBSERVATIONS.values(),
        Removal([2, 3]),
        Removal("minutes"),
        nm.DistanceRemoval([0, 1], "minutes", fraction=0.5),
        nm.TimeToDetection("t", 5, "weibull"),
        Distance([0, 1], "line", "hazard", length="km", units="km"),
    ],
    ids=lambda observation: observation.name,
)
def test_an_observation_model_is_rebuilt_from_json(observation):
    rebuilt = OBSERVATION_TYPES[observation.name](**json.loads(json.dumps(observation.arguments())))
    assert (rebuilt, hash(rebuilt)) == (observation, hash(observation))
    for process in PROCESSES.values():
        assert process(observation=observation).replace(mixture="zip").observation == observation


def test_a_function_of_ones_own_has_no_json():
    with pytest.raises(nm.InputError, match="cannot be saved"):
        EXAMPLES["cells"].arguments()
