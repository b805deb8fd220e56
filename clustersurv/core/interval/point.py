"""The likelihood at given levels and parameters, and its derivatives on that support."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ..arrays import Array
from ..optimise.jumps import conjugate_gradients
from ..optimise.scaling import standardise
from ..rows import Rows
from ..segments import Segments, sum_by
from ..small_sample import ClusterInformation, empty_matrices, shared_levels
from .edges import Edges
from .frailty import SharedGamma
from .terms import ROW_TERMS, Terms

#: With more distinct levels than this, conjugate gradients beat a factorisation.
_MOST_DENSE = 300
#: No step moves a level further.
LONGEST_STEP = 3.0


class IntervalRows:
    """Rows with their edges and their centred, scaled design. Any theta is the last parameter."""

    def __init__(self, rows: Rows, edges: Edges, link: str, has_frailty: bool) -> None:
        self.rows, self.edges, self.link, self.weights = rows, edges, link, rows.case_weights
        self.centre = rows.exog.mean(axis=1)
        self.exog, self.space = standardise(rows.exog - self.centre[:, None], None)
        self.offset_centre = 0.0 if rows.offset is None else float(rows.offset.mean())
        self.offset = 0.0 if rows.offset is None else rows.offset - self.offset_centre
        self.is_open = edges.high == edges.count
        self.frailty = SharedGamma(rows, edges, self.exog) if has_frailty else None
        if has_frailty:
            self.space = self.space.with_variance(np.inf)

    def ends(self, levels: Array, params: Array) -> tuple[Array, Array, Array]:
        """Return each row's two levels with its linear predictor, and their difference."""
        eta = params[: len(self.exog)] @ self.exog + self.offset
        low, high = (
            np.append(levels, -np.inf)[self.edges.low],
            np.append(levels, 0)[self.edges.high],
        )
        width = high - low
        width[self.is_open] = 1.0
        return low + eta, high + eta, width

    def terms(self, levels: Array, params: Array) -> Terms:
        """Pass over the rows."""
        if self.frailty is not None:
            return self.frailty.terms(*self.ends(levels, params), float(params[-1]))
        return ROW_TERMS[self.link](*self.ends(levels, params), self.is_open, self.weights)


