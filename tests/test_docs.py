"""The files and headings that the manual and the packages' docstrings name are there."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PATH = re.compile(r"`(\w[\w/]*(?:/|\.py|\.md))`")
LINK = re.compile(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)")
FOR_THE_READER_TO_WRITE = {"gossipd/protocols/papers/brief.py", "app.py"}


def missing(text, *folders):
    paths = set(PATH.findall(text)) - FOR_THE_READER_TO_WRITE
    places = [ROOT, ROOT / "gossipd", *folders]
    return sorted(path for path in paths if not any((at / path).exists() for at in places))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}


def leads_somewhere(page, path, anchor):
    target = page.parent / (path or page.name)
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_names_only_files_and_headings_that_exist(page):
    text = page.read_text()
    assert missing(text) == []
    assert [link for link in LINK.findall(text) if not leads_somewhere(page, *link)] == []


def test_the_readme_lists_every_page():
    listed = {ROOT / path for path, _ in LINK.findall(PAGES[0].read_text().split("## Manual")[1])}
    assert listed == set(PAGES[1:])


def test_the_diagram_of_layers_shows_every_package_and_no_other():
    diagram = (ROOT / "docs/architecture.md").read_text().split("```")[1]
    packages = {path.parent.name for path in ROOT.glob("gossipd/*/__init__.py")}
    columns = "\n".join(line[:28] for line in diagram.splitlines())
    assert set(re.findall(r"(\w+)/", columns)) == packages


def test_docstrings_name_only_files_that_exist():
    found = {
        str(path.relative_to(ROOT)): missing(docstring, path.parent, path.parent.parent)
        for path in ROOT.glob("gossipd/**/*.py")
        if (docstring := ast.get_docstring(ast.parse(path.read_text())))
    }
    assert {path: names for path, names in found.items() if names} == {}
