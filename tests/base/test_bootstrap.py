import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from support import clustered

DATA = clustered([4] * 100)


def fit(terms="x + z", **keywords):
    model = cs.CoxPH.from_formula(f"time + status ~ {terms} | g", DATA)
    return model.fit(cov_type="bootstrap", cov_kwds=keywords)


@pytest.mark.slow
def test_errors_agree_with_the_sandwich_and_give_percentiles():
    res = fit(n_boot=400)
    # 400 resamples estimate a standard error to 3.5%.
    assert_allclose(res.bse, res.get_robustcov_results("robust").bse, rtol=0.12)
    assert_allclose(res.conf_int(0.1, "percentile"), res.bootstrap_params.quantile([0.05, 0.95]).T)
    assert "400 resamples of 100 clusters of g; 0 failed" in res.summary().as_text()
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(res)).bootstrap_params, res.bootstrap_params
    )
    with pytest.raises(ValueError, match="cov_type='bootstrap'"):
        res.get_robustcov_results("robust").conf_int(method="percentile")


@pytest.mark.slow
def test_a_seed_gives_one_answer_however_the_work_is_shared():
    serial = fit(n_boot=21, seed=3).bootstrap_params
    double = lambda values: 2 * values  # noqa: E731
    model = cs.CoxPH.from_formula(
        "time + status ~ x + I(double(z) / 2) | g", DATA, eval_env={"double": double}
    )
    shared = model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 21, "seed": 3, "n_jobs": 2})
    np.testing.assert_array_equal(shared.bootstrap_params, serial)
    assert fit(n_boot=21, seed=np.random.default_rng(3)).bootstrap_params.equals(serial)
    assert not fit(n_boot=21, seed=4).bootstrap_params.equals(serial)


@pytest.mark.slow
@pytest.mark.parametrize("rare", ["I(g == 5)", "I(0.1 + 0.2 * (g == 5))"])
def test_resamples_without_an_estimate_are_counted(rare):
    with pytest.warns(cs.BiasWarning, match="of 60 bootstrap resamples had no estimate"):
        res = fit(f"x + {rare}", n_boot=60)
    # A given cluster is absent from 37% of resamples.
    assert 12 < res.n_failed < 33
    assert len(res.bootstrap_params) == 60 - res.n_failed
    assert res.bootstrap_params.abs().max().max() < 30


def test_progress_is_shown_on_request_and_short_runs_are_quiet(capsys):
    fit(n_boot=3, progress=False)
    assert capsys.readouterr().err == ""
    fit(n_boot=3, progress=True)
    assert "Bootstrap: 3 of 3" in capsys.readouterr().err
