"""The manual's table of what combines with what is true, and each refusal names its cause."""

from pathlib import Path

import numpy as np
import pytest

import nmix_jax as nm
from nmix_jax.models.registry import MODELS
from tests.models.test_model_contract import EXAMPLES, REGIONS, Case
from tests.output.test_storage import made_up

PAGE = Path(__file__).parent.parent / "docs" / "reference" / "combinations.md"
HEADER, _, *ROWS = (
    [cell.strip(" `") for cell in line.split("|")[1:-1]]
    for line in PAGE.read_text("utf-8").splitlines()
    if line[:1] == "|"
)
OPTIONS = {
    "mixture": {"mixture": "negbin"},
    "observation": {"observation": "betabinomial"},
    "max_abundance": {"max_abundance": 50},
    "Gaussian likelihood": {"likelihood": "gaussian"},
}


def test_the_table_lists_every_model():
    assert [row[0] for row in ROWS] == [kind.__name__ for kind in MODELS.values()]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_each_row_is_true(row):
    stated = dict(zip(HEADER, row, strict=True))
    model = next(model for model in EXAMPLES.values() if type(model).__name__ == stated["Model"])
    for column, option in OPTIONS.items():
        if stated[column] == "yes":
            assert option.items() <= model.replace(**option).options().items()
        else:
            with pytest.raises(nm.InputError, match=next(iter(option))):
                model.replace(**option)
    assert model.is_density == (stated["Gaussian likelihood"] == "always")

    case = Case(model)
    fit = made_up(model, case.survey(np.ones((REGIONS, case.cells))))
    uses = {
        "N given the counts": (model.with_role("abundance"), fit.total),
        "Forecasts": (model.has_steps, lambda: nm.forecast(fit)),
        "Leaving out sites": (model.independent_sites, lambda: nm.bootstrap(fit, method="sites")),
    }
    for column, (offered, use) in uses.items():
        assert bool(offered) == (stated[column] == "yes")
        if not offered:
            with pytest.raises(nm.InputError, match=f"{stated['Model']}|{model.title}"):
                use()
