"""Each kernel's time for a site, as a multiple of a plain vectorised `exp` over as many terms.

A term is a summand of the site's likelihood: for a recursion, one pair of states in one step.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from closed_peer import LARGE, large_survey
from harness import best_time, print_table, rounded
from parker_simulation import parker_survey
from scale import OPEN, open_survey

import nmix_jax as nm
from nmix_jax.inference.objective.joined import Coverage
from nmix_jax.inference.results.result import state_of
from nmix_jax.kernels import k_free, summation


def closed_terms(survey, blocks):
    return k_free.expansion_width(survey.counts, survey.site_index, len(survey.sites)).sum()


def summed_terms(survey, blocks):
    return len(survey.counts) * summation.NODES


def steps(terms):
    """`terms` gives those of one site's step."""
    return lambda survey, blocks: (
        sum((b.sites >= 0).sum() * terms(b.likelihood) for b in blocks) * (len(survey.seasons) - 1)
    )


def cases():
    closed, coef = large_survey(4000), {"abundance": [1, 0.5, -0.3], "detection": [0, 0.5, -0.3]}
    yield "K-free, Poisson", nm.Closed(*LARGE), closed, closed_terms
    yield "K-free, negative binomial", nm.Closed(*LARGE, mixture="negbin"), closed, closed_terms
    model = nm.Closed(*LARGE, observation="betabinomial")
    yield "Sum over N, beta-binomial", model, nm.simulate(model, closed, coef | {"precision": 2}, seed=1), summed_terms
    yield "Open, grid", nm.Open(**OPEN), open_survey(500), steps(lambda grid: grid.size**2)
    yield "Open, windows", nm.Open(), parker_survey(1, 10_000, 400), steps(lambda window: 2 * window.size**2)
    design = pd.DataFrame(
        itertools.product(range(128), range(5), range(2), "ab"), columns=["site", "season", "visit", "category"]
    )
    model = nm.Multistate(states=["a", "b"])
    survey = nm.simulate(model, design, {name: [0.5, 0.0] for name in model.formulas}, seed=1)
    yield "Multistate", model, survey, steps(lambda grid: np.prod(grid.sizes) * sum(grid.sizes))
    model = nm.Metapopulation(neighbours=pd.DataFrame({"site": range(127), "neighbour": range(1, 128)}))
    coef = {"abundance": 1, "survival": 0.5, "recruitment": -1, "emigration": -1, "detection": 0}
    survey = nm.simulate(model, design.query("category == 'a'").drop(columns="category"), coef, seed=1)
    yield "Metapopulation", model, survey, steps(lambda grid: 2 * grid.size**2)


def main():
    jax.config.update("jax_enable_x64", True)
    rows = []
    for label, model, survey, count in cases():
        fit = nm.fit(model, survey)
        problem = state_of(fit).problem
        coverage, theta = (
            Coverage(problem, state_of(fit).centre().values(problem, 0)),
            problem.coordinates.position(fit.coef.to_numpy()),
        )
        terms, sites = int(count(survey, coverage.blocks)), len(survey.sites)

        def total(theta, whole):
            return whole(theta, jnp.zeros(0)).sum()

        value, both = (
            best_time(jax.jit(f), theta, coverage.joined.placed(), repeats=20)
            for f in (total, jax.value_and_grad(total))
        )
        plain = best_time(jax.jit(jnp.exp), jnp.linspace(-5, 5, terms), repeats=20)
        rows.append(
            [
                label,
                f"{terms / sites:,.0f}",
                f"{rounded(value / sites * 1e6, 3)} µs",
                f"{rounded(value / plain, 2)}×",
                f"{rounded(both / plain, 2)}×",
            ]
        )
    print_table(["Kernel", "Terms a site", "Time a site", "Value ÷ exp", "With gradient ÷ exp"], rows)


if __name__ == "__main__":
    main()
