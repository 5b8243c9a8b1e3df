"""The report's HTML. Every function here escapes the text that it is given, and the page may load nothing."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any, NewType

from nmix_jax.inference.results.display import Section

Html = NewType("Html", str)

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { margin: 0 auto; max-width: 60rem; padding: 1.5rem 1rem 3rem; background: #fff; color: #1d2329;
  font: 1rem/1.5 system-ui, sans-serif; overflow-wrap: break-word; }
h1 { margin: 0; font-size: 1.7rem; line-height: 1.2; }
h2 { margin: 2.4rem 0 .6rem; padding-bottom: .2rem; border-bottom: 1px solid #d5dadf; font-size: 1.3rem; }
h3 { margin: 1.4rem 0 .3rem; font-size: 1rem; }
p { margin: .5rem 0; }
.note, figcaption { color: #55606b; font-size: .9rem; }
.figure { font-size: 1.35rem; font-weight: 600; line-height: 1.3; }
.ok { --ink: #1b6b3a; --wash: #ebf6ee; }
.caution { --ink: #8a5a00; --wash: #fdf5e1; }
.problem { --ink: #a52422; --wash: #fcedec; }
.verdict { margin: 1.2rem 0; padding: 1rem 1.2rem; border-left: .4rem solid var(--ink); background: var(--wash); }
.verdict h2 { margin: 0; padding: 0; border: 0; color: var(--ink); }
.check { margin: .6rem 0; padding-left: .8rem; border-left: .25rem solid var(--ink); }
.check p { margin: .1rem 0; }
.check strong { color: var(--ink); }
.pictures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)); gap: 1.5rem;
  margin: 1.2rem 0; }
figure { margin: 0; }
img { display: block; width: 100%; height: auto; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem 0 .2rem 1.1rem; border-bottom: 1px solid #e4e8eb; text-align: right; white-space: nowrap; }
th:first-child, td:first-child { padding-left: 0; text-align: left; white-space: normal; }
@media (max-width: 30rem) { table { font-size: .8rem; } th, td { padding-left: .55rem; } }
@media print { figure, .check, .verdict, tr { break-inside: avoid; } h2, h3 { break-after: avoid; } }
"""


def element(tag: str, text: str, style: str = "") -> Html:
    return box(tag, [Html(escape(text))], style)


def box(tag: str, parts: Iterable[Html], style: str = "") -> Html:
    opening = f'{tag} class="{style}"' if style else tag
    return Html(f"<{opening}>{''.join(parts)}</{tag}>\n")


def paragraph(text: str, style: str = "") -> Html:
    return element("p", text, style)


def table(rows: Sequence[Sequence[str]]) -> Html:
    """The first row is the header."""
    lines = [box("tr", [element("td" if at else "th", cell) for cell in row]) for at, row in enumerate(rows)]
    return box("div", [box("table", lines)], "table")


def headed_table(content: Section) -> list[Html]:
    return [element("h3", content.heading), *([table(content.rows)] if content.rows else [])]


def picture(draw: Callable[..., Any], caption: str) -> Html:
    """What `draw(ax=...)` draws, as an image inside the page. The user's matplotlib style has no part in it."""
    import matplotlib.style
    from matplotlib.figure import Figure

    image = io.BytesIO()
    settings = {"svg.fonttype": "none", "svg.hashsalt": "nmix_jax", "font.size": 11}
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The browser's fonts draw the text, not matplotlib's.
        figure = Figure(figsize=(5.2, 3.6), layout="constrained")
        draw(ax=figure.subplots())
        figure.savefig(image, format="svg", dpi=150, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    return box("figure", [Html(f'<img src="{source}" alt="{escape(caption)}">'), element("figcaption", caption)])


def document(title: str, body: Iterable[Html]) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{element('title', title)}<style>{_STYLE}</style>\n</head>\n{box('body', body)}</html>\n"
    )
