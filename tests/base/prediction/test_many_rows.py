"""The routes that large requests take agree with the direct ones."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import clustersurv as cs
from clustersurv.core.competing import curves as cause_curves
from clustersurv.core.cox import frailty_curves, frailty_errors, step_curves
from clustersurv.core.cox.limits import jump_table, work
from clustersurv.core.cox.limits.frailty_covariance import FrailtyCovariance
from clustersurv.core.interpolation import relative_values
from clustersurv.core.parametric import curves as parametric_curves
from clustersurv.exceptions import DataError
from clustersurv.models.competing import cause_specific_curves, subdistribution_curves

NEVER = 10**18
AREAS = {"which": "rmst", "times": [0, 0.8, 1e6]}
QUANTILES = {"which": "quantile", "q": [0.004, 0.4, 0.97]}
LATE = "Surv(entry, tied, status) ~ x + z"


def sample(n, size=2):
    rng, row = np.random.default_rng(n), np.arange(n)
    x, z = rng.normal(size=(2, n))
    time = rng.exponential(size=n) / rng.gamma(2, 0.5, n)[row // size] / np.exp(0.6 * x)
    end = np.minimum(time, rng.exponential(3, n))
    data = pd.DataFrame({"time": end, "status": 1 * (time == end), "x": x, "z": z})
    return data.assign(
        id=row // size,
        nested=row // 20,
        crossed=row % 2,
        tied=np.ceil(end * 300) / 300,
        entry=end * rng.random(n) * (rng.random(n) < 0.3),
        cause=data.status * rng.integers(1, 3, n),
        w=1.0 + row // size % 2,
    )


def table(res, new=None, **asked):
    return res.get_prediction(new, **asked).summary_frame().to_numpy()


@pytest.mark.parametrize(
    ("formula", "cov_type"),
    [
        ("time + status ~ x + z", "nonrobust"),
        (f"{LATE} + strata(crossed) | id", "robust"),
        ("time + status ~ x + z + strata(nested) | id", "small_sample"),
    ],
)
def test_cox_limits(formula, cov_type, monkeypatch):
    res = cs.CoxPH.from_formula(formula, sample(300)).fit(cov_type=cov_type)
    monkeypatch.setattr(step_curves, "_FEW_STEPS", 0)
    areas, quantiles = table(res, **AREAS), table(res, **QUANTILES)
    monkeypatch.setattr(step_curves, "_FEW_STEPS", NEVER)
    monkeypatch.setattr(step_curves, "_MANY_AREAS", NEVER)
    monkeypatch.setattr(step_curves.RobustJumps, "by_strata", False)
    assert_allclose(areas, table(res, **AREAS), rtol=1e-7)
    assert_array_equal(quantiles, table(res, **QUANTILES))


def test_a_steep_function_keeps_its_relative_precision():
    points = np.linspace(-3, 5, 3000)
    found = relative_values(lambda x, _: np.exp(-np.exp(x))[None], points, np.zeros(3000, int))
    assert_allclose(found[0], np.exp(-np.exp(points)), rtol=1e-8)


def use_direct_solves(monkeypatch):
    monkeypatch.setattr(frailty_errors, "_EXACT_WORK", NEVER)
    monkeypatch.setattr(frailty_curves, "_MANY_CELLS", NEVER)
    monkeypatch.setattr(step_curves, "_MANY_AREAS", NEVER)
    monkeypatch.setattr(FrailtyCovariance, "parts", lambda _, strata, clusters: 0 * strata)


@pytest.mark.parametrize("conditional", [False, True])
def test_strata_without_a_common_cluster_share_solves(conditional, monkeypatch):
    data = sample(200, 5)
    res = cs.FrailtyCox.from_formula(f"{LATE} + strata(nested) | id", data).fit()
    assert res.params["theta"] > 0
    # Some rows are given another stratum than their cluster's.
    new = pd.concat([data[::3], data[:2].assign(nested=4)])
    asked = [AREAS, QUANTILES, {"which": "survival", "times": [0.3, 1]}]
    found = [table(res, new, conditional=conditional, **own) for own in asked]
    use_direct_solves(monkeypatch)
    for shared, own in zip(found, asked, strict=True):
        assert_allclose(shared, table(res, new, conditional=conditional, **own), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize(
    ("formula", "size", "options"),
    [
        ("time + status ~ x + z", 2, {}),
        (LATE, 2, {"frailty": "invgauss", "weights": "w"}),
        (f"{LATE} + strata(crossed)", 100, {}),
    ],
)
def test_frailty_limits(formula, size, options, conditional, monkeypatch):
    data = sample(1000, size)
    res = cs.FrailtyCox.from_formula(f"{formula} | id", data, **options).fit(cov_type="nonrobust")
    asked = {"conditional": conditional}
    with monkeypatch.context() as patch:
        patch.setattr(frailty_errors, "_EXACT_WORK", 0)
        patch.setattr(frailty_curves, "_MANY_CELLS", 50)
        areas = table(res, which="rmst", times=0.8, **asked)
        patch.setattr(frailty_errors, "MAX_LIMIT_WORK", 0)  # so the factor must serve
        own = table(res, which="cumhaz", **asked)
        quantiles = pickle.loads(pickle.dumps(res.get_prediction(which="quantile", **asked)))
    use_direct_solves(monkeypatch)
    # The factor is checked to 1e-7 in the standard error at some times, and not at all of them.
    assert_allclose(own, table(res, which="cumhaz", **asked), rtol=3e-7)
    some = data[::50]
    assert_allclose(areas[::50], table(res, some, which="rmst", times=0.8, **asked), rtol=1e-7)
    expected = table(res, some, which="quantile", **asked)[:, 2:]
    assert_array_equal(quantiles.conf_int()[::50], expected)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["mixed", "joint"])
def test_a_factor_from_solves(model, monkeypatch):
    data = sample(600, 3)
    if model == "mixed":
        data = sample(600, 6)
        res = cs.MixedCox.from_formula("time + status ~ x + (1 | id)", data).fit()
    else:
        stop = data.groupby("id").time.cumsum()
        ended = np.where(data.index % 3 == 2, 2 * data.status, 1)
        data = data.assign(start=stop.groupby(data.id).shift(fill_value=0), stop=stop, ended=ended)
        data["x"] = data.groupby("id").x.transform("mean")
        formula = "Surv(start, stop, ended) ~ x | id"
        res = cs.JointFrailty.from_formula(formula, data, terminal=2).fit()
    expected, areas = table(res, which="cumhaz"), table(res, which="rmst", times=0.8)
    assert_allclose(areas[::50], table(res, data[::50], which="rmst", times=0.8), rtol=1e-7)
    monkeypatch.setattr(frailty_errors, "_EXACT_WORK", 0)
    monkeypatch.setattr(frailty_errors, "MAX_LIMIT_WORK", 0)
    monkeypatch.setattr(jump_table.JumpCovariance, "cost", 0.0)
    assert_allclose(table(res, which="cumhaz"), expected, rtol=3e-7)


def test_limits_beyond_the_factor_and_the_solves_are_refused(monkeypatch):
    res = cs.FrailtyCox.from_formula("time + status ~ x | id", sample(200)).fit()
    monkeypatch.setattr(frailty_errors, "_EXACT_WORK", 0)
    monkeypatch.setattr(frailty_errors, "MAX_LIMIT_WORK", 1000)
    monkeypatch.setattr(jump_table, "MAX_FACTOR_SIZE", 1000)
    for asked in {"which": "cumhaz"}, QUANTILES, AREAS:
        with pytest.raises(DataError, match="would take too long"):
            res.get_prediction(**asked)


@pytest.mark.slow
def test_interpolated_incidences_keep_the_digits_of_tiny_risks(monkeypatch):
    data = sample(300)
    res = cs.CauseSpecificCox.from_formula("time + cause ~ x + z", data).fit()
    new = sample(12_000).assign(x=lambda d: d.x.clip(-2, 2) - 25)
    asked = [{"which": "incidence", "cause": 2, "times": [0, 0.01, 1, 1e6]}, AREAS]
    found = [res.predict(new, **own) for own in asked]
    monkeypatch.setattr(cause_curves, "_MANY_ROWS", NEVER)
    for interpolated, own in zip(found, asked, strict=True):
        assert_allclose(interpolated, res.predict(new, **own), rtol=1e-8)


def test_cause_specific_curves_use_their_own_strata(monkeypatch):
    res = cs.CauseSpecificCox.from_formula("time + cause ~ x + strata(nested)", sample(200)).fit()
    asked = [{"which": "incidence", "cause": 1, "times": [0.3, 1]}, AREAS]
    monkeypatch.setattr(cause_curves, "_BATCH_TIMES", 15)
    found, medians = [table(res, **own) for own in asked], res.predict(which="quantile")
    monkeypatch.setattr(cause_curves, "_BATCH_TIMES", NEVER)
    monkeypatch.setattr(cause_curves.CauseCurves, "_is_a_sum", False)
    assert_array_equal(medians, res.predict(which="quantile"))
    for by_strata, own in zip(found, asked, strict=True):
        assert_allclose(by_strata, table(res, **own), rtol=1e-7)


@pytest.mark.parametrize("model", ["CauseSpecificCox", "FineGray"])
def test_quantiles_of_competing_risks_are_bisected_or_refused(model, monkeypatch):
    data, options = sample(200), {"cause": 1, "censoring": "crossed"} if model == "FineGray" else {}
    res = getattr(cs, model).from_formula("time + cause ~ x | id", data, **options).fit()
    asked = {"which": "quantile", "q": [0.2, 0.999]}
    expected = table(res, data[:3], **asked)
    monkeypatch.setattr(cause_specific_curves, "_EXHAUSTIVE", 0)
    monkeypatch.setattr(cause_specific_curves, "_MANY_STEPS", 0)
    monkeypatch.setattr(subdistribution_curves, "_EXHAUSTIVE", 0)
    monkeypatch.setattr(subdistribution_curves, "_SEARCH_PASSES", 1)
    found = pickle.loads(pickle.dumps(res.get_prediction(data[:3], **asked)))
    assert_array_equal(found.summary_frame(), expected)
    monkeypatch.setattr(work, "MAX_VISITS", 1000)
    with pytest.raises(DataError, match="would take too long"):
        res.get_prediction(**asked)


@pytest.mark.parametrize(
    ("model", "terms", "options"),
    [
        (cs.ParametricPH, "x + strata(crossed)", {"baseline": "piecewise"}),
        (cs.ParametricAFT, "x", {"dist": "loglogistic"}),
        (cs.FrailtyPH, "x", {}),
        pytest.param(cs.FrailtyAFT, "x", {}, marks=pytest.mark.slow),
    ],
)
def test_parametric_restricted_means_are_interpolated(model, terms, options, monkeypatch):
    data = sample(400)
    res = model.from_formula(f"time + status ~ {terms} | id", data, **options).fit()
    found = res.get_prediction(data, which="rmst", times=[0, 0.8])
    monkeypatch.setattr(parametric_curves, "_MOST_INTEGRATED", NEVER)
    direct = res.get_prediction(data.head(20), which="rmst", times=[0, 0.8])
    assert_allclose(found.predicted[:20], direct.predicted, rtol=1e-9)
    assert_allclose(found.se[:20], direct.se, rtol=1e-6)
