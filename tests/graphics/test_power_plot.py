import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from clustersurv.graphics import plot_power

TRIAL = {"tau": 0.1, "censored": 0.4, "analysis": "MatchedCox"}


@pytest.fixture(scope="module")
def plan():
    return cs.planning.power("paired", 0.6, 120, **TRIAL)


def test_curve_over_clusters_is_the_formula_and_faint_in_small_trials(plan):
    _, ax = plt.subplots()
    assert plot_power({"_a $b$": plan}, ax=ax) is ax.figure
    faint, solid, dot, target = ax.lines
    x, y = solid.get_data()
    assert_allclose(y[-1], cs.planning.power("paired", 0.6, x[-1], **TRIAL).power)
    assert (np.isnan(y) == (x < 83)).all()  # 83 pairs expect 100 events
    assert np.isfinite(faint.get_ydata()[x < 83]).all()
    assert_allclose(dot.get_xydata(), [[120, plan.power]])
    assert target.get_ydata()[0] == 0.8
    assert ax.get_xlabel() == "Pairs"
    assert ax.get_legend().get_texts()[0].get_text() == r"_a \$b\$"


@pytest.mark.slow
def test_curve_over_hazard_ratios_falls_to_alpha(plan):
    (ax,) = plot_power(plan, "hazard_ratio", target=None).axes
    x, y = ax.lines[1].get_data()
    assert_allclose([x[-1], y[-1], y[x == 0.6][0]], [1, 0.05, plan.power])
    assert ax.get_legend() is None


@pytest.mark.slow
def test_curves_of_randomised_clusters_have_the_degrees_of_freedom_of_each_point():
    trial = {"size": [5, 30], "tau": 0.1, "analysis": "CoxPH"}
    plan = cs.planning.power("cluster", 0.6, 40, **trial)
    with pytest.warns(cs.BiasWarning):
        few = cs.planning.power("cluster", 0.6, 8, **trial)
    x, y = plot_power(plan).axes[0].lines[0].get_data()
    assert_allclose(y[np.isin(x, [8, 40])], [few.power, plan.power])
    assert np.isnan(y[x < 4]).all()
    x, y = plot_power(few, "hazard_ratio").axes[0].lines[0].get_data()
    assert_allclose([y[x == 0.6][0], y[-1]], [few.power, 0.05])


def test_simulated_plan_has_monte_carlo_limits():
    plan = cs.planning.power(
        "paired", 0.7, 99, method="simulation", n_replicates=8, seed=1, **TRIAL
    )
    (bar,) = plot_power(plan).axes[0].collections[0].get_segments()
    assert_allclose(bar[:, 1], plan.power + np.array([-1.96, 1.96]) * plan.power_mcse)


def test_bad_input_is_refused(plan):
    for wrong in ([plan], {}, {"a": 0.8}):
        with pytest.raises(TypeError, match="dict of them"):
            plot_power(wrong)
    with pytest.raises(ValueError, match="against must be"):
        plot_power(plan, "size")
    with pytest.raises(ValueError, match="target must"):
        plot_power(plan, target=80)
    with pytest.raises(ValueError, match="At most 12"):
        plot_power(dict.fromkeys(range(13), plan))
    assert not plt.get_fignums()
