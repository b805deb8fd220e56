import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from support import ignoring

KINDS = ["ar1", "ma1", "exchangeable"]


def test_stored_values():
    processes = [cs.simulate.ExponentialProcess(kind, 0.4) for kind in KINDS]
    assert_allclose(
        [p.joint_survival(1, 0.3) for p in processes], [0.367879, 0.327452, 0.302901], atol=5e-7
    )
    assert_allclose(
        [p.martingale_covariance(1, 0.3) for p in processes],
        [0.211053, 0.099311, 0.084421],
        atol=5e-7,
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rho", [0, 0.5, 0.8])
def test_formulas_describe_the_draws(kind, rho):
    process = cs.simulate.ExponentialProcess(kind, rho)
    values = process.sample(100_000, 3, seed=1)
    for lag in 1, 2:
        pair = values[:, [0, lag]]
        for limits in (1, 0.3), (0.4, 1.2), (np.inf, np.inf):
            residuals = (pair <= limits) - np.minimum(pair, limits)
            for draws, exact in [
                ((pair > limits).all(axis=1), process.joint_survival(*limits, lag)),
                (residuals.prod(axis=1), process.martingale_covariance(*limits, lag)),
            ]:
                assert abs(draws.mean() - exact) <= 4 * draws.std() / np.sqrt(len(draws)) + 1e-12
        assert_allclose(
            process.martingale_covariance(np.inf, np.inf, lag), process.correlation(lag)
        )


def test_times_have_the_asked_hazard_and_censoring():
    data = cs.simulate.ExponentialProcess("ar1", 0.6).times(
        3000, 4, [1, -0.5], intercept=0.3, shape=1.5, censored=0.3, seed=2
    )
    res = cs.SurvivalGEE.from_formula(
        "time + status ~ x1 + x2 | id", data, occasion="occasion"
    ).fit()
    assert (abs(res.params - [0.3, 1, -0.5, 1.5]) < 3.5 * res.bse).all()
    assert abs(data.status.mean() - 0.7) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("terms", "mean"), [("x1", 0), ("0 + x1", 1)])
def test_planned_efficiency_is_what_the_fits_show(kind, terms, mean):
    data = cs.simulate.ExponentialProcess(kind, 0.64).times(10_000, 4, [1], seed=3)
    planned = cs.planning.working_efficiency(kind, 0.64, 4, mean=mean).drop("unstructured")
    variance = {}
    for corr in planned.index:
        model = cs.SurvivalGEE.from_formula(
            f"time ~ {terms} | id", data, occasion="occasion", baseline="exponential", corr=corr
        )
        with ignoring(cs.BoundaryWarning):
            variance[corr] = model.fit().bse["x1"] ** 2
    # A ratio of two sandwiches on 10,000 series has a sampling error of about 2%.
    assert_allclose(
        [variance["toeplitz"] / value for value in variance.values()], planned, rtol=0.07
    )


@pytest.mark.parametrize("named", [dict, pd.Series])
def test_named_coefficients_follow_their_columns(named):
    process = cs.simulate.ExponentialProcess("ar1", 0.4)
    exog = pd.DataFrame({"a": [0, 1, 0, 1], "b": [0, 0, 1, 1]})
    pd.testing.assert_frame_equal(
        process.times(2, 2, named({"b": 2.0, "a": 0.0}), exog=exog, seed=1),
        process.times(2, 2, [0.0, 2.0], exog=exog, seed=1),
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"exog": [0, 1, np.nan, 1]}, "finite"),
        ({"intercept": np.nan}, "finite"),
        ({"exog": pd.DataFrame({"time": [0, 1, 0, 1]})}, "cannot be called 'time'"),
        ({"exog": pd.DataFrame({"occasion": [1, 2, 1, 2]})}, "cannot be called 'occasion'"),
        ({"coefficients": {"dose": 1.0}}, "the covariates are x1"),
        ({"subjects": 2.5}, "`subjects` must be a whole number"),
        ({"occasions": 0}, "`occasions` must be a whole number"),
    ],
)
def test_times_refuses_what_would_spoil_the_frame(arguments, message):
    defaults = {"subjects": 2, "occasions": 2, "coefficients": [1.0]}
    with pytest.raises(ValueError, match=message):
        cs.simulate.ExponentialProcess("ar1", 0.4).times(**defaults | arguments)
