"""Terms computed from the response's own time: the warning, the fit and the curves."""

import io
import re
from contextlib import nullcontext
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from inputs.remedies import COX
from inputs.subjects import SUBJECTS, pairs
from support import few_clusters

VETERAN = cs.datasets.load("veteran")
PIECES = cs.split_times(VETERAN, "time", "status")
HALVES = cs.split_times(VETERAN, "time", "status", at=[90], episode="period")
SURV = "Surv(start, time, status)"
SMOOTH = "karno + karno:np.log(time)"
MODELS = [s for s in SUBJECTS if isinstance(s.function, type)]
WITH_ENTRY = [s for s in MODELS if s.function._accepts.entry]
WITH_CURVES = [cs.CoxPH, cs.FrailtyCox, cs.ParametricPH, cs.ParametricAFT]
WITH_CURVES += [pytest.param(m, marks=pytest.mark.slow) for m in (cs.FrailtyPH, cs.FrailtyAFT)]
RISKSET = {"truncation": "riskset"}
LIMITS = ["predicted", "se", "ci_lower", "ci_upper"]


def cox(terms, data, response=SURV, **options):
    return cs.CoxPH.from_formula(f"{response} ~ {terms}", data).fit(**options)


@cache
def smooth():
    return cox(SMOOTH, PIECES)


def build(model, terms, data):
    options = RISKSET if model in (cs.FrailtyPH, cs.FrailtyAFT) else {}
    return model.from_formula(f"{SURV} ~ {terms} | g", data, **options)


def limits(res, new, **options):
    return res.get_prediction(new, **options).summary_frame()[LIMITS].to_numpy()


def leaks(outcome):
    return [m for m in outcome.messages(cs.DataWarning) if "the outcome itself" in m]


@pytest.mark.parametrize("subject", MODELS, ids=lambda s: s.name)
def test_every_model_warns_of_its_own_time_as_a_covariate(subject):
    outcome = subject(terms="arm + z:np.log(time)")
    assert "split_times" in leaks(outcome)[-1]
    assert "the outcome itself" in outcome.text


@pytest.mark.parametrize("subject", WITH_ENTRY, ids=lambda s: s.name)
def test_every_model_warns_of_coarse_pieces_and_the_remedy_works(subject):
    data = cs.split_times(pairs().assign(time=np.ceil(pairs().time)), "time", "status", at=[6])
    options = RISKSET if subject.function in (cs.FrailtyPH, cs.FrailtyAFT) else {}
    (message,) = leaks(subject(data, SURV, "z + z:np.log(time)", **options))
    call, response = re.findall(r"`((?:cs\.|Surv).*?)`", message)
    pieces = eval(call, {"cs": cs, "data": data})
    model = subject if "Cox" in subject.name or subject.name == "FineGray" else COX
    assert ("in CoxPH" in message) == (model is not subject)
    assert not leaks(model(pieces, response, "z + z:np.log(time)"))
    assert not leaks(subject(data, SURV, "z + z:I(time > 6)", **options))
    assert not leaks(subject(data, SURV, "z + z:np.log1p(start)", **options))


@pytest.mark.parametrize("model", [cs.ParametricPH, cs.ParametricAFT, cs.FrailtyPH, cs.FrailtyAFT])
def test_cuts_at_the_events_are_too_coarse_for_a_full_likelihood(model):
    pieces = cs.split_times(cs.datasets.load("kidney").eval("g = id"), "time", "status")
    with pytest.warns(cs.DataWarning, match="changes within the rows.*FrailtyCox"):
        build(model, "episode + episode:np.log(time)", pieces)


def test_fine_cuts_are_enough_for_a_full_likelihood():
    with pytest.warns(cs.DataWarning, match="the outcome itself"):
        cs.ParametricPH.from_formula(f"{SURV} ~ {SMOOTH}", PIECES)
    fine = cs.split_times(VETERAN, "time", "status", at=np.geomspace(0.01, 999, 1000))
    res = cs.ParametricPH.from_formula(f"{SURV} ~ {SMOOTH}", fine).fit()
    # 0.0056 maximises the likelihood in continuous time.
    assert abs(res.params.iloc[2] - 0.0056) < 0.25 * res.bse.iloc[2]


def test_person_periods_are_exact_in_discrete_time():
    data = VETERAN.assign(time=30 * np.ceil(VETERAN.time / 30))
    pieces = cs.split_times(data, "time", "status", at=np.arange(30, 1000, 30))
    moving, held = (
        cs.LogisticExponential.from_formula(f"{SURV} ~ {terms}", frame, width=30).fit()
        for terms, frame in [(SMOOTH, pieces), ("karno + karno:k", pieces.eval("k = log(time)"))]
    )
    assert_allclose(moving.params, held.params)
    with pytest.warns(cs.DataWarning, match="the outcome itself"):
        cs.LogisticExponential.from_formula(f"{SURV} ~ {SMOOTH}", pieces, width=10)


