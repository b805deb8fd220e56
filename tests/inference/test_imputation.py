"""Rubin's rules against calculations by hand, and the fits that must not be pooled."""

import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import clustersurv as cs
from cases import parametrize
from clustersurv.base.record import record_of
from support import clustered, ignoring

DATA = clustered((4,) * 60, seed=2).assign(level=lambda d: np.array(list("abc"))[d.index % 3])


def imputed(data=DATA, m=4):
    draws = np.random.default_rng(0).normal(size=(m, data.g.max() + 1))
    return [data.assign(z=data.z.mask(data.g % 4 == 0, draw[data.g])) for draw in draws]


def fits(terms, model=cs.CoxPH, data=DATA, **kwds):
    return [
        model.from_formula(f"time + status ~ {terms} | g", d).fit(**kwds) for d in imputed(data)
    ]


def rubin(estimates, variances, complete=np.inf):
    """Return the estimate, its error, its limits, df, p-value and fraction missing."""
    m, q, u, b = len(estimates), np.mean(estimates), np.mean(variances), np.var(estimates, ddof=1)
    total = u + (1 + 1 / m) * b
    r = (1 + 1 / m) * b / u
    df = (m - 1) * (1 + 1 / r) ** 2
    missing = (r + 2 / (df + 3)) / (r + 1)
    if np.isfinite(complete):
        observed = (complete + 1) / (complete + 3) * complete * u / total
        df = df * observed / (df + observed)
        missing = 1 - (df + 1) / (df + 3) * (complete + 3) / (complete + 1) * u / total
    se = np.sqrt(total)
    return q, se, *stats.t.interval(0.95, df, q, se), df, 2 * stats.t.sf(abs(q) / se, df), missing


def row(pooled, name):
    after = pooled.df_inference[name], pooled.pvalues[name], pooled.fraction_missing[name]
    return pooled.params[name], pooled.bse[name], *pooled.conf_int().loc[name], *after


def test_by_hand():
    each = fits("x + z", cs.FrailtyPH)
    pooled = cs.pool_imputations(iter(each))
    z = rubin([f.params.z for f in each], [f.bse.z**2 for f in each])
    assert_allclose(row(pooled, "z"), z)
    assert_allclose(pooled.hazard_ratios().loc["z"], [*np.exp([z[0], z[2], z[3]]), z[5]])
    theta = rubin(
        [np.log(f.params.theta) for f in each], [(f.bse.theta / f.params.theta) ** 2 for f in each]
    )
    expected = [np.exp(theta[0]), np.exp(theta[0]) * theta[1], *np.exp(theta[2:4]), theta[4]]
    assert_allclose(row(pooled, "theta")[:5], expected)
    ratios = np.log([f.time_ratios().loc["z"].iloc[:3] for f in each])
    time = rubin(ratios[:, 0], ((ratios[:, 2] - ratios[:, 0]) / stats.norm.isf(0.025)) ** 2)
    assert_allclose(pooled.time_ratios().loc["z"], [*np.exp([time[0], time[2], time[3]]), time[5]])
    assert_allclose(pooled.contrast({"z": 1}, {"z": 0}, kind="time"), pooled.time_ratios()[1:])
    assert_allclose(np.sqrt(np.diag(pooled.cov_params())), pooled.bse)
    assert pooled.fits == each
    assert str(pickle.loads(pickle.dumps(pooled))) == str(pooled)


def test_joint_test_by_hand():
    each = fits("z + I(z**2) + I(z**3)")
    pooled, b = cs.pool_imputations(each), np.array([f.params for f in each])[:, 1:]
    within, between = np.mean([f.cov_params() for f in each], axis=0)[1:, 1:], np.cov(b.T)
    r = 1.25 * np.trace(between @ np.linalg.inv(within)) / 2
    statistic = b.mean(axis=0) @ np.linalg.solve(within, b.mean(axis=0)) / (2 * (1 + r))
    df = 4 + (6 - 4) * (1 + (1 - 2 / 6) / r) ** 2
    test = pooled.wald_test(np.eye(3)[1:])
    expected = [statistic, stats.f.sf(statistic, 2, df)]
    assert_allclose([test.statistic, test.pvalue, test.df, test.df_denom], [*expected, 2, df])
    assert_allclose(pooled.test_linearity("z")[:2], expected)
    assert_allclose(pooled.cov_params().iloc[1:, 1:], within + 1.25 * between)
    assert_allclose(pooled.wald_test("z = 0").pvalue, pooled.pvalues.z)


