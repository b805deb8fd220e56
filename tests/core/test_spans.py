"""Sums over spans, against the matrix that lists them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from clustersurv.core import spans


@pytest.fixture(autouse=True)
def in_blocks(monkeypatch):
    monkeypatch.setattr(spans, "_LISTED_CELLS", 0)


def drawn(count, longest, n=150):
    rng = np.random.default_rng(count + longest)
    first = np.append(0, rng.integers(0, count, n - 1))
    last = np.minimum(first + rng.integers(0, longest, n), count - 1)
    last[0] = count - 1
    positions = np.arange(count)
    return first, last, 1.0 * ((first[:, None] <= positions) & (positions <= last[:, None]))


@pytest.mark.parametrize("count", [1, 2, 4, 5, 63, 64, 65, 1024, 5000, 40_000])
@pytest.mark.parametrize("longest", [1, 40, 40_000])
def test_every_sum_keeps_its_digits_among_values_of_any_size(count, longest):
    first, last, matrix = drawn(count, longest)
    rng, found = np.random.default_rng(0), spans.Spans(first, last, count)
    by_item, by_position = (10 ** rng.uniform(-100, 100, (2, n)) for n in matrix.shape)
    assert_allclose(found.cover(by_item), by_item @ matrix, rtol=1e-13)
    assert_allclose(found.collect(by_position), by_position @ matrix.T, rtol=1e-13)
    assert np.array_equal(found.cover(np.ones(len(first), bool)), matrix.sum(axis=0))


def test_an_infinite_value_stays_within_its_spans():
    first, last, matrix = drawn(1000, 300)
    found = spans.Spans(first, last, 1000)
    by_item, by_position = np.ones(len(first)), np.ones(1000)
    by_item[7] = by_position[500] = np.inf
    assert np.array_equal(np.isfinite(found.cover(by_item)), matrix[7] == 0)
    assert np.array_equal(np.isfinite(found.collect(by_position)), matrix[:, 500] == 0)


def test_no_spans_cover_nothing():
    nothing = spans.Spans(np.zeros(0, int), np.zeros(0, int), 3)
    assert nothing.cover(np.zeros(0)).tolist() == [0, 0, 0]
    assert nothing.collect(np.ones(3)).shape == (0,)


def test_spans_that_an_earlier_release_pickled_still_sum():
    levels = [(np.array([1]), np.array([2]), None, 1), (np.array([0]), *np.array([[1], [4]]), 4)]
    loaded = spans.Spans.__new__(spans.Spans)
    loaded.__setstate__({"count": 6, "size": 2, "_levels": levels, "_listed": None})
    assert loaded.cover(np.array([1.0, 10.0])).tolist() == [0, 1, 11, 1, 1, 0]
