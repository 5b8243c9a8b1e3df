"""Each protocol against SciPy sums over N, unmarked's numbers and closed forms, and the input that each refuses."""

import functools
import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import nmix_jax as nm
from nmix_jax.models.emigration.model import TemporaryEmigration
from nmix_jax.models.observations.cells import CellProbabilities
from nmix_jax.models.observations.distance import Distance
from nmix_jax.models.observations.removal import Removal

N = np.arange(1500)
NEGBIN = {"abundance": [np.log(12)], "dispersion": [np.log(1.5)]}
PRIOR = stats.nbinom.pmf(N, 1.5, 1.5 / 13.5)
LINES = np.array([[3, 2, 1], [5, 4, 0], [1, 2, 0], [7, 3, 2], [2, 0, 1], [6, 5, 1]])


def loglik(model, survey, coef):
    with jax.enable_x64(True):
        return np.asarray(nm.log_likelihood(model, survey)(coef))


def multinomial(counts, cells):
    """P(counts | N) for every N. An animal in a cell with no count is an animal missed."""
    made = ~np.isnan(counts)
    counts, cells = np.asarray(counts)[made], np.asarray(cells)[made]
    split = stats.multinomial.pmf(counts, counts.sum(), cells / cells.sum()) if counts.any() else 1
    return stats.binom.pmf(counts.sum(), N, cells.sum()) * split


def removal(counts, p):
    """P(counts | N), pass by pass. A pass with no count is not made."""
    left, chance = N, 1
    for count, found in zip(counts, p, strict=True):
        if not np.isnan(count):
            chance, left = chance * stats.binom.pmf(count, np.maximum(left, 0), found), left - count
    return chance


def by_category(counts, categories, **covariates):
    return nm.Survey.from_arrays(np.array(counts, float)[:, None], categories=categories, site_covariates=covariates)


def test_removal_with_unequal_intervals_pass_covariates_and_missing_passes():
    counts = np.array([[6, 3, 1], [4, np.nan, 2], [np.nan, 5, 0], [0, 0, 0], [60, 50, 40]])
    wind, minutes = np.random.default_rng(1).normal(size=counts.shape), np.array([2, 3, 5.0])
    survey = nm.Survey.from_arrays(counts, visit_covariates={"wind": wind, "minutes": minutes})
    p = 1 - special.expit(2 - 0.4 * wind) ** minutes
    expected = np.log([PRIOR @ removal(*site) for site in zip(counts, p, strict=True)])
    for intervals in ([2, 3, 5], "minutes"):
        model = nm.Closed(detection="~ wind", mixture="negbin", observation=Removal(intervals))
        assert loglik(model, survey, {**NEGBIN, "detection": [-2, 0.4]}) == pytest.approx(expected, abs=1e-9)


def test_a_pass_that_lacks_a_covariate_takes_the_later_passes_with_it():
    wind = np.array([[1, np.nan, 3], [2, 1, 0.5]])
    survey = nm.Survey.from_arrays([[6, 3, 1], [4, 2, 2]], visit_covariates={"wind": wind})
    with pytest.warns(nm.FitWarning) as caught:
        design = nm.Closed(detection="~ wind", observation="removal").design(survey)
    assert design.counts.tolist() == [6, 4, 2, 2]
    assert "Left out 1 more counts" in str(caught[-1].message)


@pytest.mark.parametrize("process", [nm.Closed, TemporaryEmigration, nm.Open])
def test_a_bound_starts_from_the_total_removed(process):
    survey = nm.Survey.from_arrays([[[60, 50, 40], [1, 0, 0]]])
    with pytest.raises(nm.InputError, match="N is at least 150"):
        nm.fit(process(observation="removal", max_abundance=100), survey)


def test_histories_with_occasion_covariates_and_a_behavioural_response():
    histories = list(itertools.product((0, 1), repeat=3))[1:]
    counts = [[1, 0, 2, 3, 0, 1, 4], [0] * 7, [2, 1, np.nan, 0, 1, 0, 5]]
    wind = np.random.default_rng(2).normal(size=(3, 3))
    labels = ["h" + "".join(map(str, history)) for history in histories]
    survey = by_category(counts, labels, **{f"wind.{j + 1}": wind[:, j] for j in range(3)})

    def cell(history, wind):
        known = [any(history[:j]) for j in range(3)]
        return stats.bernoulli.pmf(history, special.expit(-0.5 + 0.6 * wind + 1.1 * np.array(known))).prod()

    expected = [PRIOR @ multinomial(y, [cell(h, w) for h in histories]) for y, w in zip(counts, wind, strict=True)]
    model = nm.Closed(detection="~ wind + recapture", mixture="negbin", observation="histories")
    assert loglik(model, survey, {**NEGBIN, "detection": [-0.5, 0.6, 1.1]}) == pytest.approx(np.log(expected), abs=1e-9)


