import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

from clustersurv.core.segments import Segments, group_rows, unsort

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