def test_few_clusters_bound_the_degrees_of_freedom():
    each = fits("x + z", data=DATA[DATA.g < 12], cov_type="small_sample")
    pooled, complete = cs.pool_imputations(each), np.mean([f.df_inference.z for f in each])
    values = [f.params.z for f in each], [f.bse.z**2 for f in each]
    assert_allclose(row(pooled, "z"), rubin(*values, complete))
    assert_allclose(row(cs.pool_imputations(each, df_complete=7), "z"), rubin(*values, 7))
    assert_allclose(pooled.wald_test("z = 0").pvalue, pooled.pvalues.z)
    same, own = (
        cs.pool_imputations([each[0]] * 3).wald_test(np.eye(2)),
        each[0].wald_test(np.eye(2)),
    )
    assert_allclose(same.statistic, own.statistic)
    assert_allclose(same.df_denom, own.df_denom * (own.df_denom + 1) / (own.df_denom + 3))


@parametrize(costly=True)
@pytest.mark.slow
def test_every_model(case):
    one = case.fitted()
    with ignoring(cs.BoundaryWarning):
        same = cs.pool_imputations([one, pickle.loads(pickle.dumps(one))])
        each = [one, case.fit(imputed(case.data(), 1)[0])]
        pooled = cs.pool_imputations(each)
    assert_allclose(same.params, one.params)
    assert_allclose(same.bse, one.bse)
    if not case.options.get("firth"):
        assert_allclose(same.conf_int(), one.conf_int(), atol=1e-12)
        for kind in record_of(one).model._ratios():
            assert_allclose(getattr(same, f"{kind}_ratios")(), getattr(one, f"{kind}_ratios")())
    z = record_of(one).sample.prefixes[-1] + "z"
    assert_allclose(
        row(pooled, z), rubin([f.params[z] for f in each], [f.bse[z] ** 2 for f in each])
    )
    assert case.model.__name__ in str(pooled)


def test_a_variance_at_zero_in_one_fit_is_not_pooled_on_the_log_scale():
    with ignoring(cs.BoundaryWarning):
        each = [
            cs.FrailtyPH.from_formula("time + status ~ x + z | g", data).fit()
            for data in (DATA, DATA.assign(g=DATA.time.rank(method="first") % 60))
        ]
    assert each[1].params.theta == 0
    with pytest.warns(cs.BoundaryWarning, match="`theta` is on its boundary.* 1 of 2"):
        pooled = cs.pool_imputations(each)
    assert_allclose(
        row(pooled, "theta")[:4], [each[0].params.theta / 2, np.nan, 0, each[0].conf_int()[1].theta]
    )
    assert_allclose(row(pooled, "z"), rubin([f.params.z for f in each], [f.bse.z**2 for f in each]))
    with pytest.raises(ValueError, match="no standard error"):
        pooled.wald_test("theta = 1")


@pytest.mark.parametrize(
    "term",
    [
        "cr(z, df=3, constraints='center')",
        "cr(z, knots=[0], lower_bound=-2, upper_bound=2, constraints='center')",
        "cc(z, df=3, constraints='center')",
        "bs(z, df=4)",
        "bs(np.tanh(z), df=3, degree=1)",
        "center(z)",
        "standardize(z)",
    ],
)
@pytest.mark.slow
def test_a_basis_that_depends_on_the_data_is_refused_with_one_that_does_not(term):
    each = fits(term)
    with pytest.raises(ValueError, match="different terms") as caught:
        cs.pool_imputations(each)
    remedy = re.search("Write `(.*)` in its place", str(caught.value))[1]
    pooled, settings = cs.pool_imputations(fits(remedy)), ({"z": [-1, 1]}, {"z": 0})
    assert_allclose(pooled.fits[0].contrast(*settings), each[0].contrast(*settings), atol=0.02)


