"""What users save besides a plain fit, and the calls that must work on it afterwards.

Each entry makes an object and lists expressions in ``x``. ``make.py`` stores the object with the
expressions' values, which ``test_saved_files.py`` asks of the loaded copy.
"""

import numpy as np
import pandas as pd

import clustersurv as cs
from cases import CASES, Case
from support import clustered, female_rats

RATS = "time + status ~ rx | litter"
NEW = "{'x': [0, 1], 'z': [0.3, -1], 'o': [0, 0.1], 'arm': ['a', 'c'], 'site': ['north', 'south'], "
NEW += "'g': [0, 1], 'k': [1, 2]}"
CURVE = f"{NEW}, which='survival', times=[3, 8]"
NEED_ROWS_FOR_LIMITS = (
    cs.FrailtyCox,
    cs.CauseSpecificCox,
    cs.MixedCox,
    cs.JointFrailty,
    cs.IntervalCox,
)
PRINTS = "bool(x.summary().as_text() and x.summary().as_html())"


def evaluate(expression, x):
    """Return an expression's numbers as a flat list."""
    value = eval(expression, {"x": x, "cs": cs, "np": np, "female_rats": female_rats})
    if isinstance(value, pd.DataFrame):
        value = value.select_dtypes("number")
    return np.asarray(value, dtype=float).ravel().tolist()


def fit_calls(case, res, has_rows):
    calls = ["x.params", "x.bse", "x.conf_int()", "[x.nobs, x.n_events]", PRINTS]
    calls += [f"x.predict({NEW})", "x.wald_test(np.eye(len(x.params))[1]).pvalue"]
    if case.curves or "Buckley" in case.name:
        calls += [f"x.predict({CURVE})", "x.baseline([3, 8])"]
    if case.curves and (has_rows or case.model not in NEED_ROWS_FOR_LIMITS):
        calls.append(f"x.get_prediction({CURVE}).summary_frame()")
    if case.likelihood:
        calls += ["[x.llf, x.llnull, x.aic]"]
    if hasattr(res, "random_effects"):
        calls += ["x.random_effects", f"x.predict({CURVE}, conditional=True)"]
        calls += ["x.conf_int()", "x.test_dependence().pvalue"]
    if res.cov_type == "bootstrap":
        calls.append("x.bootstrap_params")
    return calls


def fits():
    """Yield the name, result and calls of each model without its rows, and of some options."""
    named = {case.name: case for case in CASES}
    bootstrap = {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 20}}
    named["CoxPH-bootstrap"] = Case(
        "CoxPH-bootstrap", cs.CoxPH, "time + status ~ x + z | g", fit_options=bootstrap
    )
    for model, kind in [(cs.CoxPH, "small_sample"), (cs.ParametricPH, "jackknife")]:
        name, formula = f"{model.__name__}-{kind}", "time + status ~ x + z + strata(site) | g"
        named[name] = Case(name, model, formula, fit_options={"cov_type": kind})
    options = [
        "CoxPH-small_sample",
        "ParametricPH-jackknife",
        "FrailtyPH-invgauss",
        "IntervalCox-odds",
        "FrailtyPH-lognormal-intervals",
        "FrailtyPH-riskset",
        "FrailtyCox-tied",
        "BivariateAFT-gumbel1",
        "BivariateAFT-bj",
        "ParametricPH-spline",
        "CoxPH-firth",
        "CoxPH-bootstrap",
        "SurvivalGEE-cox",
    ]
    for name in [case.name for case in CASES if case.name == case.model.__name__] + options:
        if name in options:
            res = named[name].fit()
            res.summary()
            yield name, res, fit_calls(named[name], res, True)
        res = named[name].fit()
        res.remove_data()
        yield f"{name}-without-rows", res, fit_calls(named[name], res, False)


