"""Compiled fits on this machine's default device, in float64 and with a float32 search. Run it on a GPU too."""

import time

import jax
from closed_peer import LARGE, large_survey
from harness import duration, print_table
from scale import OPEN, open_survey

import nmix_jax as nm


def compiled_fit(model, survey, search):
    for _ in range(2):
        began = time.perf_counter()
        fit = nm.fit(model, survey, search=search)
    return fit, time.perf_counter() - began


def main():
    cases = [
        ("Closed, 100,000 sites", nm.Closed(*LARGE), large_survey(100_000)),
        ("Closed, beta-binomial, 2,000 sites", nm.Closed(*LARGE, observation="betabinomial"), large_survey(2000)),
        ("Open, 5,000 sites", nm.Open(**OPEN), open_survey(5000)),
    ]
    rows = []
    for label, model, survey in cases:
        fixed_precision = {"precision": [2.0]} if "precision" in model.formulas else None
        if fixed_precision:
            survey = nm.simulate(
                model, survey, {"abundance": [1, 0.5, -0.3], "detection": [0, 0.5, -0.3], **fixed_precision}, seed=1
            )
        (double, slow), (single, quick) = (compiled_fit(model, survey, search) for search in ("float64", "float32"))
        rough = float(nm.log_likelihood(model, survey, dtype="float32")(double.coef).sum()) - double.loglik
        shift = ((single.coef - double.coef) / double.se).abs().max()
        rows.append(
            [label, duration(slow), duration(quick), f"{shift:.0e}", f"{abs(rough):.1g} in {-double.loglik:,.0f}"]
        )
    print(f"Device: {jax.local_device_count()} × {jax.devices()[0].device_kind}\n")
    print_table(["Survey", "float64", "float32 search", "Largest shift, in SEs", "Error of a float32 log L"], rows)


if __name__ == "__main__":
    main()
