"""The likelihood of pairs with Weibull or exponential margins, joined by a copula."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..arrays import Array, row_blocks
from ..optimise.likelihood import Bounds, Evaluation, Likelihood, ParameterSpace
from ..optimise.scaling import level_coefficients, standardise
from ..parametric.error_distributions import ExtremeValue
from ..parametric.location_scale import LocationScale
from ..rows import Rows
from .copula import Copula


@dataclass(frozen=True)
class Member:
    """One member's rows, in the order of the pairs, with its own columns standardised."""

    rows: Rows
    space: ParameterSpace
    response: Array  # log time, less any offset
    events: Array  # 1.0 or 0.0


def split_members(rows: Rows) -> list[Member]:
    """Take apart rows that hold the two members' designs side by side."""
    assert rows.constant is not None
    p, members = len(rows.exog) // 2, []
    for own, columns in zip(rows.members(), (slice(p), slice(p, None)), strict=True):
        constant = rows.constant[columns]
        exog, space = standardise(own.exog[columns].copy(), constant)
        response = np.log(own.time) - (0.0 if own.offset is None else own.offset)
        own = replace(own, exog=exog, constant=constant)
        members.append(Member(own, space, response, own.status.astype(float)))
    return members


def theta_bounds(copula: Copula, index: int) -> Bounds | None:
    """Return the range of the parameter at ``index``, unless it is just that of a variance."""
    return Bounds(index, copula.lower, copula.upper) if np.isfinite(copula.upper) else None


class CopulaPairs(Likelihood):
    """Each member has the cumulative hazard exp(z), with z = shape (log t - x'b).

    Parameters are the first member's coefficients, the second's, both shapes if they are free,
    and theta. Rows must be exact or right-censored.
    """

    def __init__(self, rows: Rows, copula: Copula, free_shapes: bool) -> None:
        self.copula, self.free_shapes = copula, free_shapes
        self.members = split_members(rows)
        first, second = (member.rows for member in self.members)
        self.weights = first.case_weights
        self.jacobian = -sum(
            (self.weights * own.status) @ np.log(own.time) for own in (first, second)
        )
        p, from_zero = len(first.exog), copula.lower == 0
        matrix = linalg.block_diag(*(member.space.matrix for member in self.members))
        space = ParameterSpace(matrix, np.zeros(2 * p, dtype=bool), 2 * p)
        space = space.extended(np.array([True, True] * free_shapes + [from_zero]))
        last = space.size - 1
        self.space = replace(
            space, variance=last if from_zero else None, bounds=theta_bounds(copula, last)
        )
        #: Where each member's coefficients, and then its shape, are among the parameters.
        self.own = [
            np.array([*range(j * p, j * p + p), *[2 * p + j] * free_shapes]) for j in (0, 1)
        ]

    def start(self) -> Array:
        params = np.full(self.space.size, self.copula.start)
        margin = LocationScale(ExtremeValue(), fixed_scale=not self.free_shapes)
        for member, own in zip(self.members, self.own, strict=True):
            rows = member.rows
            level, scale = margin.start(rows)
            beta = level_coefficients(rows.exog, member.space, rows.constant, level)
            params[own] = np.append(beta, 1 / scale)
        return params

    def _margin(self, j: int, params: Array, block: slice) -> tuple[float, Array, Array]:
        """Return a member's shape, its z, and the gradient of z by its own parameters."""
        member, own = self.members[j], params[self.own[j]]
        exog = member.rows.exog[:, block]
        residual = member.response[block] - own[: len(exog)] @ exog
        if not self.free_shapes:
            return 1.0, residual, -exog
        return own[-1], own[-1] * residual, np.vstack([-own[-1] * exog, residual])

    def evaluate(self, params: Array) -> Evaluation:
        k = len(params)
        value, gradient, hessian = self.jacobian, np.zeros(k), np.zeros((k, k))
        for block in row_blocks(len(self.weights)):
            weights = self.weights[block]
            shapes, z, slopes = zip(*(self._margin(j, params, block) for j in (0, 1)), strict=True)
            hazards, events = np.exp(z), [member.events[block] for member in self.members]
            terms = self.copula.terms(hazards[0], hazards[1], events[0], events[1], params[-1])
            by_a = terms.d_a, terms.d_aa, terms.d_a_theta
            by_b = terms.d_b, terms.d_bb, terms.d_b_theta
            for j, (first, second, mixed) in enumerate((by_a, by_b)):
                own, hazard, count = self.own[j], hazards[j], weights @ events[j]
                value += weights @ (events[j] * z[j] - hazard) + count * np.log(shapes[j])
                score = slopes[j] @ (weights * (events[j] + hazard * (first - 1)))
                d_z2 = weights * hazard * (first - 1 + hazard * second)
                own_hessian = (slopes[j] * d_z2) @ slopes[j].T
                if self.free_shapes:
                    # z is a product of the shape and the residual, so it has a mixed derivative.
                    own_hessian[-1, :-1] += score[:-1] / shapes[j]
                    own_hessian[:-1, -1] = own_hessian[-1, :-1]
                    own_hessian[-1, -1] -= count / shapes[j] ** 2
                    score[-1] += count / shapes[j]
                gradient[own] += score
                hessian[np.ix_(own, own)] += own_hessian
                hessian[-1, own] += slopes[j] @ (weights * hazard * mixed)
            across = (slopes[0] * (weights * hazards[0] * terms.d_ab * hazards[1])) @ slopes[1].T
            hessian[np.ix_(self.own[0], self.own[1])] += across
            hessian[np.ix_(self.own[1], self.own[0])] += across.T
            value += weights @ terms.value
            gradient[-1] += weights @ terms.d_theta
            hessian[-1, -1] += weights @ terms.d_theta2
        hessian[:-1, -1] = hessian[-1, :-1]
        return Evaluation(float(value), gradient, hessian)

    def scores(self, params: Array) -> Array:
        scores = np.empty((len(params), len(self.weights)))
        for block in row_blocks(len(self.weights)):
            shapes, z, slopes = zip(*(self._margin(j, params, block) for j in (0, 1)), strict=True)
            hazards, events = np.exp(z), [member.events[block] for member in self.members]
            terms = self.copula.terms(hazards[0], hazards[1], events[0], events[1], params[-1])
            for j, first in enumerate((terms.d_a, terms.d_b)):
                scores[self.own[j], block] = slopes[j] * (events[j] + hazards[j] * (first - 1))
                if self.free_shapes:
                    scores[self.own[j][-1], block] += events[j] / shapes[j]
            scores[-1, block] = terms.d_theta
        return scores * self.weights