class Point:
    """A value for every edge and parameter.

    The support is the runs of equal levels. K is the information on their levels, B that between
    them and the parameters, and C the parameters' own. Z = inv(K) B is minus the change of the best
    levels with the parameters. A Lagrange term (edge, multiplier, gradient) adds to the objective
    ``multiplier * (level + gradient @ params)``. Its maximum then has the highest likelihood among
    the points with the same value of that sum.
    """

    def __init__(
        self,
        data: IntervalRows,
        levels: Array,
        params: Array,
        lagrange: tuple[int, float, Array] | None = None,
    ) -> None:
        self.data, self.levels, self.params, self.lagrange = data, levels, params, lagrange
        self.terms = data.terms(levels, params)
        self.objective = self.value = self.terms.value
        if lagrange is not None:
            self.objective += lagrange[1] * (levels[lagrange[0]] + lagrange[2] @ params)

    @cached_property
    def edge_score(self) -> Array:
        """The objective's derivative by each edge's level."""
        score = self.data.edges.sum(self.terms.low, self.terms.high)
        if self.lagrange is not None:
            score[self.lagrange[0]] += self.lagrange[1]
        return score

    @cached_property
    def edge_information(self) -> Array:
        """The diagonal of the information by edge, raised so that no step is too long."""
        t = self.terms
        diagonal = self.data.edges.sum(t.on_low + t.on_width, t.on_high + t.on_width)
        return np.maximum(diagonal, np.abs(self.edge_score) / LONGEST_STEP) + self._least

    @cached_property
    def _least(self) -> float:
        """Information that counts as none."""
        return 1e-30 * float(self.data.weights.mean())

    @cached_property
    def runs(self) -> Segments:
        """The edges of each distinct level."""
        return self.data.edges.runs(self.levels)

    @cached_property
    def gain(self) -> float:
        """The greatest rate at which mass in an empty cell would raise the objective."""
        runs, total = self.runs, np.append(0.0, np.cumsum(self.edge_score))
        tails = runs.repeat(total[runs.stops]) - total[:-1]
        return float(tails.max(where=runs.rank > 0, initial=0.0))

    @cached_property
    def _run_of_edge(self) -> Array:
        return np.append(self.runs.owner, self.runs.count)

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        return self._run_of_edge[self.data.edges.low], self._run_of_edge[self.data.edges.high]

    def _by_level(self, at_low: Array, at_high: Array) -> Array:
        (low, high), size = self._ends, self.runs.count + 1
        return (sum_by(low, at_low, size) + sum_by(high, at_high, size))[..., :-1]

    @cached_property
    def level_score(self) -> Array:
        """The objective's derivative by each distinct level."""
        return sum_by(self.runs.owner, self.edge_score, self.runs.count)

    @cached_property
    def level_information(self) -> Array:
        """The diagonal of K, without a frailty's covariance, and raised for a level far out."""
        t = self.terms
        diagonal = self._by_level(t.on_low + t.on_width, t.on_high + t.on_width)
        return np.maximum(diagonal, np.abs(self.level_score) / 30) + self._least

    @cached_property
    def _statistics(self) -> sparse.csr_matrix:
        """The derivative of a frailty's statistics by the levels."""
        spread, m = self.terms.spread, self.runs.count
        assert spread is not None
        columns = self._run_of_edge[spread.statistics[1]]
        kept = columns < m
        entries = spread.by_edge[kept], (spread.statistics[0][kept], columns[kept])
        return sparse.csr_matrix(entries, shape=(len(spread.by_params), m))

    @cached_property
    def _factors(self) -> tuple[sparse.csr_matrix, sparse.csr_matrix] | None:
        spread = self.terms.spread
        if spread is None:
            return None
        return spread.left @ self._statistics, spread.right @ self._statistics

    @cached_property
    def _solver(self) -> Callable[[Array, float], Array]:
        (low, high), m, factors = self._ends, self.runs.count, self._factors
        both = np.flatnonzero(np.maximum(low, high) < m)
        low, high, joint = low[both], high[both], self.terms.on_width[both]
        diagonal = self.level_information * (1 + 1e-15)
        if m <= _MOST_DENSE:
            matrix = np.diag(diagonal) - sum_by(low * m + high, joint, m * m).reshape(m, m)
            try:
                spread = 0.0 if factors is None else (factors[0].T @ factors[1]).toarray()
                root = linalg.cho_factor(matrix - spread, check_finite=False)
            except linalg.LinAlgError:  # far from the maximum, K need not be positive
                root = linalg.cho_factor(matrix, check_finite=False)
            return lambda right, _: linalg.cho_solve(root, right.T, check_finite=False).T
        is_next = high == low + 1
        beside = sum_by(low[is_next], joint[is_next], m)[:-1]
        pivots, multipliers, _ = linalg.lapack.dpttrf(diagonal, -beside)
        index = np.arange(m)
        places = np.concatenate([index, low, high]), np.concatenate([index, high, low])
        whole = sparse.csr_matrix((np.concatenate([diagonal, -joint, -joint]), places), (m, m))

        def times(vectors: Array) -> Array:
            product = whole @ vectors.T
            if factors is not None:
                product -= factors[0].T @ (factors[1] @ vectors.T)
            return product.T

        def precondition(vectors: Array) -> Array:
            return linalg.lapack.dpttrs(pivots, multipliers, vectors.T)[0].T

        return lambda right, tolerance: conjugate_gradients(times, precondition, right, tolerance)

    def solve(self, right: Array, tolerance: float = 1e-10) -> Array:
        """Multiply each row by the inverse of K."""
        return self._solver(right, tolerance) if right.size else right

    @cached_property
    def score(self) -> Array:
        """The objective's derivative by the parameters."""
        t = self.terms
        score = self.data.exog @ (t.low + t.high)
        score = score if t.theta_score is None else np.append(score, t.theta_score.sum())
        return score if self.lagrange is None else score + self.lagrange[1] * self.lagrange[2]

    @cached_property
    def information(self) -> tuple[Array, Array]:
        """B transposed, (parameters, levels), and C."""
        t, exog, k = self.terms, self.data.exog, len(self.params)
        cross, own, p = np.zeros((k, self.runs.count)), np.zeros((k, k)), len(exog)
        at_low, at_high = exog * t.on_low, exog * t.on_high
        cross[:p], own[:p, :p] = self._by_level(at_low, at_high), (at_low + at_high) @ exog.T
        if t.theta_information is not None:
            own[p, p] = t.theta_information.sum()
        if t.spread is not None and self._factors is not None:
            left, right = t.spread.left @ t.spread.by_params, t.spread.right @ t.spread.by_params
            cross -= (self._factors[0].T @ right).T
            own -= left.T @ right
        return cross, own

    @cached_property
    def slopes(self) -> Array:
        """Z transposed."""
        return self.solve(self.information[0])

    @property
    def profile(self) -> tuple[Array, Array]:
        """The score and information of the parameters, with the levels at their best."""
        cross, own = self.information
        information = own - self.slopes @ cross.T
        return self.score - self.slopes @ self.level_score, (information + information.T) / 2

    def _at_ends(self, by_level: Array) -> tuple[Array, Array]:
        padded = np.column_stack([by_level, np.zeros(len(by_level))])
        return padded.take(self._ends[0], axis=1), padded.take(self._ends[1], axis=1)

    def along(self, by_level: Array) -> Array:
        """Return each row's score along some directions of the levels: (directions, rows)."""
        low, high = self._at_ends(by_level)
        return low * self.terms.low + high * self.terms.high

    def row_scores(self) -> Array:
        """Return each row's efficient score, but for the direct part of theta's."""
        scores = -self.along(self.slopes)
        scores[: len(self.data.exog)] += self.data.exog * (self.terms.low + self.terms.high)
        return scores

    def scores(self) -> Array:
        """Return each cluster's efficient score."""
        scores = sum_by(self.data.rows.clusters, self.row_scores())
        if self.terms.theta_score is not None:
            scores[-1] += self.terms.theta_score
        return scores

    def cluster_information(self, groups: Array | None) -> ClusterInformation:
        """Return each cluster's, along the profile and along a shift of each stratum's levels."""
        t, data, k = self.terms, self.data, len(self.params)
        clusters, strata = data.rows.clusters, data.rows.stratum_codes
        count, used = int(clusters.max()) + 1, np.minimum(*self._ends) < self.runs.count
        units = clusters if groups is None else groups[clusters]
        by_stratum = shared_levels(strata[used], units[used], count)
        own = np.minimum(data.edges.strata[self.runs.starts], len(by_stratum))
        of_run = np.append(by_stratum, -1)[own]
        shifts = np.arange(by_stratum.max(initial=-1) + 1)[:, None] == of_run
        matrices = empty_matrices(k + len(shifts), count)
        directions = np.vstack([-self.slopes, shifts])
        low, high = self._at_ends(directions)
        width = high - low
        low[: len(data.exog)] += data.exog
        high[: len(data.exog)] += data.exog
        parts = [(low, t.on_low), (high, t.on_high), (width, t.on_width)]
        for j in range(len(matrices)):
            by_row = sum(change[: j + 1] * (change[j] * weight) for change, weight in parts)
            matrices[j, : j + 1] = matrices[: j + 1, j] = sum_by(clusters, by_row, count)
        if t.spread is not None:
            moved = self._statistics @ directions.T
            moved[:, :k] += t.spread.by_params
            left, right = (t.spread.left @ moved).T, (t.spread.right @ moved).T
            for j in range(len(matrices)):
                matrices[j] -= sum_by(t.spread.clusters, left * right[j], count)
        scores = sum_by(clusters, self.along(directions[k:]), count)
        information = ClusterInformation(matrices, scores, by_stratum).by_unit(groups)
        return information.with_dependence(data.space.dependence)
