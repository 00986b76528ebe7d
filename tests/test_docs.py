"""The manual's code runs, its links lead somewhere, and its reference covers the interface."""

import inspect
import re
from pathlib import Path

import pytest

import longdr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(code_blocks, PAGES)), ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "manual"}
    for block in code_blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    for result in namespace.values():
        if isinstance(result, longdr.Result):
            assert result.risks["risk"].is_between(0, 1).all(ignore_nulls=False)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_reference_names_everything_public():
    names = {*longdr.__all__, *(name for name in dir(longdr.Result) if name[0] != "_")}
    for function in (longdr.fit_longitudinal, longdr.fit_baseline, longdr.Bootstrap):
        names |= set(inspect.signature(function).parameters) - {"others"}
    words = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text("utf-8")))
    assert names - words == set()
