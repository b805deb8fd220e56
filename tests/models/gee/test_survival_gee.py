import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import clustersurv as cs
from clustersurv.core.gee.working_correlation import STRUCTURES, Series
from clustersurv.core.segments import Segments
from support import (
    FEW_CLUSTERS,
    clustered,
    few_clusters,
    ignoring,
    ignoring_few_clusters,
    numerical_gradient,
    reference,
)

CASES = reference("gee")
DATA = clustered([1, 2, 3, 5] * 20, seed=8)


def stored_data(case):
    data = cs.datasets.load(case["data"].removesuffix(".csv"))
    return data.query(case["subset"]) if case.get("subset") else data


def assert_matches(res, case):
    assert_allclose(res.params, list(case["params"].values()), rtol=0, atol=1e-5)
    assert_allclose(res.bse, list(case["bse"].values()), rtol=1e-4)


@few_clusters
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "combined" not in case])
def test_stored_fit(name):
    case, options = CASES[name], CASES[name]["options"]
    terms = ["0"] * (options.get("intercept") is False) + case["covariates"]
    terms += ["strata(episode)"] * (options.get("baseline") == "by_occasion")
    model = cs.SurvivalGEE.from_formula(
        f"{options['time']} + status ~ {' + '.join(terms)} | id",
        stored_data(case),
        baseline=options["margin"],
        weighting=options.get("weights", "correlation"),
        **{key: options.get(key) for key in ("occasion", "corr", "censor_time", "rho")},
    )
    expected = dict(case["correlation"])
    warned = [cs.BoundaryWarning] * bool(expected.get("shrinkage"))
    inconsistent = options.get("weights") == "hasan" and "censor_time" not in options
    gap_times_in_fixed_follow_up = name.startswith("cgd") and "events" not in name
    warned += [cs.BiasWarning] * (inconsistent or gap_times_in_fixed_follow_up)
    with pytest.warns(tuple(warned)) if warned else ignoring():
        res = model.fit()
    assert_matches(res, case)
    for cov_type, bse in case["bse_other"].items():
        assert_allclose(res.get_robustcov_results(cov_type).bse, list(bse.values()), rtol=1e-4)
    ours = res.correlation.to_dict() | {"shrinkage": res.shrinkage, "rho": res.rho}
    # Pairs with an occasion that nobody has are stored as zero, and we do not list them.
    assert_allclose([ours.get(key, 0) for key in expected], list(expected.values()), atol=1e-5)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "combined" in case])
def test_wei_lin_weissfeld(name):
    case, expected = CASES[name], CASES[name]["combined"]
    terms = " + ".join(f"{covariate}:C(episode)" for covariate in case["covariates"])
    formula, data = f"time + status ~ {terms} + strata(episode) | id", stored_data(case)
    gee = cs.SurvivalGEE.from_formula(formula, data, baseline="cox", corr="independence")
    for res in cs.CoxPH.from_formula(formula, data, ties="breslow").fit(), gee.fit():
        assert_matches(res, case)
        pooled = res.pool(expected["covariate"])
        ours = [pooled.estimate, pooled.se, pooled.statistic, pooled.df]
        assert_allclose(
            ours, [expected[key] for key in ("estimate", "bse", "wald_all_zero", "df")], 1e-4
        )
    equal = res.wald_test(np.diff(np.eye(len(res.params))[:4], axis=0))
    assert_allclose(pooled.equality.statistic, equal.statistic)


def test_differences_from_a_reference_level_are_not_pooled():
    res = cs.CoxPH.from_formula("time + status ~ x * arm | g", DATA).fit()
    with pytest.raises(ValueError, match="without `x` itself"):
        res.pool("x")


