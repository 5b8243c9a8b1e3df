"""`nm.log_likelihood` against direct sums at extreme parameters: values, gradients and Hessians, under `jit`.

Where `jit` gives NaN, the same call is tried on concrete values. Exits 1 if any finite number is wrong.

    python benchmarks/likelihood_range.py [points] [the start of a case's name ...]
"""

import collections
import functools
import sys

import jax
import numpy as np
from harness import HERE, print_table
from scipy import special, stats

import nmix_jax as nm

sys.path.insert(0, str(HERE.parent))
from tests import direct, direct_spatial, direct_wide

SMALL = np.array([[[2, 1], [0, 3], [1, 1]], [[0, 0], [0, 0], [0, 0]], [[7, 9], [2, 3], [12, 10]]], float)
LARGE = np.array([[[190, 205], [230, 215], [170, 181]], [[60, 71], [48, 55], [95, 80]]], float)
PAIRED = np.array([[[[2, 1]], [[0, 3]]], [[[0, 0]], [[0, 0]]], [[[7, 4]], [[5, 9]]]], float)
LINKS = np.array([[0, 0.5, 0], [1, 0, 1], [0, 0.5, 0]])
MIXTURES, OBSERVATIONS = ("poisson", "negbin", "zip"), ("binomial", "betabinomial")
TOLERANCES = np.array([1e-8, 1e-5, 1e-3])  # Relative, for the value, slope and curvature. The last two are differenced.
OUTCOMES = ["Right under jit", "Right on concrete values only", "InputError", "Wrong", "Direct sum too large"]


def closed_sum(link, size):
    return direct.loglik(SMALL[:, 0], link, size)


def patch_filter(link, size):
    logits = ("detection", "survival", "emigration")
    rates = {name: (special.expit if name in logits else np.exp)(x) for name, x in link.items()}
    return direct_spatial.filtered(SMALL, LINKS, size, **rates)


def epidemic_normal(link, size):
    weights = (np.eye(3) + (LINKS > 0)) / (1 + (LINKS > 0).sum(1, keepdims=True))
    rates = [np.exp(link["prevalence"]), special.expit(link["survival"]), np.exp(link["transmission"])]
    return direct_spatial.dense_cases(
        LARGE[[0, 1, 0]], weights, np.full((3, 3), 1e4), *rates, special.expit(link["detection"])
    )[0]


def glmm_sum(link, size):
    shape = np.exp(link["dispersion"])
    return stats.nbinom.logpmf(SMALL, shape, shape / (shape + np.exp(link["mean"]))).sum()


def cases():
    """Each one's name, model, survey, direct sum, largest abundance, and largest size for that sum."""
    arrays = nm.Survey.from_arrays
    for mixture in MIXTURES:
        for seen in OBSERVATIONS:
            options, name = {"mixture": mixture, "observation": seen}, f"{mixture} {seen}"
            yield f"closed {name}", nm.Closed(**options), arrays(SMALL[:, 0]), closed_sum, 3000, 2**17
            total = functools.partial(direct_wide.emigration, SMALL)
            yield f"emigration {name}", nm.TemporaryEmigration(**options), arrays(SMALL), total, 1000, 1500
        for dynamics in ("constant", "notrend", "autoreg", "trend", "ricker", "gompertz"):
            for label, counts in {"small": SMALL, "large": LARGE}.items():
                total = functools.partial(direct_wide.open_model, counts, dynamics)
                model = nm.Open(dynamics=dynamics, mixture=mixture)
                most, size = (500, 1000) if dynamics == "autoreg" else (1500, 2300)
                yield f"open {dynamics} {mixture} {label}", model, arrays(counts), total, most, size
    paired, states = arrays(PAIRED, categories=["a", "b"]), nm.Multistate(states=["a", "b"])
    yield "multistate", states, paired, lambda link, _: direct_wide.two_states(PAIRED, link), 300, 10**4
    stages = nm.StageStructured(stages=["a", "b"])
    yield "stages", stages, paired, functools.partial(direct_wide.two_stages, PAIRED), 300, 10**4
    for dynamics in ("autoreg", "trend"):
        patches = nm.Metapopulation(neighbours=[(1, 2), (2, 3)], dynamics=dynamics)
        yield f"patches {dynamics}", patches, arrays(SMALL), patch_filter, 100, 450
    for name, model in {"closed": nm.Closed(likelihood="gaussian"), "open": nm.Open(likelihood="gaussian")}.items():
        yield f"gaussian {name}", model, arrays(LARGE), lambda link, _: direct_wide.normal_counts(LARGE, link), 1e5, 1e9
    regions = arrays(LARGE[[0, 1, 0]], site_covariates={"population": [1e4] * 3})
    yield "epidemic", nm.Epidemic(neighbours=[(1, 2), (2, 3)]), regions, epidemic_normal, 1, 1e9
    yield "glmm", nm.GLMM(family="negbin"), arrays(SMALL), glmm_sum, 3000, 1e9


