"""Telling the pieces of one follow-up from late entries that meet other rows' ends by chance."""

import numpy as np
import pytest

from clustersurv.core.spells import count_continuations


def follow_up(is_coarse, latest_entry, n=600):
    rng = np.random.default_rng(1)
    start = rng.uniform(0, latest_entry, n)
    stop = start + rng.exponential(6, n)
    return (np.floor(start), np.ceil(stop)) if is_coarse else (start, stop)


def cut(start, stop, at):
    """Split the rows that span ``at``, keeping a subject's pieces together."""
    inside = (start < at) & (at < stop)
    kept = np.column_stack([np.ones_like(inside), inside])
    at = np.where(inside, at, stop)
    return np.column_stack([start, at])[kept], np.column_stack([at, stop])[kept]


@pytest.mark.parametrize("is_coarse", [False, True])
@pytest.mark.parametrize("latest_entry", [4, 30])
@pytest.mark.parametrize("size", [None, 2, 30])
def test_late_entries_alone_are_no_pieces(is_coarse, latest_entry, size):
    start, stop = follow_up(is_coarse, latest_entry)
    clusters = None if size is None else np.arange(len(start)) // size
    for order in np.arange(len(start)), np.argsort(start), np.argsort(stop):
        assert count_continuations(clusters, start[order], stop[order]) == 0


@pytest.mark.parametrize("is_coarse", [False, True])
@pytest.mark.parametrize("latest_entry", [0, 8])
@pytest.mark.parametrize("at", [5.0, np.arange(600) % 9 + 2.0])
def test_pieces_are_found_among_late_entries(is_coarse, latest_entry, at):
    start, stop = cut(*follow_up(is_coarse, latest_entry), at)
    assert count_continuations(None, start, stop) >= 0.8 * (len(start) - 600)


@pytest.mark.parametrize(("is_coarse", "latest_entry"), [(False, 0), (True, 0), (False, 8)])
def test_shuffled_pieces_are_found(is_coarse, latest_entry):
    start, stop = cut(*follow_up(is_coarse, latest_entry), 5.0)
    order = np.random.default_rng(0).permutation(len(start))
    assert count_continuations(None, start[order], stop[order]) == len(start) - 600
