"""Results saved by earlier releases open whole."""

import dataclasses
import gzip
import json
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from cases import CASES, parametrize
from clustersurv.base.saving.codec import Codec
from clustersurv.base.saving.names import RECORDS
from clustersurv.base.saving.persistence import FORMAT_VERSION
from clustersurv.core.segments import Segments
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


@pytest.mark.parametrize("tag", RECORDS)
def test_every_field_has_a_saved_name(tag):
    record = RECORDS[tag]
    assert set(record.attributes.values()) == {f.name for f in dataclasses.fields(record.kind)}


def test_a_class_of_ours_without_a_saved_name_is_refused():
    with pytest.raises(TypeError, match="Segments has no entry"):
        Codec(RECORDS).encode([Segments(np.ones(2, dtype=int))])


def keys_of(res):
    inner = res._results
    sample = inner.model._sample
    tables = [inner._cache, inner._estimate.details, inner.model._options, sample.model_constants]
    return [set(table) for table in [*tables, sample.labels, sample.rows.extras]]


@parametrize(lambda case: case.name == case.model.__name__)
def test_no_key_of_a_saved_table_was_renamed(case):
    res = case.fit()
    res.remove_data()
    for path in HERE.glob(f"*/fits/{case.name}-without-rows.pickle.gz"):
        with gzip.open(path) as file:
            assert all(map(set.issubset, keys_of(cs.load(file)), keys_of(res)))
