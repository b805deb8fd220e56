"""Information per subject about the coefficients of exponential data, under three fits.

Covariates are (p, n), sorted by stratum and centred within it, and ``shares`` sum to one.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from ..core.arrays import Array, chunks, inverse, weighted_gram
from ..core.segments import Segments
from .panels import Panels

_CELLS_AT_ONCE = 1 << 18


def approximate_variances(x: Array, beta: Array, shares: Array, strata: Segments) -> Array:
    """Return Kay's variances of the exponential, Weibull and Cox estimates, without censoring."""
    information = weighted_gram(x, shares)
    covariance, share, eta = inverse(information), strata.sum(shares), beta @ x
    slopes = strata.sum(x * (shares * eta)) / share
    weibull = information - weighted_gram(slopes, share / (np.pi**2 / 6 + beta @ slopes))
    base = np.diag(covariance)
    with np.errstate(over="ignore"):
        cox = base * np.exp((covariance @ slopes) ** 2 @ share / base)
    return np.array([base, np.diag(inverse(weibull)), cox])


def exact_variances(
    x: Array, eta: Array, shares: Array, strata: Segments, censored: float
) -> Array:
    """Return the same three variances by quadrature, with a share censored uniformly.

    Each information is the covariance of x among the events, after allowing for the stratum
    (exponential), for a line in log time too (Weibull), or for any function of time (Cox).
    """
    end = _log_follow_up(eta, shares, censored) if censored else np.inf
    panels = Panels(min(-eta.max(), end) - 36, min(4 - eta.min(), end), points=12)
    log_times, widths = panels.nodes, panels.weights * -np.expm1(panels.nodes - end)
    cox, moments = np.zeros((len(x), len(x))), np.zeros((3, len(eta)))
    for some in chunks(len(widths), x.size, _CELLS_AT_ONCE):
        y, width = log_times[some], widths[some, None]
        log_cumhaz = y[:, None] + eta
        events = shares * width * np.exp(log_cumhaz - np.exp(log_cumhaz))
        moments += np.array([y**0, y, y**2]) @ events
        deviations = x[:, None] - strata.repeat(_mean(x[:, None], events, strata))
        cox += weighted_gram(deviations.reshape(len(x), -1), events.ravel())
    deviations = x - strata.repeat(_mean(x, moments[0], strata))
    exponential = weighted_gram(deviations, moments[0])
    total, first, second = strata.sum(moments)
    with_log_time = strata.sum(deviations * moments[1])
    weibull = exponential - weighted_gram(with_log_time, 1 / (second - first**2 / total))
    return np.array([np.diag(inverse(matrix)) for matrix in (exponential, weibull, cox)])


def _mean(x: Array, weights: Array, strata: Segments) -> Array:
    return strata.sum(x * weights) / np.maximum(strata.sum(weights), np.finfo(float).tiny)


def _log_follow_up(eta: Array, shares: Array, censored: float) -> float:
    """Find log c such that censoring uniform on (0, c) censors the given share of subjects."""

    def excess(log_end: float) -> float:
        return shares @ special.exprel(-np.exp(eta + log_end)) - censored

    low, high = np.log1p(-censored) - eta.max(), 1 - np.log(censored) - eta.min()
    return optimize.brentq(excess, low, high, xtol=1e-13)
