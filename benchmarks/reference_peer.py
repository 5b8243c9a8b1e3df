"""Every fit among the reference cases that unmarked can do, beside it, with both log-likelihoods.

unmarked runs at its defaults: its own K, engine and starting values. Give words to run only the cases whose names
contain one of them: `reference_peer.py jay ovenbird`. The whole table takes unmarked about half an hour.
"""

import io
import json
import sys
import tempfile
from pathlib import Path

import pandas as pd
from harness import DATA, duration, ours, print_table, real_survey, rounded, unmarked

CASES = DATA.parent / "reference" / "cases.jsonl"
# The other groups repeat these fits from other kinds of file, or hold models that only one of the packages has.
GROUPS = ("closed/", "open/", "protocols/", "mixed/", "maps/great-tit-switzerland")
HEADER = ["Case", "First fit", "Compiled", "unmarked", "Ratio, first", "Ratio, compiled", "Our log L", "Its log L"]
MIXTURES = {"poisson": "P", "negbin": "NB", "zip": "ZIP"}
KEYS = {"halfnormal": "halfnorm", "exponential": "exp", "hazard": "hazard"}

WITH_SITES = "data.frame(c(site_covs, list(site = factor(seq_len(nrow(y))))))"
WITH_VISITS = "data.frame(c(obs_covs, list(visit = long$visit)))"
# Three occasions with one p. The columns are h001, h010, h011, h100, h101, h110 and h111.
HISTORIES = """{
  cells <- function(p) outer(p[, 1], c(1, 1, 2, 1, 2, 2, 3), function(p, k) p^k * (1 - p)^(3 - k))
  unmarkedFrameMPois(y, site_covs, obsToY = matrix(1, 3, 7), piFun = 'cells')
}"""
BY_SEASON = "lapply(obs_covs, matrix, nrow = nrow(y), byrow = TRUE)"


def closed_call(abundance, detection, mixture, observation):
    """The frame and the call for a `Closed` model, or None if unmarked has no such model."""
    formula = f"{detection} {abundance}"
    match observation:
        case "binomial":
            frame = f"unmarkedFramePCount(y, {WITH_SITES}, {WITH_VISITS})"
            return frame, f"pcount({formula}, frame, mixture = {mixture!r})"
        case "presence":
            return "unmarkedFrameOccu(y, site_covs, obs_covs)", f"occuRN({formula}, frame)"
        case "removal":
            return "unmarkedFrameMPois(y, site_covs, type = 'removal')", f"multinomPois({formula}, frame)"
        case "histories":
            return HISTORIES, f"multinomPois({formula}, frame, engine = 'R')"
        case {"Distance": {"breaks": breaks, "transect": transect, "key": key}}:
            frame = (
                f"unmarkedFrameDS(y, site_covs, dist.breaks = c{tuple(breaks)}, survey = {transect!r}, unitsIn = 'm')"
            )
            return frame, f"distsamp({formula}, frame, keyfun = {KEYS[key]!r}, output = 'abund')"
    return None


def unmarked_call(model, options):
    """The R expressions for the frame and the fit, or None if unmarked has no such model."""

    def formula(*names):
        return next((options[name] for name in names if name in options), "~ 1")

    mixture = MIXTURES[options.get("mixture", "poisson")]
    observation = options.get("observation", "binomial")
    removal = observation == "removal"
    if model == "Closed":
        return closed_call(formula("abundance"), formula("detection"), mixture, observation)
    if model == "TemporaryEmigration":
        arguments = f"{formula('abundance')}, {formula('availability')}, {formula('detection')}, frame"
        if removal:
            frame = f"unmarkedFrameGMM(y, site_covs, {BY_SEASON}, numPrimary = seasons, type = 'removal')"
            return frame, f"gmultmix({arguments})"
        return "unmarkedFrameGPC(y, site_covs, numPrimary = seasons)", f"gpcount({arguments})"
    if model != "Open" or "likelihood" in options:
        return None
    formulas = formula("abundance"), formula("recruitment", "growth"), formula("survival", "capacity")
    arguments = [*formulas, formula("detection"), "frame", f"mixture = {mixture!r}"]
    arguments.append(f"dynamics = {options.get('dynamics', 'constant')!r}")
    if "immigration" in options:
        arguments.append(f"immigration = TRUE, iotaformula = {options['immigration']}")
    if "max_abundance" in options:
        arguments.append(f"K = {options['max_abundance']}")
    if removal:
        frame = "unmarkedFrameMMO(y, site_covs, numPrimary = seasons, type = 'removal')"
        return frame, f"multmixOpen({', '.join(arguments)})"
    return "unmarkedFramePCO(y, site_covs, obs_covs, numPrimary = seasons)", f"pcountOpen({', '.join(arguments)})"


def our_observation(given):
    """The Python expression for a name, for a class with its arguments, or for a mapping of protocols."""
    if isinstance(given, str):
        return repr(given)
    name, arguments = next(iter(given.items()))
    if name[0].isupper():
        return f"nm.{name}(**{arguments})"
    return "{" + ", ".join(f"{protocol!r}: {our_observation(own)}" for protocol, own in given.items()) + "}"


def our_call(case):
    options = {name: repr(value) for name, value in case["options"].items()}
    if "observation" in options:
        options["observation"] = our_observation(case["options"]["observation"])
    model = f"nm.{case['model']}({', '.join(f'{name}={value}' for name, value in options.items())})"
    return f"nm.fit({model}, survey, **{case['fit'].get('with', {})})"


def write_table(case, path):
    """The case's survey, with its counts in the column `count` and only the covariates that the model reads."""
    table = pd.read_csv(real_survey(case["data"]) if "data" in case else io.StringIO(case["csv"]))
    table = table.rename(columns={case.get("read", {}).get("count", "count"): "count"})
    keys = ("site", "season", "visit", "category", "protocol", "count")
    table[[name for name in table if name in keys or name in str(case["options"])]].to_csv(path, index=False)


def cases():
    if not CASES.exists():
        sys.exit(f"{CASES} does not exist. Set NMIX_DATA to the folder of surveys that lies beside it.")
    return map(json.loads, CASES.read_text("utf-8").splitlines())


def shared_fits(words=()):
    """Each case that both packages can fit, with unmarked's frame and call."""
    for case in cases():
        chosen = case["name"].startswith(GROUPS) and (not words or any(word in case["name"] for word in words))
        if chosen and "fit" in case and (call := unmarked_call(case["model"], case["options"])):
            yield case, call


def row(case, call, table):
    write_table(case, table)
    peer = unmarked(table, *call)
    fit = ours(table, our_call(case))
    times = fit["first"], fit["compiled"]
    cells = [case["name"].split("/")[1], *map(duration, times)]
    if peer is None:
        return [*cells, "not run", "", "", f"{fit['loglik']:.2f}", ""]
    ratios = [f"{rounded(peer['seconds'] / seconds, 2)}×" for seconds in times]
    return [*cells, duration(peer["seconds"]), *ratios, f"{fit['loglik']:.2f}", f"{peer['loglik']:.2f}"]


def main(words):
    with tempfile.TemporaryDirectory() as folder:
        print_table(HEADER, (row(case, call, Path(folder) / "counts.csv") for case, call in shared_fits(words)))


if __name__ == "__main__":
    main(sys.argv[1:])
