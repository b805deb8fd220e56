"""Positive stable frailty.

With a = 1 - theta and G = H**a, E[u**d exp(-u H)] = exp(-G) (a G / H)**d (1 + theta T), where T
sums c(d, j) / (a G)**j over 0 < j < d. Every c is positive, and stays so at theta = 0.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special

from ...arrays import Array
from ...effects import GammaEffects
from ...segments import Segments
from .distribution import MarginalTerms
from .stable_logs import log_moments, prior_log_quantile
from .transform import TransformDistribution

# At theta = 0 the score is about T, which can overflow. Any search treats this as infinite.
_LOG_MOST_SCORE = 230.0


@lru_cache(maxsize=2)
def _coefficients(counts: tuple[int, ...], theta: float) -> Array:
    """Return log c(d, j) and two derivatives by theta: for each d in turn, j = d - 1 down to 1."""
    wanted, kept = set(counts), []
    row = np.zeros((3, 0))
    for d in range(1, counts[-1]):
        # Differentiating once more either raises a term's power of G, or keeps it.
        k = np.arange(1.0, d)
        factor = d - k + k * theta
        slope = k / factor
        raised = np.column_stack([np.array([-np.inf, 0, 0]), row])
        same = np.hstack(
            [row + np.array([np.log(factor), slope, -slope * slope]), np.zeros((3, 1))]
        )
        same[0, -1] = np.log(d)
        value = np.logaddexp(raised[0], same[0])
        share, gap = np.exp(raised[0] - value), raised[1:] - same[1:]
        row = np.vstack([value, same[1:] + share * gap])
        row[2] += share * (1 - share) * gap[0] * gap[0]
        if d + 1 in wanted:
            kept.append(row)
    return np.hstack(kept)


def _log_sum(events: Array, log_total: Array, theta: float) -> Array:
    """Return log T and two derivatives by theta, then three moments of j over T's terms.

    They are its mean, its variance, and the derivative of that mean by theta.
    """
    out, several = np.zeros((6, len(events))), np.flatnonzero(events > 1)
    out[0] = -np.inf
    if len(several):
        counts, position = np.unique(events[several], return_inverse=True)
        cells, terms = Segments(counts - 1).select(position)
        log_c, d_c, d_c2 = _coefficients(tuple(counts.tolist()), theta).take(cells, axis=1)
        j, y = terms.repeat(terms.sizes) - terms.rank, terms.repeat(log_total[several])
        a = 1 - theta
        value, shares = terms.softmax(log_c - j * (np.log1p(-theta) + a * y))
        slopes = d_c + j * (1 / a + y)
        first, mean = terms.sum(shares * slopes), terms.sum(shares * j)
        slopes, centred = slopes - terms.repeat(first), j - terms.repeat(mean)
        second = terms.sum(shares * (d_c2 + slopes * slopes)) + mean / a**2
        variance, d_mean = terms.sum(shares * centred * np.array([centred, slopes]))
        out[:, several] = value, first, second, mean, variance, d_mean
    return out


class PositiveStable(TransformDistribution):
    """u has the Laplace transform exp(-s**(1 - theta)), and no finite mean."""

    title = "positive stable"
    meaning = "1 - stable index"
    start = 0.2
    upper = 1.0
    density = None

    @np.errstate(all="ignore")
    def terms(self, events: Array, total: Array, theta: float) -> MarginalTerms:
        if not 0 <= theta < self.upper:
            return MarginalTerms.undefined(len(total))
        a, y, power = 1 - theta, np.log(total), total ** (1 - theta)
        log_sum, first, second, mean, variance, d_mean = _log_sum(events, y, float(theta))
        odds = np.log(theta) + log_sum
        share, rest, log_whole = special.expit(odds), special.expit(-odds), np.logaddexp(0, odds)
        ratio = np.exp(np.minimum(log_sum - log_whole, _LOG_MOST_SCORE))
        slope = ratio + share * first
        curvature = share * second + rest * first * (slope + ratio) - ratio * ratio
        extra = events * theta + a * share * mean
        spread = a * a * share * (variance + rest * mean * mean)
        cross = mean * (share - a * rest * slope) - a * share * d_mean
        out = np.array(
            [
                log_whole - power + events * (np.log1p(-theta) - theta * y),
                -(a * power + extra) / total,
                (a * theta * power + extra + spread) / total / total,
                slope + y * (power - events) - events / a,
                (power * (1 + a * y) - events + cross) / total,
                curvature - y * y * power - events / a**2,
            ]
        )
        # A cluster that was never at risk adds nothing. Its infinite moments would be
        # multiplied by zero, so it gets those of u = 1.
        out[:, (total == 0) & (events == 0)] = [[0], [-1], [0], [0], [0], [0]]
        return MarginalTerms(*out)

    def frailty_moments(self, events: Array, total: Array, theta: float) -> tuple[Array, Array]:
        mean, variance = super().frailty_moments(events, total, theta)
        is_prior = (total == 0) & (theta > 0)
        return np.where(is_prior, np.inf, mean), np.where(is_prior, np.inf, variance)

    def marginal_cumhaz(
        self, events: Array, total: Array, theta: float, further: Array
    ) -> tuple[Array, Array]:
        cumhaz, mean = super().marginal_cumhaz(events, total, theta, further)
        is_prior = (total == 0) & (theta > 0)
        # At time zero the mean is infinite, and the hazard's limit depends on the baseline.
        mean[is_prior & (further == 0)] = np.nan
        return np.where(is_prior, further ** (1 - theta), cumhaz), mean

    def shift_moments(self, events: Array, total: Array, theta: float) -> tuple[Array, Array]:
        a, has_data = 1 - theta, (total > 0) & (theta > 0)
        mean = np.full(len(total), np.euler_gamma * theta / a)
        variance = np.full(len(total), np.pi**2 / 6 * theta * (1 + a) / a**2)
        if has_data.any():
            mean[has_data], variance[has_data] = log_moments(
                self, events[has_data], total[has_data], theta
            )
        return mean, variance

    def shift_quantile(
        self, events: Array, total: Array, theta: float, probability: float
    ) -> Array:
        """Approximate the posterior by the gamma distribution with its mean and variance."""
        mean, variance = super().frailty_moments(events, total, theta)
        quantile = GammaEffects(mean, variance / mean / mean).shift_quantile(probability)
        if theta > 0 and (total == 0).any():
            quantile[total == 0] = prior_log_quantile(theta, probability)
        return quantile

    def kendall_tau(self, theta: float) -> float:
        return theta

    def draw_log(self, generator: np.random.Generator, n: int, theta: float) -> Array:
        # Kanter's representation of the distribution whose Laplace transform is exp(-s ** index).
        index, angle = 1 - theta, np.pi * (1 - generator.random(n))
        ratio = np.log(np.sin(theta * angle) / generator.standard_exponential(n))
        return np.log(np.sin(index * angle)) + (theta * ratio - np.log(np.sin(angle))) / index
