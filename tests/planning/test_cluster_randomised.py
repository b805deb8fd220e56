"""Plans of cluster-randomised trials allow for the t test's degrees of freedom."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from clustersurv.core.small_sample import ClusterInformation
from clustersurv.planning import power, sample_size
from clustersurv.planning.trials import simulation

TRIAL = {"size": 10, "tau": 0.1, "censored": 0.5}
ANALYSES = ["FrailtyPH", "CoxPH"]


def small(function, *args, **options):
    with pytest.warns(cs.BiasWarning, match="method='simulation'"):
        return function("cluster", *args, **options)


@pytest.mark.parametrize("analysis", ANALYSES)
@pytest.mark.parametrize("alpha", [0.05, 0.001])
def test_four_clusters_have_the_closed_form_power_of_two_degrees_of_freedom(analysis, alpha):
    # The variance estimate is exponential, so the test accepts with the chance E exp(-Z**2 / c**2)
    # for Z normal about the shift. Its critical value has 2 / (c**2 + 2) = alpha (2 - alpha).
    plan = small(power, 0.3, 4, alpha=alpha, analysis=analysis, **TRIAL)
    shift = np.log(plan.estimand) / plan.se
    assert plan.df == 2
    assert_allclose(plan.power, 1 - (1 - alpha) * np.exp(-alpha * (2 - alpha) * shift**2 / 2))


def test_twelve_huge_clusters_are_a_two_sample_t_test():
    # The log frailties have the variance theta, so the effect is 1 / sqrt(0.25) = 2 deviations.
    # R's power.t.test(n = 6, delta = 2, strict = TRUE) gives this power.
    plan = small(power, np.exp(-1), 12, size=100_000, theta=0.25)
    assert_allclose([plan.df, plan.power], [10, 0.876418], rtol=2e-4)


def test_unequal_sizes_cost_degrees_of_freedom():
    # Sizes 10 and 30 have a squared coefficient of variation of 1/4.
    options = {"size": [10, 30], "theta": 0.1}
    cox = power("cluster", 0.6, 40, analysis="CoxPH", **options)
    assert_allclose(cox.df, 40 / 1.25 - 2)
    weights = np.array([10 / 2.1, 30 / 4.1])
    frailty = power("cluster", 0.6, 40, **options)
    assert_allclose(frailty.df, 40 * weights.mean() ** 2 / np.mean(weights**2) - 2)
    # The approximation is near the analysis's own value for clusters of just these sizes.
    x = np.array([np.ones(40), np.repeat([0, 1], 20)])
    information = ClusterInformation(x[:, None] * x * np.tile([10, 30], 20))
    exact = information.adjust(np.zeros((2, 40)))[1].df(np.array([[0.0, 1.0]]))
    assert_allclose(cox.df, exact, rtol=0.01)
    assert small(power, 0.6, 4, size=[2, 500], theta=0.1, analysis="CoxPH").df == 2


@pytest.mark.parametrize("size", [10, [2, 5, 80]])
@pytest.mark.parametrize("analysis", ANALYSES)
def test_sample_size_is_the_least_that_the_t_test_needs(size, analysis):
    options = TRIAL | {"size": size, "analysis": analysis}
    plan = small(sample_size, 0.25, **options)
    assert small(power, 0.25, plan.n_clusters - 2, **options).power < 0.8 <= plan.power
    assert small(sample_size, 0.001, size=1000, theta=0.01).n_clusters == 4


def test_summary_names_the_analysis_and_its_degrees_of_freedom():
    words = " ".join(repr(power("cluster", 0.6, 40, **TRIAL)).split())
    assert "FrailtyPH with cov_type='small_sample', two-sided t test" in words
    assert "Degrees of freedom: 38 " in words
    other = power("multicentre", 0.6, 40, **TRIAL)
    assert other.df == np.inf
    assert "small_sample" not in repr(other)


@pytest.mark.slow
@pytest.mark.parametrize("analysis", ANALYSES)
def test_simulation_uses_the_small_sample_test_without_a_warning(analysis, monkeypatch):
    trial = power("cluster", 0.5, 40, size=10, theta=1)._limit.trial
    data = simulation.draw(trial, 16, np.random.default_rng(1))
    model = getattr(cs, analysis).from_formula("time + status ~ treat | cluster", data)
    pvalue = model.fit(cov_type="small_sample").pvalues["treat"]
    monkeypatch.setattr(simulation, "draw", lambda *_: data)
    options = TRIAL | {"analysis": analysis, "method": "simulation", "n_replicates": 2}
    found = [power("cluster", 0.5, 16, alpha=pvalue * k, **options).power for k in (0.999, 1.001)]
    assert found == [0, 1]


@pytest.mark.slow
def test_a_plan_saved_with_a_z_test_keeps_it():
    folder = "pandas_3" if int(pd.__version__.split(".")[0]) >= 3 else "pandas_1"
    path = Path(__file__).parents[1] / "saved" / "format_1" / folder / "plan-sized.pickle.gz"
    plan = pickle.loads(gzip.decompress(path.read_bytes()))
    assert (plan.n_clusters, plan.df) == (84, np.inf)
    assert "small_sample" not in repr(plan)
    for against in ("n_clusters", "hazard_ratio"):
        x, y = cs.graphics.plot_power(plan, against).axes[0].lines[1].get_data()
        assert_allclose(y[x == getattr(plan, against)], plan.power)
