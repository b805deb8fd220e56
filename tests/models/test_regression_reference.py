"""Kay's models, their residuals and their curves, against R and direct maximisation."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from support import case_data, few_clusters, ignoring, reference

KINDS = ("cox", "cox_own", "ph", "exp_link", "aft", "logistic")
CASES = {name: case for name, case in reference("regression").items() if case["kind"] in KINDS}


def build(case, **extra):
    options, kind = case["options"], case["kind"]
    time = options.get("time", "time")
    response = (
        f"Surv({options['entry']}, {time}, status)" if "entry" in options else f"{time} + status"
    )
    terms = case["covariates"] + [
        f"{k}({options[k]})" for k in ("strata", "offset") if k in options
    ]
    formula = f"{response} ~ {' + '.join(terms) or 1}"
    formula += f" | {options['cluster']}" if "cluster" in options else ""
    if kind == "logistic":
        model = cs.LogisticExponential
        extra |= {"width": options["width"], "degree": options["degree"], "span": options["W"]}
    elif kind == "aft":
        model, extra["dist"] = cs.ParametricAFT, options["dist"]
    elif kind.startswith("cox"):
        model = cs.CoxPH
        extra |= {"ties": options["ties"], "link": options.get("risk", "log")}
    else:
        model = cs.ParametricPH
        extra |= {
            "baseline": options.get("dist", "exponential"),
            "link": options.get("link", "log"),
        }
    return model.from_formula(formula, case_data(case), weights=options.get("weights"), **extra)


@cache
def fit(name):
    options = CASES[name]["options"]
    model, cov_type = build(CASES[name]), "robust" if "cluster" in options else "nonrobust"
    if options.get("shape") != "common":
        return model.fit(cov_type=cov_type)
    shapes = [name for name in model.exog_names if name.startswith("shape")]
    return model.fit_constrained(" = ".join(shapes), cov_type=cov_type)


def having(key):
    return pytest.mark.parametrize("name", [name for name, case in CASES.items() if key in case])


def assert_close(ours, theirs):
    assert_allclose(np.asarray(ours, float), np.asarray(theirs, float), rtol=1e-6, atol=1e-10)


def ordered(values, res):
    """Take stored values in the order of our parameters; a common shape serves every stratum."""
    return [values[name] if name in values else values["shape"] for name in res.params.index]


@few_clusters
@having("params")
def test_fit(name):
    case, res = CASES[name], fit(name)
    assert (res.nobs, res.n_events) == (case["nobs"], case["n_events"])
    assert_close(res.params, ordered(case["params"], res))
    assert_close(res.bse, ordered(case["bse"], res))
    assert_allclose(res.llf, case["llf"], rtol=1e-10)
    if list(case["params"]) == list(res.params.index):
        units = np.outer(res.bse, res.bse)
        assert_allclose(res.cov_params() / units, case["cov"] / units, atol=1e-6)
    else:
        assert case["options"]["shape"] == "common"
    for key, cov_type in ("bse_naive", "nonrobust"), ("bse_robust", "robust"):
        if key in case:
            assert_close(res.get_robustcov_results(cov_type).bse, ordered(case[key], res))
    if "llf_null" in case:
        assert_allclose(res.llnull, case["llf_null"], rtol=1e-10)
    if "n_person_periods" in case:
        assert f"{case['n_person_periods']} at risk" in res.summary().as_text()


@few_clusters
@having("wald_test")
def test_overall_tests(name):
    case, res = CASES[name], fit(name)
    assert_close(res.wald_test(np.eye(len(res.params))).statistic, case["wald_test"])
    with ignoring(*[cs.BiasWarning] * bool({"cluster", "weights"} & set(case["options"]))):
        assert_close(res.llr, case["lr_test"])
    if "robust_score_test" in case:
        assert_close(res.score_test().statistic, case["robust_score_test"])
    assert_close(res.get_robustcov_results("nonrobust").score_test().statistic, case["score_test"])


@having("residuals")
def test_residuals(name):
    res, expected = fit(name), CASES[name]["residuals"]
    for kind in set(expected) - {"event_rows", "a", "c", "k", "l"}:
        assert_close(res.residuals(kind), expected[kind])
    if "event_rows" in expected:
        assert list(res.residuals("schoenfeld").index) == expected["event_rows"]
    if "bias" in CASES[name]:
        bias = pd.Series(CASES[name]["bias"])
        assert_close(res.coefficient_bias()[bias.index], bias)


@having("zph")
def test_proportional_hazards(name):
    for transform, expected in CASES[name]["zph"].items():
        table = fit(name).test_ph(transform)
        assert list(table.index) == list(expected["chisq"])
        assert_close(table.statistic, list(expected["chisq"].values()))
        assert_close(table.pvalue, list(expected["p"].values()))


@having("concordance")
def test_concordance(name):
    ours, expected = fit(name).concordance(), CASES[name]["concordance"]
    assert_close([ours, ours.se], [expected["c"], expected["se"]])
    counts = [expected["counts"][kind] for kind in ("concordant", "discordant", "tied_x")]
    assert [ours.concordant, ours.discordant, ours.tied] == counts


def of_stratum(frame, stratum):
    return frame if stratum is None else frame[frame.stratum.astype(str) == str(stratum)]


@having("basehaz")
def test_baseline(name):
    for expected in CASES[name]["basehaz"]:
        ours = of_stratum(fit(name).baseline(), expected["stratum"])
        assert_close(ours[["time", "cumhaz"]].T, [expected["time"], expected["cumhaz"]])


@having("survfit")
def test_predicted_curves(name):
    res = fit(name)
    for expected in CASES[name]["survfit"]:
        times, stratum = expected["time"], expected["stratum"]
        new = expected["newdata"] | {CASES[name]["options"].get("strata", "unused"): stratum or 0}
        survival = res.get_prediction(new, which="survival", times=times).summary_frame()
        columns = [expected[key] for key in ("surv", "lower_loglog", "upper_loglog")]
        assert_close(survival[["predicted", "ci_lower", "ci_upper"]].T, columns)
        cumhaz = res.get_prediction(new, which="cumhaz", times=times).summary_frame()
        assert_close(cumhaz[["predicted", "se"]].T, [expected["cumhaz"], expected["cumhaz_se"]])
        product = of_stratum(res.baseline(times, method="product"), stratum).survival
        assert_close(product ** np.exp(res.predict(new).iloc[0]), expected["surv_product_form"])


@having("step_hazard")
def test_step_hazard_at_the_cox_estimate(name):
    case = CASES[name]
    model = build(case | {"options": case["options"] | {"time": case["options"]["step_time"]}})
    steps = model.fit_constrained(case["params"]).baseline(
        method="step", breaks=case["options"]["breaks"]
    )
    expected = [case["step_hazard"][key] for key in ("left", "events", "exposure", "hazard")]
    assert_close(steps[["start", "n_events", "exposure", "hazard"]].T, expected)


@having("marginal_likelihood")
def test_marginal_likelihood(name):
    res, expected = (
        build(CASES[name], likelihood="marginal").fit(),
        CASES[name]["marginal_likelihood"],
    )
    assert list(res.params.index) == list(expected["params"])
    assert_close([res.params, res.bse], [list(expected[key].values()) for key in ("params", "bse")])


@having("quantiles")
def test_quantiles(name):
    for expected in CASES[name]["quantiles"]:
        ours = fit(name).get_prediction(expected["newdata"], which="quantile", q=expected["p"])
        assert_close(
            ours.summary_frame()[["predicted", "se"]].T, [expected["time"], expected["se"]]
        )
