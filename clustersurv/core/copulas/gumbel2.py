"""Gumbel's second family: S = exp(-a - b) [1 + theta (1 - exp(-a)) (1 - exp(-b))], |theta| <= 1."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from .copula import CopulaTerms, GumbelCopula
from .tails import mean_excess, mean_square_excess


def _sides(x: Array, event: Array | float) -> tuple[Array, Array, Array]:
    """Return u = 1 - (1 + event) exp(-x), with 1 - u and 1 + u to their full precision."""
    failed = -np.expm1(-x) * (1 + event)
    return failed - event, (1 + event) * np.exp(-x), 1 - event + failed


def _factor(first: tuple[Array, ...], second: tuple[Array, ...], theta: float) -> Array:
    """Return 1 + theta u v as a sum of positive terms, since it can be tiny at theta = 1 or -1."""
    (_, u_down, u_up), (_, v_down, v_up) = first, second
    alike, unlike = u_up * v_up + u_down * v_down, u_up * v_down + u_down * v_up
    return ((1 + theta) * alike + (1 - theta) * unlike) / 4


def _mixed(moment: Callable[[Array], Array], a: Array, b: Array, d2: Array, theta: float) -> Array:
    """Return a moment of the excess, a mixture of those of exponentials with rates 1 and 2."""
    first, second = _sides(a, 0.0), _sides(b, d2)
    weight = -theta * second[0] * first[1] / _factor(first, second, theta)
    return (1 - weight) * moment(a) + weight * moment(2 * a)


class GumbelTwo(GumbelCopula):
    """Weak dependence of either sign: Kendall's tau lies between -2/9 and 2/9."""

    name = "Gumbel II"
    lower, upper = -1.0, 1.0
    start = 0.0
    at_ends = (
        "the pairs may be more negatively dependent than this family allows. family='gumbel1' "
        "goes further",
        "the pairs may be more dependent than this family allows. family='clayton' has no such "
        "limit",
    )

    def terms(self, a: Array, b: Array, d1: Array, d2: Array, theta: float) -> CopulaTerms:
        first, second = _sides(a, d1), _sides(b, d2)
        factor = _factor(first, second, theta)
        (u, du, _), (v, dv, _) = first, second
        by_a, by_b, by_theta = du * v / factor, u * dv / factor, u * v / factor
        return CopulaTerms(
            value=np.log(factor),
            d_a=theta * by_a,
            d_b=theta * by_b,
            d_theta=by_theta,
            d_aa=-theta * by_a * (1 + theta * by_a),
            d_bb=-theta * by_b * (1 + theta * by_b),
            d_ab=theta * (du / factor) * (dv / factor),
            d_a_theta=by_a / factor,
            d_b_theta=by_b / factor,
            d_theta2=-by_theta * by_theta,
        )

    def kendall_tau(self, theta: float) -> float:
        return 2 * theta / 9

    def draw_partner(self, generator: np.random.Generator, a: Array, theta: float) -> Array:
        # Given a, the survival function of b is the quadratic v (1 + slope (1 - v)) in v = exp(-b).
        slope, uniform = theta * (1 - 2 * np.exp(-a)), 1 - generator.random(len(a))
        return np.log((1 + slope + np.sqrt((1 + slope) ** 2 - 4 * slope * uniform)) / (2 * uniform))

    def excess(self, a: Array, b: Array, d2: Array, theta: float) -> Array:
        return _mixed(mean_excess, a, b, d2, theta)

    def excess_square(self, a: Array, b: Array, d2: Array, theta: float) -> Array:
        return _mixed(mean_square_excess, a, b, d2, theta)

    def excess_product(self, a: Array, b: Array, theta: float) -> Array:
        mean_a, mean_b = mean_excess(a), mean_excess(b)
        gap_a = mean_a - np.exp(-a) * mean_excess(2 * a)
        gap_b = mean_b - np.exp(-b) * mean_excess(2 * b)
        factor = _factor(_sides(a, 0.0), _sides(b, 0.0), theta)
        return (mean_a * mean_b + theta * gap_a * gap_b) / factor
