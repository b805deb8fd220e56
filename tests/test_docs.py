"""Every example of the README, the manual and docs/examples runs."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import clustersurv as cs

ROOT = Path(__file__).parents[1]
# A block of Python, and the block of text that may follow it to show what it prints.
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.S | re.M)
PAGES = {
    page.name: EXAMPLE.findall(page.read_text("utf-8"))
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}


@pytest.mark.slow
@pytest.mark.parametrize("page", [name for name, blocks in PAGES.items() if blocks])
def test_page_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, shown in PAGES[page]:
        exec(compile(code, page, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown:
            assert printed.split() == shown.split()
    plt.close("all")
    assert "cs" in namespace


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", sorted((ROOT / "docs/examples").glob("*.py")), ids=lambda p: p.name
)
def test_script_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


def test_readme_shows_the_real_summary(capsys):
    runpy.run_path(str(ROOT / "docs/examples/rats.py"))
    assert capsys.readouterr().out in (ROOT / "README.md").read_text("utf-8")


def test_readme_lists_every_page():
    linked = set(re.findall(r"\]\(docs/([\w-]+)\.md\)", (ROOT / "README.md").read_text("utf-8")))
    # These two only give the built manual its contents and its page on the data.
    assert linked | {"index", "datasets"} == {page.stem for page in (ROOT / "docs").glob("*.md")}


def test_reference_lists_every_exported_name():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs/api").glob("*.md"))
    listed = re.findall(r"^\.\. auto\w+:: (?:clustersurv\.)?(\w+)$", pages, re.M)
    assert sorted(listed) == sorted(cs.__all__)
