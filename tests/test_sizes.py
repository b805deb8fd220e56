"""Requests that cannot fit are refused, and large ones take shortcuts that change nothing."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from clustersurv.core import memory
from support import clustered

RNG = np.random.default_rng(0)
WIDE = pd.DataFrame(RNG.integers(0, 10, (50_000, 25))).add_prefix("v")
WIDE = WIDE.assign(id=WIDE.index, time=RNG.exponential(size=len(WIDE)))


@pytest.fixture
def two_gigabytes(monkeypatch):
    assert memory.most_bytes() > 1e8
    monkeypatch.setattr(memory, "most_bytes", lambda: 2e9)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("C(id)", r"50,000 or more columns.*`C\(id\)`"),
        ("v0:C(id)", r"`v0:C\(id\)`"),
        ("*".join(f"v{j}" for j in range(25)), "33,554,431 terms"),
        (f"({'+'.join(f'v{j}' for j in range(25))})**9", "terms of this formula"),
        ("*".join(f"C(v{j})" for j in range(9)), "1,000,000,000 or more columns"),
    ],
)
def test_a_huge_design_is_refused(terms, message, two_gigabytes):
    with pytest.raises(cs.DataError, match=message):
        cs.CoxPH.from_formula(f"time ~ {terms}", WIDE)


def test_repeated_factors_do_not_count_as_new_terms(two_gigabytes):
    model = cs.CoxPH.from_formula("time ~ " + "*".join(["(v0 + v1)"] * 20), WIDE[:100])
    assert model.exog_names == ["v0", "v1", "v0:v1"]


def test_a_curve_for_every_row_at_every_time_is_refused(two_gigabytes):
    res = cs.CoxPH.from_formula("time ~ v0", WIDE).fit()
    with pytest.raises(cs.DataError, match="50,000 rows at 50,000 values of `times`"):
        res.predict(which="survival", times=WIDE.time)


@pytest.mark.parametrize("model", [cs.CoxPH, cs.FrailtyCox])
def test_many_restricted_means_equal_few(model):
    data = clustered([3] * 100)
    res = model.from_formula("time + status ~ x + z + strata(site) | g", data).fit()
    asked = {"which": "rmst", "times": [0, 4, 9, 1e3]}
    few = pd.concat([res.predict(data[j : j + 100], **asked) for j in (0, 100, 200)])
    assert_allclose(res.predict(data, **asked), few, rtol=1e-10)


TIMES = np.sort(WIDE.time.to_numpy())


def cox(terms):
    return cs.CoxPH.from_formula(f"time ~ {terms}", WIDE).fit()


@pytest.mark.parametrize(
    "ask",
    [
        lambda: cs.pseudo_values("time ~ 1", WIDE, times=TIMES),
        lambda: cs.kaplan_meier("time ~ I(id // 10)", WIDE).survival(TIMES),
        lambda: cs.kaplan_meier("time ~ I(id // 10)", WIDE).summary(times=TIMES),
        lambda: cs.step_hazard("time ~ I(id // 10)", WIDE, breaks=TIMES[::2]),
        lambda: cox("v0 + strata(id // 10)").baseline(TIMES),
        lambda: cox("v0").standardize("v0", values=TIMES, times=1),
        lambda: cs.validate(cox("v0"), times=TIMES[:20_000]),
        lambda: cs.MixedCox.from_formula("time ~ v1 + (C(id) | v0)", WIDE),
        lambda: cs.simulate.frailty_ph(10**9, params={"x": 1}),
        lambda: cs.simulate.frailty_ph(10, 10**9, params={"x": 1}),
    ],
)
def test_other_tables_that_cannot_fit_are_refused(ask, two_gigabytes):
    with pytest.raises(cs.DataError, match=r"this process may use 2\.0 GB"):
        ask()


def test_few_cluster_checks_keep_no_table_of_clusters_by_strata():
    model = cs.CoxPH.from_formula("time ~ v0 + strata(id // 10) | I(id // 2)", WIDE)
    tracemalloc.start()
    try:
        model.fit(cov_type="small_sample")
        assert tracemalloc.get_traced_memory()[1] < 1000 * len(WIDE)
    finally:
        tracemalloc.stop()
