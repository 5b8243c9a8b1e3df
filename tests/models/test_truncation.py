"""The one policy for the range of N, against SciPy's Poisson tails. Nothing here compiles a likelihood."""

import numpy as np
import pytest
from scipy import stats

import nmix_jax as nm
from nmix_jax.models import truncation
from nmix_jax.models.model import Plan
from nmix_jax.models.truncation import NEGLIGIBLE, Miss, TooWideError, widen_until_it_holds

CHAIN = np.eye(3, k=1) + np.eye(3, k=-1)


def test_the_poisson_margin_leaves_out_next_to_nothing():
    mean = np.geomspace(0.01, 1e5, 50)
    size = np.ceil(truncation.first_range(mean, mean, truncation.POISSON))
    assert stats.poisson.sf(size - 1, mean).max() < 2 * NEGLIGIBLE


@pytest.mark.parametrize("mean", [3, 20, 150, 2000])
def test_widening_ends_at_the_first_or_second_size_that_holds(mean):
    sizes = [16]

    def measure():
        return Miss([stats.poisson.sf([sizes[-1] - 1], mean)], {})

    def widen(miss):
        sizes.extend(truncation.compiled_size(truncation.wider_range(sizes[-1], miss.shares[0])))

    assert widen_until_it_holds(measure, widen, NEGLIGIBLE).error <= NEGLIGIBLE
    enough = truncation.SIZES[stats.poisson.sf(truncation.SIZES - 1, mean) <= NEGLIGIBLE]
    assert sizes[-1] in enough[:2]


def test_a_share_that_is_not_a_number_fails_in_any_block():
    miss = Miss([np.zeros(2), np.array([0, np.nan])], {})
    assert truncation.wider_range(32, miss.shares[1]).tolist() == [32, 64]
    with pytest.raises(TooWideError, match="No range of N holds"):
        widen_until_it_holds(lambda: miss, lambda miss: None, NEGLIGIBLE)


@pytest.mark.parametrize(
    "model",
    [
        nm.Open(likelihood="normal-transitions"),
        nm.TemporaryEmigration(observation="betabinomial"),
        nm.Multistate(states=["all"]),
        nm.Metapopulation(neighbours=CHAIN),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.parametrize(("count", "words"), [(np.nan, "has no counts"), (1e5, "largest count is 100,000")])
def test_the_site_that_needs_too_wide_a_range_is_named(model, count, words):
    counts = np.ones((3, 2, 2))
    counts[1] = count
    design = model.design(nm.Survey.from_arrays(counts))
    values = {name: np.zeros(len(predictor.offset)) for name, predictor in design.predictors.items()}
    values["abundance"][1] = np.log(2e5)

    def lay_out_and_fail():
        blocks = model.blocks(design, Plan(values, latent=True))
        model.blocks(design, Plan(values, latent=True, previous=tuple((b, np.ones(len(b.sites))) for b in blocks)))

    with pytest.raises(TooWideError, match=f"at site 2, .*{words}"):
        lay_out_and_fail()


def test_a_bound_that_is_too_large_is_named():
    model = nm.Metapopulation(neighbours=CHAIN, max_abundance=800)
    with pytest.raises(TooWideError, match=r"max_abundance=800 .* limit here is 767"):
        model.blocks(model.design(nm.Survey.from_arrays(np.ones((3, 2, 2)))), Plan())
