"""Time one expression in this fresh process: `timed_call.py TABLE.csv EXPRESSION REPEATS`.

The expression sees `nm` and `survey`. Its first evaluation includes tracing and compilation (no cache on
disk is used); "compiled" is the median of the repeats. Imports and reading the table are not timed, as
they are not for the peers.
"""

import json
import resource
import statistics
import sys
import time
import warnings

import nmix_jax as nm


def main(table, expression, repeats):
    warnings.simplefilter("ignore")
    names = {"nm": nm, "survey": nm.read_survey(table)}
    times = []
    for _ in range(1 + int(repeats)):
        start = time.perf_counter()
        result = eval(expression, names)
        times.append(time.perf_counter() - start)
    report = {
        "first": times[0],
        "compiled": statistics.median(times[1:]) if times[1:] else None,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        "loglik": getattr(result, "loglik", None),
        "status": getattr(result, "status", None),
    }
    if hasattr(result, "to_arviz"):
        report |= {"ess": float(result.summary()["ess"].min()), "means": result.coef.tolist()}
    print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
