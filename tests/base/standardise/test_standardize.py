"""Averages of predictions under each value of a column, and their errors."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import clustersurv as cs
from clustersurv.base.compat import UnavailableError
from clustersurv.base.standardise import averaging
from clustersurv.base.standardise.averaging import Standardization
from clustersurv.core.interpolation import Interpolation
from support import clustered, few_clusters, ignoring, reference

DATA = clustered([2] * 70, seed=3)
PLAIN, TIMES = "time + status ~ x * z | g", [3.0, 8.0]
STORED = {name: c for name, c in reference("absolute_effects").items() if "standardize" in c}


@cache
def cox(formula=PLAIN, **options):
    return cs.CoxPH.from_formula(formula, DATA).fit(**options)


def influences(res, which, term="x", data=None):
    predictor = res._results._predictor(False, None)
    return next(Standardization.read(predictor, term, None, which, TIMES, data, None).blocks())[1]


@few_clusters
@pytest.mark.parametrize("name", STORED)
def test_stored_values(name):
    case = STORED[name]
    res = cs.CoxPH.from_formula(case["formula"], cs.datasets.load("lung"), **case["options"]).fit()
    found = res.standardize(**case["standardize"])
    for part, values in case["values"].items():
        frame = found.table if part == "table" else found.contrast(part)
        pd.testing.assert_frame_equal(frame, pd.DataFrame(values), check_dtype=False, rtol=1e-6)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "model, formula, options, which",
    [
        (cs.CoxPH, "day + status ~ x * z + offset(o) + strata(site) | g", {}, "rmst"),
        (cs.CoxPH, "Surv(entry, time, status) ~ bs(z, df=3) + strata(x) | g", {}, "risk"),
        (cs.ParametricPH, "time + status ~ x * z + strata(site) | g", {}, "survival"),
        (cs.ParametricAFT, "Interval(lower, upper) ~ x + z + offset(o) | g", {}, "risk"),
        (cs.FrailtyPH, PLAIN, {}, "survival"),
        (cs.LogisticExponential, PLAIN, {"width": 2}, "survival"),
        slow(cs.ParametricPH, PLAIN, {}, "rmst"),
        slow(cs.FrailtyAFT, PLAIN, {}, "survival"),
        slow(cs.BivariateAFT, "time + status ~ x + z | g", {"member": "k"}, "survival"),
    ],
)
def test_influences_are_derivatives_in_the_cluster_weights(model, formula, options, which):
    def fit(change):
        data = DATA.assign(w=DATA.w * (1 + change[DATA.g]))
        weighting = {"weights": "w", "weight_type": "sampling"}  # although they are whole at 0
        return model.from_formula(formula, data, **weighting, **options).fit()

    u = np.random.default_rng(0).normal(size=70)
    ends = [fit(h * u).standardize("x", None, which, times=TIMES).table for h in (1e-4, -1e-4)]
    slope = (ends[0].estimate - ends[1].estimate) / 2e-4
    assert_allclose((influences(fit(0 * u), which) @ u).ravel(), slope, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("baseline", ["weibull", "cox"])
@pytest.mark.parametrize("corr", ["independence", slow("exchangeable")])
def test_gee_influences_are_changes_on_repeating_a_cluster(baseline, corr, monkeypatch):
    """The GEE takes no weights, so one cluster is doubled and removed among many copies."""
    copies, options = 20, {"baseline": baseline, "corr": corr}
    data = pd.concat([DATA.assign(g=DATA.g + 70 * k) for k in range(copies)], ignore_index=True)
    doubled = pd.concat([data, data[data.g == 0].assign(g=70 * copies)], ignore_index=True)
    res, more, fewer = (
        cs.SurvivalGEE.from_formula(PLAIN, rows, **options).fit()
        for rows in (data, doubled, data[data.g != 0])
    )
    if corr != "independence":
        # The GEE's sandwich takes the working covariance as known, as Liang and Zeger's does, so
        # its dfbeta is the derivative only in the limit. Given that derivative, the rest is exact.
        dfbeta = np.outer((more.params - fewer.params) / 2, np.arange(70 * copies) == 0)
        monkeypatch.setattr(averaging, "_dfbeta_and_inflation", lambda fit: (dfbeta, 1.0))
    found = influences(res, "survival")[..., 0].ravel()
    monkeypatch.undo()
    above, below = (r.standardize("x", times=TIMES).table.estimate for r in (more, fewer))
    assert_allclose(found, (above - below) / 2, rtol=1e-3)


@pytest.mark.slow
def test_terms_in_time_follow_for_a_given_population():
    pieces, people = cs.split_times(DATA, "day", "status"), DATA[["z"]][:9]

    def fit(change):
        formula = "Surv(start, day, status) ~ x + z + x:np.log(day) | g"
        return cs.CoxPH.from_formula(formula, pieces, weights=1 + change[pieces.g]).fit()

    def estimate(res):
        return res.standardize("x", which="rmst", times=TIMES, data=people).table.estimate

    u = np.random.default_rng(0).normal(size=70)
    res, slope = fit(0 * u), (estimate(fit(1e-4 * u)) - estimate(fit(-1e-4 * u))) / 2e-4
    assert_allclose((influences(res, "rmst", data=people) @ u).ravel(), slope, rtol=1e-5)
    mean = res.predict(people.assign(x=1), which="rmst", times=TIMES).mean()
    assert_allclose(estimate(res)[2:], mean)
    with pytest.warns(cs.BiasWarning, match="once for each of its rows.*`data=`"):
        res.standardize("x", times=3)
    res.standardize("x", times=3, weights=pieces.start == 0)
    with pytest.raises(ValueError, match="`day` is part of the response"):
        res.standardize("day", [1], times=3)


@pytest.mark.parametrize("which", ["survival", "rmst"])
@pytest.mark.parametrize(
    "model, options, fit",
    [
        (cs.CoxPH, {}, {}),
        (cs.CoxPH, {}, {"cov_type": "small_sample"}),
        (cs.CoxPH, {}, {"cov_type": "cluster", "cov_kwds": {"groups": DATA.g % 60}}),
        (cs.ParametricPH, {}, {"cov_type": "small_sample"}),
        (cs.SurvivalGEE, {}, {}),
        (cs.SurvivalGEE, {"baseline": "cox"}, {}),
    ],
)
def test_a_population_of_one_has_the_errors_of_its_prediction(model, options, fit, which):
    res = model.from_formula(PLAIN, DATA, **options).fit(**fit)
    table = res.standardize("x", 1, which, times=TIMES, data={"z": [0.4]}).table
    own = res.get_prediction({"x": [1], "z": [0.4]}, which=which, times=TIMES).summary_frame()
    assert_allclose(table[["estimate", "std_error"]], own[["predicted", "se"]], rtol=1e-6)
    if not res.use_t:
        assert_allclose(table[["lower", "upper"]], own[["ci_lower", "ci_upper"]], rtol=1e-6)


@pytest.mark.parametrize("model", [cs.CoxPH, cs.ParametricAFT])
def test_interpolation_matches_the_mean_of_predictions(model):
    data = clustered([2] * 400, seed=1)
    res = model.from_formula(PLAIN, data).fit()
    found = res.standardize("x", 1, "rmst", times=20, weights="w").table.estimate
    each = res.predict(data.assign(x=1), which="rmst", times=20)
    assert_allclose(found, np.average(each, axis=0, weights=data.w), rtol=1e-10)


def test_interpolated_influences_match_the_direct_ones(monkeypatch):
    direct = influences(cox(), "rmst")
    monkeypatch.setattr("clustersurv.core.cox.averages._FEW_CELLS", 100)
    assert_allclose(influences(cox(), "rmst"), direct, atol=1e-10)


def test_the_error_of_interpolation_is_within_its_bound():
    x = np.linspace(-30, 8, 5001)
    grid = Interpolation.of(x)
    assert len(grid.nodes) < 700
    assert abs(grid.matrix @ np.exp(-np.exp(grid.nodes)) - np.exp(-np.exp(x))).max() < 1e-12


def test_blocks_of_times_change_nothing(monkeypatch):
    whole = cox().standardize("x", times=[8, 0, 3])
    monkeypatch.setattr(averaging, "_CELLS_AT_ONCE", 1)
    pd.testing.assert_frame_equal(cox().standardize("x", times=[8, 0, 3]).table, whole.table)
    assert whole.table.iloc[1, 2:].tolist() == [1, 0, 1, 1]


def test_small_sample_takes_the_fewest_degrees_of_freedom_that_the_term_moves():
    res = cox("time + status ~ x * z + arm | g", cov_type="small_sample")
    found = res.standardize("x", times=8)
    df, row = res.df_inference[["x", "x:z"]].min(), found.contrast().iloc[0]
    assert_allclose([*found.table.df, row.df], df)
    assert_allclose(row.upper - row.estimate, stats.t.ppf(0.975, df) * row.std_error)
    assert "P>|t|" in str(found)


def test_errors_are_a_sandwich_after_a_model_based_fit():
    tables = [r.standardize("x", times=8).table for r in (cox(), cox(cov_type="nonrobust"))]
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize("model, options", [(cs.CoxPH, {"ties": "breslow"}), (cs.ParametricPH, {})])
def test_whole_weights_without_a_bar_are_repeated_rows(model, options):
    formula, repeated = "time + status ~ x * z", DATA.loc[DATA.index.repeat(DATA.w)]
    fits = [
        model.from_formula(formula, DATA, weights="w", **options).fit(),
        model.from_formula(formula, repeated, **options).fit(),
    ]
    assert_allclose(*(res.standardize("x", times=8).table for res in fits), rtol=1e-6)


def test_few_clusters_warn_and_say_so():
    res = cs.CoxPH.from_formula(PLAIN, DATA.assign(g=DATA.g % 12)).fit(cov_type="nonrobust")
    with pytest.warns(cs.BiasWarning, match="only 12 clusters.*small_sample"):
        assert "only 12 clusters" in str(res.standardize("x", times=8))


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["small_sample", "jackknife"])
def test_strata_of_the_term_are_corrected_as_the_curves_of_groups_are(cov_type):
    data = clustered([30] * 20, seed=3).assign(arm=lambda rows: 1 * (rows.g < 3))
    res = cs.CoxPH.from_formula("time + status ~ z + strata(arm) | g", data).fit(cov_type=cov_type)
    options = {"data": data, "cov_type": "small_sample"}
    curves = cs.curve_contrast("time + status ~ arm | g", times=4, **options)
    found = res.standardize("arm", times=4).contrast()
    assert_allclose(found.df, curves.df)
    assert_allclose(res.standardize("arm", 1, times=4).table.df, 2)
    # Three equal clusters each have a third of the stratum's weight.
    with ignoring(cs.BiasWarning):
        plain = res.get_robustcov_results("robust")
        se = [r.standardize("arm", 1, times=4).table.std_error[0] for r in (res, plain)]
    assert se[0] / se[1] == pytest.approx(np.sqrt(3 / 2), rel=0.03)


@pytest.mark.parametrize("cov_type", ["robust", "small_sample", "jackknife"])
def test_a_stratum_in_two_clusters_is_named(cov_type):
    data = DATA.assign(lone=1 * (DATA.g < 2))
    res = cs.CoxPH.from_formula("time + status ~ z + strata(lone) | g", data).fit(cov_type=cov_type)
    with pytest.warns(cs.BiasWarning, match="strata of `lone` = 1 lie in fewer than three"):
        found = res.standardize("lone", times=data.time[:4].median())
    is_missing = cov_type != "robust"
    assert found.table.upper.isna().tolist() == [False, is_missing]
    assert found.contrast().pvalue.isna().tolist() == [is_missing]


@pytest.mark.parametrize("model", [cs.CoxPH, cs.FrailtyPH])
def test_a_term_that_one_cluster_determines_is_named_under_default_errors(model):
    data = clustered([6] * 60, seed=3).assign(lone=lambda rows: 1 * (rows.g == 0))
    res = model.from_formula("time + status ~ x + lone | g", data).fit()
    with pytest.warns(cs.BiasWarning, match="alone determine `lone`"):
        res.standardize("lone", times=4)
    assert "alone determine" not in str(res.standardize("x", times=4))


def test_one_or_two_clusters_are_named():
    def fit(count):
        return cs.CoxPH.from_formula(PLAIN, DATA.assign(g=DATA.g % count)).fit(cov_type="nonrobust")

    with pytest.raises(cs.DataError, match=r"at least two clusters.*drop the bar"):
        fit(1).standardize("x", times=8)
    with pytest.warns(cs.BiasWarning, match=r"Two clusters are too few.*drop the bar"):
        fit(2).standardize("x", times=8)


@pytest.mark.parametrize("dtype", [bool, "Int64", "category", str])
def test_the_column_keeps_its_type_and_dropped_rows_stay_out(dtype):
    x = DATA.x.map({0: "no", 1: "yes"}) if dtype is str else DATA.x.astype(dtype)
    data = pd.concat([DATA.assign(x=x), DATA.assign(x=x, time=np.nan)[:5]]).iloc[::-1]
    found = cs.CoxPH.from_formula(PLAIN, data).fit().standardize("x", times=8, weights=data.w)
    expected = cox().standardize("x", times=8, weights="w")
    assert_allclose(found.table.iloc[:, 1:], expected.table.iloc[:, 1:])


def test_a_time_past_follow_up_names_the_group_and_its_end():
    res, ends = cox("time + status ~ z + strata(x) | g"), DATA.groupby("x").time.max()
    message = f"`x` = {ends.idxmin()} is NaN.*ends at {ends.min():g}"
    with pytest.warns(cs.DataWarning, match=message):
        found = res.standardize("x", times=[3, ends.mean()])
    assert found.table.estimate.isna().sum() == found.table.upper.isna().sum() == 1
    assert found.contrast().estimate.isna().tolist() == [False, True]
    assert "follow-up" in str(found)


def test_a_ratio_to_zero_is_nan():
    ratio = cox().standardize("x", which="risk", times=[0, 8]).contrast("ratio", reference=1)
    assert ratio.estimate.isna().tolist() == [True, False]


@pytest.mark.parametrize(
    "term, arguments, message",
    [
        ("C(arm)", {}, "not a column.*Did you mean 'arm'"),
        ("g", {}, "'g' is not a column"),
        ("arm", {"values": ["a", "d"]}, "`arm` has 'd', which the fit has not seen"),
        ("x", {"values": [0, 2]}, "`x` has 2, which the fit has not seen"),
        ("x", {"values": "rmst"}, "Did you mean which='rmst'"),
        ("x", {"values": [0, 0]}, "each once"),
        ("z", {}, "140 distinct values"),
        ("x", {"weights": "z"}, "negative or infinite in rows"),
        ("x", {"weights": np.zeros(140)}, "zero in every row"),
        ("x", {"data": {"z": [0]}}, "need the column `arm`"),
        ("x", {"data": {"z": [np.nan], "arm": "a"}}, "Every row of `data`"),
        ("x", {"which": "incidence"}, "one kind of event"),
        ("x", {"which": "hazard"}, "which must be one of"),
        ("x", {"alpha": 95}, "alpha"),
    ],
)
def test_bad_arguments_are_named(term, arguments, message):
    with pytest.raises(ValueError, match=message):
        cox("time + status ~ x + z + C(arm) | g").standardize(term, times=8, **arguments)


def test_extrapolation_and_incomplete_rows_warn():
    with pytest.warns(cs.DataWarning, match="results for 40 are extrapolated"):
        cox().standardize("z", [0, 40], times=8)
    with pytest.warns(cs.DataWarning, match="leaves out row 1"):
        found = cox().standardize("x", times=8, data={"z": [0.4, np.nan]})
    assert_allclose(found.table, cox().standardize("x", times=8, data={"z": [0.4]}).table)


@pytest.mark.filterwarnings("ignore::clustersurv.BiasWarning")
@pytest.mark.parametrize("model", [cs.MatchedCox, cs.MatchedPH, cs.MatchedAFT, cs.BuckleyJames])
def test_other_models_refuse_by_name(model):
    res = model.from_formula("time + status ~ x | g", DATA).fit()
    with pytest.raises(ValueError, match=f"{model.__name__} has no"):
        res.standardize("x", times=8)


def test_a_term_that_pools_rows_is_refused():
    with pytest.raises(ValueError, match="depends on all the rows"):
        cox("time + status ~ I(z - z.mean()) | g").standardize("z", [0, 1], times=8)


def test_results_and_fits_survive_pickling():
    found, loaded = cox().standardize("x", times=TIMES), pickle.loads(pickle.dumps(cox()))
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    assert_allclose(loaded.standardize("x", times=TIMES).table, found.table)
    loaded.remove_data()
    with pytest.raises(UnavailableError, match="remove_data"):
        loaded.standardize("x", times=TIMES)


def test_the_plot_shows_the_table_in_order_of_time():
    found = cox().standardize("x", which="risk", times=TIMES[::-1])
    ax = found.plot().axes[0]
    assert_allclose(ax.lines[1].get_xydata(), found.table[["time", "estimate"]][:1:-1])
    assert ax.get_ylabel() == "Standardized risk"


def test_split_rows_are_noticed_among_late_entries_without_a_bar():
    late = DATA.assign(start=DATA.time * np.linspace(0.1, 0.5, len(DATA)))
    long = (late.start < 5) & (late.time > 5)
    pieces = pd.concat(
        [late[~long], late[long].assign(time=5, status=0), late[long].assign(start=5)]
    )
    formula = "Surv(start, time, status) ~ x + z"
    cs.CoxPH.from_formula(formula, late).fit().standardize("x", times=3)
    with pytest.warns(cs.BiasWarning, match="Rows join end to start"):
        cs.CoxPH.from_formula(formula, pieces).fit().standardize("x", times=3)
