import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import clustersurv as cs
from clustersurv.graphics import plot_cox_snell, plot_distribution, plot_log_cumhaz, plot_survival
from support import ignoring

ONE = "Interval(lower, upper) ~ 1"
ROWS = {"lower": [1, 3, 4, 7], "upper": [2, 3, 6, None]}


def boxes(ax):
    return [path.get_extents().extents for path in ax.collections[0].get_paths()]


def test_cells_are_shaded_and_not_crossed():
    curve = cs.turnbull(ONE, ROWS)
    (ax,) = curve.plot().axes
    assert_allclose(boxes(ax), [[1, 0.75, 2, 1], [4, 0.25, 6, 0.5]])
    time, survival = ax.lines[0].get_data()
    assert_allclose(time, [0, 1, 2, 2, 3, 3, 3, 4, 6, 6, 7])
    assert_allclose(4 * survival, [4, 4, np.nan, 3, 3, 3, 2, 2, np.nan, 1, 1])
    assert len(ax.lines) == 1 and not ax.texts
    assert np.isfinite(plot_log_cumhaz(curve).axes[0].lines[0].get_xydata()).all()
    with pytest.raises(TypeError, match="numbers at risk"):
        plot_survival(curve, at_risk=[0, 2])


@pytest.mark.parametrize(
    ("dist", "law"),
    {
        "exponential": stats.expon(scale=3),
        "pareto": stats.pareto(2),
        "weibull": stats.weibull_min(1.7),
        "gumbel": stats.gumbel_l(9),
        "lognormal": stats.lognorm(0.8),
        "normal": stats.norm(9),
        "gamma": stats.ncx2(1, 81),  # the square of a normal, which the gamma only nears
        "loglogistic": stats.fisk(2),
        "logistic": stats.logistic(9),
    }.items(),
)
def test_each_distribution_is_straight_on_its_own_scales(dist, law):
    visits = law.ppf(np.arange(1, 8) / 8)
    curve = cs.turnbull(ONE, {"lower": [0, *visits], "upper": [*visits, np.inf]})
    points, guide = plot_distribution(curve, dist).axes[0].lines
    x, y = points.get_data()
    assert len(x) == 7
    assert_allclose(y, np.interp(x, *guide.get_data()), atol=1e-8)


@pytest.mark.slow
def test_kaplan_meier_and_turnbull_give_the_same_points():
    rows = {"t": [1, 2, 3, 4, 2, 5], "s": [1, 0, 1, 0, 0, 0], "g": ["$x^$"] * 4 + ["_b"] * 2}
    for estimate in (cs.kaplan_meier, cs.turnbull):
        figure = plot_distribution(estimate("t + s ~ g", rows), "exponential")
        figure.canvas.draw()
        expected = [[2, np.log(0.75)], [3.5, np.log(0.375)]]
        assert_allclose(figure.axes[0].lines[0].get_xydata(), expected)


def test_distribution_refusals_and_delayed_entry():
    rows = {"e": [0.5] * 3, "t": [1, 2, 3], "s": [1, 1, 0]}
    late = cs.kaplan_meier("Surv(e, t, s) ~ 1", rows)
    assert_allclose(
        plot_distribution(late, "exponential").axes[0].lines[1].get_xydata()[0], [0.5, 0]
    )
    with pytest.warns(cs.BiasWarning, match="first entry"):
        plot_distribution(late)
    with pytest.raises(ValueError, match="Did you mean 'weibull'"):
        plot_distribution(late, "weibul")
    with pytest.raises(TypeError, match="turnbull or kaplan_meier"):
        plot_distribution(cs.step_hazard("t + s ~ 1", rows))
    with pytest.raises(cs.DataError, match="nothing to plot"):
        plot_distribution(cs.turnbull(ONE, {"lower": [0, 1], "upper": [2, 3]}))


