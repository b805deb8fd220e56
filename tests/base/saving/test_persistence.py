import datetime
import decimal
import os
import pickle
import pickletools
import subprocess
import sys
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest

import clustersurv as cs
from clustersurv.base.saving.codec import Codec
from support import clustered

FORMULA = (
    "time + status ~ bs(z, df=4) + C(arm, Treatment('b')) * center(x) + np.log(w + shift)"
    " + cr(o, df=3, constraints='center') | site:g"
)
ASKED = {"which": "survival", "times": [2.0, 9.0], "conditional": True}


def fit(data):
    shift = 2.5  # noqa: F841 (the formula uses it)
    return cs.FrailtyPH.from_formula(FORMULA, data).fit()


def names_in(saved):
    codes = pickletools.genops(pickle.dumps(saved, protocol=3))
    return [argument for code, argument, _ in codes if code.name == "GLOBAL"]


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
    assert names_in(res) == ["clustersurv _restore"]


ARMS = ["c", "a", "b"]


@pytest.mark.parametrize(
    ("term", "held"),
    [
        ("C(arm, held)", patsy.Treatment("b")),
        ("C(arm, held)", patsy.Poly([1, 2, 5])),
        ("C(arm, held)", patsy.Sum),
        ("C(arm, held)", patsy.ContrastMatrix([[1.0], [0.0], [-1.0]], ["[trend]"])),
        ("held(z, df=4)", patsy.bs),
        ("held(z, [-9, 0, 9])", pd.cut),
        ("C(arm, levels=held)", pd.Series(ARMS, dtype="string").unique()),
        ("C(arm, levels=held)", pd.Series(ARMS, dtype="category").unique()),
        ("C(arm, levels=held)", dict.fromkeys(ARMS).keys()),
        ("C(arm, levels=held)", pl.Series(ARMS)),
        ("arm.astype(held)", pd.CategoricalDtype(ARMS, ordered=True)),
        ("arm.isin(held)", {"a", pd.NA}),
        ("k.isin(held)", range(2)),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_a_variable_of_the_formula_is_saved_without_its_class(term, held):
    data = clustered([3] * 30)
    res = cs.CoxPH.from_formula(f"time + status ~ {term}", data, eval_env={"held": held}).fit()
    assert names_in(res) == ["clustersurv _restore"]
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(res)).predict(data), res.predict(data))


@pytest.mark.parametrize(
    ("old", "new", "text"),
    [
        ("A-DEC", "Y-DEC", "2020"),
        ("2A-JUN", "2Y-JUN", "2020"),
        ("H", "h", "2020-01-01 05:00"),
        ("15T", "15min", "2020-01-01 05:15"),
        ("Q-MAR", "Q-MAR", "2020Q1"),
    ],
)
def test_periods_open_under_the_frequencies_of_any_pandas(old, new, text):
    first, second = (Codec({}).decode(["period", text, name]) for name in (old, new))
    assert first == second
    assert str(first) == text


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_failed_save_spares_the_file_and_the_result(tmp_path, monkeypatch, remove_data):
    res, path = fit(clustered([3] * 80)), tmp_path / "fit"
    res.save(path)
    good = path.read_bytes()

    def full_disk(descriptor):
        os.ftruncate(descriptor, 100)
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        res.save(path, remove_data)
    with pytest.raises(FileNotFoundError, match="nowhere"):
        res.save(tmp_path / "nowhere" / "fit", remove_data)
    assert path.read_bytes() == good
    assert list(tmp_path.iterdir()) == [path]
    assert len(res.predict()) == 240


def test_saving_keeps_a_link_and_the_permissions(tmp_path):
    res, path, link = fit(clustered([3] * 80)), tmp_path / "fit", tmp_path / "link"
    path.touch(0o600)
    link.symlink_to(path)
    res.save(link, remove_data=True)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert cs.load(path).llf == res.llf
    assert len(res.model.endog) == 0


def test_load_reads_whole_pickles_of_ours_and_no_others(tmp_path):
    res, path = fit(clustered([3] * 80)), tmp_path / "fit"
    content = pickle.dumps({"main": res})
    path.write_bytes(content)
    assert cs.load(path)["main"].llf == res.llf
    for wrong, message in [
        (content[: len(content) // 2], "incomplete"),
        (content[:-1], "incomplete"),
        (b"", "not a saved result"),
        (pickle.dumps(res.params), "read_pickle"),
    ]:
        path.write_bytes(wrong)
        with pytest.raises(ValueError, match=message):
            cs.load(path)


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
        pd.to_timedelta([-1.5, 0.001], unit="h"),
        pd.to_datetime(["2020-01-01T10:00+05:30"]),
        pd.Index([datetime.date(2020, 1, 2), decimal.Decimal("1.5"), uuid.UUID(int=3)]),
        pd.interval_range(0, 2),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["p", "q"]),
        pd.Index(np.array([True, False])),
    ],
    ids=lambda index: str(index.dtype),
)
def test_labels_of_any_kind_survive(index):
    codec = Codec({})
    encoded = codec.encode(index)
    assert not names_in(encoded)
    assert codec.decode(encoded).tolist() == index.tolist()
    assert codec.decode(encoded).names == index.names


def test_a_result_loads_by_the_keyword_of_statsmodels(tmp_path):
    res = cs.CoxPH.from_formula("time + status ~ x", clustered((2,) * 20)).fit()
    res.save(fname=tmp_path / "fit")
    for holder in res, type(res), type(res._results):
        assert holder.load(fname=tmp_path / "fit").params.equals(res.params)
