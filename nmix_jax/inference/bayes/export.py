"""A posterior as ArviZ data, on ArviZ 0.x and 1.x."""

from collections.abc import Iterable
from typing import Any

import arviz
import numpy as np

from nmix_jax.data.community import unstacked
from nmix_jax.inference.effects.summaries import component_index
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.results.chains import Chains
from nmix_jax.inference.results.state import replicate


def export(problem: Problem, chains: Chains, pointwise: np.ndarray, predictive: bool) -> Any:
    design = problem.design
    draws = chains.draws
    sites, site_of_surveyed = design.real_surveyed
    coords = {"site": _labels(unstacked(design.survey).sites[sites]), "row": design.rows}
    dims = {"count": ["row"], "counts": ["site"]}
    posterior = {}

    def add(name: str, values: np.ndarray, **axes: Iterable[object]) -> None:
        name = name.replace("/", "_")  # netCDF reads a slash as a path.
        posterior[name] = values
        dims[name] = [f"{name}_{axis}" for axis in axes]
        coords.update({f"{name}_{axis}": _labels(labels) for axis, labels in axes.items()})

    for name, span in problem.coordinates.spans.items():
        if name not in problem.fixed and span.stop > span.start:
            add(name, draws.coefficients[:, span], term=design.predictors[name].terms)
    index = component_index(design)
    components = draws.components(problem)
    for name, effects in design.covariance.split_effects(draws.effects).items():
        term = design.effects[name].term
        own = index.get_level_values(0) == name
        add(f"{name}_spread", components[:, own], quantity=index[own].get_level_values(1))
        add(name, effects, level=term.labels, term=term.terms)

    old_arviz = arviz.__version__.startswith("0.")
    by_draw = {"posterior": posterior, "log_likelihood": {"counts": pointwise}}
    observed = {"count": design.counts.astype(np.int64)}
    site_of_row = site_of_surveyed[np.searchsorted(design.surveyed, design.site)]
    if predictive:
        rng = np.random.default_rng(0)
        replicates = np.array([replicate(problem, draws, i, rng).counts for i in range(len(pointwise))])
        # Given integers, ArviZ 0's loo_pit would smooth each count into those of the neighbouring rows.
        kind = float if old_arviz else np.int64
        observed = _with_site_totals(design.counts.astype(kind), site_of_row)
        by_draw["posterior_predictive"] = _with_site_totals(replicates.astype(kind), site_of_row)
    groups = {
        group: {name: values.reshape(*chains.shape, *values.shape[1:]) for name, values in variables.items()}
        for group, variables in by_draw.items()
    }
    groups["observed_data"] = observed
    if chains.statistics:
        kinds: dict[str, type] = {"diverging": bool, "n_steps": int}
        groups["sample_stats"] = {name: x.astype(kinds.get(name, float)) for name, x in chains.statistics.items()}
    build: Any = arviz.from_dict
    data = build(**groups, coords=coords, dims=dims) if old_arviz else build(groups, coords=coords, dims=dims)
    data["posterior"].attrs["sampler"] = chains.sampler
    if predictive:
        # loo_pit looks up a log-likelihood named and shaped like the data: here that of each row's whole site, which
        # is what is left out. As a coordinate it is found by name, while loo still sees one variable.
        by_row = groups["log_likelihood"]["counts"][..., site_of_row]
        data["log_likelihood"].coords["count"] = ("chain", "draw", "row"), by_row
        data["log_likelihood"].coords["row"] = design.rows
    return data


def _with_site_totals(counts: np.ndarray, site_of_row: np.ndarray) -> dict[str, np.ndarray]:
    """Counts whose last axis is the rows, and their sums under the name of the sites' log-likelihood."""
    first_rows = np.flatnonzero(np.diff(site_of_row, prepend=-1))
    return {"count": counts, "counts": np.add.reduceat(counts, first_rows, axis=-1)}


def _labels(labels: Iterable[object]) -> np.ndarray:
    """Whole numbers as they are, and anything else as text, which netCDF can hold."""
    values = np.asarray(list(labels))
    return values if values.dtype.kind in "iu" else values.astype(str)
