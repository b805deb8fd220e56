"""A weight for each subject in SurvivalGEE."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from support import clustered

FORMULA = "time + status ~ x + z | g"


@pytest.fixture(scope="module")
def data():
    data = clustered((2, 3, 4) * 25)
    return data.assign(k=data.groupby("g").cumcount(), end=data.time * (1 + data.status))


def fit(data, options, cov_type=None, **arguments):
    formula = FORMULA.replace("z", "z + strata(site)" if options.get("baseline") == "cox" else "z")
    model = cs.SurvivalGEE.from_formula(formula, data, occasion="k", **options, **arguments)
    return model.fit(cov_type=cov_type)


@pytest.mark.parametrize(
    "options",
    [
        *({"corr": corr} for corr in ("ar1", "ma1", "exchangeable", "toeplitz", "unstructured")),
        {"baseline": "cox"},
        {"baseline": "exponential", "weighting": "optimal", "censor_time": "end"},
    ],
)
def test_weights_repeat_subjects(data, options):
    copies = pd.concat(
        [data[data.w > k].assign(g=lambda d, k=k: d.g + 1000 * k) for k in range(3)],
        ignore_index=True,
    )
    weighted, repeated = fit(data, options, weights="w"), fit(copies, options)
    assert_allclose(weighted.params, repeated.params, rtol=1e-7)
    assert_allclose(weighted.correlation, repeated.correlation, rtol=1e-7)
    # A subject's copies together are one unit of the sandwich.
    together = repeated.get_robustcov_results("cluster", groups=copies.g % 1000)
    assert_allclose(weighted.bse, together.bse, rtol=1e-7)
    together = repeated.get_robustcov_results("small_sample", groups=copies.g % 1000)
    few = weighted.get_robustcov_results("small_sample")
    assert_allclose([few.bse, few.df_inference], [together.bse, together.df_inference], rtol=1e-6)
    curves = [
        res.get_prediction(data[:2], which="survival", times=[5]).summary_frame().to_numpy(float)
        for res in (few, together)
    ]
    # A Cox baseline's degrees of freedom differ slightly between weights and copies, as in CoxPH.
    assert_allclose(*(curve[:, :2] for curve in curves), rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced", "small_sample"])
def test_the_scale_of_weights_does_not_matter(data, cov_type):
    one, other = (fit(data, {}, cov_type, weights=data.w * scale) for scale in (1, 1e-4))
    assert_allclose([one.params, one.bse], [other.params, other.bse], rtol=1e-6)


def test_refusals(data):
    with pytest.raises(cs.DataError, match="constant within `g`"):
        fit(data, {}, weights=np.arange(1, len(data) + 1))
    with pytest.raises(cs.DataError, match="sampling weights"):
        fit(data, {"baseline": "exponential"}, "naive", weights=data.w / 2)
