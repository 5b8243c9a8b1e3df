"""The page for R users runs in real R, with checks of what it gets back."""

import os
import shutil
import subprocess
import sys

import pytest

import nmix_jax as nm
from tests.test_docs import ROOT, blocks

CHECKS = r"""
near <- function(a, b) isTRUE(all.equal(a, b, tolerance = 1e-8, check.attributes = FALSE))
example <- nm$fit(nm$Closed(~ forest + habitat, ~wind), nm$example_survey()$to_frame())
stopifnot(near(example$loglik, LOGLIK), identical(example$status, "converged"), is.null(example$max_abundance))
stopifnot(identical(names(example$se), c("parameter", "term", "se")), is.data.frame(example$covariance))

awkward <- data.frame(
  site = c("Zo\u00eb", "NA"), count = c(NA, 2L), day = as.Date(c("2024-05-01", NA)), rain = c(TRUE, FALSE),
  start = as.POSIXct(c("2024-05-01 06:30", NA), tz = "UTC"), cover = factor(c("wood", NA), c("wood", "field"))
)
back <- nm$read_survey(awkward)$to_frame()[2:1, names(awkward)]
stopifnot(near(back, awkward), identical(levels(back$cover), c("wood", "field")), inherits(back$day, "Date"))

stopifnot(identical(coef(example), example$coef), identical(AIC(example), example[["aic"]]))
stopifnot(identical(residuals(example, "pearson"), example$residuals("pearson")), is.data.frame(summary(example)))

Sys.setenv(TZ = "America/New_York")
dawn <- data.frame(site = 1:2, count = c(1, NA), start = as.POSIXct(c("2024-05-01 06:30", NA)))
stopifnot(identical(format(nm$read_survey(dawn)$to_frame()$start[1], "%H:%M"), "06:30"))
stopifnot(identical(format(nm$Survey$from_long(dawn)$to_frame()$start[1], "%H:%M"), "06:30"))
nm$plot$effect(example, "abundance", "forest")$figure$savefig("forest.png")

problem <- tryCatch(nm$Closed(mixture = "nb"), error = identity)
stopifnot(inherits(problem, "nmix_input_error"), grepl("negbin", conditionMessage(problem)))
stopifnot(inherits(tryCatch(example$nonsense, error = identity), "nmix_input_error"))
doubt <- tryCatch(nm$read_survey(data.frame(site = 1:2, count = 1, x = c(-999, 1))), warning = identity)
stopifnot(inherits(doubt, "nmix_fit_warning"), grepl("-999", conditionMessage(doubt)))

load("FRAMES")
stopifnot(near(nm$fit(nm$Closed(), parts)$loglik, nm$fit(nm$Closed(), pcount_frame)$loglik))
ranked <- nm$compare(list(full = example, held = nm$fit(nm$Closed(), example$survey, fixed = c(detection = 1 / 2))))
stopifnot(identical(ranked[[1]], c("full", "held")))
"""


def has_reticulate():
    command = ["Rscript", "-e", "library(reticulate)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def test_the_page_runs(tmp_path, example_fit):
    if not has_reticulate():
        pytest.skip("R with reticulate is not installed, so docs/guide/r.md was not run.")
    page = [code for language, code in blocks(ROOT / "docs" / "guide" / "r.md") if language == "r"]
    frames = ROOT / "tests" / "data" / "read" / "fixtures" / "frames.RData"
    checks = CHECKS.replace("LOGLIK", repr(example_fit.loglik)).replace("FRAMES", frames.as_posix())
    (tmp_path / "page.R").write_text("\n".join([*page, checks]), "utf-8")
    environment = {**os.environ, "RETICULATE_PYTHON": sys.executable}
    done = subprocess.run(["Rscript", "page.R"], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    assert nm.Closed().title in done.stdout
