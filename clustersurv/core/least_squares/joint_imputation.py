"""Completing the residuals of censored pairs, one member at a time or both together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, chunks
from ..cycles import Limit, iterate_to_cycle
from ..nonparametric.burke import burke_masses
from .buckley_james import CensoredRegression

#: Each step of joint imputation compares every pair with every other.
MAX_PAIRS = 5000
_CELLS_AT_ONCE = 1 << 20


class JointRule(NamedTuple):
    """How Bennett's imputation weights the doubly observed pairs, and what it does without any."""

    empty: str
    ties: str
    path: int | str


class Completed(NamedTuple):
    """The residuals of pairs, each censored one replaced by its conditional mean."""

    residuals: Array  # (2, pairs)
    moments: Array  # (2, 2): the mean of the completed squares and products
    n_empty: int  # censored pairs with no doubly observed pair to be completed from


def complete(
    members: Sequence[CensoredRegression], point: Array, rule: JointRule | None
) -> Completed:
    """Complete the residuals at both members' points, end to end. No rule means marginally."""
    own = np.array([m.residuals(p) for m, p in zip(members, point.reshape(2, -1), strict=True)])
    tables = [member.table(e) for member, e in zip(members, own, strict=True)]
    censored = np.array([member.censored for member in members])
    first, squares = own, own**2
    if rule is None or rule.empty == "marginal":
        first = first + censored * np.array([table.excess() for table in tables])
        squares = squares + censored * np.array([table.excess(2) for table in tables])
    terms = np.vstack([first, squares, first[0] * first[1]])
    n_empty = 0
    if rule is not None:
        ranks = np.array([table.rank for table in tables])
        d1, d2 = ~censored
        masses = burke_masses(ranks[0], ranks[1], d1, d2, rule.ties, rule.path)
        incomplete = np.flatnonzero(censored.any(axis=0))
        weighted = masses * np.vstack([np.ones(len(masses)), own, own**2, own[0] * own[1]])
        sums = _sums_over_donors(weighted, ranks, censored, incomplete)
        found = sums[0] > 0
        terms[:, incomplete[found]] = sums[1:, found] / sums[0, found]
        n_empty = int((~found).sum())
    one, two, product = terms[2:].mean(axis=1)
    return Completed(terms[:2], np.array([[one, product], [product, two]]), n_empty)


def _sums_over_donors(values: Array, ranks: Array, censored: Array, incomplete: Array) -> Array:
    """For each incomplete pair, sum ``values`` over the doubly observed ones compatible with it."""
    donors = np.flatnonzero(~censored.any(axis=0))
    values, theirs = values[:, donors], ranks[:, donors, None]
    # A censored member could be any later residual, and an observed one only its own.
    lowest = (ranks + censored)[:, incomplete]
    highest = np.where(censored, ranks.shape[1], ranks)[:, incomplete]
    sums = np.empty((len(values), len(incomplete)))
    for some in chunks(len(incomplete), len(donors), _CELLS_AT_ONCE):
        fits = (theirs >= lowest[:, None, some]) & (theirs <= highest[:, None, some])
        sums[:, some] = values @ (fits[0] & fits[1]).astype(float)
    return sums


def solve_jointly(
    members: Sequence[CensoredRegression],
    rule: JointRule,
    starts: Sequence[Array | None],
    maxiter: int,
    tol: float,
) -> Limit:
    """Iterate on both members together, and return the limit's coefficients end to end."""

    def step(point: Array) -> Array:
        completed = zip(members, complete(members, point, rule).residuals, strict=True)
        return point + np.concatenate([member.project(e) for member, e in completed])

    limit = iterate_to_cycle(step, joint_point(members, starts), maxiter, tol)
    halves = zip(members, limit.point.reshape(2, -1), strict=True)
    return limit._replace(point=np.concatenate([m.coefficients(half) for m, half in halves]))


def joint_point(
    members: Sequence[CensoredRegression], coefficients: Sequence[Array | None]
) -> Array:
    """Turn each member's coefficients into one point for both."""
    return np.concatenate([m.point(b) for m, b in zip(members, coefficients, strict=True)])
