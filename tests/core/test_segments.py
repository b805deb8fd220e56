import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

from clustersurv.core.segments import Segments, group_rows, sort_values, stable_order, unsort

SIZES = st.lists(st.integers(1, 5), min_size=1, max_size=9) | st.lists(
    st.integers(1, 70), min_size=1, max_size=9
)


@given(SIZES)
def test_reductions_match_a_loop(sizes):
    segments = Segments(np.array(sizes))
    values = np.random.default_rng(0).normal(size=(2, segments.length))
    pieces = np.split(values, segments.stops[:-1], axis=1)
    assert_allclose(segments.sum(values).T, [piece.sum(axis=1) for piece in pieces])
    assert_allclose(
        segments.softmax(900 * values)[0].T, [logsumexp(900 * p, axis=1) for p in pieces]
    )
    assert_allclose(segments.cumsum(values), np.hstack([piece.cumsum(axis=1) for piece in pieces]))
    backwards = [piece[:, ::-1].cumsum(axis=1)[:, ::-1] for piece in pieces]
    assert_allclose(segments.cumsum(values, reverse=True), np.hstack(backwards))


@given(SIZES)
def test_blocks_cover_whole_segments(sizes):
    segments = Segments(np.array(sizes))
    blocks = segments.blocks(6)
    assert_array_equal(
        np.hstack([np.arange(segments.length)[rows] for _, rows in blocks]), np.arange(sum(sizes))
    )
    assert all(segments.sizes[own].sum() == rows.stop - rows.start for own, rows in blocks)


def test_a_small_segment_keeps_its_digits_after_a_huge_one():
    for size in 2, 50:
        values = np.repeat([1e30, 1e-30], size)
        assert_allclose(
            Segments(np.array([size, size])).cumsum(values)[-1], size * 1e-30, rtol=1e-14
        )


@given(st.lists(st.integers(0, 6), min_size=1))
def test_grouping_is_a_stable_sort(codes):
    codes = np.array(codes)
    order, segments = group_rows(codes)
    assert_array_equal(order, np.argsort(codes, kind="stable"))
    assert_array_equal(segments.sizes, np.unique(codes, return_counts=True)[1])
    assert_array_equal(unsort(codes[order], order), codes)


@pytest.mark.parametrize("top", [3, 300, 70_000, 2**45, 2**62])
@pytest.mark.parametrize("n", [0, 50, 5000])
def test_codes_of_any_width_are_sorted_stably(top, n):
    rng = np.random.default_rng(0)
    codes = rng.choice(rng.integers(top, size=40), n)
    assert_array_equal(stable_order(codes), np.argsort(codes, kind="stable"))


@pytest.mark.parametrize("n", [50, 5000])
def test_values_are_sorted_to_their_last_bit(n):
    rng = np.random.default_rng(0)
    close = 1 + rng.integers(50, size=n) * np.finfo(float).eps
    odd = [0.0, -0.0, np.inf, -np.inf, 5e-324, -5e-324, 1e308]
    for values in close, -close, rng.normal(size=2 * n)[::2], np.append(close, odd), np.arange(n):
        order, ordered = sort_values(values)
        assert_array_equal(ordered, np.sort(values))
        assert_array_equal(values[order], ordered)
        assert_array_equal(np.sort(order), np.arange(len(values)))


@pytest.mark.parametrize("n", [20_000, 20_005])
@pytest.mark.parametrize("odd", [1.0, 1e200, np.inf])
def test_a_long_scan_matches_a_plain_one(n, odd):
    values = np.random.default_rng(0).random(n)
    values[n // 2 + 3] = odd
    whole = Segments(np.array([n]))
    assert_allclose(whole.cumsum(values), values.cumsum(), rtol=1e-13)
    assert_allclose(whole.cumsum(values, reverse=True), values[::-1].cumsum()[::-1], rtol=1e-13)


def test_segments_that_are_nearly_all_single_rows():
    sizes = np.ones(6000, dtype=int)
    sizes[[0, 17, 18, -1]] = 2, 40, 3, 2
    segments = Segments(sizes)
    values = np.random.default_rng(0).normal(size=(2, segments.length))
    assert_allclose(segments.sum(values), np.add.reduceat(values, segments.starts, axis=1))
