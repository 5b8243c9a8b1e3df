"""A fit or a posterior in words and tables, as plain text or as HTML."""

import abc
from collections.abc import Mapping, Sequence
from html import escape
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nmix_jax.data.community import unstacked
from nmix_jax.data.design.design import Design
from nmix_jax.models.model import Model

_HEADINGS = {
    "se": "SE",
    "sd": "SD",
    "lower": "2.5%",
    "upper": "97.5%",
    "r_hat": "R-hat",
    "ess": "ESS",
    "edf": "effective",
}


class Section(NamedTuple):
    """A heading over a table of text, whose first row is its header."""

    heading: str
    rows: list[list[str]]


class Page(NamedTuple):
    title: str
    facts: Sequence[str]
    warnings: Sequence[str]
    sections: list[Section]


class Printed(abc.ABC):
    """A result that is one page, shown as text in a terminal and as HTML in a notebook."""

    @abc.abstractmethod
    def _page(self) -> Page: ...

    def __repr__(self) -> str:
        return as_text(self._page())

    def _repr_html_(self) -> str:
        return as_html(self._page())


def extent(design: Design) -> str:
    """How much data went in."""
    survey = unstacked(design.survey)
    sites = f"{design.n_sites:,}" + (f" of {len(survey.sites):,}" if design.n_sites < len(survey.sites) else "")
    species = f" of {len(survey.species):,} species" if len(survey.species) else ""
    seasons = f" over {len(survey.seasons)} seasons" if survey.has_seasons else ""
    method = f": {survey.method}" if survey.method else ""
    return f"{len(design.rows):,} counts{species} at {sites} sites{seasons}{method}"


def page(
    model: Model,
    facts: Sequence[str],
    warnings: Sequence[str],
    tables: Sequence[pd.DataFrame],
    fixed: Mapping[str, float],
    smooths: pd.DataFrame,
) -> Page:
    """`tables` are the coefficients, the variance components, and typical values on the natural scale."""
    summary, components, typical = tables
    sections = []
    present = set(summary.index.unique(0))
    for name, link in ((p.name, p.link.name) for p in model.parameters):
        if name in fixed:
            sections.append(Section(f"{name}: fixed at {fixed[name]:g}", []))
        elif name in present:
            formula = ("~ " if "~" not in model.formulas[name] else "") + model.formulas[name]
            own = pd.DataFrame(summary.loc[name]).rename(_term_label)
            sections.append(section(f"{name} {formula}  ({link} scale)", own))
    if len(smooths):
        sections.append(section("Smooths (degrees of freedom)", smooths))
    if len(components):
        sections.append(section("Random effects (link scale)", components))
    where = "At the average of each term, and so of each curve" if len(smooths) else "At average covariates"
    sections.append(section(f"{where} (natural scale)", typical.drop(list(fixed))))
    return Page(model.title, facts, warnings, sections)


def _term_label(term: str) -> str:
    """The coefficient of a smooth says nothing of how it bends."""
    return f"{term}, straight part" if term.startswith("s(") else term


def section(heading: str, table: pd.DataFrame) -> Section:
    rows = [["", *(_HEADINGS.get(column, column) for column in table.columns)]]
    for label, row in table.astype(object).iterrows():
        cells = [_number(value, column) for column, value in row.items()]
        if np.isinf(row.get("se", 0)):
            cells = ["not estimable", *[""] * (len(cells) - 1)]
        rows.append([" ".join(map(str, label)) if isinstance(label, tuple) else str(label), *cells])
    return Section(heading, rows)


def _number(value: Any, column: object) -> str:
    if not isinstance(value, float | int | np.number):
        return str(value)
    is_integer = isinstance(value, int | np.integer)
    value = float(value)
    if np.isnan(value):
        return ""
    if column == "p":
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    if is_integer or column == "ess" or 1e4 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.2f}" if column == "z" else f"{value:.3f}" if 0.005 <= abs(value) < 1e4 else f"{value:.3g}"


def as_text(content: Page) -> str:
    lines = [content.title, *content.facts]
    for warning in content.warnings:
        lines += ["", fill(f"Warning: {warning}", 100, subsequent_indent="  ")]
    return "\n".join(lines + [line for part in content.sections for line in as_lines(part)])


def as_lines(content: Section) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*content.rows, strict=True)]
    lines = ["", content.heading]
    for label, *cells in content.rows:
        numbers = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        lines.append("  ".join(["", label.ljust(widths[0]), *numbers]).rstrip())
    return lines


def as_html(content: Page) -> str:
    parts = [f"<h3>{escape(content.title)}</h3>", f"<p>{'<br>'.join(map(escape, content.facts))}</p>"]
    parts += [f"<p><strong>Warning:</strong> {escape(warning)}</p>" for warning in content.warnings]
    return f"<div>{''.join(parts + list(map(section_html, content.sections)))}</div>"


def section_html(content: Section) -> str:
    rows = (
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th", *["td"] * len(content.rows)], content.rows, strict=False)
    )
    return f"<h4>{escape(content.heading)}</h4><table>{''.join(rows)}</table>"


def page_of(printed: Printed) -> Page:
    """What an object prints, for a report or another object's page to build on."""
    return printed._page()
