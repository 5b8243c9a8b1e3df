"""Use every dependency once, in the current folder. CI runs this on the oldest versions declared."""

from pathlib import Path

import numpy as np

import nmix_jax as nm
from nmix_jax.cli.main import main

FIXTURES = Path(__file__).parent.parent / "tests" / "data" / "read" / "fixtures"

survey = nm.example_survey()
table = survey.to_frame()
table.to_csv("counts.csv", index=False)
table.to_excel("counts.xlsx", index=False)
for name in ("counts.csv", "counts.xlsx"):
    np.testing.assert_array_equal(nm.read_survey(name).to_frame()["count"], table["count"])
assert len(nm.read_survey(FIXTURES / "birds.rds").sites) > 1
assert len(nm.read_survey(FIXTURES / "frames.RData", table="open_frame").seasons) == 5
assert len(nm.read_survey(FIXTURES / "counts.xls").sites) == len(nm.read_survey(FIXTURES / "counts.ods").sites) == 1

fit = nm.fit(nm.Closed("~ bs(forest, 3) + habitat", "~ scale(wind)"), survey)
assert fit.status == "converged", fit.status
nm.save(fit, "fit.nmix")
np.testing.assert_allclose(nm.load("fit.nmix").total(), fit.total())
assert nm.simulate(fit, table, seed=1).to_frame()["count"].sum() > 0
nm.report(fit, "report.html", replicates=0, seed=1)

assert (
    main(["sample", "counts.csv", "--draws", "300", "--chains", "2", "--output", "draws.nc", "--save", "draws.nmix"])
    == 0
)
assert np.isfinite(nm.compare([nm.load("draws.nmix")])["loo"]).all()
print("The smoke test passed.")
