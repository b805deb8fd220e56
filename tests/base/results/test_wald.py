"""Covariances, and Wald tests of what has no standard error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from cases import parametrize
from support import clustered, few_clusters, ignoring

PAIRS = {"member": "k"}


@pytest.fixture(scope="module")
def model():
    return cs.FrailtyPH.from_formula("time + status ~ arm + x | g", clustered((3,) * 40, seed=1))


@parametrize(costly=True)
def test_cov_params_takes_columns_and_combinations(case):
    res = case.fitted()._results
    full, names = res.cov_params_default, res.model.exog_names
    res = res._wrapped()
    rows = np.random.default_rng(0).normal(size=full.shape)
    assert res.cov_params(column=1) == res.cov_params(column=names[1]) == full[1, 1]
    for column in [1, 0], [names[1], names[0]]:
        pd.testing.assert_frame_equal(
            res.cov_params(column=column), res.cov_params().iloc[1::-1, 1::-1]
        )
    for r in rows, rows[:1], rows[0]:
        assert_allclose(res.cov_params(r), r @ full @ r.T)
    assert isinstance(res.cov_params(rows), np.ndarray)
    assert_allclose(res.cov_params(rows[:1], other=rows), rows[:1] @ full @ rows.T)
    assert_allclose(res.cov_params(scale=2), 2 * full)
    assert_allclose(
        res.cov_params(pd.DataFrame(rows, columns=names).iloc[:, ::-1]), res.cov_params(rows)
    )
    assert_allclose(res.cov_params(cov_p=res.cov_params().iloc[::-1, ::-1]), full)


def test_a_variance_at_zero_has_no_wald_test():
    with pytest.warns(cs.BoundaryWarning):
        leukemia = cs.datasets.load("leukemia")
        res = cs.FrailtyPH.from_formula("time + status ~ treat | pair", leukemia).fit()
    for test in res.t_test, res.wald_test, res.f_test:
        with pytest.raises(ValueError, match=r"on their boundary.*test_dependence"):
            test("theta = 5")
    assert np.isfinite(res.t_test("theta = 5", cov_p=np.eye(4)).pvalue)


@pytest.mark.parametrize(
    ("constraint", "hypothesis"),
    [("x = 0", "x = 5"), ("shape = 1", "shape = 2"), ("3 * x = arm[T.b]", "3 * x = arm[T.b] + 1")],
)
@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_what_a_constraint_determines_has_no_wald_test(model, constraint, hypothesis, cov_type):
    res = model.fit_constrained(constraint, cov_type=cov_type)
    for test in res.t_test, res.wald_test:
        with pytest.raises(ValueError, match="fixed or on their boundary"):
            test(hypothesis)
    alone = res.t_test("arm[T.c] = 0").pvalue
    with pytest.warns(cs.BoundaryWarning, match="Hypothesis 1 is not tested"):
        each = res.t_test(f"{hypothesis}, arm[T.c] = 0")
    assert_allclose(each.summary_frame()["P>|z|"], [np.nan, alone])
    with pytest.warns(cs.BoundaryWarning, match="Hypothesis 1 is not tested"):
        joint = res.wald_test(f"{hypothesis}, arm[T.c] = 0")
    assert_allclose([joint.pvalue, joint.df], [alone, 1])


def test_levels_that_are_tied_do_not_count_in_the_correction(model):
    res = model.fit_constrained("arm[T.b] = 0")
    with pytest.warns(cs.BoundaryWarning, match="not tested"):
        frame = res.t_test_pairwise("arm", method="bonferroni").result_frame
    corrected = min(2 * res.pvalues["arm[T.c]"], 1)
    assert_allclose(frame["pvalue-bonferroni"], [np.nan, corrected, corrected])
    assert not frame["reject-bonferroni"]["b-a"]


@pytest.mark.parametrize(
    ("kind", "terms", "options", "cov_type", "name"),
    [
        (cs.BivariateBuckleyJames, "z", PAIRS, "bj", "1:z"),
        (cs.BivariateBuckleyJames, "z", PAIRS, "bootstrap", "1:z"),
        (cs.BivariateBuckleyJames, "1", PAIRS, "bennett", "1:Intercept"),
        (cs.BuckleyJames, "C(k)", {}, "bootstrap", "Intercept"),
        (cs.ParametricAFT, "C(k)", {}, "robust", "Intercept"),
        (cs.ParametricAFT, "C(k)", {}, "bootstrap", "Intercept"),
        (cs.ParametricPH, "C(k)", {"baseline": "exponential"}, "cluster", "Intercept"),
        (cs.SurvivalGEE, "C(k)", {"baseline": "exponential"}, "robust", "Intercept"),
        (cs.SurvivalGEE, "C(k)", {"baseline": "exponential"}, "bias_reduced", "Intercept"),
    ],
)
@pytest.mark.parametrize("time", [5.0, 1.0])
def test_errors_of_zero_are_reported(kind, terms, options, cov_type, name, time):
    data = clustered((2,) * 20, censored=0)
    data.loc[data.k == 1, "time"] = time
    keywords = {"bootstrap": {"n_boot": 5}, "cluster": {"groups": data.g // 2}}.get(cov_type)
    with pytest.warns(cs.BiasWarning) as caught:
        model = kind.from_formula(f"time + status ~ {terms} | g", data, **options)
        res = model.fit(cov_type=cov_type, cov_kwds=keywords)
    (message,) = [str(w.message) for w in caught if "mere rounding" in str(w.message)]
    assert f"`{name}`" in message
    assert "`2:" not in message
    assert "T.2" not in message
    assert message in " ".join(res.summary().as_text().split())


@few_clusters
@pytest.mark.parametrize("kind", [cs.CoxPH, cs.MatchedCox])
def test_a_sandwich_of_identical_clusters_is_reported(kind):
    data = pd.DataFrame({"time": [1, 2, 3] * 12, "x": [0, 1, 0.3] * 12, "g": np.arange(36) // 3})
    res = kind.from_formula("time ~ x | g", data).fit(cov_type="nonrobust")
    with pytest.warns(cs.BiasWarning, match="`x` is zero, or mere rounding"):
        res.get_robustcov_results("robust")


@pytest.mark.parametrize("kind", [cs.CoxPH, cs.ParametricAFT])
@pytest.mark.parametrize(("term", "weight"), [("I(1e12 * z)", 1), ("I(z + 1e6)", 1), ("z", 1e-13)])
def test_units_do_not_make_an_error_zero(kind, term, weight):
    data = clustered((2,) * 60).assign(w=weight)
    with ignoring(cs.DataWarning):
        res = kind.from_formula(f"time + status ~ x + {term} | g", data, weights="w").fit()
    assert "rounding" not in res.summary().as_text()


def test_every_joint_test_is_an_f_test_under_use_t():
    formula = "time + status ~ thiotepa:C(episode) + strata(episode) | id"
    res = cs.CoxPH.from_formula(formula, cs.datasets.load("bladder")).fit(use_t=True)
    pooled, each = res.pool("thiotepa"), np.eye(4)
    for test, rows in (pooled, each), (pooled.equality, each[1:] - each[0]):
        wald = res.wald_test(rows)
        assert test.df == (len(rows), res.n_clusters - 1)
        assert_allclose([test.statistic, test.pvalue], [wald.statistic, wald.pvalue], rtol=1e-10)
    assert f"Wald {pooled.line()}" in res.summary().as_text()
