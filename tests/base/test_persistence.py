import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import clustersurv as cs
from clustersurv.base.plain import Codec
from support import clustered

FORMULA = (
    "time + status ~ bs(z, df=4) + C(arm, Treatment('b')) * center(x) + np.log(w + shift)"
    " + cr(o, df=3, constraints='center') | site:g"
)
ASKED = {"which": "survival", "times": [2.0, 9.0], "conditional": True}


def fit(data):
    shift = 2.5  # noqa: F841 (the formula uses it)
    return cs.FrailtyPH.from_formula(FORMULA, data).fit()


@pytest.mark.slow
@pytest.mark.parametrize("remove_data", [False, True])
def test_a_new_process_predicts_identically(tmp_path, remove_data):
    data = clustered([3] * 80).assign(secret="a name")
    res, new = fit(data), data[5:9].copy()
    expected = res.predict(new, **ASKED)
    data["x"] += 100
    res.save(tmp_path / "fit", remove_data=remove_data)
    new.to_pickle(tmp_path / "new")
    script = (
        "import pickle, sys, pandas as pd; folder = sys.argv[1];"
        "res = pickle.load(open(folder + '/fit', 'rb'));"
        f"res.predict(pd.read_pickle(folder + '/new'), **{ASKED}).to_pickle(folder + '/out')"
    )
    home = Path(cs.__file__).parents[1]
    subprocess.run([sys.executable, "-c", script, str(tmp_path)], check=True, cwd=home)
    pd.testing.assert_frame_equal(pd.read_pickle(tmp_path / "out"), expected, check_exact=True)
    assert b"a name" not in (tmp_path / "fit").read_bytes()


def test_a_pickle_names_nothing_but_the_entry_point():
    res = fit(clustered([3] * 80))
    res.summary(), res.random_effects
    content = pickle.dumps(res, protocol=3)
    named = [argument for code, argument, _ in pickletools.genops(content) if code.name == "GLOBAL"]
    assert named == ["clustersurv _restore"]


def test_remove_data_spares_other_results_and_says_what_is_gone():
    res = fit(clustered([3] * 80))
    other = res.get_robustcov_results("robust")
    res.remove_data()
    assert len(res.model.endog) == 0
    assert len(other.predict()) == res.nobs == 240
    with pytest.raises(ValueError, match="remove_data"):
        res.conf_int(method="profile")


def test_a_later_format_is_refused():
    restore, (state,) = fit(clustered([3] * 80)).__reduce__()
    with pytest.raises(ValueError, match="Upgrade clustersurv"):
        restore(state | {"format": 99})


def test_a_lambda_in_the_formula_is_explained(tmp_path):
    double = lambda x: 2 * x  # noqa: E731, F841
    res = cs.FrailtyPH.from_formula("time + status ~ double(z) | g", clustered([3] * 80)).fit()
    with pytest.raises(pickle.PicklingError, match="importable module"):
        res.save(tmp_path / "fit")
    assert not (tmp_path / "fit").exists()


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["a", "b"], name="n"),
        pd.Index([1, "b", 2.5]),
        pd.date_range("2020-01-01", periods=2),
        pd.date_range("2020-01-01", periods=2, tz="UTC"),
        pd.period_range("2020-01", periods=2, freq="M"),
        pd.to_timedelta([1, 2], unit="D"),
        pd.interval_range(0, 2),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["p", "q"]),
        pd.Index(np.array([True, False])),
    ],
    ids=lambda index: str(index.dtype),
)
def test_labels_of_any_kind_survive(index):
    codec = Codec({})
    encoded = codec.encode(index)
    assert b"pandas" not in pickle.dumps(encoded)
    assert codec.decode(encoded).tolist() == index.tolist()
    assert codec.decode(encoded).names == index.names