def double_observer(p):
    return {"h10": p[0] * (1 - p[1]), "h01": (1 - p[0]) * p[1], "h11": p[0] * p[1]}


@pytest.mark.parametrize("observation", ["histories", CellProbabilities(double_observer, 2)], ids=["built-in", "own"])
def test_two_independent_observers_give_the_lincoln_petersen_estimate(observation):
    counts = [[2, 5, 4], [1, 3, 6], [3, 4, 2], [0, 6, 3]]
    fit = nm.fit(nm.Closed(detection="~ occasion", observation=observation), by_category(counts, ["h01", "h10", "h11"]))
    first, second, both = 33, 21, 15
    assert fit.predict("abundance")["estimate"].sum() == pytest.approx(first * second / both, rel=1e-5)
    observers = fit.predict("detection", {"occasion": [1, 2]})["estimate"]
    assert observers.tolist() == pytest.approx([both / second, both / first], rel=1e-5)


def test_hazard_rate_points_with_an_inner_edge_and_repeat_visits():
    breaks, counts = [10, 30, 60, 100], np.array([[[2, 3, 1], [1, 4, 0]], [[0, 0, 0], [1, np.nan, 2]]])

    def found(x):
        return -np.expm1(-((x / 45) ** -2.5)) * 2 * x / (100**2 - 10**2)

    cells = [integrate.quad(found, *band)[0] for band in itertools.pairwise(breaks)]
    expected = [PRIOR @ (multinomial(one, cells) * multinomial(other, cells)) for one, other in counts]
    model = nm.Closed(mixture="negbin", observation=Distance(breaks, key="hazard"))
    coef = {**NEGBIN, "detection": [np.log(45)], "shape": [np.log(2.5)]}
    survey = nm.Survey.from_arrays(counts, categories=[1, 2, 3])
    assert loglik(model, survey, coef) == pytest.approx(np.log(expected), abs=1e-8)


@pytest.mark.parametrize(("units", "metre"), [("m", 1), ("km", 1e-3)])
def test_lines_of_unequal_length_match_unmarked(units, metre):
    observation = Distance(np.array([0, 15, 30, 50]) * metre, "line", length="line length", units=units)
    survey = by_category(LINES, [1, 2, 3], **{"line length": np.array([100, 200] * 3) * metre})
    fit = nm.fit(nm.Closed(observation=observation), survey)
    # distsamp(~1 ~1, output = "density", unitsOut = "ha") in unmarked 1.5.1.
    assert fit.coef.tolist() == pytest.approx([2.31703038, 2.99069508 + np.log(metre)], abs=1e-5)
    assert fit.se.tolist() == pytest.approx([0.19572747, 0.13882589], rel=1e-4)
    assert fit.loglik == pytest.approx(-26.64321686, abs=1e-6)


@pytest.mark.parametrize(("units", "metre"), [("m", 1), ("km", 1e-3)])
def test_lines_of_100_and_200_metres_at_3_a_hectare_hold_3_and_6(units, metre):
    observation = Distance([0, 50 * metre], "line", "uniform", length="length", units=units)
    survey = nm.Survey.from_arrays([[4], [5]], site_covariates={"length": [100 * metre, 200 * metre]})
    fit = nm.fit(nm.Closed(observation=observation), survey)
    assert np.exp(fit.coef.tolist()) == pytest.approx([3], rel=1e-6)
    assert fit.predict("abundance")["estimate"].tolist() == pytest.approx([3, 6], rel=1e-6)
    assert fit.predict("density")["estimate"].tolist() == pytest.approx([3, 3], rel=1e-6)
    assert fit.predict("density", {}).iloc[0, :2].tolist() == pytest.approx([3, 1], rel=1e-6)
    assert fit.latent()["mean"].tolist() == pytest.approx([4, 5])


@pytest.mark.parametrize(
    ("options", "area"),
    [({}, np.pi / 4), ({"density_per": "km2"}, np.pi / 400), ({"transect": "line", "length": 300}, 3)],
)
def test_density_is_abundance_over_the_area(options, area):
    fit = nm.fit(nm.Closed(observation=Distance([0, 50], key="uniform", **options)), nm.Survey.from_arrays([[4], [5]]))
    assert fit.predict("density").iloc[0, :2].tolist() == pytest.approx([4.5 / area, 1.5 / area], rel=1e-6)


