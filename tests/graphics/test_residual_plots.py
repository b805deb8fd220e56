import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from clustersurv.graphics import plot_cox_snell, plot_schoenfeld

VETERAN = cs.datasets.load("veteran")


def fit(model, formula, data=VETERAN, **options):
    return model.from_formula(formula, data, **options).fit()


def drawn(figure, line=0):
    return figure.axes[0].lines[line].get_xydata()


def margin(figure):
    x, y = figure.axes[0].collections[0].get_paths()[0].vertices.T
    return pd.Series(y).groupby(x).agg(np.ptp).to_numpy() / 2


@pytest.mark.slow
def test_cox_snell_is_the_nelson_aalen_estimate_of_each_group():
    data = VETERAN.assign(w=VETERAN.id % 3 + 1, arm=np.where(VETERAN.treat, "$a^$", "_b"))
    res = fit(cs.ParametricPH, "time + status ~ karno", data, subset="age > 40", weights="w")
    used = data.assign(r=res.residuals("cox_snell")).dropna()
    table = cs.kaplan_meier("r + status ~ arm", used, weights="w").table
    for by in "arm", data.arm[::-1], data.arm.to_numpy(), used.arm.to_numpy():
        figure = plot_cox_snell(res, by)
        for line, (_, part) in enumerate(table.groupby("group")):
            assert_allclose(drawn(figure, line)[2:-1:2], part[["time", "cumhaz"]])
    figure.canvas.draw()


@pytest.mark.parametrize("model", [cs.CoxPH, cs.ParametricAFT])
def test_splitting_rows_leaves_the_cox_snell_plot_alone(model):
    pieces = cs.split_times(VETERAN, "time", "status", at=[10, 30.5, 100])
    split = plot_cox_snell(fit(model, "Surv(start, time, status) ~ karno", pieces))
    assert_allclose(drawn(split), drawn(plot_cox_snell(fit(model, "time + status ~ karno"))), 1e-6)


def test_cox_snell_skips_the_stretches_when_nobody_is_at_risk():
    data = {"a": [1, 1, 5], "t": [2, 3, 6], "s": [1, 0, 1]}  # a rate of 2 / 4
    res = fit(cs.ParametricPH, "Surv(a, t, s) ~ 1", data, baseline="exponential")
    x, y = drawn(plot_cox_snell(res)).T
    assert_allclose(x, [0.5, 1, 1, 1.5, np.nan, 2.5, 3, 3, 3])
    assert_allclose(y, [0.5, 0.5, 1, 1, np.nan, 2, 2, 3, 3])


def test_cox_snell_refusals():
    skin = cs.datasets.load("skin_grafts")
    for res, by, text in [
        (fit(cs.MatchedCox, "time + status ~ poor | patient", skin), None, "not exponential"),
        (fit(cs.CoxPH, "time + status ~ karno"), "age", "qcut"),
    ]:
        with pytest.raises(ValueError, match=text):
            plot_cox_snell(res, by)


@pytest.mark.parametrize("model", [cs.CoxPH, cs.ParametricPH])
def test_schoenfeld_points_line_and_pvalue(model):
    res = fit(model, "time + status ~ celltype + karno")
    name = "celltype[T.large]"
    figure = plot_schoenfeld(res, name, transform="log", df=2)
    scaled = res.residuals("scaled_schoenfeld")[name]
    expected = np.column_stack([np.log(VETERAN.time[scaled.index]), scaled])
    points, smooth = drawn(figure), drawn(figure, 1)
    assert_allclose(points[np.lexsort(points.T)], expected[np.lexsort(expected.T)], atol=1e-9)
    assert_allclose(smooth[:, 1], np.polyval(np.polyfit(*expected.T, 1), smooth[:, 0]))
    assert_allclose(drawn(figure, 2)[:, 1], res.params[name])
    ax = figure.axes[0]
    title = f"celltype (3 df): p = {res.test_ph('log').pvalue['celltype']:.4f}"
    assert ax.get_legend().get_title().get_text().endswith(title)
    assert_allclose(np.exp(ax.get_xticks()), [float(t.get_text()) for t in ax.get_xticklabels()])
    with pytest.raises(ValueError, match="Name one of"):
        plot_schoenfeld(res, "celltype")


@pytest.mark.slow
def test_schoenfeld_band_under_weights_and_clusters():
    def plot(data, bar="", **options):
        res = fit(cs.CoxPH, f"time + status ~ karno{bar}", data, ties="breslow", **options)
        return res, plot_schoenfeld(res, transform="identity", df=2)

    res, once = plot(VETERAN)
    # A fitted line is most precise at the mean, where its error is that of the coefficient.
    assert margin(once).min() == pytest.approx(1.96 * res.bse["karno"], rel=1e-3)
    weights = VETERAN.id % 3 + 1
    _, weighted = plot(VETERAN, weights=weights)
    _, repeated = plot(VETERAN.loc[VETERAN.index.repeat(weights)])
    assert_allclose(drawn(weighted, 1), drawn(repeated, 1))
    assert_allclose(margin(weighted), margin(repeated))
    res, copies = plot(pd.concat([VETERAN] * 3), " | id")
    assert_allclose(margin(copies), margin(plot(VETERAN, " | id")[1]))