@pytest.mark.parametrize("corr", STRUCTURES)
@pytest.mark.parametrize("strength", [0.3, 0.97])
def test_each_structure_solves_with_its_subjects_own_submatrix(corr, strength):
    rng = np.random.default_rng(0)
    kept = (rng.random((40, 6)) < 0.7) | (np.arange(6) == rng.integers(6, size=(40, 1)))
    structure = STRUCTURES[corr](Series(Segments(kept.sum(axis=1)), np.nonzero(kept)[1]))
    padded = (
        strength * rng.normal(size=(40, 1)) + (1 - strength) * rng.normal(size=(40, 6))
    ) * kept
    products, counts = padded.T @ padded / np.mean(padded[kept] ** 2), kept.T @ (kept * 1.0)
    lags = linalg.toeplitz(np.arange(6))

    def mean(pairs):
        return np.clip(products[pairs].sum() / counts[pairs].sum(), -0.99, 0.99)

    matrix = {
        "independence": np.eye(6),
        "ar1": mean(lags == 1) ** lags,
        "ma1": mean(lags == 1) * (lags == 1),
        "exchangeable": mean(lags > 0) * np.ones((6, 6)),
        "toeplitz": linalg.toeplitz([mean(lags == lag) for lag in range(6)]),
        "unstructured": np.clip(products / counts, -0.99, 0.99),
    }[corr]
    np.fill_diagonal(matrix, 1)
    least = min(np.linalg.eigvalsh(matrix)[0], 0.05)
    share = (0.05 - least) / (1 - least)
    matrix = (1 - share) * matrix + share * np.eye(6)
    r, columns = structure.estimate(padded[kept]), rng.normal(size=(2, kept.sum()))
    assert_allclose(structure.shrinkage(r), share, atol=1e-12)
    whole = linalg.block_diag(*(matrix[np.ix_(own, own)] for own in kept))
    assert_allclose(structure.solve(r, share, columns) @ whole, columns, atol=1e-10)


def test_a_negative_exchangeable_correlation_is_shrunk_to_the_least_eigenvalue():
    structure = STRUCTURES["exchangeable"](Series(Segments(np.array([4])), np.arange(4)))
    shrunk = -0.4 * (1 - structure.shrinkage(np.array([-0.4])))
    assert_allclose(np.linalg.eigvalsh(np.where(np.eye(4), 1, shrunk))[0], 0.05)


def test_optimal_weights_count_the_occasions_that_were_missed():
    def fit(occasion, rho):
        options = {"baseline": "exponential", "weighting": "optimal", "corr": "ar1", "rho": rho}
        options |= {"occasion": occasion, "censor_time": DATA.time + DATA.status}
        with ignoring(cs.DataWarning):  # that no two occasions are consecutive
            return cs.SurvivalGEE.from_formula("time + status ~ x + z | g", DATA, **options).fit()

    assert_allclose(fit(2 * DATA.k, 0.7).params, fit(DATA.k, 0.7**2).params)


@pytest.mark.parametrize("baseline", ["weibull", "exponential", "cox"])
def test_independence_is_the_ordinary_fit_with_robust_errors(baseline):
    formula = "day + status ~ x + z + offset(o) | g"
    res = cs.SurvivalGEE.from_formula(formula, DATA, baseline=baseline, corr="independence").fit()
    plain = cs.CoxPH if baseline == "cox" else cs.ParametricPH
    expected = plain.from_formula(
        formula, DATA, **{"ties": "breslow"} if baseline == "cox" else {"baseline": baseline}
    ).fit()
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-6)
    assert_allclose(res.resid, expected.resid, atol=1e-7)
    assert_allclose(
        res.residuals("dfbeta"), expected.residuals("dfbeta", by_cluster=True), atol=1e-7
    )
    asked = {"which": "survival", "times": [4, 9]}
    assert_allclose(
        *(fit.get_prediction(DATA[:3], **asked).summary_frame() for fit in (res, expected)), 1e-5
    )


