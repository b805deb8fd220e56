"""Nothing changes the warning filters, which all threads share."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import clustersurv as cs
from clustersurv.exceptions import collect_warnings
from support import clustered

FORMULA = "time + status ~ x + center(z) + arm | g"


def test_no_source_file_touches_the_filters():
    calls = ("catch_warnings(", "simplefilter(", "filterwarnings(", "resetwarnings(")
    sources = Path(cs.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if any(call in path.read_text() for call in calls)] == []


@pytest.mark.slow
def test_searches_in_threads_leave_the_filters_as_they_were():
    data, before = clustered([3] * 30), list(warnings.filters)
    models = [cs.FrailtyPH.from_formula(FORMULA, data) for _ in range(8)]
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda model: model.fit(method="bfgs").converged, models))
    assert warnings.filters == before


def test_one_thread_collects_while_another_warns():
    model = cs.MatchedPH.from_formula(FORMULA, clustered([3] * 30))
    with collect_warnings() as collected, ThreadPoolExecutor(1) as pool:
        model.fit()
        with pytest.warns(cs.BiasWarning):
            pool.submit(model.fit).result()
    assert [type(warning) for warning in collected] == [cs.BiasWarning]
