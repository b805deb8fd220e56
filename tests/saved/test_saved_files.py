"""Results saved by earlier releases open whole."""

import gzip
import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from cases import CASES
from clustersurv.base.persistence import FORMAT_VERSION

HERE = Path(__file__).parent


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


def test_every_model_has_a_file_in_the_current_format():
    saved = {path.stem for path in (HERE / f"format_{FORMAT_VERSION}").glob("*.json")}
    assert saved == {case.model.__name__ for case in CASES}
