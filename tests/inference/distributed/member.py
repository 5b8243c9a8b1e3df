"""Run by test_devices.py in fresh processes: `member.py ROLE [RANK PORT]`. Prints its results as JSON."""

import json
import os
import sys
import warnings

import jax
import numpy as np
import optax
from numpyro.distributions import Normal

import nmix_jax as nm
from nmix_jax.inference.distributed.processes import working_together
from nmix_jax.inference.objective import joined, surface
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.closed import layout

MODEL = nm.Closed("~ forest + habitat", "~ wind")


def results(survey, **options):
    fit = nm.fit(MODEL, survey, **options)
    priors = {name: Normal(0.0, 2.5) for name in MODEL.formulas}
    posterior = nm.sample(MODEL, survey, chains=1, draws=300, warmup=100, seed=1, priors=priors, **options)
    figures = {"loglik": fit.loglik, "bic": fit.bic, "coef": list(fit.coef), "se": list(fit.se)}
    return figures | {"mean": list(posterior.coef), "sd": list(posterior.se), "ess": list(posterior.summary()["ess"])}


def on_devices():
    """Three devices, and blocks small enough that the example fills five."""
    jax.config.update("jax_num_cpu_devices", 3)
    layout.capacity, joined._TIGHT = lambda design, rows=0: (32, 128), ()
    seen, evaluate = set(), surface.block_derivatives
    surface.block_derivatives = lambda *arguments: (seen.update(arguments[1][0].devices()), evaluate(*arguments))[1]
    meshes, call = set(), joined.JoinedLikelihood.placed
    joined.JoinedLikelihood.placed = lambda self: (meshes.add(self.mesh.size), call(self))[1]
    found = results(nm.example_survey()) | {"devices": len(seen), "meshes": list(meshes)}
    seen.clear()
    with jax.default_device(jax.devices()[2]):
        chosen = nm.fit(MODEL, nm.example_survey())
    return found | {"chosen": [device.id for device in seen], "loglik_there": chosen.loglik}


def in_group(role, rank, port):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    part = nm.example_survey().select_sites(np.arange(60) if rank else np.arange(60, 150))
    found = {}
    if role == "whole":
        try:
            nm.fit(nm.Closed("~ nonsense" if rank else "~ forest"), part, distributed=True)
        except nm.InputError as problem:
            found["mistake"] = str(problem)
        try:
            with working_together(True) as group:
                found["long"] = [len(text) for text in group.gather("\n" * 9000 * rank)]
                if rank:
                    raise KeyError("after the last message")
        except (KeyError, RuntimeError) as problem:
            found["late"] = str(problem)
        optimised = nm.fit(MODEL, part, distributed=True, optimizer=optax.sgd(0.5, momentum=0.8))
        found["optimised"] = {"coef": list(optimised.coef), "steps": state_of(optimised).estimate.steps}
        return found | results(part, distributed=True)
    if rank:
        surface.Surface.__call__ = lambda *arguments: os._exit(1)
    try:
        nm.fit(MODEL, part, distributed=True)
    except RuntimeError as problem:
        print(json.dumps({"error": str(problem)}), flush=True)
        os._exit(0)


if __name__ == "__main__":
    warnings.simplefilter("ignore", nm.FitWarning)
    role, *place = sys.argv[1:]
    print(json.dumps(on_devices() if role == "devices" else in_group(role, *map(int, place))))
