"""Each row's log(S(lower) - S(upper)), with its derivatives in the two levels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from ..arrays import Array

_CERTAIN = 200.0  # a cumulative hazard beyond which failure is certain in floating point


@dataclass(frozen=True)
class ScoreCovariance:
    """A frailty's posterior covariance of the scores: ``G' L R' G``, with G of some statistics.

    Each cluster has a statistic for its time survived, one for each bounded row and one for theta.
    """

    statistics: Array  # (2, entries): a statistic's number, and an edge
    by_edge: Array  # that entry of G
    by_params: Array  # (statistics, parameters)
    left: sparse.csr_matrix  # L'
    right: sparse.csr_matrix  # R'
    clusters: Array  # of the rows of those two


@dataclass(frozen=True)
class Terms:
    """The log-likelihood, and by row its weighted scores and information.

    For changes l and h of a row's levels, its information is ``on_low * l**2 + on_high * h**2 +
    on_width * (h - l)**2``. The linear predictor moves both levels alike.
    """

    value: float
    low: Array
    high: Array
    on_low: Array
    on_high: Array
    on_width: Array
    #: With a frailty the others are posterior means. These are by cluster.
    theta_score: Array | None = None
    theta_information: Array | None = None
    spread: ScoreCovariance | None = None


def cumulative_hazards(low: Array, high: Array, width: Array) -> tuple[Array, Array, Array]:
    """Return them at both ends, and their difference. An open end must come as a finite one."""
    after = np.exp(np.minimum(high, 300.0))
    return np.exp(low), after, after * -np.expm1(-width)


def from_moments(
    hazards: tuple[Array, Array, Array], survived: Array, odds: Array, curvature: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Return the scores and information under proportional hazards, given the frailty u.

    With q = 1 / expm1(u D), the arguments are the weighted means of u, u q and u**2 q (1 + q).
    """
    before, after, within = hazards
    falling, rising, shared = before * (survived + odds), after * odds, within * curvature
    on_width = before * curvature * after
    return -falling, rising, falling - before * shared, after * shared - rising, on_width


def proportional_hazards(
    low: Array, high: Array, width: Array, is_open: Array, weights: Array
) -> Terms:
    """Take S = exp(-exp(level))."""
    hazards = before, _, within = cumulative_hazards(low, high, width)
    is_uncertain = ~is_open & (within < _CERTAIN)
    odds = is_uncertain / np.expm1(np.minimum(within, _CERTAIN) + is_open)
    weighted = weights * odds
    value = -weights @ (np.log1p(odds) + before)
    return Terms(float(value), *from_moments(hazards, weights, weighted, weighted * (1 + odds)))


def proportional_odds(
    low: Array, high: Array, width: Array, is_open: Array, weights: Array
) -> Terms:
    """Take S = 1 / (1 + exp(level)), so that the chance is S(lower) F(upper) (1 - exp(-width))."""
    high = np.where(is_open, np.inf, high)
    failed, alive = special.expit(low), special.expit(-low)
    later, surviving = special.expit(high), special.expit(-high)
    odds = ~is_open / np.expm1(width)
    value = weights @ (np.log(alive * later) - np.log1p(odds))
    parts = -failed - odds, surviving + odds, failed * alive, later * surviving, odds * (1 + odds)
    at_low, at_high, on_low, on_high, on_width = (weights * part for part in parts)
    return Terms(float(value), at_low, at_high, on_low, on_high, on_width)


def level_of(link: str, failure: Array) -> Array:
    """Return the level at which this share has failed."""
    return special.logit(failure) if link == "po" else np.log(-np.log1p(-failure))


def cumhaz_of(link: str, level: Array) -> Array:
    """Return -log S at a level."""
    return np.logaddexp(0.0, level) if link == "po" else np.exp(level)


ROW_TERMS = {"ph": proportional_hazards, "po": proportional_odds}
