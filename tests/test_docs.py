"""Every example and every Python block of the manual runs, and the manual's links and reference are current."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import statsmodels_nnspline

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_examples_run(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert list(tmp_path.glob("output/*.png"))


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning:distributed")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda path: path.name)
def test_code_blocks_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page)), {"__name__": "__main__"})
    assert capsys.readouterr().out


def test_links_lead_somewhere():
    links = [
        page.parent / link
        for page in PAGES
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert links
    assert [link for link in links if not link.exists()] == []


def test_the_api_reference_is_current():
    builder = runpy.run_path(str(ROOT / "docs" / "build_api.py"))
    assert builder["PAGE"].read_text() == builder["render"](), "run python docs/build_api.py"


def test_the_citation_has_this_version():
    assert f"\nversion: {statsmodels_nnspline.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_gallery_is_built_from_its_code(tmp_path):
    builder = runpy.run_path(str(ROOT / "docs" / "build_gallery.py"))
    fresh, kept = (
        np.array(re.findall(r"\d+\.?\d*", page), float)
        for page in (builder["build"](tmp_path), builder["PAGE"].read_text())
    )
    np.testing.assert_allclose(fresh, kept, rtol=0.05, err_msg="run python docs/build_gallery.py")
    assert len(list(tmp_path.glob("*.png"))) == 3
