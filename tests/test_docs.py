"""The code in the README, the manual and the docstrings runs, and links hold."""

import doctest
import importlib
import re
from pathlib import Path

import pytest

import vral_jax as vral

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


def code(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", text(page), re.DOTALL | re.M))


def case(page):
    marks = [pytest.mark.thorough] if page.stem in ("estimators", "modelling") else []
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", list(map(case, filter(code, PAGES))))
def test_code_on_a_page_runs_and_its_assertions_hold(page):
    names = {"__name__": page.stem}
    exec(compile(code(page), str(page), "exec"), names)
    assert names["vral"] is vral


def test_docstring_examples_hold():
    modules = {getattr(vral, name).__module__ for name in vral.__all__}
    results = [doctest.testmod(importlib.import_module(module)) for module in modules]
    assert sum(r.attempted for r in results) > 0 and not any(r.failed for r in results)


def test_reference_lists_every_public_name():
    reference = text(ROOT / "docs" / "api.md")
    assert [name for name in vral.__all__ if f"`{name}" not in reference] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
            ]