@pytest.mark.parametrize("model", [cs.CoxPH, cs.ParametricPH])
@pytest.mark.parametrize(
    ("time", "outcome", "other"),
    [
        ("np.minimum(time, limit)", "time", "limit"),
        ("I(end - age)", "end", "age"),
        ("time / unit", "time", "karno"),
        ("time * unit", "time", "karno"),
        ("I(age + time)", "age + time", "age"),
    ],
)
def test_a_time_of_two_columns(model, time, outcome, other):
    data = VETERAN.assign(limit=300 + VETERAN.karno, end=VETERAN.age + VETERAN.time, unit=7)
    with pytest.warns(cs.DataWarning, match="the outcome itself"):
        model.from_formula(f"{time} + status ~ karno:np.log({outcome})", data)
    model.from_formula(f"{time} + status ~ {other}", data)


@pytest.mark.parametrize("subject", [s for s in SUBJECTS if s.terms == "arm"], ids=lambda s: s.name)
def test_curves_and_tests_warn_of_groups_made_from_the_time(subject):
    outcome = subject(terms="I(time > 6)")
    assert "Form the groups" in leaks(outcome)[-1]
    assert "the outcome itself" in outcome.text


def test_concordance_warns_of_new_rows_that_are_not_cut():
    with pytest.warns(cs.DataWarning, match="the outcome itself") as caught:
        smooth().concordance(VETERAN.assign(start=0))
    call = re.search(r"`(cs\..*?)`", str(caught[-1].message))[1]
    pieces = eval(call, {"cs": cs, "data": VETERAN.assign(start=0)})
    assert_allclose(smooth().concordance(pieces), smooth().concordance())
    assert smooth().concordance(pieces.assign(karno=pieces.karno.mask(pieces.age > 70))) > 0.7


def test_groups_may_change_where_the_rows_are_cut():
    assert not cs.rank_test(f"{SURV} ~ I((time > 90) & (karno > 50))", HALVES).notes


@pytest.mark.parametrize(
    ("response", "data"),
    [
        ("time + status", VETERAN),
        ("time + status", VETERAN.assign(start=1)),
        (SURV, HALVES),
        ("Surv(Q('t 0'), Q('time'), status)", HALVES.rename(columns={"start": "t 0"})),
    ],
)
def test_the_remedy_gives_the_right_fit(response, data):
    with pytest.warns(cs.DataWarning, match="the outcome itself") as caught:
        cox(SMOOTH, data, response)
    call, response = re.findall(r"`((?:cs\.|Surv).*?)`", str(caught[-1].message))
    res = cox(SMOOTH, eval(call, {"cs": cs, "data": data}), response)
    assert_allclose(res.params, [-0.083723, 0.013408], atol=1e-6)


@pytest.mark.parametrize(
    ("terms", "response"),
    [
        ("karno + offset(np.log(time))", SURV),
        ("karno + strata(time > 30)", SURV),
        ("karno + karno:I(time >= 90)", SURV),
        ("karno + I(karno * (time - start))", SURV),
        ("karno + karno:bs(time, df=3)", SURV),
        (SMOOTH, "Surv(start / 7, time / 7, status)"),
    ],
)
def test_other_ways_to_leak_the_outcome(terms, response):
    with pytest.warns(cs.DataWarning, match="the outcome itself"):
        cs.CoxPH.from_formula(f"{response} ~ {terms}", HALVES)


def test_an_end_of_the_interval_is_the_outcome():
    data = VETERAN.assign(upper=VETERAN.time + 5)
    with pytest.warns(cs.DataWarning, match="the outcome itself.*Remove"):
        cs.ParametricPH.from_formula("Interval(time, upper) ~ np.log(upper)", data)


def test_the_origin_of_time_is_no_outcome():
    data = VETERAN.assign(end=VETERAN.age + VETERAN.time)
    assert_allclose(
        cox("age", data, "I(end - age) + status").params, cox("age", data, "time + status").params
    )
    late = cox("age", data, "Surv(age, age + time, status)")
    curves = late.predict({"age": [40, 60]}, which="cumhaz", times=100)
    assert_allclose(curves.iloc[1] / curves.iloc[0], np.exp(20 * late.params["age"]))


