"""Gamma frailty."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..effects import Effects, GammaEffects
from ..special import log1p_ratio
from .law import FrailtyLaw, LawTerms


class Gamma(FrailtyLaw):
    """u is gamma with mean one and variance theta."""

    meaning = "frailty variance"

    def terms(self, events: Array, total: Array, theta: float) -> LawTerms:
        # The sum of log1p(k theta) over k < d. As a difference of log-gammas at 1 / theta it
        # would lose every digit near theta = 0.
        k = np.maximum(np.arange(-1, events.max()), 0)
        slope = k / (1 + k * theta)
        rising = np.cumsum([np.log1p(k * theta), slope, -slope * slope], axis=1)
        rising = rising.take(events, axis=1)

        s = theta * total
        ratio, ratio1, ratio2 = log1p_ratio(s)
        shrink = 1 / (1 + s)
        mean = (1 + theta * events) * shrink
        shrunk, squared = total * shrink, total * total
        return LawTerms(
            value=rising[0] - (events * s + total) * ratio,
            d_h=-mean,
            d_hh=theta * mean * shrink,
            d_theta=rising[1] - events * shrunk - squared * ratio1,
            d_h_theta=(total - events) * shrink * shrink,
            d_theta2=rising[2] + events * shrunk * shrunk - squared * (total * ratio2),
        )

    def posterior(self, events: Array, total: Array, theta: float) -> Effects:
        size = 1 + theta * events
        return GammaEffects(size / (1 + theta * total), theta / size)

    def kendall_tau(self, theta: float) -> float:
        return theta / (theta + 2)
