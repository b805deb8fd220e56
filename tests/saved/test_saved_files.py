"""Results saved by earlier releases open whole."""

import gzip
import json
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from cases import CASES
from clustersurv.base.persistence import FORMAT_VERSION
from saved.examples import evaluate

HERE = Path(__file__).parent
# Plain pickle reads pandas' objects only in versions near the one that wrote them.
PANDAS = "pandas_1" if pd.__version__.startswith("1.") else "pandas_3"


def stored(*patterns):
    paths = sorted(path for pattern in patterns for path in HERE.glob(f"*/{pattern}/*.json"))
    return pytest.mark.parametrize("path", paths, ids=lambda p: "-".join([*p.parts[-3:-1], p.stem]))


def assert_works(saved, path):
    for call, expected in json.loads(path.read_text()).items():
        # Limits of curves take numerical derivatives, which vary this much between machines.
        assert_allclose(evaluate(call, saved), expected, rtol=1e-6, atol=1e-12, err_msg=call)
    plt.close("all")


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("*/*.json")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_opens_whole(path):
    expected = json.loads(path.read_text())
    with gzip.open(path.with_suffix(".pickle.gz")) as file:
        res = cs.load(file)
    assert res.params.to_dict() == expected["params"]
    assert res.bse.to_dict() == expected["bse"]
    assert_allclose(res.predict(expected["new"], **expected["asked"]), expected["predicted"], 1e-9)
    assert type(res.model).__name__ in res.summary().as_text()
    if expected["llf"] is None:
        return
    assert_allclose(res.model.loglike(res.params), expected["llf"], rtol=1e-10)
    assert f"{expected['llf']:.4f}" in res.summary().as_text()


@stored("fits", PANDAS)
def test_works_after_plain_pickle_reads_it(path):
    with gzip.open(path.with_suffix(".pickle.gz")) as file:
        assert_works(pickle.load(file), path)


@stored("pandas_1")
def test_load_reads_what_an_old_pandas_wrote(path):
    with gzip.open(path.with_suffix(".pickle.gz")) as file:
        assert_works(cs.load(file), path)


def test_every_model_has_a_file_in_the_current_format():
    saved = {path.stem for path in (HERE / f"format_{FORMAT_VERSION}").glob("*.json")}
    assert saved == {case.model.__name__ for case in CASES}
    stripped = (HERE / f"format_{FORMAT_VERSION}" / "fits").glob("*-without-rows.json")
    assert saved <= {path.stem.removesuffix("-without-rows") for path in stripped}