def test_the_curve_follows_the_changing_effect():
    for new in {"karno": [60], "time": [100]}, {"karno": [60]}:
        curve = smooth().predict(new, which="survival", times=[30, 200])
        assert_allclose(curve, [[0.778864, 0.195558]], atol=1e-6)
    linear = smooth().predict({"karno": [60], "time": [100]})
    assert_allclose(linear, 60 * smooth().params @ [1, np.log(100)])


def test_the_error_of_the_curve_is_that_of_breslow_s_sums():
    res = cs.CoxPH.from_formula(f"{SURV} ~ {SMOOTH}", PIECES, ties="breslow").fit()
    variance, gradient, deaths = 0.0, 0.0, VETERAN.query("status == 1 and time <= 200").time
    for time in deaths:
        x = np.outer(VETERAN.karno[VETERAN.time >= time], [1, np.log(time)])
        x -= 60 * np.array([1, np.log(time)])
        risk = np.exp(x @ res.params.values)
        variance, gradient = variance + risk.sum() ** -2, gradient + risk @ x / risk.sum() ** 2
    variance += gradient @ res.cov_params().values @ gradient
    assert_allclose(limits(res, {"karno": [60]}, which="cumhaz", times=200)[0, 1] ** 2, variance)


@pytest.mark.slow
@few_clusters
def test_the_robust_error_of_the_curve_is_the_infinitesimal_jackknife_s():
    data = cs.split_times(pairs()[:24], "time", "status")
    formula, new = f"{SURV} ~ z + z:np.log(time) | g", {"z": [1.0]}

    def values(weights):
        res = cs.CoxPH.from_formula(formula, data, weights=weights).fit()
        return [res.predict(new, which=which, times=12).iloc[0, 0] for which in ("cumhaz", "rmst")]

    moved = np.array([values(1 + 1e-6 * (data.g == g)) for g in data.g.unique()])
    expected = np.linalg.norm(moved - values(None), axis=0) / 1e-6
    res = cs.CoxPH.from_formula(formula, data).fit()
    found = [limits(res, new, which=which, times=12)[0, 1] for which in ("cumhaz", "rmst")]
    assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", WITH_CURVES)