@pytest.mark.parametrize("point", [None, "upper"])
def test_cox_snell_of_intervals_is_turnbull_on_the_hazard_scale(point):
    data = cs.datasets.load("breast_cosmesis").assign(w=lambda d: 1 + d.index % 3)
    with ignoring(cs.BiasWarning):
        res = cs.ParametricPH.from_formula(
            "Interval(lower, upper) ~ chemo", data, baseline="exponential", weights="w", point=point
        ).fit()
    rate = np.exp(res.params["Intercept"] + res.params["chemo"] * data.chemo)
    scaled = data.assign(lower=rate * data.lower, upper=rate * data.upper)
    cells = cs.turnbull(ONE, scaled, weights="w").table.query("left < right and survival_after > 0")
    expected = [
        cells.left,
        -np.log(cells.survival_before),
        cells.right,
        -np.log(cells.survival_after),
    ]
    assert_allclose(boxes(plot_cox_snell(res).axes[0]), np.transpose(expected), atol=1e-8)


def test_cox_snell_of_intervals_allows_for_delayed_entry():
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 1, 2000)
    time = np.sqrt(entry**2 + rng.exponential(size=2000))
    lower = entry + 0.1 * np.floor((time - entry) / 0.1)
    data = pd.DataFrame({"entry": entry, "lower": lower, "upper": lower + 0.1})
    res = cs.ParametricPH.from_formula("Interval(lower, upper, entry=entry) ~ 1", data).fit()
    x, y = plot_cox_snell(res).axes[0].lines[0].get_data()
    assert np.nanmax(np.abs(x - y)[x < 1.5]) < 0.15


def late_families(truncation, size):
    """Exponential times with a gamma frailty, in families that enter together."""
    rng = np.random.default_rng(0)
    family = np.arange(size).repeat(3)
    entry = rng.uniform(0.2, 1, size)[family]
    time = rng.exponential(size=3 * size) / rng.exponential(size=size)[family]
    data = pd.DataFrame({"g": family, "entry": entry, "time": time})
    if truncation == "riskset":
        data["time"] += entry
    data = data[(data.time > data.entry).groupby(family).transform("all")]
    lower = data.entry + np.minimum(0.25 * np.floor((data.time - data.entry) / 0.25), 8)
    status = data.time < data.entry + 8
    time, upper = data.time.where(status, lower), (lower + 0.25).where(status, np.inf)
    return data.assign(time=time, status=status, lower=lower, upper=upper)


def frailty_fit(response, data, truncation):
    options = {"baseline": "exponential", "truncation": truncation}
    return cs.FrailtyPH.from_formula(f"{response} ~ 1 | g", data, **options).fit()


@pytest.mark.slow
@pytest.mark.parametrize("truncation", ["conditional", "riskset"])
def test_cox_snell_of_intervals_uses_the_frailty_law_at_entry(truncation):
    data = late_families(truncation, 60)
    res = frailty_fit("Interval(lower, upper, entry=entry)", data, truncation)
    rate, theta = np.exp(res.params["Intercept"]), res.params["theta"]
    # The frailty is still gamma at entry, with a higher rate if three had to live until then.
    known = 3 * rate * data.entry * (truncation == "conditional")
    ends = {
        end: np.log1p(rate * (data[end] - data.entry) / (1 / theta + known)) / theta
        for end in ("lower", "upper")
    }
    cells = cs.turnbull(ONE, ends).table.query("left < right and survival_after > 0")
    drawn = np.array(boxes(plot_cox_snell(res).axes[0]))
    assert_allclose(drawn[:, [0, 2]], cells[["left", "right"]], atol=1e-8)
    assert_allclose(drawn[:, 3], -np.log(cells.survival_after), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("truncation", ["conditional", "riskset"])
@pytest.mark.parametrize(
    "response", ["Surv(entry, time, status)", "Interval(lower, upper, entry=entry)"]
)
def test_cox_snell_of_a_true_frailty_model_with_entry_is_straight(response, truncation):
    res = frailty_fit(response, late_families(truncation, 4000), truncation)
    x, y = plot_cox_snell(res).axes[0].lines[0].get_data()
    # Over 1,400 families leave a standard error of 0.035 at most, where the hazard is one.
    assert np.nanmax(np.abs(x - y)[x < 1]) < 0.1
