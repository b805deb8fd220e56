"""Cause-specific Cox models, against stored values, CoxPH and numerical derivatives."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from support import clustered, ignoring, reference

FORMULA = "Surv(entry, day, {}) ~ x + z + offset(o) + strata(site) | g"
NEW = {"x": [0, 1], "z": [0.5, -1.0], "o": [0.0, 0.2]}


@cache
def rows():
    data = clustered((4, 6) * 45, seed=5)
    return data.assign(cause=data.status * (1 + (np.arange(len(data)) % 5 < 2)))


def new_rows():
    return pd.DataFrame(NEW | {"site": rows().site.unique()[:2]})


def some_times():
    return rows().day.quantile([0.3, 0.6]).to_numpy()


def model(formula=None, data=None, **options):
    data = rows() if data is None else data
    return cs.CauseSpecificCox.from_formula(formula or FORMULA.format("cause"), data, **options)


@cache
def fitted(cov_type="robust"):
    return model().fit(cov_type=cov_type)


@cache
def cox(cause, cov_type="robust"):
    data = rows().assign(own=rows().cause == cause)
    return cs.CoxPH.from_formula(FORMULA.format("own"), data).fit(cov_type=cov_type)


def test_stored_values():
    case = reference("competing")["marrow_cause_specific"]
    with ignoring(cs.BiasWarning):
        res = model(case["formula"], cs.datasets.load("marrow_centres"), **case["options"]).fit()
    values, wanted = case["values"], case["values"]["prediction"]
    assert list(res.params.index) == list(values["params"])
    assert_allclose(res.params, list(values["params"].values()), rtol=1e-6)
    assert_allclose(res.cov_params(), values["cov_params"], rtol=1e-5)
    assert res.llf == pytest.approx(values["llf"], abs=1e-5)
    frame = res.get_prediction(wanted["exog"], **wanted["keywords"]).summary_frame()
    for column in frame:
        assert_allclose(frame[column], np.ravel(wanted[column]), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["nonrobust", "robust", "small_sample"])
def test_each_cause_is_a_cox_model(cov_type):
    res, own = fitted(cov_type), cox(2, cov_type)
    assert res.llf == pytest.approx(cox(1).llf + own.llf)
    assert_allclose(res.hazard_ratios()[2:], own.hazard_ratios(), rtol=1e-6)
    assert_allclose(res.test_ph(cause=2), own.test_ph(), rtol=1e-5)
    assert_allclose(res.test_ph().loc[["2:x", "2:z"]], own.test_ph()[:2], rtol=1e-5)
    options = {"which": "cumhaz", "times": some_times()}
    assert_allclose(
        res.get_prediction(new_rows(), cause=2, **options).summary_frame(),
        own.get_prediction(new_rows(), **options).summary_frame(),
        rtol=1e-6,
    )
    assert (res.cov_params().iloc[0, 2] == 0) == (cov_type == "nonrobust")


def test_baseline_residuals_and_concordance_by_cause():
    res, own = fitted(), cox(2)
    assert_allclose(res.baseline().query("cause == 2").cumhaz, own.baseline().cumhaz, rtol=1e-6)
    assert res.baseline([1], cause=1).columns.tolist() == ["cause", "stratum", "time", "cumhaz"]
    for kind in ("deviance", "dfbeta", "scaled_schoenfeld"):
        assert_allclose(res.residuals(kind, cause=2), own.residuals(kind), atol=1e-6)
    assert_allclose(res.resid[2], own.resid, atol=1e-6)
    assert_allclose(res.fittedvalues[2], own.fittedvalues, atol=1e-6)
    assert res.concordance(cause=2).se == pytest.approx(own.concordance().se)
    assert res.concordance(rows(), cause=2) == pytest.approx(own.concordance())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cov_type", "terms"),
    [
        ("nonrobust", "x + z"),
        ("small_sample", "x + z + strata(site)"),
        ("bootstrap", "x + z"),
        pytest.param("jackknife", "x + z", marks=pytest.mark.slow),
    ],
)
def test_one_cause_gives_the_curves_of_cox(cov_type, terms):
    keywords = {"n_boot": 20} if cov_type == "bootstrap" else None
    res, own = (
        kind.from_formula(f"day + status ~ {terms} | g", rows()).fit(
            None, cov_type=cov_type, cov_kwds=keywords
        )
        for kind in (cs.CauseSpecificCox, cs.CoxPH)
    )
    times = {"times": [0, *some_times(), 1e6]}
    for which, at in [("survival", times), ("rmst", times), ("quantile", {"q": [0.3, 0.5]})]:
        ours, theirs = (r.get_prediction(new_rows(), which=which, **at) for r in (res, own))
        assert_allclose(ours.predicted, theirs.predicted, rtol=1e-7)
        if (which, cov_type) == ("rmst", "bootstrap"):
            continue  # there CoxPH uses the sandwich alone
        assert_allclose(ours.se, theirs.se, rtol=1e-6)
        assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-6)
    incidence = res.get_prediction(new_rows(), which="incidence", **times)
    survival = own.get_prediction(new_rows(), which="survival", **times)
    assert_allclose(incidence.conf_int(), 1 - survival.conf_int()[:, ::-1], rtol=1e-6)


def test_incidences_and_survival_sum_to_one_even_at_high_risk():
    res, new, at = fitted(), new_rows().assign(o=[0.0, 8.0]), {"times": some_times()}
    parts = [res.predict(new, which="incidence", cause=cause, **at) for cause in (1, 2)]
    assert all((part >= 0).all(axis=None) for part in parts)
    assert_allclose(sum(parts) + res.predict(new, which="survival", **at), 1, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("constraint", [None, "1:x = 2:x"])
def test_errors_are_derivatives_in_the_weights(constraint):
    data = rows().assign(group=rows().g % 3)
    asked = [("incidence", 2), ("survival", None), ("rmst", None), ("cumhaz", 1)]

    def fit(weights, **options):
        built = model(data=data, weights=weights)
        return built.fit_constrained(constraint, **options) if constraint else built.fit(**options)

    def each(method):
        return [method(new_rows(), which=w, cause=c, times=some_times()) for w, c in asked]

    with ignoring(cs.BiasWarning):
        res = fit(data.w, cov_type="cluster", cov_kwds={"groups": "group"})
    influences = []
    for group in range(3):
        ends = [
            each(fit(data.w * (1 + step * (data.group == group)), cov_type="nonrobust").predict)
            for step in (1e-4, -1e-4)
        ]
        influences.append(np.subtract(*ends) / 2e-4)
    se = [prediction.se for prediction in each(res.get_prediction)]
    assert_allclose(se, np.linalg.norm(influences, axis=0), rtol=1e-4)


def test_curves_follow_terms_in_time():
    cut = some_times()[0]
    split = cs.split_times(rows(), "day", "status", [cut])
    split["cause"] *= split.status
    formula = f"Surv(start, day, {{}}) ~ z + x + x:I(1 * (day > {cut})) | g"
    res, own = model(formula.format("cause"), split).fit(), split.assign(own=split.cause == 1)
    at = {"which": "cumhaz", "times": some_times()}
    parts = [res.predict(NEW, cause=cause, **at) for cause in (1, 2)]
    assert_allclose(res.predict(NEW, **at), sum(parts))
    fits = (
        k.from_formula(formula.format("own"), own).fit() for k in (cs.CauseSpecificCox, cs.CoxPH)
    )
    assert_allclose(*(fit.get_prediction(NEW, **at).summary_frame() for fit in fits), rtol=1e-6)


def test_plots_take_one_cause_or_show_all():
    plt = pytest.importorskip("matplotlib.pyplot")
    res, graphics = fitted(), cs.graphics
    for draw, arguments in [(graphics.plot_schoenfeld, ["x"]), (graphics.plot_cox_snell, [])]:
        figures = draw(res, *arguments, cause=2), draw(cox(2), *arguments)
        assert_allclose(*(figure.axes[0].lines[0].get_xydata() for figure in figures), atol=1e-6)
        with pytest.raises(ValueError, match="Give `cause=`"):
            draw(res, *arguments)
    assert len(graphics.plot_log_cumhaz(res).axes[0].lines) == 2 * rows().site.nunique()
    line = graphics.plot_survival(res, new_rows()[:1]).axes[0].lines[0].get_xydata()
    assert_allclose(line[-1, 1], res.predict(new_rows()[:1], which="survival", times=line[-1, 0]))
    plt.close("all")


@pytest.mark.parametrize("names", [(1, 2), (1, 10), ("relapse", "non-relapse death")])
def test_effects_are_compared_across_causes(names):
    censored = 0 if names[0] == 1 else "alive"
    data = rows().assign(cause=rows().cause.map(dict(enumerate([censored, *names]))))
    res = model(data=data, censored=censored).fit()
    test = res.wald_test(f"{names[0]}:x = {names[1]}:x")
    assert test.statistic == pytest.approx(fitted().wald_test([[1, 0, -1, 0]]).statistic)
    assert f"{(rows().cause == 2).sum()} of cause {names[1]}" in " ".join(
        str(res.summary()).split()
    )


def test_likelihood_ratio_score_and_term_tests():
    large, small = (model(f"day + cause ~ {terms}").fit() for terms in ("x + z", "I(2 * x)"))
    test = large.compare_lr_test(small)
    assert (test.statistic, test.df) == (pytest.approx(2 * (large.llf - small.llf)), 2)
    score = large.score_test("1:z = 0, 2:z = 0")
    assert large.compare_score_test(small).statistic == pytest.approx(score.statistic)
    table = large.wald_test_terms(combine_terms=["z"]).table
    assert table.df_constraint.to_dict() == {"1:x": 1, "1:z": 1, "2:x": 1, "2:z": 1, "z": 2}
    assert large.pool("x").equality.statistic == pytest.approx(
        large.wald_test("1:x = 2:x").statistic
    )
    found = cs.stepwise(cs.CauseSpecificCox, "day + cause ~ x + z", rows(), "backward", 0.9999)
    assert found.candidates.df.tolist() == [2, 2]


def test_arrays_and_predictions_at_given_parameters():
    data = rows()
    built = cs.CauseSpecificCox(*(data[c].to_numpy() for c in ("day", ["x", "z"], "cause")))
    res, at = built.fit(), {"which": "incidence", "cause": 2, "times": some_times()}
    wanted = model("day + cause ~ x + z").fit().predict(NEW, **at)
    exog = np.c_[NEW["x"], NEW["z"]]
    assert_allclose(res.predict(exog, **at), wanted)
    assert_allclose(built.predict(res.params, exog, **at), wanted)
    assert_allclose(built.predict(res.params, exog), exog @ res.params.reshape(2, 2).T)


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["nonrobust", "small_sample"])
def test_saving_without_rows(cov_type):
    res, file = model().fit(cov_type=cov_type), io.BytesIO()
    res.save(file, remove_data=True)
    loaded, whole = cs.load(io.BytesIO(file.getvalue())), fitted(cov_type)
    at = {"cause": 1, "times": some_times()}
    assert str(loaded.summary()) == str(whole.summary())
    assert_allclose(*(r.predict(new_rows(), which="incidence", **at) for r in (loaded, whole)))
    which = "incidence" if cov_type == "nonrobust" else "cumhaz"
    limits = (r.get_prediction(new_rows(), which=which, **at).conf_int() for r in (loaded, whole))
    assert_allclose(*limits)
    if cov_type != "nonrobust":
        with pytest.raises(ValueError, match="needs the fitted rows"):
            loaded.get_prediction(new_rows(), which="incidence", **at)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.predict(which="incidence"), "Give `cause=`. The causes .* 1, 2"),
        (lambda r: r.predict(which="incidence", cause=3), "cause=3. The causes .* 1, 2"),
        (lambda r: r.predict(which="survival", cause=1), "use which='incidence'"),
        (lambda r: r.get_prediction(), "Give `cause=`"),
        (lambda r: r.residuals("schoenfeld"), "Give `cause=`"),
        (lambda r: r.concordance(), "Give `cause=`"),
        (lambda r: r.baseline(cause="death"), "cause='death'"),
        (lambda r: r.simulate(), "cannot simulate"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(fitted())


def test_a_cause_whose_rows_are_all_dropped_is_named():
    data = rows().assign(z=rows().z.mask(rows().cause == 2))
    with pytest.warns(cs.DataWarning, match="Every row of the cause 2 in .* was dropped"):
        assert model(data=data).exog_names == ["1:x", "1:z"]
    with pytest.warns(cs.DataWarning, match="Every row of the cause 2 in .* was dropped"):
        cs.CauseSpecificCox(data.day, data.z, data.cause)
    assert model(data=data, subset="cause != 2").exog_names == ["1:x", "1:z"]


def test_a_term_without_information_on_one_cause_is_named():
    data = rows().assign(early=(rows().day <= some_times()[0]) * rows().z)
    data["cause"] = data.cause.mask((data.cause == 2) & (data.day <= some_times()[0]), 1)
    with pytest.raises(cs.DataError, match=r"For the cause 2: .*early"):
        model("day + cause ~ x + early", data)


def test_separation_names_the_cause():
    data = rows().assign(cause=rows().cause.mask((rows().cause == 2) & (rows().x == 1), 0))
    with pytest.warns(cs.SeparationWarning, match=r"of `2:x` \(-inf\)"):
        res = model("day + cause ~ x + z", data).fit()
    assert "no finite estimate" in " ".join(str(res.summary()).split())


def test_a_cause_in_few_clusters_is_warned_of():
    data = rows().assign(cause=rows().cause.mask((rows().cause == 2) & (rows().g > 15), 1))
    with pytest.warns(cs.BiasWarning, match="errors for the cause 2 may be too small"):
        model("day + cause ~ x | g", data).fit()


def test_the_summary_counts_the_clusters_of_the_rarest_cause():
    data = rows().assign(cause=rows().cause.mask((rows().cause == 2) & (rows().g > 48), 1))
    events = data[data.cause == 2].groupby("g").size()
    effective = int(events.sum() ** 2 / (events**2).sum())
    text = " ".join(str(model("day + cause ~ x | g", data).fit().summary()).split())
    assert f"(effectively {effective}, given their events), robust errors run small" in text
