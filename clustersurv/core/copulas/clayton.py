"""Clayton's family: S = (exp(theta a) + exp(theta b) - 1) ** (-1 / theta), for theta >= 0."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..special import exp_remainder, log1p_ratio
from .copula import Copula, CopulaTerms


def _scaled_increment(low: Array, gap: Array, theta: float) -> tuple[Array, Array, Array]:
    """Return w = exp(-theta gap) (1 - exp(-theta low)) / theta, and two derivatives by theta."""
    x = theta * low
    r, r1, r2 = exp_remainder(-x)
    # f = (1 - exp(-x)) / x. Each of its two forms cancels where the other is used.
    large, decay = np.maximum(x, 1.0), np.exp(-x)
    f = np.where(x > 1, (1 - decay) / large, 1 - x * r)
    slope = np.where(x > 1, (decay - f) / large, x * r1 - r)
    f1, f2 = low * slope, low * low * np.where(x > 1, -(decay + 2 * slope) / large, 2 * r1 - x * r2)
    scale = low * np.exp(-theta * gap)
    return scale * f, scale * (f1 - gap * f), scale * (f2 - gap * (2 * f1 - gap * f))


class Clayton(Copula):
    """Positive dependence of any strength, as a shared gamma frailty of variance theta gives."""

    name = "Clayton"
    start = 0.5
    at_ends = (
        "the pairs show no positive dependence, and the fit is that of independent members. The "
        "Gumbel families allow negative dependence",
    )

    def terms(self, a: Array, b: Array, d1: Array, d2: Array, theta: float) -> CopulaTerms:
        # -log S = max(a, b) + t, with t = log1p(theta w) / theta. Written so, nothing overflows
        # for large hazards, and nothing cancels as theta goes to zero.
        high, low = np.maximum(a, b), np.minimum(a, b)
        w, w1, w2 = _scaled_increment(low, high - low, theta)
        s, s1, s2 = theta * w, w + theta * w1, 2 * w1 + theta * w2
        ratio, ratio1, ratio2 = log1p_ratio(s)
        t = w * ratio
        t1 = w1 * ratio + w * ratio1 * s1
        t2 = w2 * ratio + 2 * w1 * ratio1 * s1 + w * (ratio2 * s1 * s1 + ratio1 * s2)

        events, both = d1 + d2, d1 * d2
        power = 1 + theta * events
        gap_a, gap_b, d_log = high - a, high - b, s1 / (1 + s)
        share_a, share_b = np.exp(-theta * gap_a) / (1 + s), np.exp(-theta * gap_b) / (1 + s)
        event_gaps = d1 * gap_a + d2 * gap_b
        return CopulaTerms(
            value=both * np.log1p(theta) + low - theta * event_gaps - power * t,
            d_a=1 + theta * d1 - power * share_a,
            d_b=1 + theta * d2 - power * share_b,
            d_theta=both / (1 + theta) - event_gaps - events * t - power * t1,
            d_aa=-power * theta * share_a * (1 - share_a),
            d_bb=-power * theta * share_b * (1 - share_b),
            d_ab=power * theta * share_a * share_b,
            d_a_theta=d1 + share_a * (power * (gap_a + d_log) - events),
            d_b_theta=d2 + share_b * (power * (gap_b + d_log) - events),
            d_theta2=-both / (1 + theta) ** 2 - 2 * events * t1 - power * t2,
        )

    def kendall_tau(self, theta: float) -> float:
        return theta / (theta + 2)

    def draw_partner(self, generator: np.random.Generator, a: Array, theta: float) -> Array:
        fresh = generator.standard_exponential(len(a))
        if theta == 0:
            return fresh
        # Given a, b has the cumulative hazard (1 + 1 / theta) log1p(exp(-theta a) expm1(theta b)).
        return np.logaddexp(0, theta * a + np.log(np.expm1(fresh * theta / (1 + theta)))) / theta
