"""Samplers compared by their smallest bulk effective sample size per second, set-up and warm-up included.

Every sampler runs two chains, one on each core.
"""

import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from harness import HERE, duration, has_r_package, json_lines, ours, rounded

CHAINS = 2
HEADER = ["Case", "Peer", "Our time", "Our ESS", "Its time", "Its ESS", "Ratio of ESS/s"]


def smallest_ess(draws):
    """`draws` is shaped (chains, draws, quantities)."""
    import arviz

    return min(float(arviz.ess(draws[..., i], method="bulk")) for i in range(draws.shape[-1]))


def _nested(value):
    if isinstance(value, dict):
        return {name: _nested(item) for name, item in value.items()}
    array = np.asarray(value)
    return np.where(np.isnan(array), None, array).tolist() if array.dtype.kind == "f" else array.tolist()


def r_chains(script, *arguments, **job):
    """Run an R script once for each chain. Returns the slower chain's seconds, the ESS and the posterior means."""
    with tempfile.TemporaryDirectory() as folder:

        def chain(seed):
            task, output = Path(folder) / f"{seed}.json", Path(folder) / f"{seed}.csv"
            task.write_text(json.dumps(_nested({**job, "seed": seed})))
            timing = json_lines(["Rscript", HERE / "peers" / script, *arguments, task, output])[-1]
            return timing["seconds"], pd.read_csv(output)

        with ThreadPoolExecutor(CHAINS) as pool:
            seconds, tables = zip(*pool.map(chain, range(1, CHAINS + 1)), strict=True)
    return {"seconds": max(seconds), "ess": smallest_ess(np.stack(tables)), "means": pd.concat(tables).mean().to_dict()}


def jags(model, data, inits, monitor, warmup, draws):
    """Run `peers/<model>.jags`, or return None without JAGS. NaN in the data or the inits is NA."""
    if not (has_r_package("rjags") and has_r_package("jsonlite")):
        return None
    job = {"data": data, "inits": inits, "monitor": monitor, "warmup": warmup, "draws": draws}
    return r_chains("jags.R", HERE / "peers" / f"{model}.jags", **job)


def our_sampler(table, model, draws, emulate=None, **options):
    """Sample the expression `model` in a fresh process, with Normal(0, 2.5) on every coefficient."""
    priors = "dict.fromkeys(model.formulas, __import__('numpyro').distributions.Normal(0, 2.5))"
    lengths = f"draws={draws}, chains={CHAINS}, emulate={emulate}"
    call = f"(lambda model: nm.sample(model, survey, {lengths}, seed=1, priors={priors}))({model})"
    return ours(table, call, 0, **options)


def versus(label, name, mine, peer):
    row = [label, name, duration(mine["first"]), f"{mine['ess']:,.0f}"]
    if peer is None:
        return [*row, "not run", "", ""]
    ratio = mine["ess"] / mine["first"] / (peer["ess"] / peer["seconds"])
    return [*row, duration(peer["seconds"]), f"{peer['ess']:,.0f}", f"{rounded(ratio)}×"]
