"""Time the gradient of `nm.log_likelihood` in this fresh process: `timed_gradient.py TABLE.csv MODEL [OPTIONS]`.

MODEL is an expression of `nm` and `pd`, and OPTIONS is JSON for `log_likelihood`. The gradient is taken at the
estimates, under a plain `jax.jit`. With the option "batch", that many nearby points are timed in a loop and a `vmap`.
"""

import json
import sys
import time
import warnings

import jax
import numpy as np
import pandas as pd
from harness import best_time

import nmix_jax as nm


def seconds(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def main(table, expression, options="{}"):
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    options = json.loads(options)
    batch = options.pop("batch", 0)
    model = eval(expression, {"nm": nm, "pd": pd})
    survey = nm.read_survey(table)
    fitter = nm.fit  # Imported here, outside the timing.
    first_fit, fit = seconds(lambda: fitter(model, survey))
    jax.clear_caches()

    coef = {name: fit.coef[name].to_numpy() for name in fit.coef.index.unique("parameter")}
    if options.get("reserves") is False:
        options["near"] = coef
    loglik = nm.log_likelihood(model, survey, **options)
    gradient = jax.jit(jax.value_and_grad(lambda coef: loglik(coef).sum()))
    first, (value, _) = seconds(lambda: gradient(coef))
    if not abs(value - fit.loglik) < 1e-6:
        sys.exit(f"The log-likelihood is {value}, where the fit's is {fit.loglik}.")
    report = {"first_fit": first_fit, "first": first, "compiled": best_time(gradient, coef, repeats=20)}
    if batch:
        rng = np.random.default_rng(0)
        many = {name: rng.normal(values, 0.03, (batch, len(values))) for name, values in coef.items()}
        each = [{name: values[i] for name, values in many.items()} for i in range(batch)]
        report["loop"] = best_time(lambda: [jax.block_until_ready(gradient(one)) for one in each])
        report["vmap"] = best_time(jax.jit(jax.vmap(gradient)), many)
    print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
