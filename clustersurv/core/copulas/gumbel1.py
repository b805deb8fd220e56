"""Gumbel's first family: S = exp(-a - b - theta a b), for 0 <= theta <= 1."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .copula import CopulaTerms, GumbelCopula
from .tails import mean_excess, mean_square_excess, tail_integral


class GumbelOne(GumbelCopula):
    """Negative dependence only, down to a Kendall's tau of -0.36."""

    name = "Gumbel I"
    upper = 1.0
    start = 0.3
    at_ends = (
        "the pairs show no negative dependence, the only kind that this family has, and the fit "
        "is that of independent members. For positive dependence use family='clayton'",
        "the pairs may be more negatively dependent than this family allows, and no other family "
        "goes further",
    )

    def terms(self, a: Array, b: Array, d1: Array, d2: Array, theta: float) -> CopulaTerms:
        # The hazards' factor (1 + theta b d1)(1 + theta a d2) - theta d1 d2, without cancellation.
        both, linear = d1 * d2, a * d2 + b * d1
        factor = 1 - theta * both + theta * (linear + theta * both * a * b)
        by_a = theta * (d2 + theta * both * b) / factor
        by_b = theta * (d1 + theta * both * a) / factor
        by_theta = (linear + both * (2 * theta * a * b - 1)) / factor
        return CopulaTerms(
            value=np.log(factor) - theta * a * b,
            d_a=by_a - theta * b,
            d_b=by_b - theta * a,
            d_theta=by_theta - a * b,
            d_aa=-by_a * by_a,
            d_bb=-by_b * by_b,
            d_ab=theta * theta * both / factor - by_a * by_b - theta,
            d_a_theta=(d2 + 2 * theta * both * b) / factor - by_a * by_theta - b,
            d_b_theta=(d1 + 2 * theta * both * a) / factor - by_b * by_theta - a,
            d_theta2=2 * both * a * b / factor - by_theta * by_theta,
        )

    def kendall_tau(self, theta: float) -> float:
        return -float(mean_excess(np.array([2 / theta]))[0]) if theta else 0.0

    def draw_partner(self, generator: np.random.Generator, a: Array, theta: float) -> Array:
        # Given a, b is one exponential or the sum of two.
        rate = 1 + theta * a
        first, second = generator.standard_exponential((2, len(a)))
        return (first + second * (generator.random(len(a)) < theta / rate)) / rate

    def excess(self, a: Array, b: Array, d2: Array, theta: float) -> Array:
        rate = 1 + theta * b
        return (mean_excess(rate * a) + d2 * theta / rate) / (1 + d2 * theta * a)

    def excess_square(self, a: Array, b: Array, d2: Array, theta: float) -> Array:
        rate = 1 + theta * b
        added = 2 * d2 * theta * mean_excess(rate * a) / rate
        return (mean_square_excess(rate * a) + added) / (1 + d2 * theta * a)

    def excess_product(self, a: Array, b: Array, theta: float) -> Array:
        def first_excess(s: Array) -> Array:
            return mean_excess(a[:, None] * (1 + theta * b[:, None] * np.exp(s)))

        return tail_integral(b * (1 + theta * a), first_excess)
