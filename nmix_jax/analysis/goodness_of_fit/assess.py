"""Whether a fitted model could have produced its counts."""

from dataclasses import dataclass
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from nmix_jax.analysis.arguments import require_fit, require_maximum
from nmix_jax.analysis.goodness_of_fit.frequencies import frequency_table, in_few_classes
from nmix_jax.analysis.goodness_of_fit.parts import parts_of
from nmix_jax.analysis.goodness_of_fit.reference import Reference
from nmix_jax.analysis.goodness_of_fit.residuals import KINDS, labelled, residual_values, why_no_observation_residuals
from nmix_jax.analysis.goodness_of_fit.statistics import MEANINGS, Locations, nearest_sites, statistics
from nmix_jax.analysis.refits import refitted
from nmix_jax.data.tables.source import listed, show
from nmix_jax.errors import InputError
from nmix_jax.inference.drawing import Seed, generator
from nmix_jax.inference.results import display
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.model import whole_number

LEVEL = 0.05
FEWEST_REPLICATES = 19  # With fewer replicates, no p-value can reach the level.


@dataclass(frozen=True, eq=False, repr=False)
class GoodnessOfFit(display.Printed):
    """The result of `goodness_of_fit`.

    Attributes:
        verdict: The conclusion, in a sentence.
        p_value: One p-value for all the tests together; NaN without replicates.
        tests: For each test: its statistic; the mean of the replicates' statistics, as `expected`; and p.
        c_hat: The chi-square statistic over its expected value. Above 1 is overdispersion.
        frequencies: For each count, how often it was observed and how often expected.
        residuals: The "marginal", "site_sum" and, where they exist, "observation" quantile residuals.
        replicates: How many simulated surveys were refitted successfully.
        species: For a community, each species' own `c_hat`, its `p` over all the tests, and the `test` that it does
            worst in. The other attributes are then of all the counts together.
        protocols: The same for each of several protocols.
    """

    verdict: str
    p_value: float
    tests: pd.DataFrame
    c_hat: float
    frequencies: pd.DataFrame
    residuals: dict[str, pd.Series]
    replicates: int
    species: pd.DataFrame | None = None
    protocols: pd.DataFrame | None = None

    def _page(self) -> display.Page:
        facts = fill(self.verdict, 100).splitlines()
        if self.replicates:
            facts.append(f"c-hat {self.c_hat:.2f}, from {self.replicates:,} simulated surveys")
        tests = self.tests.dropna(axis=1, how="all")
        shown = in_few_classes(self.frequencies)
        sections = [display.section("Tests", tests), display.section("Frequency of each count", shown)]
        for table in (self.species, self.protocols):
            if table is not None and self.replicates:
                sections.insert(1, display.section(f"By {table.index.name}", table))
        return display.Page("Goodness of fit", facts, (), sections)


