"""Every example of the README, the manual and docs/examples runs."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import clustersurv as cs

ROOT = Path(__file__).parents[1]
# A block of Python, and the block of text that may follow it to show what it prints.
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.S | re.M)
PAGES = {
    page.name: EXAMPLE.findall(page.read_text("utf-8"))
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}
# The name and the arguments of each call in the table of "Which model?".
CALLS = re.findall(
    r"\| `(\w+)\((.+)\)` \| \[", (ROOT / "docs/choosing.md").read_text("utf-8").replace(r"\|", "|")
)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(name, marks=[] if name == "README.md" else pytest.mark.slow)
        for name, blocks in PAGES.items()
        if blocks
    ],
)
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


def test_which_model_has_every_model():
    models = {name for name in cs.__all__ if hasattr(getattr(cs, name), "from_formula")}
    assert models <= {name for name, _ in CALLS}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::clustersurv.ClusterSurvWarning")
def test_which_model_has_calls_that_are_accepted():
    pairs, spells = study_data()
    kin = pd.DataFrame(np.eye(len(pairs)), pairs.id, pairs.id)
    for name, arguments in CALLS:
        call = getattr(getattr(cs, name), "from_formula", getattr(cs, name))
        data = spells if "Surv(" in arguments else pairs
        eval(f"call({arguments}, data=data)", {"call": call, "data": data, "K": kin})


def study_data():
    """Pairs and start-stop rows, with the columns that the table of models names."""
    truth = {"treat": -0.5, "age": 0.3, "theta": 0.5}
    pairs = cs.simulate.frailty_ph(120, params=truth, visits=[0.5, 1, 2, 3], seed=1)
    pair, row = pairs.cluster, np.arange(len(pairs))
    pairs = pairs.assign(pair=pair, id=row, role=pairs.member, w=1 + row % 3)
    pairs = pairs.assign(centre=pair % 40, ward=pair % 3, region=pair % 2)
    pairs["cause"] = pairs.status * (1 + (row % 3 == 0))
    truth = {"event:treat": -0.5, "terminal:Intercept": -1, "theta": 0.5}
    spells = cs.simulate.recurrent_events(100, params=truth, censor_time=3, seed=1)
    return pairs, spells.assign(status=spells.cause == 1, dose=spells.index % 3)


def test_readme_lists_every_page():
    linked = set(re.findall(r"\]\(docs/([\w-]+)\.md\)", (ROOT / "README.md").read_text("utf-8")))
    # These two only give the built manual its contents and its page on the data.
    assert linked | {"index", "datasets"} == {page.stem for page in (ROOT / "docs").glob("*.md")}


def test_reference_lists_every_exported_name():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs/api").glob("*.md"))
    listed = re.findall(r"^\.\. auto\w+:: (?:clustersurv\.)?(\w+)$", pages, re.M)
    assert sorted(listed) == sorted(cs.__all__)