def test_every_number_of_animals_in_an_open_model_scales_with_the_line():
    survey = nm.Survey.from_arrays(np.ones((2, 2, 1)), site_covariates={"length": [100, 200]})
    design = nm.Open(observation=Distance([0, 50], "line", length="length")).design(survey)
    assert np.exp(design.predictors["abundance"].offset) == pytest.approx([1, 2])
    assert np.exp(design.predictors["recruitment"].offset) == pytest.approx([1, 1, 2, 2])
    assert not design.predictors["survival"].offset.any()


GIVEN_N = {
    "presence": lambda y, eta: stats.bernoulli.pmf(y, 1 - special.expit(-eta) ** N),
    "poisson": lambda y, eta: stats.poisson.pmf(y, N * np.exp(eta)),
    "binomial": lambda y, eta: stats.binom.pmf(y, N, special.expit(eta)),
    "betabinomial": lambda y, eta: stats.betabinom.pmf(y, N, 5 * special.expit(eta), 5 * special.expit(-eta)),
}


@pytest.mark.parametrize(("name", "eta", "largest"), [("presence", -3, 1), ("poisson", -2, 4), ("poisson", 2, 90)])
def test_presence_and_poisson_counts(name, eta, largest):
    counts = np.array([[0, 0, 0], [1, 0, 0], [largest] * 3])
    expected = [PRIOR @ GIVEN_N[name](site[:, None], eta).prod(0) for site in counts]
    found = loglik(
        nm.Closed(mixture="negbin", observation=name), nm.Survey.from_arrays(counts), {**NEGBIN, "detection": [eta]}
    )
    assert found == pytest.approx(np.log(expected), abs=1e-8)


@functools.lru_cache(2)
def thinning(share):
    return stats.binom.pmf(N, N[:, None], share)


def with_emigration(seasons, availability, prior=PRIOR):
    """P(M, counts), from each season's P(counts | N)."""
    for given, share in zip(seasons, availability, strict=True):
        prior = prior * (thinning(share) @ np.nan_to_num(given))
    return prior


@pytest.mark.parametrize(("logit_available", "logit_p"), [(0.4, 0.2), (-3, -2), (9, -3.5), (-2, 6)])
def test_emigration_with_repeated_counts(logit_available, logit_p):
    counts = np.array(
        [[[3, 2, 3], [0, 1, 0]], [[0] * 3] * 2, [[np.nan] * 3, [1, 1, 1]], [[20, 25, 18], [9, np.nan, 12]]]
    )
    model = TemporaryEmigration(availability="~ season", mixture="negbin")
    coef = {**NEGBIN, "availability": [logit_available, -0.2], "detection": [logit_p]}
    share = special.expit(logit_available - 0.2 * np.array([1, 2]))
    given = [[np.nanprod(GIVEN_N["binomial"](season[:, None], logit_p), 0) for season in site] for site in counts]
    expected = np.log([with_emigration(site, share).sum() for site in given])
    assert loglik(model, nm.Survey.from_arrays(counts), coef) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("name", ["removal", "betabinomial"])
def test_emigration_fits_and_gives_the_superpopulation(name):
    plan = pd.DataFrame(itertools.product(range(40), (1, 2, 3), (1, 2, 3)), columns=["site", "season", "visit"])
    model, held = TemporaryEmigration(observation=name), {"precision": 5.0} if name == "betabinomial" else {}
    truth = {"abundance": 1.8, "availability": 0.3, "detection": 0.2} | {key: np.log(5) for key in held}
    survey = nm.simulate(model, plan, truth, seed=3)
    fit = nm.fit(model, survey, fixed=held)
    mean, available, found = fit.coef.to_numpy()[:3]
    prior, thin = stats.poisson.pmf(N, np.exp(mean)), thinning(special.expit(available))

    def given(y):
        seen = removal(y, [special.expit(found)] * 3) if name == "removal" else GIVEN_N[name](y[:, None], found).prod(0)
        return thin @ np.nan_to_num(seen)

    joint = np.array([prior * np.prod([given(y) for y in site], 0) for site in survey.counts.reshape(40, 3, 3)])
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(np.log(joint.sum(1)).sum(), abs=1e-7)
    latent = fit.latent()
    assert latent["mean"].to_numpy() == pytest.approx(joint @ N / joint.sum(1), rel=1e-7)
    assert latent["mode"].tolist() == joint.argmax(1).tolist()


def test_emigration_with_repeated_distance_samples_and_a_bound():
    counts = np.array([[[[2, 1], [3, 1]], [[0, 1], [1, 1]]]])
    cells = np.diff(-np.exp(-np.array([0, 20, 50]) / 30)) * 30 / 50
    joint = with_emigration([multinomial(a, cells) * multinomial(b, cells) for a, b in counts[0]], [0.5, 0.5])
    model = TemporaryEmigration(
        mixture="negbin", observation=Distance([0, 20, 50], "line", "exponential"), max_abundance=9
    )
    coef = {**NEGBIN, "availability": [0], "detection": [np.log(30)]}
    found = loglik(model, nm.Survey.from_arrays(counts, categories=[1, 2]), coef)
    assert found == pytest.approx([np.log(joint[:10].sum())], abs=1e-9)


