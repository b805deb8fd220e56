import re
import runpy
import shutil

import numpy as np
import pytest

from clustersurv import datasets

# name: rows, events, time column and its total, cluster column and its number of labels
TOTALS = {
    "bladder": (340, 112, "time", 8522, "id", 85),
    "cgd": (203, 76, "gap", 37477, "id", 128),
    "cirrhosis": (177, 110, "time", 225371, "id", 177),
    "eortc": (2323, 1463, "time", 4322962.561, "centre", 37),
    "kidney": (76, 58, "time", 7724, "id", 38),
    "kidney_hasan": (76, 58, "time", 7674, "id", 38),
    "leukemia": (42, 30, "time", 541, "pair", 21),
    "lung": (228, 165, "time", 69593, "id", 228),
    "rats": (300, 42, "time", 27132, "litter", 100),
    "retinopathy": (394, 155, "time", 14018.24, "id", 197),
    "skin_grafts": (34, 29, "time", 1043.5, "patient", 16),
    "stanford": (184, 113, "time", 128237.5, "id", 184),
    "veteran": (137, 128, "time", 16663, "id", 137),
    "vitamin_b12": (40, 31, "time", 24384.818, "litter", 20),
}
# name: rows by cause, and the total time
CAUSES = {
    "marrow_centres": ({0: 132, 1: 194, 2: 74}, 261490),
    "melanoma": ({0: 134, 1: 57, 2: 14}, 441324),
    "readmission": ({0: 294, 1: 458, 2: 109}, 632374),
    "mgus": ({"censored": 409, "progression": 115, "death": 860}, 129465),
}
NAMES = sorted([*TOTALS, *CAUSES, "breast_cosmesis"])
MISSING = {
    "breast_cosmesis": {"upper": 37},
    "lung": {"inst": 1, "ph_ecog": 1, "ph_karno": 1, "pat_karno": 3, "meal_cal": 47, "wt_loss": 14},
    "marrow_centres": {"fm": 17},
    "mgus": {"mspike": 11, "hgb": 13},
    "stanford": {"t5": 27},
}


def test_names():
    assert datasets.names() == NAMES


@pytest.mark.parametrize("name", TOTALS)
def test_totals(name):
    rows, events, time, total_time, cluster, clusters = TOTALS[name]
    data = datasets.load(name)
    assert data["status"].value_counts().to_dict() == {1: events, 0: rows - events}
    assert data[time].sum() == pytest.approx(total_time, rel=0, abs=1e-3)
    assert data[cluster].nunique() == clusters
    assert f"{rows} rows, {events} events" in datasets.describe(name)


@pytest.mark.parametrize("name", CAUSES)
def test_totals_by_cause(name):
    data = datasets.load(name).rename(columns={"stop": "time"})
    assert (data["cause"].value_counts().to_dict(), data["time"].sum()) == CAUSES[name]


@pytest.mark.parametrize("name", NAMES)
def test_missing_values(name):
    counts = datasets.load(name).isna().sum()
    assert counts[counts > 0].to_dict() == MISSING.get(name, {})


def test_female_rats():
    females = datasets.load("rats").query("sex == 'f'")
    assert (len(females), females["litter"].nunique(), females["status"].sum()) == (150, 50, 40)


def test_breast_cosmesis_has_every_kind_of_censoring():
    data = datasets.load("breast_cosmesis")
    lower, upper = data["lower"], data["upper"]
    kinds = [(lower > 0) & (lower < upper), lower == 0, upper.isna(), lower == upper]
    assert [kind.sum() for kind in kinds] == [51, 5, 37, 2]
    assert (len(data), lower.sum(), data["chemo"].sum()) == (95, 2122, 49)


def test_censored_grafts_have_an_infinite_upper_bound():
    grafts = datasets.load("skin_grafts")
    np.testing.assert_array_equal(np.isposinf(grafts["upper"]), grafts["status"] == 0)


def test_the_two_kidney_versions_differ_only_as_described():
    columns = ["id", "episode", "time", "status", "sex"]
    kidney = datasets.load("kidney")
    differs = kidney[columns] != datasets.load("kidney_hasan")[columns]
    patients = {column: set(kidney["id"][differs[column]]) for column in columns}
    assert {column: ids for column, ids in patients.items() if ids} == {
        "time": {2, 17},
        "sex": {24},
    }


def test_changing_a_frame_does_not_affect_the_next_load():
    rats = datasets.load("rats")
    rats.loc[0, "time"] = -1
    assert datasets.load("rats").loc[0, "time"] == 101


@pytest.mark.parametrize("name", NAMES)
def test_description_gives_credit_and_exactly_the_columns(name):
    text = datasets.describe(name)
    assert re.findall(r"^#.*", text, flags=re.MULTILINE) == [f"## {name}"]
    for label in ["Credit", "Source", "Licence of origin"]:
        assert f"**{label}:**" in text
    first_cells = " ".join(re.findall(r"^\|([^|]*)\|", text, flags=re.MULTILINE))
    assert sorted(re.findall(r"`(\w+)`", first_cells)) == sorted(datasets.load(name).columns)


@pytest.mark.parametrize("function", [datasets.load, datasets.describe])
@pytest.mark.parametrize(
    ("given", "nearest"),
    [("rat", "rats"), ("RATS", "rats"), ("rats.csv", "rats"), ("leukaemia", "leukemia")],
)
def test_unknown_name_suggests_the_nearest(function, given, nearest):
    with pytest.raises(ValueError, match=f"Did you mean '{nearest}'"):
        function(given)


@pytest.mark.parametrize("given", ["xyz", "", None, 3])
def test_name_like_no_other_lists_the_choices(given):
    with pytest.raises(ValueError, match=r"\. Choose from: bladder, .*vitamin_b12"):
        datasets.load(given)


def test_installed_copy_reads_only_its_own_data(tmp_path):
    package = tmp_path / "clustersurv"
    package.mkdir()
    (tmp_path / "datasets").mkdir()  # an unrelated library in the same site-packages
    installed = runpy.run_path(str(shutil.copy(datasets.__file__, package)))
    with pytest.raises(FileNotFoundError, match="Reinstall"):
        installed["names"]()

    (package / "_data").mkdir()
    (package / "_data" / "rats.csv").write_text("time\n7\n")
    assert installed["load"]("rats")["time"].tolist() == [7]
