import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from clustersurv.graphics import plot_log_cumhaz, plot_survival
from support import few_clusters

ROWS = {"t": [1, 2, 3, 4, 2, 5], "s": [1, 0, 1, 0, 0, 0], "g": ["$x^$"] * 4 + ["_b"] * 2}


def test_survival_shows_steps_ticks_and_numbers_at_risk():
    figure = cs.kaplan_meier("t + s ~ g", ROWS).plot(at_risk=[0, 2, 4.5])
    figure.canvas.draw()  # would fail on the first label, read as mathematics
    (ax,) = figure.axes
    first, second, ticks, _ = (line.get_xydata() for line in ax.lines)
    assert_allclose(first, [[0, 1], [1, 1], [1, 0.75], [3, 0.75], [3, 0.375], [4, 0.375]])
    assert_allclose(second, [[0, 1], [5, 1]])
    assert_allclose(ticks, [[2, 0.75], [4, 0.375]])
    assert len(ax.collections) == 2
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"\$x^\$", "_b"]
    assert " ".join(text.get_text() for text in ax.texts[1:]) == r"\$x^\$ 4 3 0 _b 2 2 1"
    for text in ax.texts:
        box = text.get_window_extent()
        assert box.x0 >= 0 and 0 <= box.y0 < box.y1 < ax.xaxis.label.get_window_extent().y0
    box = ax.texts[3].get_window_extent()
    assert (box.x0 + box.x1) / 2 == pytest.approx(ax.transData.transform((2, 0))[0])


def test_curves_are_added_to_the_given_axes():
    figure, ax = plt.subplots()
    bare = {"bands": False, "censored": False, "at_risk": False}
    assert cs.kaplan_meier("t + s ~ 1", ROWS).plot(ax, **bare) is figure
    plot_survival(cs.step_hazard("t + s ~ 1", ROWS, breaks=[]), ax=ax, **bare)
    assert not (ax.texts or ax.collections or ax.get_legend())
    assert len({line.get_color() for line in ax.lines}) == 2
    time, survival = ax.lines[1].get_data()
    assert_allclose(survival, np.exp(-2 / 17 * time))


def test_a_row_that_goes_on_gets_no_tick():
    data = cs.datasets.load("leukemia").assign(row=np.arange(42))
    pieces = cs.split_times(data, "time", "status", at=[2.5])
    ax = cs.kaplan_meier("Surv(start, time, status) ~ 1 | row", pieces).plot().axes[0]
    assert set(ax.lines[1].get_xdata()) == set(data.time[data.status == 0])


@pytest.mark.parametrize("breaks", [None, [2]])
def test_hazard_steps(breaks):
    steps = cs.step_hazard("t + s ~ g", ROWS, breaks=breaks)
    time, hazard = steps.plot().axes[0].lines[0].get_data()
    assert_allclose(time[::2], steps.table.start[:2])
    assert_allclose(hazard[::2], steps.table.hazard[:2])
    plot_survival(steps)
    plot_log_cumhaz(steps)


def test_log_cumhaz_of_curves_and_models():
    km = cs.kaplan_meier("t + s ~ g", ROWS)
    points = np.array([[1, 0.25], [3, 0.25], [3, 0.75], [4, 0.75]])
    assert_allclose(plot_log_cumhaz(km).axes[0].lines[0].get_xydata(), np.log(points))
    assert_allclose(plot_log_cumhaz(km, log_time=False).axes[0].lines[0].get_xdata(), points[:, 0])
    res = cs.FrailtyPH.from_formula("time + status ~ female | id", cs.datasets.load("kidney")).fit()
    x, y = plot_log_cumhaz(res).axes[0].lines[0].get_data()
    assert_allclose(y, res.params["Intercept"] + res.params["shape"] * x)
    frame = pd.DataFrame(
        {"stratum": [("b", 1), ("b", 1), ("a", 2)], "time": [0, 1, 1], "cumhaz": 1}
    )
    ax = plot_log_cumhaz(SimpleNamespace(baseline=lambda: frame)).axes[0]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["b, 1", "a, 2"]


def test_predicted_cox_curves_are_steps_that_end_with_their_stratum():
    veteran = cs.datasets.load("veteran")
    res = cs.CoxPH.from_formula("time + status ~ karno + strata(celltype)", veteran).fit()
    new = pd.DataFrame({"karno": [60, 70.5], "celltype": ["adeno", "large"], "age": 50})
    ax = plot_survival(res, new).axes[0]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["60, adeno", "70.5, large"]
    for row, line in enumerate(ax.lines):
        time, survival = line.get_data()
        assert time[-1] == veteran.time[veteran.celltype == new.celltype[row]].max()
        middles = (time[1:-1:2] + time[2::2]) / 2
        expected = res.predict(new, which="survival", times=middles).iloc[row]
        assert_allclose([survival[1:-1:2], survival[2::2]], [expected, expected])
    res.remove_data()
    assert plot_survival(res, new, until=50).axes[0].lines[0].get_xdata()[-1] == 50


@pytest.mark.slow
def test_predicted_parametric_curves_and_bands():
    res = cs.FrailtyPH.from_formula("time + status ~ female | id", cs.datasets.load("kidney")).fit()
    new = pd.DataFrame({"female": [0], "id": 21}, ["$man^$"])
    ax = plot_survival(res, new, until=100, conditional=True).axes[0]
    ax.figure.canvas.draw()
    end = res.get_prediction(new, which="survival", times=100, conditional=True)
    assert_allclose(ax.lines[0].get_xydata()[[0, -1]], [[0, 1], [100, end.predicted.iloc[0, 0]]])
    x, y = ax.collections[0].get_paths()[0].vertices.T
    assert_allclose(np.unique(y[x == 100]), end.conf_int()[0])
    for exog, error, text in [
        (None, TypeError, "rows to predict for"),
        ({"female": [0, None]}, cs.DataError, "lacks a value in row 1"),
        ({"female": [0] * 13}, ValueError, "1 to 12 rows"),
    ]:
        with pytest.raises(error, match=text):
            plot_survival(res, exog)
    with pytest.raises(TypeError, match="`conditional` has no use"):
        plot_survival(cs.kaplan_meier("t + s ~ 1", ROWS), conditional=True)


def test_refusals(monkeypatch):
    km = cs.kaplan_meier("t + s ~ 1", ROWS)
    for plot in plot_survival, plot_log_cumhaz:
        with pytest.raises(TypeError, match="result of kaplan_meier"):
            plot(km.table)
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        km.plot(plt.figure())
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        km.plot()


@pytest.mark.slow
def test_importing_the_package_leaves_matplotlib_alone():
    code = "import sys, clustersurv.graphics; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=Path(cs.__file__).parents[1], check=True)


def test_an_overlay_keeps_the_earlier_legend():
    data = cs.datasets.load("leukemia").assign(arm=lambda d: d.treat.map({0: "$a", 1: "_b"}))
    ax = cs.kaplan_meier("time + status ~ arm", data).plot().axes[0]
    before = [text.get_text() for text in ax.get_legend().get_texts()]
    res = cs.CoxPH.from_formula("time + status ~ treat", data).fit()
    cs.graphics.plot_survival(res, {"treat": [0, 1]}, ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [*before, "0", "1"]


@few_clusters
def test_a_curve_of_recurrent_events_is_not_called_a_probability():
    km = cs.kaplan_meier("Surv(start, stop, status) ~ treat | id", cs.datasets.load("cgd"))
    assert "every event" in km.plot().axes[0].get_ylabel()