def goodness_of_fit(
    fit: Fit, *, replicates: int = 199, coordinates: Locations | None = None, seed: Seed = None
) -> GoodnessOfFit:
    """Compare the counts with surveys that are simulated from the fit and then refitted.

    Every p-value is the rank of a statistic among those of the refits, so it allows for the estimation of the
    parameters and for the dependence between a site's counts.

    Args:
        fit: A maximum-likelihood fit.
        replicates: How many surveys to refit. 0 gives the frequencies, residuals and statistics with no p-values.
        coordinates: For Moran's I: the names of two site covariates, such as ("x", "y"), or a table of two
            columns labelled by site, or an array with a row for each site.
        seed: The same seed gives the same result.
    """
    if isinstance(fit, Posterior):
        raise InputError("goodness_of_fit refits by maximum likelihood. For a posterior, use posterior_check.")
    count = whole_number("replicates", replicates, 0)
    rng = generator(seed)
    design = state_of(require_fit(fit)).design
    neighbours = None if coordinates is None else nearest_sites(design, coordinates)
    if count:
        require_maximum(fit, "fitted model to test")
    reference = Reference(fit, rng)
    residuals = _residuals(reference)
    observed = statistics(reference, residuals, neighbours)

    def measure(replicate: Fit) -> np.ndarray:
        own = Reference(replicate, rng)
        return (
            statistics(own, _residuals(own, "observation" in residuals), neighbours).reindex(observed.index).to_numpy()
        )

    kept = np.reshape(refitted(fit, count, rng, measure, same_species=True) if count else [], (-1, *observed.shape))
    simulated, scores = (pd.DataFrame(part, columns=observed.index) for part in np.moveaxis(kept, -1, 0))
    each, overall = bootstrap_p_values(observed["score"], scores)
    excess = (observed["score"] - scores.mean()) / scores.std()
    every = observed[["statistic"]].assign(expected=simulated.mean(), p=each)
    c_hats = (every["statistic"] / every["expected"].where(every["expected"] > 0)).xs("chi-square", level=1)
    c_hat = float(c_hats[0])
    parts = parts_of(fit.model, design)

    def by_part(kind: str) -> pd.DataFrame | None:
        rows = {
            part.label: [
                c_hats[at],
                bootstrap_p_values(observed["score"][at], scores[at])[1],
                _worst(each[at], excess[at]) if len(kept) else "",
            ]
            for at, part in enumerate(parts)
            if part.kind == kind
        }
        return pd.DataFrame(rows.values(), pd.Index(rows, name=kind), ["c_hat", "p", "test"]) if rows else None

    species = by_part("species")
    worst, test = _worst(each, excess)
    fault = f"for {show(parts[worst].label)}, {MEANINGS[test]}" if worst else MEANINGS[test]
    return GoodnessOfFit(
        _verdict(fault, overall, len(kept), c_hat) + _species_verdict(species, len(kept)) + _untested(fit),
        overall,
        pd.DataFrame(every.loc[0]).rename_axis("test"),
        c_hat,
        frequency_table(reference),
        {kind: labelled(fit, kind, values) for kind, values in residuals.items()},
        len(kept),
        species,
        by_part("protocol"),
    )


def _worst(p: pd.Series, excess: pd.Series) -> Any:
    """The label of the smallest p-value. A tie goes to the statistic that is furthest from its replicates'."""
    return excess[p.fillna(1) == p.fillna(1).min()].fillna(np.inf).idxmax()


def _residuals(reference: Reference, observation: bool = True) -> dict[str, np.ndarray]:
    kinds = KINDS if observation and not why_no_observation_residuals(reference.result) else KINDS[:2]
    return {kind: residual_values(reference, kind) for kind in kinds}


def bootstrap_p_values(observed: pd.Series, simulated: pd.DataFrame) -> tuple[pd.Series, float]:
    """Each statistic's p-value, and that of the smallest of them (Westfall and Young 1993).

    Several surveys can share the smallest p-value, so ties go to the one with the most extreme statistic.
    """
    if simulated.empty:
        return observed * np.nan, np.nan
    every = pd.concat([observed.to_frame().T, simulated], ignore_index=True)
    p = (every.rank(method="max", ascending=False) / every.count()).where(every.notna() & (every.count() > 1))
    smallest = p.min(axis=1).to_numpy()
    extreme = ((every - every.mean()) / every.std()).max(axis=1).fillna(0).to_numpy()
    as_bad = (smallest < smallest[0]) | ((smallest == smallest[0]) & (extreme >= extreme[0]))
    return p.iloc[0], float(as_bad.mean())


def _verdict(fault: str, overall: float, replicates: int, c_hat: float) -> str:
    if replicates < FEWEST_REPLICATES:
        return f"The fit has not been tested, which takes at least {FEWEST_REPLICATES} refitted replicates."
    figures = f"(p = {overall:.2g}, c-hat {c_hat:.2f})"
    if overall > LEVEL:
        return f"There is no evidence that the model fits badly {figures}."
    return f"The model does not fit: {fault} {figures}."


def _species_verdict(species: pd.DataFrame | None, replicates: int) -> str:
    if species is None or replicates < FEWEST_REPLICATES or not len(failed := species.index[species["p"] <= LEVEL]):
        return ""
    return (
        f" Taken one by one, {len(failed):,} of the {len(species):,} species fail at the {LEVEL:.0%} level, where "
        f"about {LEVEL * len(species):.2g} would by chance: {listed(failed, 12)}."
    )


def _untested(fit: Fit | Posterior) -> str:
    responses = fit.model.protocol.responses if fit.model.protocol else ()
    return "".join(f" Only the counts were tested, and not the values of {name!r}." for name in responses)
