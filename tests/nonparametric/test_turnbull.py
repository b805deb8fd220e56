import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import clustersurv as cs
from clustersurv.core.isotonic import isotonic, isotonic_by_splitting
from support import case_data, clustered, reference

CASES = {k: c for k, c in reference("interval").items() if c["options"]["kind"] == "turnbull"}
ONE, BY_X = "Interval(lower, upper) ~ 1", "Interval(lower, upper) ~ x"
DATA = clustered([2] * 60)


def max_min(y, w):
    """Isotonic regression by its closed form."""
    n = len(y)
    means = [
        [np.average(y[i : j + 1], weights=w[i : j + 1]) for j in range(i, n)] for i in range(n)
    ]
    return [max(min(means[i][k - i :]) for i in range(k + 1)) for k in range(n)]


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_reference(case):
    curve = cs.turnbull(ONE, case_data(case), maxiter=60)
    support = pd.DataFrame(case["support"]).fillna(np.inf)
    assert_allclose(curve.table[support.columns], support, rtol=0, atol=1e-8)
    assert curve.llf == pytest.approx(case["llf"], abs=1e-9)


def test_cells_ties_and_look_up():
    # 0.1 + 0.2 exceeds 0.3, which must not open a cell between the first and third rows.
    rows = {"lower": [0, 0.3, 0.3, 2], "upper": [0.1 + 0.2, 0.3, 1, None]}
    curve = cs.turnbull(ONE, rows)
    expected = [[0.3, 0.3, 0.5, 1, 0.5], [0.3, 1, 0.25, 0.5, 0.25], [2, np.inf, 0.25, 0.25, 0]]
    assert_allclose(curve.table, expected)
    found = curve.survival([0, 0.29, 0.3, 0.1 + 0.2, 0.5, 1 - 1e-16, 2, 2.1]).survival
    assert_allclose(found, [1, 1, 0.5, 0.5, np.nan, 0.25, 0.25, np.nan])


def test_random_rows_meet_the_condition_for_a_maximum():
    rng = np.random.default_rng(0)
    lower, g, w = rng.integers(1, 9, 300), rng.integers(0, 25, 300), rng.uniform(0.1, 3, 300)
    upper = lower + rng.choice([0, 1, 2, 4, np.inf], 300)
    rows = pd.DataFrame({"lower": lower, "upper": upper, "x": g, "w": w})
    table = cs.turnbull(BY_X, rows, weights="w").table
    assert table.mass.min() > 1e-6
    for x, own in rows.groupby("x"):
        low, high, cells = own[["lower"]].values, own[["upper"]].values, table[table.group == x]
        t = np.append(np.minimum(cells.right, cells.left + 0.5), np.arange(0, 14, 0.5))
        covers = ((low < t) & (t <= high)) | ((low == t) & (t == high))
        chances = covers[:, : len(cells)] @ cells.mass.values
        assert ((own.w.values / chances) @ covers).max() < own.w.sum() * (1 + 1e-9)


def test_right_censored_rows_give_kaplan_meier():
    data = DATA.assign(day=DATA.day - 1, status=DATA.status * (DATA.arm != "c"))
    formula, times = "day + status ~ arm + strata(site)", np.arange(0, 60, 0.5)
    ours, km = (f(formula, data, weights="w") for f in (cs.turnbull, cs.kaplan_meier))
    pd.testing.assert_frame_equal(ours.survival(times), km.survival(times), rtol=0, atol=1e-12)
    assert cs.turnbull("time + status ~ 1", clustered([1] * 20_000), maxiter=2).converged


def test_current_status_gives_isotonic_regression():
    rng = np.random.default_rng(1)
    seen, w = np.sort(rng.uniform(0, 2, 40)), rng.uniform(0.5, 2, 40)
    failed = rng.exponential(size=40) < seen
    rows = {"lower": np.where(failed, 0, seen), "upper": np.where(failed, seen, np.inf)}
    found = 1 - cs.turnbull(ONE, rows, weights=w).survival(seen).survival
    assert_allclose(found, max_min(failed, w), rtol=0, atol=1e-9)


@pytest.mark.parametrize("solve", [isotonic, isotonic_by_splitting])
def test_isotonic(solve):
    rng = np.random.default_rng(2)
    ramp, w = np.arange(30.0), 10 ** rng.uniform(-3, 3, 30)
    for y in (ramp, -ramp, 0 * ramp + 0.1, ramp % 3, ramp + rng.normal(0, 4, 30), ramp[:1]):
        assert_allclose(solve(y, w[: len(y)]), max_min(y, w), rtol=0, atol=1e-10)


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_order_unit_and_repeated_rows_do_not_matter(unit):
    base = cs.turnbull(BY_X, DATA, weights="w")
    rows = DATA.loc[DATA.index.repeat(DATA.w)].sample(frac=1, random_state=0)
    other = cs.turnbull(BY_X, rows.assign(lower=rows.lower * unit, upper=rows.upper * unit))
    assert_allclose(other.table, base.table * [1, unit, unit, 1, 1, 1], rtol=1e-12)
    assert other.llf == pytest.approx(base.llf, rel=1e-12)


def test_summary_and_the_ignored_bar():
    data = cs.datasets.load("breast_cosmesis").assign(one=1)
    plain, barred = (cs.turnbull(f"Interval(lower, upper) ~ chemo{b}", data) for b in ("", "|one"))
    assert "1 49 2 2 33 12 (19, 20] -67.0877" in " ".join(repr(plain).split())
    assert "ignored" in repr(barred) and "ignored" not in repr(plain)
    assert barred.table.equals(plain.table)


def test_stopping_short_warns():
    with pytest.warns(ConvergenceWarning, match="groups .* Raise `maxiter`"):
        curve = cs.turnbull(BY_X, DATA, maxiter=1)
    assert not curve.converged and "not reached" in repr(curve)


@pytest.mark.parametrize(
    ("function", "formula", "options", "message"),
    [
        (cs.turnbull, "Surv(entry, time, status) ~ x", {}, "delayed entry.*kaplan_meier"),
        (cs.turnbull, "time + (status > 1) ~ x", {}, "no events"),
        (cs.turnbull, ONE + " + offset(o)", {}, "offset"),
        (cs.turnbull, ONE, {"maxiter": 0}, "maxiter"),
        (cs.kaplan_meier, ONE, {}, "Use turnbull"),
    ],
)
def test_refusals(function, formula, options, message):
    with pytest.raises(ValueError, match=message):
        function(formula, DATA, **options)
