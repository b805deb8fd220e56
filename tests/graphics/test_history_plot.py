import matplotlib.pyplot as plt
import pandas as pd
import pytest

import clustersurv as cs

ROWS = pd.DataFrame(
    [("$a$", 0, 2, 1, "u"), ("b", 5, 9, 2, "v"), ("b", 0, 3, 1, "v"), ("c", 6, 10, 0, "u")],
    columns=["id", "start", "stop", "cause", "arm"],
)
FORMULA = "Surv(start, stop, cause) ~ 1 | id"


def texts(items):
    return [item.get_text() for item in items]


def test_lines_keep_gaps_and_are_sorted_by_length():
    figure, ax = plt.subplots()
    assert cs.graphics.plot_histories(FORMULA, ROWS, ax=ax, labels={2: "_$Death$"}) is figure
    lines = {(a[1], a[0], b[0]) for a, b in ax.collections[0].get_segments()}
    assert lines == {(0, 0, 3), (0, 5, 9), (1, 6, 10), (2, 0, 2)}
    marks = [line.get_xydata().tolist() for line in ax.lines if len(line.get_xdata())]
    assert marks == [[[2, 2], [3, 0]], [[9, 0]]]
    assert texts(ax.get_yticklabels()) == ["b", "c", r"\$a\$"]
    assert texts(ax.get_legend().get_texts()) == ["cause = 1", r"_\$Death\$"]


def test_groups_come_together():
    ax = cs.graphics.plot_histories(FORMULA.replace("1", "arm"), ROWS).axes[0]
    assert texts(ax.get_yticklabels()) == ["c", r"\$a\$", "b"]
    assert texts(ax.get_legend().get_texts())[:2] == ["arm = u", "arm = v"]


def test_doubtful_input():
    with pytest.raises(cs.FormulaError, match="each subject's rows"):
        cs.graphics.plot_histories("Surv(start, stop, cause) ~ 1", ROWS)
    with pytest.raises(ValueError, match="key 7, which is no label"):
        cs.graphics.plot_histories(FORMULA, ROWS, labels={7: "Relapse"})
    with pytest.warns(cs.DataWarning, match="`id` 'b' overlap"):
        cs.graphics.plot_histories("stop + cause ~ 1 | id", ROWS)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["Old", "New"], "Old|New|cause = 1|cause = 2"),
        ({"u": "Old"}, "Old|arm = v|cause = 1|cause = 2"),
        ({"arm": "Arm", "cause": {2: "Death"}}, "Arm = u|Arm = v|cause = 1|Death"),
        ({("arm", "v"): "New", 1: "Stay", 3: "Absent"}, "arm = u|New|Stay|cause = 2"),
    ],
)
def test_labels_take_the_forms_of_curves(labels, expected):
    ax = cs.graphics.plot_histories(FORMULA.replace("1", "arm"), ROWS, labels=labels).axes[0]
    assert texts(ax.get_legend().get_texts()) == expected.split("|")


def test_a_key_that_is_a_cause_and_a_group_names_the_cause():
    rows, labels = ROWS.assign(arm=[0, 1, 1, 0]), {0: "Censored", 1: "Stay"}
    ax = cs.graphics.plot_histories(FORMULA.replace("1", "arm"), rows, labels=labels).axes[0]
    assert texts(ax.get_legend().get_texts()) == ["arm = 0", "arm = 1", "Stay", "cause = 2"]
