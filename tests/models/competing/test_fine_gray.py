"""Fine and Gray's model: stored values, limiting cases, warnings and refusals."""

import copy
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from clustersurv.models.competing import subdistribution_curves
from support import ignoring, reference

FORMULA = "time + cause ~ treat + x | cluster"
NEW = {"treat": [0, 1], "x": [0.3, -1.0], "site": [0, 1]}


@cache
def _uncensored(n_clusters):
    params = {"treat": 0.5, "x": -0.3, "theta": 0.5, "incidence": 0.4}
    data = cs.simulate.competing_risks(n_clusters, 2, params=params, model="fine_gray", seed=1)
    return data.assign(site=data.cluster % 2, w=1 + data.index % 3)


def censored(n_clusters=100, rate=lambda data: 0.4):
    data = _uncensored(n_clusters)
    end = np.random.default_rng(2).exponential(size=len(data)) / rate(data)
    return data.assign(time=np.minimum(data.time, end), cause=data.cause * (data.time < end))


def fit(formula=FORMULA, data=None, cov_type=None, **options):
    data = censored() if data is None else data
    return cs.FineGray.from_formula(formula, data, **options).fit(cov_type=cov_type)


def incidence(res, times=(0.3, 1.0)):
    return res.get_prediction(NEW, which="incidence", times=list(times)).summary_frame()


def assert_same(res, other):
    assert_allclose(res.params, other.params, rtol=1e-7)
    assert_allclose(res.bse, other.bse, rtol=1e-7)
    assert_allclose(res.test_ph("identity"), other.test_ph("identity"), rtol=1e-6)
    frames = [r.get_prediction(NEW, which="cumhaz", times=[0.3, 1]) for r in (res, other)]
    assert_allclose(*(frame.summary_frame() for frame in frames), rtol=1e-7)


def split(data, at=0.4):
    first = data.assign(start=0.0, time=np.minimum(data.time, at))
    first["cause"] = data.cause * (data.time <= at)
    return pd.concat([first, data[data.time > at].assign(start=at)], ignore_index=True)


@pytest.mark.parametrize(
    "name",
    ["melanoma_fine_gray", "marrow_fine_gray", "marrow_fine_gray_within", "mgus_fine_gray_entry"],
)
def test_stored_values(name):
    case = reference("competing")[name]
    data, values = cs.datasets.load(case["data"].removesuffix(".csv")), case["values"]
    res = fit(case["formula"], data, subset=case["subset"], **case["options"])
    assert_allclose(res.params, list(values["params"].values()), rtol=1e-6)
    assert_allclose(res.bse, list(values["bse"].values()), rtol=1e-6)
    if expected := values.get("prediction"):
        frame = res.get_prediction(expected["exog"], **expected["keywords"]).summary_frame()
        for column in frame:
            assert_allclose(frame[column], np.ravel(expected[column]), rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["robust", "small_sample"])
def test_one_cause_gives_the_cox_model(cov_type):
    data = censored().assign(cause=lambda d: 1 * (d.cause == 1))
    cox = cs.CoxPH.from_formula(FORMULA, data, ties="breslow").fit(cov_type=cov_type)
    assert_same(fit(data=data, cov_type=cov_type), cox)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cov_type", "censoring"),
    [("robust", None), ("robust", "treat"), ("small_sample", None), ("jackknife", None)],
)
def test_without_censoring_competing_events_move_to_the_end(cov_type, censoring):
    data, formula = _uncensored(40), "time + cause ~ treat + x + strata(site) | cluster"
    moved = data.assign(time=data.time.mask(data.cause == 2, 1e3), cause=data.cause == 1)
    with ignoring(cs.BiasWarning):
        res = fit(formula, data, cov_type, censoring=censoring)
        cox = cs.CoxPH.from_formula(formula, moved, ties="breslow").fit(cov_type=cov_type)
        assert_same(res, cox)
    for kind in "martingale", "schoenfeld", "dfbeta":
        assert_allclose(res.residuals(kind), cox.residuals(kind), atol=1e-9)


def test_one_cause_takes_a_term_of_time():
    data = split(censored().assign(cause=lambda d: 1 * (d.cause == 1)))
    formula = "Surv(start, time, cause) ~ treat + x + x:I(1 * (time > 0.4)) | cluster"
    assert_same(fit(formula, data), cs.CoxPH.from_formula(formula, data, ties="breslow").fit())


def test_whole_weights_repeat_rows_without_a_bar():
    data, formula = censored(), "time + cause ~ treat + x"
    repeated = data.loc[data.index.repeat(data.w)]
    weighted, res = fit(formula, data, weights="w"), fit(formula, repeated)
    assert_same(weighted, res)
    assert_allclose(weighted.score_test("x = 0").statistic, res.score_test("x = 0").statistic, 1e-6)


def test_splitting_rows_changes_nothing():
    pieces = fit("Surv(start, time, cause) ~ treat + x | cluster", split(censored()))
    assert_same(pieces, fit())


def test_arrays_and_words_give_the_same_fit():
    data = censored()
    words = np.array(["alive", "relapse", "death"])[data.cause]
    options = {"cause": "relapse", "censored": "alive", "censoring": data.site}
    res = cs.FineGray(data.time, data[["treat", "x"]], words, data.cluster, **options).fit()
    assert_allclose(res.bse, fit(censoring="site").bse, rtol=1e-9)
    counts = data.cause.value_counts()
    expected = f"{counts[1]} of cause relapse; competing: {counts[2]} of cause death"
    assert expected in " ".join(str(res.summary()).split())
    assert res.n_events == counts[1]


