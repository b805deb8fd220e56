from functools import partial
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import clustersurv as cs
from support import clustered


def rate_study(n_replicates, **arguments):
    def fit(data):
        return cs.ParametricPH(data, np.ones(len(data)), baseline="exponential").fit()

    return cs.simulate.study(
        lambda rng: rng.exponential(size=8), fit, {"const": 0}, n_replicates, seed=1, **arguments
    )


@pytest.mark.slow
def test_measures_match_the_exact_law_of_an_exponential_rate():
    row, margin = rate_study(400).table.iloc[0], 1.959964 / np.sqrt(8)
    bias, variance = np.log(8) - special.digamma(8), special.polygamma(1, 8)
    coverage = np.diff(special.gammainc(8, 8 * np.exp([-margin, margin])))[0]
    exact = {
        "bias": bias,
        "sd": variance**0.5,
        "mse": variance + bias**2,
        "coverage": coverage,
        "power": 1 - coverage,
    }
    for name, value in exact.items():
        assert abs(row[name] - value) < 3 * row[f"{name}_mcse"]
    assert_allclose([row.mean_se, row.failures, row.n], [8**-0.5, 0, 400], rtol=1e-6)
    assert_allclose(
        [row.bias_mcse, row.sd_mcse], [variance**0.5 / 20, variance**0.5 / 800**0.5], rtol=0.2
    )


@pytest.mark.slow
def test_failures_are_counted_with_their_reasons():
    def frailty(data):
        res = cs.FrailtyPH.from_formula("time + status ~ x | g", data).fit()
        return {"fit": res, "dependence": res.test_dependence()}

    models = {
        "matched": lambda data: cs.MatchedCox.from_formula("time + status ~ x | g", data).fit(),
        "frailty": frailty,
        "never": lambda data: cs.FrailtyPH.from_formula("time + status ~ x", data),
    }
    found = cs.simulate.study(
        lambda rng: clustered([2] * 12, seed=rng),
        models,
        {"x": 0.7, "matched": {"x": 0.6}},
        20,
        seed=2,
    )
    failed = found.replicates.query("model == 'matched' and failure != ''")
    assert 0 < len(failed) == 20 - found.table.n["matched", "x"]
    assert failed.failure.str.contains("SeparationWarning").any()
    assert_allclose(found.table.failures[[("matched", "x"), ("never", "")]], [len(failed) / 20, 1])
    assert list(found.table.true.xs("x", level="parameter")) == [0.6, 0.7]
    assert 0 < found.table.power["frailty", "dependence"] < 1
    assert "never: 20 failed" in repr(found)
    assert max(map(len, repr(found).splitlines())) <= 80


def test_mistakes_are_not_taken_for_bad_luck():
    def run(fit):
        return cs.simulate.study(lambda rng: clustered([2] * 20, seed=rng), fit, n_replicates=2)

    with pytest.raises(TypeError, match=r"`\.fit\(\)` missing"):
        run(lambda data: cs.CoxPH.from_formula("time ~ x", data))
    with pytest.raises(ValueError, match=r"Every fit failed.*no column `y`"):
        run(lambda data: cs.CoxPH.from_formula("time ~ y", data).fit())


def cox(data):
    return cs.CoxPH.from_formula("time + status ~ x", data).fit()


GENERATE = partial(cs.simulate.frailty_ph, 20, params={"x": 0.5})


def test_a_generator_or_a_fit_can_be_the_source_and_a_series_the_truth():
    fit = cox(GENERATE(seed=1))
    for generate in (GENERATE, fit.simulate):
        found = cs.simulate.study(generate, {"cox": cox}, {"cox": fit.params}, 2, seed=1)
        assert found.table.true["cox", "x"] == fit.params["x"]
        assert found.replicates.estimate.nunique() == 2


def test_what_would_spoil_the_table_is_reported():
    with pytest.raises(TypeError, match="`x` twice"):
        cs.simulate.study(GENERATE, lambda data: {"a": cox(data), "b": cox(data)}, None, 2)
    with pytest.raises(TypeError, match="`truth` must map"):
        cs.simulate.study(GENERATE, cox, [0.5], 10**9)
    with pytest.warns(cs.DataWarning, match="names y of cox, z,"):
        cs.simulate.study(GENERATE, {"cox": cox}, {"cox": {"y": 1}, "z": 1}, 2, seed=1)


def test_the_summary_counts_the_warnings_that_it_held_back():
    def fit(data):
        return cs.MatchedPH.from_formula("time + status ~ x | cluster", data).fit()

    found = cs.simulate.study(partial(GENERATE, censored=0.3), fit, n_replicates=3, seed=1)
    assert "3 of the fits used gave a warning, most often BiasWarning" in repr(found)


def bootstrap(**arguments):
    model = cs.CoxPH.from_formula("time + status ~ x + z | g", clustered([2] * 30))
    return model.fit(
        cov_type="bootstrap", cov_kwds={"n_boot": 9, "seed": 5, **arguments}
    ).bootstrap_params


@pytest.mark.slow
def test_processes_give_the_serial_results():
    pd.testing.assert_frame_equal(
        rate_study(9, n_jobs=2).replicates, rate_study(9).replicates, check_exact=True
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_a_dask_cluster_gives_the_serial_results():
    distributed = pytest.importorskip("distributed")
    serial = rate_study(9).replicates, bootstrap()
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            shared = rate_study(9, n_jobs=-1).replicates, bootstrap(n_jobs=-1)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    for ours, expected in zip(shared, serial, strict=True):
        pd.testing.assert_frame_equal(ours, expected, check_exact=True)


def test_a_model_that_changes_its_data_leaves_the_others_theirs():
    def cox(data):
        return cs.CoxPH.from_formula("time ~ treat", data).fit()

    def reversed_cox(data):
        data["time"] = 1 / data["time"]
        return cox(data)

    generate = partial(cs.simulate.frailty_ph, 50, params={"treat": 1})
    alone, second = (
        cs.simulate.study(generate, models, n_replicates=3, seed=1).table.loc["cox"]
        for models in ({"cox": cox}, {"reversed": reversed_cox, "cox": cox})
    )
    pd.testing.assert_frame_equal(second, alone)


def test_a_test_without_a_pvalue_has_failed():
    found = cs.simulate.study(
        lambda rng: rng.random(),
        lambda u: SimpleNamespace(pvalue=np.nan if u < 0.5 else 0.01),
        n_replicates=40,
        seed=1,
    )
    row, usable = found.table.iloc[0], found.replicates.pvalue.count()
    assert 0 < row.n == usable < 40
    assert_allclose(row.failures, 1 - usable / 40)
    assert "p-value" in repr(found)
