"""Ghosh and Lin's model: stored values, limiting cases, influences and refusals."""

import copy
import re
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from histories_data import RESPONSE, by_log_weights, histories, tables
from support import few_clusters, reference

DATA, TIMES = histories(), [5, 12, 30]
CAUSES = {"event": [1, 3], "terminal": [2, 3]}
FORMULA = f"{RESPONSE} ~ x + z | id"
NEW = pd.DataFrame({"x": [0, 1], "z": [0.3, -1.0], "site": [0, 1]})


def fit(formula=FORMULA, data=DATA, cov_type=None, **options):
    model = cs.ProportionalMeans.from_formula(formula, data, **CAUSES | options)
    return model.fit(cov_type=cov_type)


fitted = cache(fit)


def text(res):
    return " ".join(res.summary().as_text().split())


def limits(res, which="mean", new=NEW, times=TIMES):
    return res.get_prediction(new, which=which, times=times).summary_frame()


def test_stored_values():
    case = reference("recurrent")["readmission_means_model"]
    res = cs.ProportionalMeans.from_formula(case["formula"], cs.datasets.load("readmission")).fit()
    values, wanted = case["values"], case["values"]["prediction"]
    assert_allclose(res.params, pd.Series(values["params"]), rtol=1e-7)
    assert_allclose(res.bse, pd.Series(values["bse"]), rtol=1e-7)
    frame = res.get_prediction(wanted["exog"], **wanted["keywords"]).summary_frame()
    for name in frame:
        assert_allclose(frame[name], np.ravel(wanted[name]), rtol=1e-7)
    assert_allclose(res.mean_ratios().estimate, np.exp(res.params))
    for words in ("458 recurrences", "Deaths: 109 of 403 subjects", "mean ratio", "earlier deaths"):
        assert words in text(res)
    assert "haz" not in text(res)


@pytest.mark.slow
@few_clusters
@pytest.mark.parametrize(("event", "by_arm"), [([1], True), ([1, 3], False), ([1, 2, 3], True)])
def test_errors_are_the_derivatives_in_the_weights(event, by_arm):
    options = {"subject": "k", "weights": "w", "event": event, "censoring": "x" if by_arm else None}
    res = fit(f"{RESPONSE} ~ x + z + strata(site) | g", **options)
    grid, x, stop = np.arange(1, 46), DATA[["x", "z"]].to_numpy(), DATA.stop.to_numpy()
    site, is_dead = DATA.site.to_numpy(), (DATA.cause > 1).to_numpy()
    groups = [(DATA[own], own) for own in (x[:, 0] == 0, x[:, 0] == 1)]
    groups = groups if by_arm else [(DATA, np.ones(len(DATA), bool))]
    first = DATA.sort_values("start").drop_duplicates("id").index

    def estimates(weights):
        at_risk, events = np.zeros((2, len(DATA), len(grid)), complex)
        for rows, own in groups:
            living, events[own], survival = tables(rows, weights[own], grid, event, [2, 3])
            curve = living.sum(axis=0) / survival
            stays = (is_dead * weights)[own, None] * (grid > stop[own, None])
            at_risk[own] = living + stays * curve / curve[stop[own] - 1, None]
        beta = res.params.to_numpy() + 0j
        for _ in range(2):  # one Newton step gives the derivative, and the second pass the jumps
            score, information, means = 0, 0, []
            for own in site == 0, site == 1:
                risk, counts = at_risk[own] * np.exp(x[own] @ beta)[:, None], events[own]
                total = risk.sum(axis=0) + 1e-200
                jumps, centre = counts.sum(axis=0) / total, x[own].T @ risk / total
                score += x[own].T @ (counts.sum(axis=1) - risk @ jumps)
                information += (x[own].T * (risk @ jumps)) @ x[own]
                information -= (centre * counts.sum(axis=0)) @ centre.T
                means.append(np.cumsum(jumps)[np.array(TIMES) - 1])
            beta = beta + np.linalg.solve(information, score)
        new = np.array(means) * np.exp(NEW[["x", "z"]].to_numpy() @ beta)[:, None]
        treated = np.array(means)[site[first]] * np.exp(beta[0] + beta[1] * x[first, 1:])
        return np.concatenate([beta, new.ravel(), weights[first] @ treated / weights[first].sum()])

    weights = DATA.w.to_numpy()
    frame, average = limits(res), res.standardize("x", [1], "mean", times=TIMES).table
    assert_allclose(np.r_[res.params, frame.predicted, average.estimate], estimates(weights).real)
    se = np.linalg.norm(by_log_weights(estimates, weights, DATA.g), axis=0)
    assert_allclose(np.r_[res.bse, frame.se, average.std_error], se)
    margin = 1.959963985 * average.std_error / average.estimate
    assert_allclose(average.lower, average.estimate * np.exp(-margin))
    # Many times at once take another route, through running sums.
    assert_allclose(
        limits(res, times=np.r_[TIMES, 1:40]).se.to_numpy().reshape(2, -1)[:, :3].ravel(), frame.se
    )