def draw(model, names, rng, most):
    aliases = {"mean": "abundance", "prevalence": "abundance", "transmission": "growth"}
    per_head = any(p.name == "recruitment" and not p.animals for p in model.parameters)
    link = direct_wide.extreme_link([aliases.get(name, name) for name in names], rng, most, per_head)
    return {name: link[aliases.get(name, name)] for name in names}


def enough_values(total, link, largest):
    """A size at which the direct sum has stopped changing, or None."""
    mean = np.exp(link.get("abundance", 0))
    size = int(max(mean + 8 * np.sqrt(mean), 130))
    with np.errstate(all="ignore"):
        last = np.sum(total(link, size))
        while (wider := int(1.3 * size)) <= largest:
            if np.abs((value := np.sum(total(link, wider))) - last) < 1e-11 * max(abs(value), 1):
                return size
            size, last = wider, value
    return None


def derivatives(loglik, link, direction):
    """The value, and the gradient and Hessian along one direction."""

    def total(link):
        return loglik({name: x * np.ones(len(loglik.terms[name])) for name, x in link.items()}).sum()

    (value, gradient), (_, bent) = jax.jvp(jax.value_and_grad(total), (link,), (direction,))
    return value, *(sum(part[name] * direction[name] for name in link) for part in (gradient, bent))


def sweep(points, model, survey, total, most, largest):
    loglik, rng, tally = nm.log_likelihood(model, survey), np.random.default_rng(1), collections.Counter()
    compiled = jax.jit(functools.partial(derivatives, loglik))
    for _ in range(points):
        link = draw(model, list(loglik.terms), rng, most)
        direction = {name: rng.normal() for name in link}
        if (size := enough_values(total, link, largest)) is None:
            tally[OUTCOMES[4]] += 1
            continue
        with np.errstate(all="ignore"):
            want = direct_wide.along(lambda link, size=size: np.sum(total(link, size)), link, direction)
        got, outcome = np.array(compiled(link, direction)), OUTCOMES[0]
        if np.isnan(got[0]):
            try:
                got, outcome = np.array(derivatives(loglik, link, direction)), OUTCOMES[1]
            except nm.InputError:
                outcome = OUTCOMES[2]
        if outcome != OUTCOMES[2] and not (np.abs(got - want) < TOLERANCES * (1 + np.abs(want).max())).all():
            outcome = OUTCOMES[3]
        if outcome != OUTCOMES[0]:
            print(outcome, {name: round(x, 2) for name, x in link.items()}, got, want, file=sys.stderr, flush=True)
        tally[outcome] += 1
    return [tally[outcome] for outcome in OUTCOMES]


def main(points=30, *names):
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, *case in cases():
        if name.startswith(names or ""):
            rows.append([name, *sweep(int(points), *case)])
            print(*rows[-1], file=sys.stderr, flush=True)
            jax.clear_caches()
    print_table(["Case", *OUTCOMES], rows)
    return any(row[4] for row in rows)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
