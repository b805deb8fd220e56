"""Small hard data sets end in a fit or in one of our errors, and leak no other warning."""

import contextlib

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import clustersurv as cs
from cases import PAIRS, parametrize
from support import clustered, ignoring


def ties(data, rng):
    time = rng.integers(1, rng.integers(2, 5), len(data), endpoint=True) * 1.0
    return with_outcome(data, time, data.status)


def one_event(data, rng):
    return with_outcome(data, data.time, np.arange(len(data)) == rng.integers(len(data)))


def outlier(data, rng):
    column = rng.choice(["z", "time"])
    values = data[column].copy()
    values[rng.choice([data.time.idxmin(), data.time.idxmax()])] *= 10.0 ** rng.integers(3, 9)
    data = data.assign(**{column: values})
    return with_outcome(data, data.time, data.status)


def collinearity(data, rng):
    return data.assign(z=data.x + 10.0 ** -rng.integers(3, 10) * rng.normal(size=len(data)))


def separation(data, rng):
    return with_outcome(data, np.where(data.x, 1, 20) + rng.random(len(data)), data.status)


def same_within_clusters(data, rng):
    return with_outcome(data, data.groupby("g").time.transform("first"), data.status)


FAULTS = [ties, one_event, outlier, collinearity, separation, same_within_clusters]


def with_outcome(data, time, status):
    return data.assign(
        time=time,
        status=np.asarray(status, dtype=int),
        day=np.ceil(time),
        entry=np.where(data.entry > 0, 0.3 * time, 0),
        lower=np.where(status, time * data.lower / data.time, time),
        upper=np.where(status, time * (data.upper / data.time).fillna(1), np.nan),
    )


def hard_data(case, seed):
    rng = np.random.default_rng(seed)
    count = rng.choice([3, 5, 8, 15])
    sizes = [2] * count if set(case.sizes) == set(PAIRS) else rng.integers(2, 5, count)
    data = clustered(sizes, rng.choice([0, 1, 4]), rng.choice([0.5, 1.5, 6]), seed=seed)
    data = FAULTS[seed % len(FAULTS)](data, rng)
    return data.assign(**{c: data.groupby("g")[c].transform("first") for c in case.shared})


def check(case, seed):
    data = hard_data(case, seed)
    with ignoring(cs.ClusterSurvWarning, ConvergenceWarning):
        try:
            res = case.fit(data)
        except (cs.DataError, cs.FormulaError):
            return
        summary = " ".join(res.summary().as_text().split())
        res.predict(), res.conf_int(), res.pvalues
        with contextlib.suppress(cs.DataError):
            if case.curves:
                res.get_prediction(data[:2], which="survival", times=[1, 5]).summary_frame()
                res.baseline()
    if res.converged:
        assert np.isfinite(res.params[~res.params.index.str.startswith("corr(")]).all()
        assert not case.likelihood or np.isfinite(res.llf)
    else:
        assert "did not converge" in summary or "no finite estimate" in summary


@pytest.mark.slow
@parametrize(lambda case: case.name == case.model.__name__, costly=True)
def test_each_model_on_each_fault(case):
    for seed in range(len(FAULTS)):
        check(case, seed)


@pytest.mark.slow
@parametrize(lambda case: not (case.slow or case.is_costly))
def test_each_option_on_more_data(case):
    for seed in range(len(FAULTS), 2 * len(FAULTS)):
        check(case, seed)