@pytest.mark.parametrize("cov_type", ["robust", "small_sample"])
def test_without_deaths_it_is_coxs_model(cov_type):
    data = DATA.assign(cause=1 * (DATA.cause == 1), z=DATA.z + DATA.start / 50)
    res = fit(data=data, cov_type=cov_type, event=1, terminal=None)
    cox = cs.CoxPH.from_formula(FORMULA, data, ties="breslow").fit(cov_type=cov_type)
    assert_allclose(res.mean_ratios(), cox.hazard_ratios())
    assert_allclose(limits(res), limits(cox, "cumhaz"))
    assert_allclose(res.test_ph(), cox.test_ph())
    assert_allclose(res.resid, cox.resid, atol=1e-12)
    assert_allclose(res.baseline()[["time", "mean"]], cox.baseline()[["time", "cumhaz"]])


def test_without_deaths_terms_may_change_with_time():
    data = DATA.assign(cause=1 * (DATA.cause == 1))
    pieces = cs.split_times(data, "stop", "cause", at=[10], entry="start")
    formula = f"{RESPONSE} ~ x + x:I(stop > 10) | id"
    res = fit(formula, pieces, event=1, terminal=None)
    cox = cs.CoxPH.from_formula(formula, pieces, ties="breslow").fit()
    expected = limits(cox, "cumhaz", {"x": [1]})
    assert_allclose(limits(res, new={"x": [1]}), expected)
    average = res.standardize("x", [1], "mean", times=TIMES).table
    assert_allclose(average[["estimate", "std_error"]], expected[["predicted", "se"]])


def test_without_early_censoring_it_gives_the_ratio_of_plain_means():
    data = DATA.query("start == 0").assign(cause=lambda d: d.cause.clip(1, 2))
    rest = data.query("cause == 1").assign(start=lambda d: d.stop, stop=99, cause=0)
    res = fit(f"{RESPONSE} ~ x | id", pd.concat([data, rest]), event=1, terminal=2)
    shares = (data.cause == 1).groupby(data.x).mean()
    assert_allclose(np.exp(res.params["x"]), shares[1] / shares[0])


def test_without_terms_it_is_the_mean_count():
    formula = f"{RESPONSE} ~ 1 | id"
    frame, curve = limits(fit(formula), new=NEW[:1]), cs.mean_count(formula, DATA, **CAUSES)
    assert_allclose(frame.predicted, curve.mean(TIMES)["mean"])
    assert_allclose(frame.se, curve.std_error(TIMES)["std_error"])


@pytest.mark.parametrize("cov_type", ["robust", "small_sample"])
def test_cutting_rows_and_naming_causes_changes_nothing(cov_type):
    long = DATA[(DATA.stop - DATA.start > 3) & (DATA.id < 30)]
    pieces = [long.assign(stop=long.start + 2, cause=0), long.assign(start=long.start + 2)]
    other = pd.concat([*pieces, DATA.drop(long.index)], ignore_index=True)
    other["cause"] = np.array(["none", "stay", "death", "fatal"])[other.cause]
    words = {"event": ["stay", "fatal"], "terminal": ("death", "fatal"), "censored": "none"}
    fits = fit(data=other, cov_type=cov_type, **words), fitted(cov_type=cov_type)
    assert_allclose(*(res.mean_ratios() for res in fits))
    # As in CoxPH, the small-sample factor on a baseline's errors goes by shares of the rows.
    if cov_type == "robust":
        assert_allclose(*map(limits, fits))
        assert_allclose(*(res.standardize("x", which="mean", times=TIMES).table for res in fits))


def test_residuals_sum_to_the_estimating_equations():
    res = fitted()
    assert_allclose(res.resid @ DATA[["x", "z"]].assign(one=1), 0, atol=1e-8)
    dfbeta = res.residuals("dfbeta", by_cluster=True)
    assert_allclose(dfbeta.T @ dfbeta, res.cov_params())
    assert_allclose(res.residuals("schoenfeld").sum(), 0, atol=1e-8)


@pytest.mark.slow
def test_resampling_and_coarser_clusters():
    res = fitted()
    without = np.array([fit(data=DATA[DATA.id != i]).params for i in range(90)])
    assert_allclose(fit(cov_type="jackknife").bse, np.sqrt(89) * without.std(axis=0), rtol=1e-2)
    centres = fit(f"{RESPONSE} ~ x + z | g", subject="k")
    assert_allclose(res.get_robustcov_results("cluster", groups="g").bse, centres.bse)


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_fit_keeps_its_means(remove_data, tmp_path):
    res = fitted()
    copy.deepcopy(res).save(tmp_path / "fit.pickle", remove_data=remove_data)
    loaded = cs.load(tmp_path / "fit.pickle")
    assert_allclose(limits(loaded), limits(res))
    assert text(loaded) == text(res)
    if not remove_data:
        averages = (r.standardize("x", which="mean", times=9).table for r in (loaded, res))
        assert_allclose(*averages)