def test_limits_survive_the_removal_of_the_rows(monkeypatch):
    res = fit("time + cause ~ treat + x + strata(site) | cluster", censoring="treat")
    small = copy.deepcopy(res)
    small.remove_data()
    assert_allclose(incidence(small), incidence(res), rtol=1e-10)
    monkeypatch.setattr(subdistribution_curves, "_MOST_WORK", 0)
    monkeypatch.setattr(subdistribution_curves, "_FEW_PASSES", 0)
    expected = res.predict(NEW, which="incidence", times=1)
    res.remove_data()
    assert res.predict(NEW, which="incidence", times=1).equals(expected)
    with pytest.raises(ValueError, match="need the rows"):
        incidence(res)


@pytest.mark.parametrize("cov_type", ["robust", "small_sample"])
@pytest.mark.parametrize("terms", ["1", "treat + x + strata(site)"])
def test_errors_at_all_times_are_those_at_a_few(terms, cov_type):
    data = censored(200).assign(time=lambda d: np.ceil(100 * d.time) / 100)
    data["start"] = data.time * (data.index % 4 == 0) / 2
    res = fit(f"Surv(start, time, cause) ~ {terms} | cluster", data, cov_type, weights="w")
    times = np.arange(150) / 100
    every = incidence(res, times)
    few = incidence(res, times[::15])
    assert_allclose(every.loc[few.index], few, rtol=1e-9)


def test_a_comparison_tells_its_ratios_from_hazard_ratios():
    cox = cs.CoxPH.from_formula("time + (cause == 1) ~ treat + x | cluster", censored()).fit()
    both = cs.compare([fit(), cox])
    assert list(both.table.scale.unique()) == [
        "subdistribution hazard ratio overall",
        "hazard ratio overall",
    ]
    assert "SHR: subdistribution hazard ratio, of cause 1" in str(both)


def test_a_constraint_acts_as_an_offset():
    held = fit().model.fit_constrained({"x": 0.2})
    expected = fit("time + cause ~ treat + offset(0.2 * x) | cluster")
    assert_allclose(incidence(held), incidence(expected), rtol=1e-7)


@pytest.mark.parametrize("term", ["treat", "x"])
def test_censoring_that_depends_on_a_term_is_named_with_a_remedy(term):
    data = censored(400, lambda d: 0.3 * 4.0 ** (d[term] > 0))
    with pytest.warns(cs.BiasWarning, match=f"Censoring depends on `{term}`,") as warned:
        res = fit(data=data)
    assert "Censoring depends" in str(res.summary())
    remedy = re.search(r"Use (censoring=.*)\.$", str(warned[0].message))[1]
    assert fit(data=data, **eval(f"dict({remedy})", {"pd": pd, "data": data})).converged


@pytest.mark.parametrize("bar", ["", " | cluster"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_covariate_that_changes_is_named(bar, shuffled):
    data = split(censored().rename_axis("id").reset_index()).sort_values(["id", "start"])
    data["x"] += data.start * data.treat
    with pytest.warns(cs.BiasWarning, match="value of `x` changes during follow-up"):
        fit(
            f"Surv(start, time, cause) ~ treat + x{bar}",
            data.sample(frac=1, random_state=0) if shuffled else data,
        )


@pytest.mark.parametrize("bar", ["", " | cluster", " | centre"])
def test_late_entry_on_a_coarse_scale_is_no_change(bar):
    data = censored(400).assign(start=lambda d: d.index * 7 % 5, centre=lambda d: d.cluster // 8)
    data["time"] = data.start + np.ceil(4 * data.time)
    assert not fit(f"Surv(start, time, cause) ~ treat + x{bar}", data)._results._record.caveats


def test_a_censoring_curve_that_reaches_zero_is_named():
    data = _uncensored(100)
    is_cut = (data.site == 1) & (data.time > 0.3)
    data = data.assign(time=data.time.mask(is_cut, 0.3), cause=data.cause.mask(is_cut, 0))
    with pytest.warns(cs.BiasWarning, match="curve is zero in the `censoring` group 1,"):
        fit(data=data, censoring="site")


def test_infinite_weights_are_refused_with_a_remedy():
    data = censored().assign(start=1.0, time=lambda d: d.time + 1)
    data.loc[0, ["start", "time", "cause"]] = 0, 0.5, 2
    formula = "Surv(start, time, cause) ~ treat + x | cluster"
    with pytest.raises(cs.DataError, match=r"censoring curve .* time = 0.5") as error:
        fit(formula, data)
    subset = re.search("subset='(.*)'", str(error.value))[1]
    assert fit(formula, data, subset=subset).nobs == len(data) - 1


def test_separation_does_not_advise_a_profile():
    with pytest.warns(cs.SeparationWarning, match="`x`") as warned:
        res = fit(data=censored().assign(x=lambda d: 1 * (d.cause == 2)))
    assert "profile" not in str(warned[0].message) + str(res.summary())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: fit(cause=3), "are 1, 2"),
        (lambda res: fit(subset="cause != 1"), "No row has an event of cause=1"),
        (lambda res: fit(censored="none"), "holds 0, 1, 2"),
        (lambda res: fit("time + cause ~ treat + x:np.log(time)"), "would not move on"),
        (lambda res: res.predict(NEW, which="incidence", times=1, cause=2), "cause=1 alone"),
        (lambda res: res.predict(NEW, which="survival", times=1), "which='incidence'"),
        (lambda res: res.model.predict(res.params, which="rmst"), "which='incidence'"),
        (lambda res: res.model.loglike(res.params), "no likelihood"),
        (lambda res: res.concordance(), "competing events as censored"),
        (lambda res: res.simulate(), "cannot simulate"),
        (cs.graphics.plot_cox_snell, "not exponential"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(fit())
