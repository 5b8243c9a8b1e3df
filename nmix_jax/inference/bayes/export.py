"""A posterior as ArviZ data, on ArviZ 0.x and 1.x."""

from typing import Any

import arviz
import numpy as np

from nmix_jax.inference.mixed import spread_index
from nmix_jax.inference.posterior import Chains
from nmix_jax.inference.problem import Problem
from nmix_jax.inference.result import replicate
from nmix_jax.inference.spread import split_effects, spreads_of


def export(problem: Problem, chains: Chains, pointwise: np.ndarray, predictive: bool) -> Any:
    design, draws = problem.design, chains.draws
    coords: dict[str, Any] = {"site": _labels(design.survey.sites[design.surveyed]), "row": design.rows}
    dims, posterior = {"count": ["row"], "counts": ["site"]}, {}

    def add(name: str, values: np.ndarray, **axes: Any) -> None:
        name = name.replace("/", "_")  # netCDF reads a slash as a path.
        posterior[name], dims[name] = values, [f"{name}_{axis}" for axis in axes]
        coords.update({f"{name}_{axis}": _labels(labels) for axis, labels in axes.items()})

    for name, span in problem.coordinates.spans.items():
        if name not in problem.fixed and span.stop > span.start:
            add(name, draws.coefficients[:, span], term=design.predictors[name].terms)
    index, spread = spread_index(design), draws.spread(problem)
    for name, effects in split_effects(spreads_of(design), draws.effects).items():
        grouping, own = design.effects[name].grouping, index.get_level_values(0) == name
        add(f"{name}_spread", spread[:, own], quantity=index[own].get_level_values(1))
        add(name, effects, level=grouping.labels, term=grouping.terms)

    by_draw = {"posterior": posterior, "log_likelihood": {"counts": pointwise}}
    if predictive:
        rng = np.random.default_rng(0)
        counts = [replicate(problem, draws, i, rng).counts for i in range(len(pointwise))]
        by_draw["posterior_predictive"] = {"count": np.array(counts, np.int64)}
    groups: dict[str, Any] = {
        group: {name: values.reshape(*chains.shape, *values.shape[1:]) for name, values in variables.items()}
        for group, variables in by_draw.items()
    }
    groups["observed_data"] = {"count": design.counts.astype(np.int64)}
    if chains.statistics:
        kinds: dict[str, type] = {"diverging": bool, "n_steps": int}
        groups["sample_stats"] = {name: x.astype(kinds.get(name, float)) for name, x in chains.statistics.items()}
    build: Any = arviz.from_dict
    if arviz.__version__.startswith("0."):
        return build(**groups, coords=coords, dims=dims)
    return build(groups, coords=coords, dims=dims)


def _labels(labels: Any) -> np.ndarray:
    """Whole numbers as they are, and anything else as text, which netCDF can hold."""
    values = np.asarray(list(labels))
    return values if values.dtype.kind in "iu" else values.astype(str)
