"""The bias of Bennett's joint imputation. Her thesis has no simulation of its own."""

import numpy as np
import pandas as pd

import clustersurv as cs
from validation.harness import Section, failures, fitter

# A column per member: the intercept, x1 and x2.
COEFFICIENTS = np.array([[0.0, 0.0], [1.0, 0.5], [0.5, -0.5]])
ERROR_COVARIANCE = np.array([[1.0, 0.7], [0.7, 1.0]])
# These covariances stand in for the bootstrap, since only the estimates are reported.
IMPUTATIONS = {
    "Marginal": ({"cov_type": "bj"}, {}),
    'Joint, `empty="marginal"`': ({"cov_type": "bennett"}, {"imputation": "joint"}),
    'Joint, `empty="keep"`': ({"cov_type": "bennett"}, {"imputation": "joint", "empty": "keep"}),
}


def normal_pairs(rng, pairs):
    x1, x2 = rng.uniform(-1, 1, pairs), rng.integers(2, size=pairs)
    errors = rng.standard_normal((pairs, 2)) @ np.linalg.cholesky(ERROR_COVARIANCE).T
    times = np.exp(np.column_stack([np.ones(pairs), x1, x2]) @ COEFFICIENTS + errors)
    limits = rng.lognormal(0.9, 1.5, (pairs, 2))
    return pd.DataFrame(
        {
            "pair": np.repeat(np.arange(pairs), 2),
            "member": np.tile(["a", "b"], pairs),
            "x1": np.repeat(x1, 2),
            "x2": np.repeat(x2, 2),
            "time": np.minimum(times, limits).ravel(),
            "status": (times <= limits).astype(int).ravel(),
        }
    )


def measure(pairs, runner):
    formula = "time + status ~ x1 + x2 | pair"
    study = runner.study(
        f"Bennett {pairs}",
        lambda rng: normal_pairs(rng, pairs),
        {
            name: fitter(cs.BivariateBuckleyJames, formula, fit, member="member", **options)
            for name, (fit, options) in IMPUTATIONS.items()
        },
        {"a:x1": COEFFICIENTS[1, 0]},
    )
    slopes = study.table.xs("a:x1", level="parameter")
    biases = {name: f"{row.bias:+.3f} ({row.bias_mcse:.3f})" for name, row in slopes.iterrows()}
    yield {"Pairs": pairs, **biases, "Failed": failures(study)}


SECTION = Section([100, 400], measure, replicates=200)