@pytest.mark.slow
def test_a_basis_of_a_complete_column_is_pooled():
    assert cs.pool_imputations(fits("z + bs(o, df=4) + I(x - x.mean())")).fraction_missing.z > 0.01
    with pytest.raises(ValueError, match="constants into the formula"):
        cs.pool_imputations(fits("I(z / z.std())"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"terms": "x + level"}, "different terms: only one has 'z'"),
        ({"terms": "z + level + strata(x)"}, "their strata"),
        ({"terms": "z + level + offset(o)"}, "their offset"),
        ({"model": cs.FrailtyPH}, "'CoxPH' and 'FrailtyPH'"),
        ({"cov_type": "nonrobust"}, "their cov_type"),
        ({"data": DATA.replace({"level": {"a": "A"}})}, "different levels"),
        ({"data": DATA.replace({"level": {"c": "b"}})}, "different terms"),
        ({"maxiter": 1}, r"fits\[1\] did not converge"),
    ],
)
@pytest.mark.slow
def test_different_fits_are_refused(change, message):
    with ignoring(Warning):
        other = fits(**{"terms": "z + level"} | change)[0]
    with pytest.raises(ValueError, match=message):
        cs.pool_imputations([fits("z + level")[1], other])


def test_other_bad_input():
    one = fits("z")[0]
    for few in (one, [one], []):
        with pytest.raises(ValueError, match="two or more"):
            cs.pool_imputations(few)
    with pytest.raises(TypeError, match="not DataFrame"):
        cs.pool_imputations(imputed())
    with pytest.warns(cs.DataWarning, match="from 236 to 240 rows"):
        cs.pool_imputations([one, fits("z", data=DATA[4:])[0]])
    tied = cs.CoxPH.from_formula("time + status ~ z | g", DATA, ties="breslow").fit()
    with pytest.raises(ValueError, match="option `ties`"):
        cs.pool_imputations([one, tied])


@pytest.mark.slow
def test_relatedness_is_compared_by_its_entries():
    def fit(data, times):
        ids = np.arange(60)
        parents = [np.where(ids < 20, np.nan, ids % 10 + first) for first in (0, 10)]
        related = {"g": times * cs.kinship(ids, *parents)}
        return cs.MixedCox.from_formula("time + status ~ z | g", data, relatedness=related).fit()

    first, second = imputed(m=2)
    each = [fit(first, 2), fit(second, 2)]
    assert_allclose(cs.pool_imputations(each).params.z, np.mean([f.params.z for f in each]))
    with pytest.raises(ValueError, match="option `relatedness`"):
        cs.pool_imputations([each[0], fit(second, 1)])


def test_pooled_fits_are_saved_and_drawn(tmp_path):
    pooled = cs.pool_imputations(fits("x + z", cov_type="small_sample"), df_complete=30)
    pooled.save(tmp_path / "pooled")
    assert str(cs.load(tmp_path / "pooled")) == str(pooled)
    (ax,) = cs.graphics.plot_forest({"pooled": pooled, "first": pooled.fits[0]}, "z").axes
    drawn = [line.get_xdata() for line in ax.lines if line.get_gid() == "interval"]
    limits = [own.hazard_ratios().loc["z", ["lower", "upper"]] for own in (pooled, pooled.fits[0])]
    assert_allclose(drawn, limits)
    with pytest.raises(TypeError, match="one of its `fits`"):
        cs.validate(pooled)


def test_a_matrix_of_covariates_has_ratios_and_a_spline_has_none():
    pooled = cs.pool_imputations(fits("np.column_stack([x, z]) + bs(g, df=3)"))
    ratios = str(pooled.summary()).partition("hazard ratio")[2]
    assert (ratios.count("column_stack"), ratios.count("bs(")) == (2, 0)


def test_a_study_takes_pooled_fits():
    pooled = cs.pool_imputations(fits("x + z"))
    found = cs.simulate.study(lambda rng: None, lambda data: pooled, n_replicates=2, seed=1)
    first = found.replicates[:2]
    assert list(first.parameter) == ["x", "z"]
    expected = np.column_stack([pooled.params, pooled.bse, pooled.conf_int()])
    assert_allclose(first[["estimate", "se", "lower", "upper"]], expected)
