"""Time one expression in this fresh process: `timed_call.py TABLE.csv EXPRESSION REPEATS [SPECIES]`.

The expression sees `nm` and `survey`. Its first evaluation includes tracing and compilation (no cache on
disk is used); "compiled" is the median of the repeats. Imports and reading the table are not timed, as
they are not for the peers.
"""

import json
import re
import statistics
import sys
import time
import warnings
from pathlib import Path

import scipy.special  # noqa: F401  Several functions import it on first use.

import nmix_jax as nm


def peak_gigabytes():
    """Linux's high-water mark for this process. `getrusage` would include the parent's."""
    status = Path("/proc/self/status")
    return int(re.search(r"VmHWM:\s+(\d+)", status.read_text())[1]) * 1024 / 1e9 if status.exists() else float("nan")


def species_ess(posterior):
    """That of each species' own coefficients."""
    import arviz

    draws = posterior.to_arviz()["posterior"] if len(getattr(posterior.survey, "species", ())) else {}
    for name in (name for name in posterior.model.formulas if f"{name}|species" in draws):
        own = draws[name].to_numpy()[:, :, None] + draws[f"{name}|species"].to_numpy()
        yield from (float(arviz.ess(x)) for x in own.reshape(*own.shape[:2], -1).transpose(2, 0, 1))


def main(table, expression, repeats, species=None):
    for name in nm.__all__:  # Each is imported on first use, which would otherwise be timed.
        getattr(nm, name)
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    names = {"nm": nm, "survey": nm.read_survey(table, **({"species": species} if species else {}))}
    reading, times = time.perf_counter() - start, []
    for _ in range(1 + int(repeats)):
        start = time.perf_counter()
        result = eval(expression, names)
        times.append(time.perf_counter() - start)
    report = {
        "reading": reading,
        "first": times[0],
        "compiled": statistics.median(times[1:]) if times[1:] else None,
        "gigabytes": peak_gigabytes(),
        "loglik": getattr(result, "loglik", None),
        "status": getattr(result, "status", None),
    }
    if hasattr(result, "to_arviz"):
        sizes = [*result.summary()["ess"].dropna(), *result.variance_components()["ess"], *species_ess(result)]
        report |= {"ess": float(min(sizes)), "means": result.coef.tolist()}
    print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