@pytest.mark.parametrize("baseline", ["weibull", "cox"])
def test_the_bread_is_the_numerical_derivative_at_fixed_weights(baseline, monkeypatch):
    model = cs.SurvivalGEE.from_formula(
        "time + status ~ x + z | g", DATA, baseline=baseline, occasion="k"
    )
    res = model.fit()
    monkeypatch.setattr(
        model._equations.structure, "estimate", lambda _: res.correlation.to_numpy()
    )
    bread = np.linalg.inv(numerical_gradient(model.score, res.params.to_numpy(), res.bse / 300))
    scores = model.score_obs(res.params)
    assert np.abs(bread - bread.T).max() > 1e-5
    assert_allclose(res.cov_params(), bread @ scores.T @ scores @ bread.T, rtol=1e-6)


@pytest.mark.slow
@few_clusters
@pytest.mark.parametrize("corr", ["ar1", "ma1", "exchangeable"])
def test_one_very_long_series_needs_no_matrix(corr):
    data = clustered([30_000] + [2] * 200, theta=0, seed=1)
    with ignoring(cs.BoundaryWarning):
        res = cs.SurvivalGEE.from_formula(
            "time + status ~ x + z | g", data, occasion="k", corr=corr
        ).fit()
    assert res.converged
    # The rows are independent, so the working correlation is too slight to move the estimates.
    plain = cs.ParametricPH.from_formula("time + status ~ x + z", data).fit()
    assert_allclose((res.params - plain.params) / plain.bse, 0, atol=0.1)


def test_few_subjects_get_advice_and_doubtful_fits_warn():
    model = cs.SurvivalGEE.from_formula("time + status ~ x + z | g", DATA[DATA.g < 30])
    with pytest.warns(cs.BiasWarning, match=FEW_CLUSTERS):
        summary = model.fit().summary().as_text()
    assert "cov_type='small_sample'" in summary
    assert "exchangeable; all" in summary
    with (
        ignoring_few_clusters(),
        pytest.warns(ConvergenceWarning, match="still moved after 1 passes"),
    ):
        assert not model.fit(maxiter=1).converged
    with pytest.warns(cs.SeparationWarning, match="spared"):
        data = DATA.assign(spared=(DATA.status == 0) * (DATA.g % 2))
        res = cs.SurvivalGEE.from_formula("time + status ~ x + spared | g", data).fit()
    assert np.isnan(res.bse["spared"])
    assert "no finite estimate" in res.summary().as_text()
    with pytest.warns(cs.DataWarning, match="consecutive"):
        cs.SurvivalGEE.from_formula("time + status ~ x | g", DATA, occasion=DATA.k * 30)


@pytest.mark.parametrize(
    ("options", "cov_type", "message"),
    [
        ({"corr": "ar1"}, None, "needs `occasion=`"),
        ({"occasion": "x"}, None, "same occasion twice"),
        ({"occasion": DATA.k / 2}, None, "whole numbers"),
        ({"occasion": DATA.k * 500, "corr": "toeplitz"}, None, "limited to 1,000 occasions"),
        ({"weighting": "optimal"}, None, "needs baseline='exponential'"),
        ({"weighting": "optimal", "baseline": "exponential"}, None, "needs `censor_time`"),
        (
            {"weighting": "optimal", "baseline": "exponential", "censor_time": "day"},
            None,
            "must equal",
        ),
        ({"rho": 0.5}, None, "are for weighting"),
        ({"baseline": "exponential"}, "robust_expected", "under censoring"),
        ({}, "naive", "exponential margins"),
        ({"baseline": "cox"}, "bias_reduced", "cov_type must be"),
    ],
)
def test_refusals(options, cov_type, message):
    with pytest.raises(ValueError, match=message):
        cs.SurvivalGEE.from_formula("time + status ~ z | g", DATA, **options).fit(cov_type=cov_type)


def test_a_missing_occasion_drops_its_row_only():
    data = DATA.assign(k=DATA.k.mask(DATA.index == 4))
    fits = [
        cs.SurvivalGEE.from_formula("time + status ~ z | g", d, occasion="k").fit()
        for d in (data, data.dropna(subset="k"))
    ]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params)
