"""The arithmetic of Rubin's rules, and the scale on which each parameter is averaged."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..base.postestimation.effects import wald_table
from ..base.record import FitRecord
from ..base.requirements import check_alpha
from ..core.arrays import Array


class PooledScalars(NamedTuple):
    """Pooled scalars, each on the scale on which it was averaged."""

    estimate: Array
    se: Array
    df: Array
    fraction_missing: Array

    def table(self, alpha: float) -> Array:
        check_alpha(alpha)
        return wald_table(self.estimate, self.se, self.df, alpha)


@np.errstate(all="ignore")
def with_complete_df(large_sample: Any, complete: Any, share: Any) -> Any:
    """Combine degrees of freedom as Barnard and Rubin do. ``share`` is the variance between."""
    return 1 / (1 / large_sample + 1 / (_shrinkage(complete) * complete * (1 - share)))


def _shrinkage(df: Any) -> Any:
    return 1 - 2 / (df + 3)


def deviations_of(values: Array) -> Array:
    """Centre by imputation, to exactly zero where they all agree."""
    shifted = values - values[0]
    return shifted - shifted.mean(axis=0)


@np.errstate(all="ignore")
def pool_scalars(estimates: Array, variances: Array, complete: Array) -> PooledScalars:
    """Pool arrays of shape (imputations, quantities), given the complete data's df."""
    m, within = len(estimates), variances.mean(axis=0)
    between = (1 + 1 / m) * (deviations_of(estimates) ** 2).sum(axis=0) / (m - 1)
    share = between / (within + between)
    df = with_complete_df((m - 1) / share**2, complete, share)
    missing = 1 - (1 - share) * _shrinkage(df) / _shrinkage(complete)
    return PooledScalars(estimates.mean(axis=0), np.sqrt(within + between), df, missing)


class PoolingScales:
    """The scale on which each parameter is averaged: that of its Wald limits in one fit."""

    def __init__(self, fit: FitRecord, plain: Array) -> None:
        estimate, size = fit.estimate, len(plain)
        self.low, self.high = np.full(size, -np.inf), np.full(size, np.inf)
        self.log, self.logit = estimate.positive & ~plain, np.zeros(size, dtype=bool)
        for j, _, _ in estimate.correlations:  # the logit of (1 + r) / 2 is twice Fisher's z
            self.low[j], self.high[j], self.logit[j] = -1.0, 1.0, True
        if (bounds := estimate.bounds) is not None:
            self.low[bounds.index], self.high[bounds.index] = bounds.lower, bounds.upper
            self.logit[bounds.index] = not bounds.upper_attained
        self.logit &= ~plain
        self.log &= ~self.logit

    @np.errstate(all="ignore")
    def forward(self, values: Array) -> Array:
        logits = special.logit((values - self.low) / (self.high - self.low))
        return np.select([self.log, self.logit], [np.log(values), logits], values)

    @np.errstate(all="ignore")
    def back(self, scaled: Array) -> Array:
        bounded = self.low + (self.high - self.low) * special.expit(scaled)
        values = np.select([self.log, self.logit], [np.exp(scaled), bounded], scaled)
        return np.clip(values, self.low, self.high)

    @np.errstate(all="ignore")
    def slope(self, values: Array) -> Array:
        """Return the derivative of ``back``, where it takes these values."""
        bounded = (values - self.low) * (self.high - values) / (self.high - self.low)
        return np.select([self.log, self.logit], [values, bounded], 1.0)
