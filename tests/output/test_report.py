import base64
import dataclasses
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import nmix_jax as nm
from nmix_jax.inference.results.result import state_of
from nmix_jax.output import plot
from nmix_jax.output.reporting.assessment import Assessment, assess
from nmix_jax.output.reporting.report import report
from nmix_jax.output.reporting.verdict import rounded, verdict
from nmix_jax.output.storage import load, save

ODD = '<script>alert("$x$")</script>&'


class Page(HTMLParser):
    """A report as a browser reads it."""

    def __init__(self, result, folder, **options):
        super().__init__()
        self.tags, self.attributes, self.lines = set(), [], []
        report(result, folder / "page.html", **{"replicates": 0, **options})
        self.feed((folder / "page.html").read_text("utf-8"))
        self.text = "\n".join(self.lines)
        self.pictures = {found["alt"].split(".")[0]: found["src"] for found in self.attributes if "src" in found}

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.append(dict(attributes))

    def handle_data(self, data):
        self.lines += [data.strip()] * bool(data.strip() and self.lasttag not in ("style", "title"))

    def words_in(self, picture):
        return list(ElementTree.fromstring(base64.b64decode(self.pictures[picture].split(",")[1])).itertext())


def test_a_sound_fit_leads_with_its_verdict_and_total_and_text_stays_text(example_fit, tmp_path):
    frame = example_fit.survey.to_frame().replace({"habitat": {"wet": ODD}})
    save(nm.fit(example_fit.model, nm.Survey.from_long(frame)), tmp_path / "kept.nmix")
    page = Page(load(tmp_path / "kept.nmix"), tmp_path, title=ODD, replicates=19, coordinates=("forest", "elev"))
    total = example_fit.total().iloc[0]
    assert page.lines[:4] == [
        ODD,
        "600 counts at 150 sites",
        "The estimates passed every check",
        f"About {total['estimate']:.0f} animals at the 150 sites",
    ]
    assert f"from {np.floor(total['lower']):.0f} to {np.ceil(total['upper']):.0f}" in page.lines[4]
    assert f"prove {frame.groupby('site')['count'].max().sum():.0f}." in page.lines[4]
    assert {"Passed: goodness of fit.", "Passed: ridge.", "Moran's I"} <= set(page.lines)
    assert {"Map", "Abundance and forest", "Detection and wind", "Abundance or detection"} <= page.pictures.keys()
    assert ODD in page.words_in("Abundance and habitat")
    assert not page.tags & {"script", "link", "a", "iframe", "object"}
    assert all(source.startswith("data:image/svg+xml;") for source in page.pictures.values())


def test_an_unbounded_fit_gets_no_number_of_animals(tmp_path):
    counts = np.resize([[3, 1, 2, 2], [1, 3, 2, 2], [2, 2, 0, 4]], (150, 4))
    with pytest.warns(nm.FitWarning, match="unbounded"):
        fit = nm.fit(nm.Closed(), nm.Survey.from_arrays(counts))
    page = Page(fit, tmp_path)
    assert page.lines[2] == "These counts cannot say how many animals there are"
    assert not re.search(r"About \d|How many animals|Passed", page.text)
    assert page.lines.count("not estimable") == 4
    assert set(page.pictures) == {"Observed and expected counts", "Residuals", "Abundance or detection"}
    with pytest.raises(nm.InputError, match="do not determine abundance"):
        plot.site_abundance(fit)


def test_a_fit_that_did_not_converge_shows_no_estimate(example_fit, tmp_path):
    stuck = dataclasses.replace(state_of(example_fit).estimate, status="not_converged", doubts=("It stalled.",))
    page = Page(nm.Fit(state_of(example_fit).problem, stuck), tmp_path, replicates=19)
    assert page.lines[2:5] == ["The model could not be fitted", "No estimates are given.", "It stalled."]
    assert (page.pictures, f"{example_fit.coef.iloc[1]:.3f}" in page.text) == ({}, False)


def test_chains_that_disagree_keep_the_total_out_of_the_verdict(tmp_path):
    page = Page(load(Path(__file__).parent / "fixtures" / "format1_posterior.nmix"), tmp_path, replicates=1)
    assert page.lines[2] == "Do not rely on these estimates"
    assert not re.search(r"About \d", page.text)
    assert {"These figures failed a check, and should not be quoted.", "Passed: goodness of fit."} <= set(page.lines)


def test_a_check_that_was_not_made_is_not_passed(example_fit, tmp_path):
    page = Page(nm.fit(nm.Closed(), example_fit.survey, fixed={"detection": 0.5}), tmp_path, replicates=3)
    assert page.lines[2] == "No problem was found, but not every check was made"
    assert "Goodness of fit was not tested. 3 refitted surveys" in page.text
    assert "Abundance or detection: not shown." in page.text


def test_a_bad_fit_is_a_caution(example_fit):
    rng = np.random.default_rng(2)
    counts = rng.binomial(rng.poisson(8, (150, 1)), rng.beta(1, 1, (150, 4)))
    found = assess(nm.fit(nm.Closed(), nm.Survey.from_arrays(counts), fixed={"detection": 0.5}), 19, None, 1)
    assert (found.findings[-1].severity, found.severity) == ("caution", "caution")
    assert "does not fit" in found.findings[-1].verdict


def test_a_glmm_gives_no_abundance(example_fit, tmp_path):
    page = Page(nm.fit(nm.GLMM("~ wind"), example_fit.survey), tmp_path)
    assert "It gives no number of animals." in page.lines[3]
    assert set(page.pictures) == {"Mean and wind", "Observed and expected counts", "Residuals"}


def test_totals_are_rounded_outwards_and_a_vague_one_is_only_a_range(example_fit):
    row = pd.Series({"estimate": 1512.3, "lower": 1140.2, "upper": 3111.0, "sites": 9, "proven": 1131})
    assert rounded(row) == ["1,500", "1,131", "3,200"]
    vague = Assessment(assess(example_fit, 0, None, 0).findings, (), None, row.to_frame().T.assign(upper=9950.0))
    assert "From 1,131 to 10,000 animals" in verdict(example_fit, vague)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"replicates": -1}, "replicates"), ({"coordinates": ("x", "y")}, "'x'"), ({"title": 3}, "title")],
)
def test_mistakes_are_named_and_write_nothing(example_fit, tmp_path, options, message):
    with pytest.raises(nm.InputError, match=message):
        report(example_fit, tmp_path / "page.html", **options)
    assert not list(tmp_path.iterdir())
