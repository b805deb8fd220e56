"""Burke's masses: uncensored pairs, weighted by their inverse probability of being so."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .pair_counts import conditional_limits, marginal_limit


def _censoring_ranks(y: Array, observed: Array, ties: str) -> tuple[Array, int]:
    """Return each row's number of censoring times at risk, and the count of possible numbers."""
    times = np.unique(y[~observed])
    rank = np.searchsorted(times, y, side="right")
    if ties == "left":
        # An event comes before a censoring at the same time, and so was not exposed to it.
        rank[observed] = np.searchsorted(times, y[observed], side="left")
    return rank, len(times) + 1


def _censoring_survival(y1: Array, y2: Array, d1: Array, d2: Array, ties: str) -> Array:
    """Return G = K_1(y1) K_2(y2 | first time >= y1) at the doubly observed pairs."""
    both = d1 & d2
    rank, width = _censoring_ranks(y1, d1, ties)
    probability = marginal_limit(rank, ~d1, width)[rank[both]]
    starts = np.unique(y1[both])
    level = np.searchsorted(starts, y1, side="right") - 1
    rank, width = _censoring_ranks(y2, d2, ties)
    own_level, own_rank = level[both], rank[both]
    for first, limits in conditional_limits(level, rank, ~d2, (len(starts), width)):
        here = (own_level >= first) & (own_level < first + len(limits))
        probability[here] *= limits[own_level[here] - first, own_rank[here]]
    return probability


def burke_masses(y1: Array, y2: Array, d1: Array, d2: Array, ties: str, path: int | str) -> Array:
    """Return each pair's mass ``d1 d2 / (n G(y1, y2))``, G being the censoring times' survival.

    The times may be any real numbers, and tie only if exactly equal. With ``ties="left"`` G is
    taken just before its jumps, and with ``"bennett"`` after them. ``path`` is the member that is
    conditioned on, 1 or 2, or ``"average"`` for the mean of the two estimates of G.
    """
    if ties not in ("left", "bennett") or path not in (1, 2, "average"):
        raise ValueError(f"Burke's masses have no form with ties={ties!r} and path={path!r}.")
    d1, d2 = np.asarray(d1, dtype=bool), np.asarray(d2, dtype=bool)
    estimates = []
    if path != 2:
        estimates.append(_censoring_survival(y1, y2, d1, d2, ties))
    if path != 1:
        estimates.append(_censoring_survival(y2, y1, d2, d1, ties))
    masses = np.zeros(len(y1))
    # A pair is in each of its own risk sets and is never censored, so its G is positive.
    masses[d1 & d2] = len(estimates) / (len(y1) * sum(estimates))
    return masses
