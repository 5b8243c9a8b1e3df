"""Too little data is said to be so, and does not pass for precision."""

import numpy as np
import pandas as pd
import pytest

import nmix_jax as nm
from nmix_jax.analysis.compare.loo import error_of_sum
from nmix_jax.analysis.diagnose.moments import moment_findings

PASSES = [[60, 31, 14], [40, 25, 9], [75, 30, 20]]


def removal(counts, model="~ 1", **site_covariates):
    frame = nm.Survey.from_arrays(np.array(counts)).to_frame()
    frame = frame.assign(**{name: np.repeat(values, 3) for name, values in site_covariates.items()})
    return nm.fit(nm.Closed(model, observation="removal"), nm.Survey.from_long(frame))


def test_one_site_cannot_be_resampled():
    with pytest.raises(nm.InputError, match=r"Only one site.*parametric"):
        nm.bootstrap(removal(PASSES[:1]), 20, method="sites")
    assert np.isnan(error_of_sum(np.array([[-3.0]]))).all()


def test_three_sites_are_too_few():
    fit = removal(PASSES)
    with pytest.warns(nm.FitWarning, match="there are only 3"):
        assert "there are only 3" in " ".join(str(nm.bootstrap(fit, 5, method="sites", seed=1)).split())
    with pytest.warns(nm.FitWarning, match="there are only 3"):
        nm.cross_validate(fit, folds=3)
    assert nm.bootstrap(fit, 5, seed=1).warnings == ()


def test_sites_that_do_not_differ():
    with pytest.warns(nm.FitWarning, match="same in every replicate"):
        nm.bootstrap(removal(PASSES[:1] * 12), 5, method="sites", seed=1)


def test_a_level_with_one_site():
    fit = removal(PASSES * 4, "~ habitat", habitat=["pool"] * 11 + ["riffle"])
    with pytest.warns(nm.FitWarning) as caught:
        nm.bootstrap(fit, 10, method="sites", seed=1)
    assert any("abundance rests on site 12 alone" in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore::nmix_jax.FitWarning")
@pytest.mark.parametrize("mixture", ["poisson", "negbin"])
def test_a_moment_estimate_of_detection_above_one(mixture):
    """Only the rich sites were visited again, so products of counts exceed squares of counts."""
    rng = np.random.default_rng(0)
    counts = rng.binomial(rng.poisson(np.repeat([12, 1], [10, 30]))[:, None], 0.7, (40, 3)).astype(float)
    counts[10:, 1:] = np.nan
    assert np.mean(counts[:10, 0] * counts[:10, 1]) > np.nanmean(counts**2)
    fit = nm.fit(nm.Closed(mixture=mixture), nm.Survey.from_arrays(counts))
    finding = next(finding for finding in moment_findings(fit) if finding.name == "moments")
    assert (finding.severity, "above 1" in finding.verdict) == ("caution", True)
    assert pd.isna(finding.values["detection"])


@pytest.mark.filterwarnings("ignore::nmix_jax.FitWarning")
def test_a_moment_estimate_of_variance_that_the_mixture_cannot_have():
    counts = np.random.default_rng(0).binomial(np.tile([8, 10], 20)[:, None], 0.9, (40, 3))
    fit = nm.fit(nm.Closed(mixture="negbin"), nm.Survey.from_arrays(counts))
    finding = next(finding for finding in moment_findings(fit) if finding.name == "moments")
    assert finding.values["abundance_variance"] == pytest.approx(1, abs=0.4)
    assert finding.severity == "caution"