def objects():
    """Yield the same of everything that pickles by the path of its class."""
    load, rats = cs.datasets.load, female_rats()
    test = ["tuple(x)", "[x.statistic, x.pvalue]", "bool(repr(x))"]
    curve = ["x.table", "x.survival([10, 30])", PRINTS, "bool(x.plot().axes)"]
    product_limit = [*curve, "x.quantile()", "x.restricted_mean(30)"]
    eyes, leukemia = load("retinopathy"), load("leukemia")
    yield "kaplan_meier", cs.kaplan_meier("time + status ~ treat", leukemia), product_limit
    yield "kaplan_meier-clustered", cs.kaplan_meier("time + status ~ trt | id", eyes), product_limit
    late = cs.kaplan_meier("Surv(entry, time, status) ~ x | g", clustered([3] * 40), weights="w")
    yield "kaplan_meier-entry", late, [*curve, "x.restricted_mean(10)"]
    risks = cs.cumulative_incidence("time + cause ~ cells | centre", load("marrow_centres"))
    by_cause = ["x.incidence([100, 365], 1)", "x.std_error([100, 365], 2)", "x.time_lost(1000, 1)"]
    yield "cumulative_incidence", risks, [*curve[1:], *by_cause, "x.table.iloc[::20]"]
    counts = cs.mean_count("Surv(start, stop, cause) ~ chemo | id", load("readmission"))
    means = ["x.mean([100, 730])", "x.std_error([100, 730])", "x.test().statistic"]
    yield "mean_count", counts, [*curve[1:], *means, "x.table.iloc[::20]"]
    yield "step_hazard", cs.step_hazard("time + status ~ treat", leukemia, breaks=[10]), curve
    yield "turnbull", cs.turnbull("Interval(lower, upper) ~ chemo", load("breast_cosmesis")), curve
    joint = cs.joint_survival("time + status ~ 1 | id", load("kidney"), member="episode")
    yield "joint_survival", joint, ["x.survival([0, 100], [30])", PRINTS, "bool(x.plot().axes)"]
    gray = cs.gray_test("time + cause ~ cells | centre", load("marrow_centres"))
    yield "gray_test", gray, [*test, "x.table"]
    yield "rank_test", cs.rank_test(RATS, rats), [*test, "x.table"]
    yield "permutation_test", cs.permutation_test("time + status ~ treat", leukemia), test
    yield "exponential_test", cs.exponential_test("time + status ~ treat", leukemia), test

    res = cs.FrailtyPH.from_formula(RATS, rats).fit()
    cox = cs.CoxPH.from_formula(RATS, rats).fit()
    yield "test_dependence", res.test_dependence(), test
    yield "concordance", cox.concordance(), ["[float(x), x.se]", "bool(repr(x))"]
    for name, fit in [("parametric", res), ("cox", cox)]:
        prediction = fit.get_prediction({"rx": [0, 1]}, which="survival", times=[60, 90])
        yield f"prediction-{name}", prediction, ["x.summary_frame()", "x.conf_int(0.2)"]
    risk = cox.standardize("rx", which="risk", times=[60, 90])
    yield "standardized", risk, ["x.table", "x.contrast('ratio')", PRINTS, "bool(x.plot().axes)"]
    shows = [f"'0.9075' in x.as_{form}()" for form in ("text", "html", "latex")]
    yield "summary", res.summary(), [*shows, "'0.9075' in x.as_csv()"]
    yield "summary2", res.summary2(), [*shows, "x.tables[1]"]
    yield "comparison", cs.compare([res, cox]), ["x.table", "x.results['CoxPH'].bse", PRINTS]
    selection = cs.stepwise(cs.CoxPH, "time + status ~ age + female", load("kidney"))
    yield "selection", selection, ["x.steps", "x.candidates", "x.results.params", PRINTS]
    laser = cs.CoxPH.from_formula("time + status ~ trt + risk | id", eyes).fit()
    yield "table", cs.table(laser), ["x.frame.dropna(axis=1)", "bool(x.to_latex() and x.to_html())"]
    yield "subgroups", laser.subgroups("trt", "type"), ["x.table", "bool(x.plot().axes)"]
    scores = ["x.table.estimate", "x.table.se", PRINTS, "bool(x.plot(36).axes)"]
    yield "validation", cs.validate(laser, times=36), scores
    yield "cross_validation", cs.cross_validate(laser, 36, folds=3, seed=1), scores
    filled = (eyes.assign(risk=eyes.risk.mask(eyes.index < 20, value)) for value in (7, 11))
    pooled = cs.pool_imputations(
        [cs.CoxPH.from_formula(laser.model.formula, d).fit() for d in filled]
    )
    yield "pooled", pooled, ["x.params", "x.conf_int()", "x.fraction_missing", PRINTS]
    visits = cs.IntervalCox.from_formula("Interval(lower, upper) ~ chemo", load("breast_cosmesis"))
    curve_at = visits.fit().get_prediction({"chemo": [1]}, which="survival", times=24)
    yield "prediction-intervals", curve_at, ["x.predicted", "x.conf_int()"]

    plan = cs.planning.power("paired", 0.6, 120, tau=0.3, censored=0.4)
    yield "plan", plan, ["[x.power, x.n_events, x.n_subjects, x.estimand, x.se]", PRINTS]
    sized = cs.planning.sample_size("cluster", 0.7, 0.9, size=20, tau=0.05, control_risk=0.4)
    yield "plan-sized", sized, ["[x.n_clusters, x.power]", "bool(cs.graphics.plot_power(x).axes)"]
    params = {"Intercept": -3.5, "treat": 0.5, "shape": 1.4}
    precision = cs.planning.visit_precision(params, [3, 6, 12], {"treat": [0, 1]}, 250)
    yield "visit_precision", precision, ["x.bse"]
    process = cs.simulate.ExponentialProcess("exchangeable", rho=0.7)
    yield "process", process, ["x.times(3, 2, coefficients=[0.5], seed=1)"]
    study = cs.simulate.study(
        lambda seed: process.times(20, 2, coefficients=[0.5], seed=seed),
        {"Cox": lambda data: cs.CoxPH.from_formula("time ~ x1", data).fit()},
        truth={"x1": 0.5},
        n_replicates=4,
        seed=1,
    )
    yield "study", study, ["x.table", PRINTS]
    classes = sorted({case.model for case in CASES}, key=lambda model: model.__name__)
    yield "classes", classes, ["[getattr(cs, model.__name__) is model for model in x]"]
    functions = [getattr(cs, name) for name in cs.__all__ if callable(getattr(cs, name))]
    yield "functions", functions, ["[getattr(cs, f.__name__) is f for f in x]"]
    yield "model", res.model, ["x.fit().params"]