@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_a_change_that_comes_later_leaves_the_curve_as_it_is_until_then(model, cov_type):
    data = cs.split_times(pairs(), "time", "status", at=[9]).eval("late = z * (time > 9)")
    moving, held = (
        build(model, f"z + {term}", data).fit(cov_type=cov_type)
        for term in ("I(z * (time > 9))", "late")
    )
    new = pd.DataFrame({"z": [0.5, np.nan, -1], "late": 0, "g": 3})
    cases = [{"which": "survival", "times": [0, 4, 9]}, {"which": "quantile", "q": 0.1}]
    cases += [{"which": "rmst", "times": 8}]
    cases += [{"which": "hazard", "times": 8}] * (not model.__name__.count("Cox"))
    cases += [{**cases[0], "conditional": True}] * model.__name__.startswith("Frailty")
    for options in cases:
        assert_allclose(moving.predict(new, **options), held.predict(new, **options), rtol=1e-6)
        if model is not cs.FrailtyCox or options["which"] == "survival":
            expected = limits(held, new, **options)
            assert_allclose(limits(moving, new, **options), expected, rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("model", [cs.CoxPH, cs.ParametricPH, cs.ParametricAFT])
def test_a_subject_s_curve_adds_up_its_pieces(model):
    data = cs.split_times(VETERAN[:40], "time", "status")
    with nullcontext() if model is cs.CoxPH else pytest.warns(cs.DataWarning, match="outcome"):
        res = model.from_formula(f"{SURV} ~ {SMOOTH} + offset(0.01 * age * (time > 30))", data)
    res = res.fit()
    own = res.predict(which="cumhaz").groupby(level=0).last()
    expected = res.residuals("cox_snell").groupby(level=0).sum()
    # In a Cox fit the residuals of tied events differ, by Efron's rule.
    alone = (VETERAN.status == 1)[:40] & ~VETERAN.time[:40].duplicated(keep=False)
    assert_allclose(own[alone], expected[alone], rtol=1e-8)


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_a_term_that_the_baseline_absorbs_changes_no_limit(cov_type):
    shifted = cox("karno + I(karno - 60):np.log(time)", PIECES, cov_type=cov_type)
    plain = cox(SMOOTH, PIECES, cov_type=cov_type)
    for options in {"which": "rmst", "times": 200}, {"which": "survival", "times": [30, 200]}:
        expected = limits(shifted, {"karno": [60, 30]}, **options)
        assert_allclose(limits(plain, {"karno": [60, 30]}, **options), expected, rtol=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        "karno + karno:I(start >= 90)",
        "karno:C(time > 90) + strata(time > 90)",
        "karno * I(time > 90)",
    ],
)
def test_ways_to_write_a_step_give_one_curve(terms):
    options = {"new": {"karno": [40, 80]}, "which": "cumhaz", "times": [30, 200]}
    expected = limits(cox("karno + karno:I(time > 90)", HALVES), **options)
    assert_allclose(limits(cox(terms, HALVES), **options), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("conditional", [False, True])
def test_frailty_limits_do_not_depend_on_the_origin_of_the_covariate(conditional):
    # From an origin of one, the new row's covariates do not change at all.
    data = cs.split_times(pairs(), "time", "status", at=[6]).eval("late = (z - 1) * (time > 6)")
    options = {"which": "survival", "times": [4, 12], "conditional": conditional}
    moving, held = (
        limits(build(cs.FrailtyCox, terms, data).fit(), {"z": [1], "late": 0, "g": 3}, **options)
        for terms in ("z + z:I(time > 6)", "z + late")
    )
    assert_allclose(moving, held, rtol=1e-5)


def test_time_in_other_units():
    res = cox(SMOOTH, PIECES, "Surv(start / 10, time / 10, status)")
    assert_allclose(res.predict({"karno": [60]}, which="survival", times=20), 0.195558, atol=1e-6)


def test_a_parametric_curve_runs_on_only_if_the_terms_stop_changing():
    step = cs.ParametricPH.from_formula(f"{SURV} ~ karno + karno:I(time > 90)", HALVES).fit()
    new, grid = {"karno": [60]}, np.linspace(0, 2000, 20001)
    curve = step.predict(new, which="survival", times=grid).to_numpy()[0]
    area = np.diff(grid) @ (curve[1:] + curve[:-1]) / 2
    assert_allclose(step.predict(new, which="rmst", times=2000), area, rtol=1e-5)
    late = step.predict(new, which="quantile", q=0.9)
    assert_allclose(step.predict(new, which="survival", times=late), 0.1)
    with pytest.warns(cs.DataWarning, match="the outcome itself"):
        res = cs.ParametricPH.from_formula(f"{SURV} ~ {SMOOTH}", PIECES).fit()
    assert res.predict(new, which="survival", times=[999, 1000]).isna().values.tolist() == [[0, 1]]


@pytest.mark.parametrize("model", WITH_CURVES)
def test_a_saved_fit_follows_the_effect(model):
    data = cs.split_times(pairs(), "time", "status", at=[9])
    res, file = build(model, "z + z:I(time > 9)", data).fit(), io.BytesIO()
    expected = res.predict({"z": [1]}, which="survival", times=[5, 15])
    res.save(file, remove_data=True)
    loaded = cs.load(io.BytesIO(file.getvalue()))
    assert_allclose(loaded.predict({"z": [1]}, which="survival", times=[5, 15]), expected)


def test_a_design_matrix_cannot_follow_time():
    with pytest.raises(ValueError, match="changes with `time`"):
        smooth().predict([[60, 270]], transform=False, which="survival", times=30)


@pytest.mark.parametrize("terms", ["celltype + celltype:np.log(time)", "celltype * np.log(time)"])
def test_codings_of_a_changing_effect_fit_alike(terms):
    res = cox(terms, PIECES)
    assert len(res.params) == 6
    assert_allclose(res.llf, -488.2586, atol=1e-4)
    assert "np.log(time) (not estimable" in " ".join(res.summary().as_text().split())


@pytest.mark.parametrize("terms", ["karno + np.log(time)", SMOOTH + " + I(karno + np.log(time))"])
def test_a_function_of_time_alone_is_refused(terms):
    with pytest.raises(cs.DataError, match="no information"):
        cox(terms, PIECES)


def test_a_time_made_of_several_columns_cannot_be_followed():
    with pytest.warns(cs.DataWarning, match="the outcome itself"):
        res = cox("karno:np.log(age + time)", HALVES, "Surv(age + start, age + time, status)")
    with pytest.raises(ValueError, match="changes with time"):
        res.predict({"karno": [60], "age": 50, "time": 9}, which="survival", times=90)


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_cox_fit_saved_without_its_grid_follows_the_effect(remove_data):
    res, file = cox(SMOOTH, PIECES), io.BytesIO()
    del res.model._sample.model_constants["grid"]  # as in the files of release 0.1
    res.save(file, remove_data=remove_data)
    curve = cs.load(io.BytesIO(file.getvalue())).predict(
        {"karno": [60]}, which="survival", times=200
    )
    assert_allclose(curve, 0.195558, atol=1e-6)
