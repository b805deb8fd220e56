"""Least squares for the two members of each pair, completed separately or jointly."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.arrays import Array
from ...core.cycles import Limit
from ...core.least_squares.buckley_james import CensoredRegression
from ...core.least_squares.joint_imputation import (
    Completed,
    JointRule,
    complete,
    joint_point,
    solve_jointly,
)
from ...core.rows import Rows
from .base import CensoredLeastSquares


class PairedLeastSquares(CensoredLeastSquares):
    """A regression for each member of a pair, with the option ``imputation``."""

    @property
    def _rule(self) -> JointRule | None:
        if self._options["imputation"] == "marginal":
            return None
        return JointRule(*(self._options[name] for name in JointRule._fields))

    def _parts(self, rows: Rows) -> list[Rows]:
        constants = np.asarray(rows.constant).reshape(2, -1)
        return [
            replace(own, exog=own.exog.reshape(2, -1, len(own))[j], constant=constants[j])
            for j, own in enumerate(rows.members())
        ]

    def _iterate(
        self, parts: list[CensoredRegression], start: Array | None, maxiter: int, tol: float
    ) -> list[Limit]:
        if self._rule is None:
            return super()._iterate(parts, start, maxiter, tol)
        return [solve_jointly(parts, self._rule, self._split(start, 2), maxiter, tol)]

    def _completed(self, rows: Rows, params: Array) -> Completed:
        parts = self._regressions(rows)
        return complete(parts, joint_point(parts, self._split(params, 2)), self._rule)
