"""Every likelihood, with its gradient and Hessian, lowers for CUDA and never calls back to the host."""

import re

import jax
import numpy as np
import pandas as pd
import pytest

import nmix_jax as nm
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import Surface
from tests import direct_open

LINKS = pd.DataFrame({"site": [0, 1], "neighbour": [1, 2]})
CASES = {
    "k-free": (nm.Closed(mixture="negbin"), 1),
    "sum over N": (nm.Closed(mixture="zip", observation="betabinomial"), 1),
    "tallied sum": (nm.Closed(), 2000),
    "distance": (nm.Closed(observation=nm.Distance([0, 10, 20], key="hazard")), 1),
    "emigration": (nm.TemporaryEmigration(), 1),
    "grid": (nm.Open(), 1),
    "grid by site": (nm.Open(dynamics="autoreg", survival="~ population"), 1),
    "windows": (nm.Open(), 2000),
    "normal transitions": (nm.Open(likelihood="normal-transitions"), 1),
    "gaussian": (nm.Open(likelihood="gaussian"), 1),
    "states": (nm.Multistate(states=["1", "2"]), 1),
    "stages": (nm.StageStructured(stages={"young": "1", "adult": "2"}), 1),
    "gaussian states": (nm.Multistate(states=["1", "2"], likelihood="gaussian"), 1),
    "patches": (nm.Metapopulation(neighbours=LINKS), 1),
    "cases": (nm.Epidemic(neighbours=LINKS, population="population"), 1),
    "glmm": (nm.GLMM(family="negbin"), 1),
}


@pytest.mark.parametrize("case", CASES)
def test_lowers_for_cuda(case, x64):
    (model, scale), frame = CASES[case], direct_open.design(3, 2, 2)
    frame = frame.assign(count=scale * (1 + np.arange(12) % 3), population=100.0 * (1 + frame["site"]))
    if case == "distance" or "stat" in case or case == "stages":
        frame = frame.rename(columns={"visit": "category"})
    problem = Problem.of(model, model.design(nm.Survey.from_long(frame)))
    theta = problem.coordinates.start(model.initial(problem.design)[0])
    leaves, shape = Surface(problem, theta)._arguments[0]

    def total(theta, leaves):
        inputs = jax.tree.unflatten(shape, leaves)
        return inputs.at(inputs.eta(theta)).sum()

    exported = jax.export.export(jax.jit(jax.hessian(total)), platforms=["cuda"])(theta, leaves)
    assert exported.platforms == ("cuda",)
    assert not re.search("callback|infeed|outfeed|lapack", exported.mlir_module())