@pytest.mark.parametrize(("mixture", "mean"), [("poisson", 40), ("poisson", 400), ("zip", 400)])
def test_a_superpopulation_beyond_the_first_table_gets_a_longer_one(mixture, mean):
    model, n = TemporaryEmigration(mixture=mixture, observation="presence"), np.arange(700)
    coef = {"abundance": [np.log(mean)], "availability": [0], "detection": [-6]}
    unseen = stats.poisson.pmf(n, mean) @ (0.5 + 0.5 * special.expit(6) ** 2) ** (2 * n)
    if mixture == "zip":
        coef["zero_inflation"], unseen = [0], (1 + unseen) / 2
    assert loglik(model, nm.Survey.from_arrays([[[0, 0], [0, 0]]]), coef) == pytest.approx([np.log(unseen)], abs=1e-9)


def test_an_absent_category_is_not_read_as_zero_in_silence():
    table = pd.DataFrame({"site": [1, 1, 2], "category": ["h10", "h11", "h01"], "count": [2, 1, 1]})
    with pytest.warns(nm.FitWarning, match="2 of 2 visits.*never as zero"):
        nm.Closed(observation="histories").design(nm.Survey.from_long(table))


PLAIN, BANDS = nm.Survey.from_arrays([[2, 1, 0], [1, 1, 0]]), by_category(LINES, [1, 2, 3], length=[1, 2, 3, 4, 0, 6])
PAIRS = by_category([[1, 2, 3], [2, 0, 1]], ["h01", "h10", "h11"], occasion=[1, 2])
REFUSED = {
    "counts of 0 or 1": (lambda: nm.Closed(observation="presence"), PLAIN),
    "each pass is a visit": (lambda: nm.Closed(observation="removal"), BANDS),
    "2 lengths.*3 passes": (lambda: nm.Closed(observation=Removal([1, 2])), PLAIN),
    "numbers above 0": (lambda: nm.Closed(observation=Removal([1, 0, 2])), PLAIN),
    "Unknown column for intervals": (lambda: nm.Closed(observation=Removal("minutes")), PLAIN),
    "needs a category column": (lambda: nm.Closed(observation="histories"), PLAIN),
    "not a capture history": (lambda: nm.Closed(observation="histories"), BANDS),
    "never found": (lambda: nm.Closed(observation="histories"), by_category([[1, 2]], ["h0", "h1"])),
    "supplies 'occasion'": (lambda: nm.Closed(detection="~ occasion", observation="histories"), PAIRS),
    "'category' changes from one history": (lambda: nm.Closed(detection="~ category", observation="histories"), PAIRS),
    "3 is not a distance band": (lambda: nm.Closed(observation=Distance([0, 1, 2])), BANDS),
    "breaks must": (lambda: nm.Closed(observation=Distance([0, 2, 1])), BANDS),
    "Did you mean 'halfnormal'": (lambda: nm.Closed(observation=Distance([0, 1], key="halfnorm")), BANDS),
    "point has no length": (lambda: nm.Closed(observation=Distance([0, 1], length=5)), BANDS),
    "has 0 at site 5": (lambda: nm.Closed(observation=Distance([0, 1, 2, 3], "line", length="length")), BANDS),
    "already an offset": (
        lambda: nm.Closed("~ offset(log(length))", observation=Distance([0, 1], "line", length="length")),
        nm.Survey.from_arrays([[4], [5]], site_covariates={"length": [1, 2]}),
    ),
    "different totals": (lambda: nm.Closed(observation=Distance([0, 1], key="uniform")), PLAIN),
    "parameter or option 'detection'": (
        lambda: nm.Closed("~ 1", "~ x", observation=Distance([0, 1], key="uniform")),
        PLAIN,
    ),
    "add up to at most 1": (lambda: nm.Closed(observation=CellProbabilities(lambda p: {1: p[0], 2: p[0]})), BANDS),
    "Unknown category '3'": (lambda: nm.Closed(observation=CellProbabilities(lambda p: {1: p[0], 2: 0})), BANDS),
    "at least two seasons": (TemporaryEmigration, PLAIN),
}


@pytest.mark.parametrize("message", REFUSED)
def test_mistakes_are_refused(message):
    build, survey = REFUSED[message]
    with pytest.raises(nm.InputError, match=message):
        nm.fit(build(), survey)
