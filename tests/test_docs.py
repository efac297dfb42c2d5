"""Every example and every Python block of the manual runs, and the manual's links lead somewhere."""

import re
import runpy
from decimal import Decimal
from pathlib import Path

import pytest

import statsmodels_nnspline

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = re.compile(r"\d+\.?\d*(?:e[-+]\d+)?")


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_examples_run(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert list(tmp_path.glob("output/*.png"))


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning:distributed")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda path: path.name)
def test_examples_in_the_manual_run_and_print_what_it_shows(page, tmp_path, monkeypatch):
    """Numbers may differ by 5% or by 1 in their last digit, as they do between releases of the libraries."""
    monkeypatch.chdir(tmp_path)
    kept = page.read_text(encoding="utf-8")
    fresh = runpy.run_path(str(ROOT / "docs" / "build_examples.py"))["build"](page, tmp_path)
    for old, new in zip(NUMBER.findall(kept), NUMBER.findall(fresh), strict=True):
        last_digit = 10.0 ** Decimal(old).as_tuple().exponent
        assert old == new or float(new) == pytest.approx(float(old), rel=0.05, abs=1.01 * last_digit)
    assert {each.name for each in tmp_path.glob("*.png")} >= set(re.findall(r"pictures/([^)]+)\)", kept))


def test_links_lead_somewhere():
    links = [
        page.parent / link
        for page in PAGES
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert links
    assert [link for link in links if not link.exists()] == []


def test_the_citation_has_this_version():
    assert f"\nversion: {statsmodels_nnspline.__version__}\n" in (ROOT / "CITATION.cff").read_text()