@pytest.mark.slow
def test_a_function_of_time_alone_is_refused_in_large_data_too():
    stop = np.tile([1, 2], 6000)
    cause = (np.arange(12_000) % 3 == 0) * 1
    data = pd.DataFrame({"id": np.arange(12_000) // 2, "start": stop - 1, "stop": stop})
    data = data.assign(cause=cause, late=stop - 1, x=data.id % 5)
    with pytest.raises(cs.DataError, match="no information on `late`"):
        fit(f"{RESPONSE} ~ x + late | id", data, event=1, terminal=None)


def test_arrays_give_the_same_fit():
    parts = DATA.stop, DATA[["x", "z"]], DATA.cause, DATA.id
    res = cs.ProportionalMeans(*parts, entry=DATA.start, **CAUSES).fit()
    assert_allclose(res.mean_ratios(), fitted().mean_ratios())


@pytest.mark.slow
def test_tables_and_plots_call_them_mean_ratios():
    res = fitted()
    assert "MR: ratio of the mean numbers" in " ".join(str(cs.compare([res])).split())
    assert cs.graphics.plot_forest(res).axes[0].get_xlabel().startswith("Mean ratio")
    assert cs.graphics.plot_schoenfeld(res, "x").axes[0].get_ylabel() == "Log mean ratio of x"
    average = res.standardize("x", which="mean", times=TIMES)
    assert "90 subjects, at their first rows" in text(average)
    assert average.plot().axes[0].get_ylabel() == "Standardized mean count"
    with pytest.raises(TypeError, match="baseline mean"):
        cs.graphics.plot_log_cumhaz(res)
    plt.close("all")


def test_a_covariate_that_changes_before_death_warns():
    with pytest.warns(cs.BiasWarning, match="`z` changes during follow-up"):
        res = fit(data=DATA.assign(z=DATA.z + (DATA.start > 5)))
    assert "changes during follow-up" in text(res)


@pytest.mark.slow
def test_censoring_that_depends_on_a_term_warns_with_a_remedy():
    data = histories(900)
    end = np.where(data.x == 1, 3 + data.id % 40, 99)
    data = data.assign(cause=data.cause * (data.stop <= end), stop=np.minimum(data.stop, end))
    data = data[data.start < data.stop]
    with pytest.warns(cs.BiasWarning, match="Censoring depends on `x`.*censoring='x'"):
        fit(data=data)
    assert "a curve for each of 2 groups of x" in text(fit(data=data, censoring="x"))


@pytest.mark.parametrize("which", ["survival", "cumhaz", "hazard", "quantile", "rmst", "incidence"])
def test_other_quantities_are_refused_by_name(which):
    res = fitted()
    with pytest.raises(ValueError, match=f"no which='{which}'. Use which='mean'"):
        res.predict(NEW, which=which, times=5)
    with pytest.raises(ValueError, match="Use which='mean'"):
        res.model.predict(res.params, which=which, times=5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.hazard_ratios(), "It has mean_ratios()"),
        (lambda res: res.standardize("x", times=5), "Use which='mean'"),
        (lambda res: res.predict(NEW, times=5), "Did you mean which='mean'"),
        (lambda res: res.predict(NEW, which="mean", times=5, cause=2), "event=2"),
        (lambda res: res.residuals("deviance"), "no 'deviance' residuals"),
        (lambda res: cs.graphics.plot_cox_snell(res), "no 'cox_snell' residuals"),
        (lambda res: res.concordance(), "no concordance"),
        (lambda res: res.aic, "ProportionalMeans solves estimating equations"),
        (lambda res: fit(cov_type="nonrobust"), "robust"),
        (lambda res: fit(f"{RESPONSE} ~ x"), "each subject's rows"),
        (lambda res: fit(f"{RESPONSE} ~ x | g"), "give `subject=`"),
        (lambda res: fit(f"{RESPONSE} ~ x + x:stop | id"), "after a terminal event"),
    ],
)
def test_what_it_lacks_is_refused(call, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        call(fitted())


@pytest.mark.parametrize("model", [cs.CoxPH, cs.FineGray, cs.CauseSpecificCox, cs.ParametricAFT])
def test_other_models_refuse_the_mean(model):
    marrow = cs.datasets.load("marrow_centres").query("cause < 2")
    res = model.from_formula("time + cause ~ cells", marrow).fit()
    with pytest.raises(ValueError, match=f"{model.__name__} has no which='mean'"):
        res.predict(marrow[:1], which="mean", times=5)
    with pytest.raises(ValueError, match=f"{model.__name__} has no which='mean'"):
        res.standardize("cells", which="mean", times=5)


def test_the_advice_for_one_centre_keeps_the_subjects():
    data = cs.datasets.load("readmission").assign(centre=1)
    formula = "Surv(start, stop, cause) ~ chemo | centre"
    with pytest.raises(cs.DataError, match="Name the subjects after the bar, and leave out"):
        cs.ProportionalMeans.from_formula(formula, data, subject="id").fit()
