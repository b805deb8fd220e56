"""The distribution of a sum of many independent whole numbers, by convolution."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array

# Probabilities are scaled, and the tails under 1e-300 dropped, so that no product underflows.
_SCALE = 1e150


class LatticeSum(NamedTuple):
    """The scaled probabilities of consecutive whole numbers."""

    lowest: int
    scaled: Array

    @classmethod
    def of(cls, values: Array, probabilities: Array) -> LatticeSum:
        """Take whole numbers in any order."""
        lowest = int(values.min())
        return cls(lowest, np.bincount((values - lowest).astype(np.intp), probabilities * _SCALE))

    def plus(self, other: LatticeSum) -> LatticeSum:
        """Add an independent number. Unlike a Fourier transform, this keeps the tails' digits."""
        scaled = np.convolve(self.scaled, other.scaled) / _SCALE
        scaled[scaled < 1 / _SCALE] = 0.0
        first, last = np.flatnonzero(scaled)[[0, -1]]
        return LatticeSum(self.lowest + other.lowest + int(first), scaled[first : last + 1])

    def repeated(self, count: int) -> LatticeSum:
        """Add up independent copies, by doubling."""
        if count == 1:
            return self
        half = self.repeated(count // 2)
        return half.plus(half).plus(self) if count % 2 else half.plus(half)

    def beyond(self, centre: float, distance: float) -> float:
        """Return the probability of lying at least this far from a centre."""
        values = self.lowest + np.arange(len(self.scaled))
        return float(self.scaled[np.abs(values - centre) >= distance].sum() / _SCALE)


def total_of(parts: Sequence[LatticeSum]) -> LatticeSum:
    """Add by halves, so that only the last few convolutions are long."""
    half = len(parts) // 2
    return total_of(parts[:half]).plus(total_of(parts[half:])) if half else parts[0]


def lattice_step(values: Array) -> float | None:
    """Return a step of which these values, none negative, are all multiples, if one is evident."""
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    gaps = gaps[gaps > 1e-11 * distinct[-1]]
    for divisor in range(1, 61) if len(gaps) else ():
        step = distinct[-1] / np.round(distinct[-1] / gaps.min() * divisor)
        if np.abs(distinct / step - np.round(distinct / step)).max() < 1e-11:
            return float(step) if distinct[-1] < 1e4 * step else None
    return None
