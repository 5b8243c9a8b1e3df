"""The manual's examples run, each page from top to bottom in an empty folder."""

import ast
import re
import textwrap
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parent.parent
README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(
    r"^[ \t]*(?P<fence>`{3,}|~{3,})(?P<language>[^\n]*)\n(?P<code>.*?)^[ \t]*(?P=fence)[ \t]*$", re.M | re.S
)


def blocks(page):
    """Each fenced block's language, and its code after enough blank lines to keep the page's line numbers."""
    text = page.read_text("utf-8")
    for block in BLOCK.finditer(text):
        lines_above = "\n" * text.count("\n", 0, block.start("code"))
        yield block["language"].strip(), lines_above + textwrap.dedent(block["code"])


def examples(page):
    return [code for language, code in blocks(page) if language == "python"]


def name(page):
    return page.relative_to(ROOT).as_posix()


def is_python(code):
    try:
        ast.parse(code)
    except SyntaxError:
        return False
    return True


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    try:
        for code in examples(page):
            exec(compile(code, str(page), "exec"), names)
    finally:
        jax.config.update("jax_enable_x64", False)
        plt.close("all")


def test_no_python_is_fenced_as_something_else():
    skipped = [
        (name(page), language)
        for page in PAGES
        for language, code in blocks(page)
        if language != "python" and (language not in ("sh", "text", "r") or (language != "r" and is_python(code)))
    ]
    assert skipped == []


def test_the_readme_links_to_every_page_of_the_site():
    navigation = (ROOT / "mkdocs.yml").read_text("utf-8").partition("\nnav:")[2]
    listed = set(re.findall(r"[\w/-]+\.md", navigation))
    linked = set(re.findall(r"\(docs/([\w/-]+\.md)", README.read_text("utf-8")))
    assert linked == listed
