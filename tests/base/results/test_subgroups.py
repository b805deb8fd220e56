"""Effects by subgroup, against interactions that are fitted and combined by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import clustersurv as cs
from cases import parametrize
from clustersurv.base.record import record_of
from support import clustered, ignoring

DATA = clustered((4,) * 70, seed=2).assign(
    level=lambda d: np.array(list("abc"))[d.index % 3],
    grade=lambda d: d.index // 2 % 3,
    outer=lambda d: d.g % 2,
    centre=lambda d: d.g % 14,
    w=lambda d: 0.5 + d.index % 4,
    drug=lambda d: np.where(d.x == 1, "active", "placebo"),
)
ENDS = ["estimate", "lower", "upper"]


def fit(terms, model=cs.CoxPH, data=DATA, weights=None, **kwds):
    return model.from_formula(f"time + status ~ {terms} | g", data, weights=weights).fit(**kwds)


def test_table_by_hand():
    res = fit("x + z")
    found = res.subgroups("x", ["level", "outer"], alpha=0.1)
    assert list(found.table) == ["variable", "level", "n", "events", *ENDS, "p_interaction"]
    assert found.table.level.tolist() == ["a", "b", "c", 0, 1]
    table, crossed = found.table[:3], fit("x * level + z")
    names = ["x", "x:level[T.b]", "x:level[T.c]"]
    b, v = crossed.params[names].to_numpy(), crossed.cov_params().loc[names, names].to_numpy()
    rows = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1]])
    margins = np.outer(np.sqrt(np.diag(rows @ v @ rows.T)), [0, -1, 1]) * stats.norm.isf(0.05)
    assert_allclose(table[ENDS], np.exp((rows @ b)[:, None] + margins), rtol=1e-6)
    wald = b[1:] @ np.linalg.solve(v[1:, 1:], b[1:])
    assert_allclose(table.p_interaction, stats.chi2.sf(wald, 2), rtol=1e-6)
    assert_allclose(table[["n", "events"]], DATA.groupby("level").status.agg(["size", "sum"]))
    assert_allclose(found.overall[ENDS], res.hazard_ratios(0.1)[ENDS][:1])
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


@parametrize(costly=True)
@pytest.mark.slow
def test_every_model(case):
    data = case.data().assign(half=lambda d: d.g % 2)
    crossed = case.formula.replace("~ x + z", "~ x + z * C(half)")
    options = case.options | {k: "z * C(half)" for k in case.options if k == "terminal_terms"}
    with ignoring(cs.BiasWarning, cs.BoundaryWarning):
        found = case.fit(data).subgroups("z", "half", kind="linear").table
        other = case.model.from_formula(crossed, data, **options).fit(**case.fit_options)
    blocks = [found[i : i + 2] for i in range(0, len(found), 2)]
    for prefix, table in zip(record_of(other).sample.prefixes, blocks, strict=True):
        main, extra = prefix + "z", prefix + "z:C(half)[T.1]"
        # Estimating equations that are step functions have roots only to within a step.
        tolerance = 1e-4 if case.likelihood else 1e-2
        assert_allclose(table.estimate, other.params[[main, extra]].cumsum(), atol=tolerance)
        assert_allclose(table.p_interaction, other.pvalues[extra], atol=tolerance)
    assert found.events.sum() >= other.n_events


@pytest.mark.parametrize(
    "kwds",
    [
        {"weights": DATA.w.to_numpy()},
        {"cov_type": "small_sample", "cov_kwds": {"groups": "centre"}},
        {"cov_type": "nonrobust", "use_t": True},
        {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 20}},
    ],
)
@pytest.mark.slow
def test_refits_keep_weights_and_covariance(kwds):
    with ignoring(cs.BiasWarning):
        table = fit("x", **kwds).subgroups("x", "level").table
        other = fit("x * level", **kwds)
    levels = {"level": list("abc")}
    assert_allclose(table[ENDS], other.contrast({"x": 1} | levels, {"x": 0} | levels)[ENDS], 1e-5)
    assert_allclose(table.p_interaction, other.wald_test(np.eye(5)[3:]).pvalue, 1e-5)


@pytest.mark.slow
def test_refits_keep_the_subset_constraints_and_arguments_by_row():
    data, code = DATA.set_axis(DATA.index // 2), 1
    formula = "time + (status == code) ~ x + z | g"
    res = cs.FrailtyPH.from_formula(formula, data, "g > 5").fit_constrained({"shape": 1, "z": 0})
    refit = res.subgroups("x", "level").fits["level"]
    assert (refit.nobs, refit.params["shape"], refit.params.z) == (res.nobs, 1, 0)
    code = 0  # noqa: F841
    with pytest.raises(cs.DataError, match="cannot read the fitted response"):
        res.subgroups("x", "level")
    pairs = DATA.assign(k=DATA.index % 4)[DATA.index % 4 < 2]
    named, given = (
        cs.BivariateAFT.from_formula("time + status ~ z | g", pairs, member=member)
        .fit()
        .subgroups("z", "outer")
        .table
        for member in ("k", pairs.k.to_numpy())
    )
    pd.testing.assert_frame_equal(named, given)
    assert named.groupby("member").events.sum().tolist() == pairs.groupby("k").status.sum().tolist()


@pytest.mark.parametrize(
    ("terms", "term", "by", "crossed"),
    [
        ("x + grade", "x", "grade", "x * C(grade)"),
        ("x * grade", "x", "grade", "x * C(grade)"),
        ("C(x) + C(grade, Sum)", "C(x)", "grade", "x * C(grade)"),
        ("C(drug, Treatment('placebo'))", "drug", "grade", "x * C(grade)"),
        ("x + strata(grade)", "x", "grade", "x * C(grade) + strata(grade)"),
        ("x + C(centre)", "x", "outer", "x + x:outer + C(centre)"),
    ],
)
@pytest.mark.slow
def test_a_variable_that_the_model_has_already(terms, term, by, crossed):
    with ignoring(cs.BiasWarning):
        table, where = fit(terms).subgroups(term, by).table, {by: sorted(set(DATA[by]))}
        expected = fit(crossed).contrast({"x": 1} | where, {"x": 0} | where)
    assert_allclose(table[ENDS], expected[ENDS], rtol=1e-6)


@pytest.mark.slow
def test_values_and_other_interactions_are_asked_for():
    res = fit("level * z")
    with pytest.raises(ValueError, match=r"values=\('c', 'a'\)"):
        res.subgroups("level", "outer")
    with pytest.raises(cs.DataError, match=r"at=\{'z': \.\.\.\}"):
        res.subgroups("level", "outer", values=("c", "a"))
    table = res.subgroups("level", "outer", values=("c", "a"), at={"z": 1}).table
    where = {"outer": [0, 1], "z": 1}
    expected = fit("level * (z + outer)").contrast({"level": "c"} | where, {"level": "a"} | where)
    assert_allclose(table[ENDS], expected[ENDS], rtol=1e-6)


def test_rows_that_lack_the_variable_leave_only_its_refit():
    data = DATA.assign(level=DATA.level.mask(DATA.index < 20))
    with pytest.warns(cs.DataWarning, match="By level: 20 rows lack it"):
        table = fit("x", data=data).subgroups("x", ["level", "outer"]).table
    assert table.groupby("variable").n.sum().tolist() == [260, 280]
    pd.testing.assert_frame_equal(table[:3], fit("x", data=data[20:]).subgroups("x", "level").table)


@pytest.mark.parametrize("arms", [[1], [0, 1]])
@pytest.mark.slow
def test_a_subgroup_without_events_spares_the_others(arms):
    data = DATA.assign(status=DATA.status.mask((DATA.level == "a") & DATA.x.isin(arms), 0))
    with pytest.warns(cs.ClusterSurvWarning, match="By level"):
        table = fit("x", data=data).subgroups("x", "level").table
    assert_allclose(table.estimate[0], 0 if arms == [1] else np.nan)
    assert np.isfinite(table[ENDS][1:]).all(axis=None)
    assert table.p_interaction.isna().all()


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("z", "280 values"),
        ("x", "its own effect"),
        ("drug", "takes one value where 'drug' is"),
        ("levl", "Did you mean `level`"),
        ([], "name of a column"),
        (DATA.level, "name of a column"),
    ],
)
def test_refusals(by, message):
    with pytest.raises(ValueError, match=message):
        fit("x").subgroups("x", by)


def test_summary_names_rows_and_a_second_covariance():
    late = cs.CoxPH.from_formula("Surv(time / 9, time, status) ~ x | g", DATA).fit()
    text = str(late.subgroups("x", "level", fit_kwds={"cov_type": "nonrobust"}))
    assert "events/rows" in text and "The subgroups have nonrobust errors" in text
    text = str(fit("x").subgroups("x", "level"))
    assert "events/n" in text and "The subgroups have" not in text


@pytest.mark.parametrize("numbers", [[str(k) for k in range(1, 12)], [1, 2, 3, *range(5, 21, 2)]])
def test_refits_keep_the_lags_of_occasions_given_as_values(numbers):
    data = clustered((11,) * 40, seed=2)
    data = data.assign(visit=numbers * 40, half=data.g % 2)
    by_name, by_values = (
        cs.SurvivalGEE.from_formula("time + status ~ x | g", data, occasion=occasion)
        .fit()
        .subgroups("x", "half")
        for occasion in ("visit", data.visit)
    )
    assert_allclose(by_values.table[ENDS], by_name.table[ENDS], rtol=1e-10)
