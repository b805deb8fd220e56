"""The integrated likelihood of a parametric model, with as many nodes as it needs."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..effects import GridEffects
from ..frailty.densities import NormalDensity
from ..frailty.logistic_entry import LogisticEntryIntegral
from ..frailty.quadrature import ClusterIntegral
from ..frailty.random_effect import ClusterDerivatives, differentiate, grid_effects
from ..parametric.error_distributions import Logistic
from ..parametric.family import Family
from ..parametric.hazards import ProportionalHazards
from ..parametric.location_scale import LocationScale
from ..rows import Rows
from ..segments import Segments, stable_order, sum_by
from .covariance import Jet
from .gauss_hermite import GaussHermite, Moments
from .loadings import Part
from .pooled import PoissonCounts, Pooled, PooledHazards
from .terms import distinct_rows

NODES = (5, 7, 11, 15, 21, 31, 45)
#: Nodes are raised until the log-likelihood moves by less than this.
TOLERANCE = 0.005
# A rule with few cells, each a row at a node, is cheap enough to go on to a finer tolerance.
_FINE_TOLERANCE, _FEW_CELLS, _MOST_CELLS = 1e-7, 100_000, 200_000_000


class Rule(NamedTuple):
    """The nodes for each effect, the log-likelihood, and its change from the rule before."""

    nodes: int
    value: float
    change: float


class _Point(NamedTuple):
    """What the integrals of a part's cells take."""

    eta: Array
    ancillary: Array
    pooled: Pooled | None


class _PartIntegral:
    """The rows of one part, sorted, and pooled if they can be."""

    def __init__(self, part: Part, rows: Rows, family: Family, nodes: int | None) -> None:
        self.part, cells = part, part.groups
        pools = isinstance(family, ProportionalHazards) and rows.upper is None
        if pools:
            cells = distinct_rows(cells, part.distinctions())
        order = stable_order(cells)
        if part.is_nested:
            order = order[stable_order(rows.clusters[part.rows[order]])]
        self.rows = rows.take(part.rows[order])
        self.cells = Segments.of_runs(cells[order]) if pools else Segments(np.ones_like(order))
        #: A row of each cell, by its place among all the rows.
        self.leaders = part.rows[order[self.cells.starts]]
        groups = Segments.of_runs(part.groups[order[self.cells.starts]])
        owners = rows.clusters[self.leaders[groups.starts]]
        members = Segments.of_runs(owners) if part.is_nested else None
        self.owners = owners if members is None else owners[members.starts]
        clusters = groups if members is None else Segments(members.sum(groups.sizes))
        self.weights = rows.case_weights[self.leaders[clusters.starts]]
        self.pool, own = None, self.rows
        if pools:
            assert isinstance(family, ProportionalHazards)
            self.pool = PooledHazards(self.rows, family, self.cells, clusters)
            own, family = self.pool.rows, PoissonCounts()
        self.rule = GaussHermite(own, family, groups, members)
        self.single: ClusterIntegral | None = None
        if part.is_intercept and nodes is None:
            is_logistic = isinstance(family, LocationScale) and isinstance(family.errors, Logistic)
            kind = (
                LogisticEntryIntegral if is_logistic and own.entry is not None else ClusterIntegral
            )
            self.single = kind(own, groups, family, NormalDensity())

    def point(self, fixed: Array) -> _Point:
        """Compute the predictors of the cells."""
        p, rows = len(self.rows.exog), self.rows
        eta = fixed[:p] @ rows.exog + (0.0 if rows.offset is None else rows.offset)
        if self.pool is None:
            return _Point(eta, fixed[p:], None)
        pooled = self.pool.at(eta, fixed[p:])
        return _Point(pooled.eta, fixed[:0], pooled)

    def differentiate(
        self, fixed: Array, jets: Sequence[Jet], nodes: int, start: Array | None
    ) -> tuple[ClusterDerivatives, Array | None]:
        """Return the derivatives, and the modes if there are any to start from next time."""
        eta, ancillary, pooled = self.point(fixed)
        exog, modes = self.rows.exog if pooled is None else pooled.covariates(self.rows.exog), None
        if self.single is not None:
            found = self._by_trapezoids(eta, exog, ancillary, jets[0])
        else:
            loadings = self.part.loadings(jets, self.leaders)
            affine = self.rule.centre(eta, ancillary, loadings.value, start)
            arguments = eta, exog, ancillary, loadings, affine, nodes, self.weights
            found, modes = self.rule.differentiate(*arguments), affine[:, :, 0]
        return found if pooled is None else pooled.completed(found, self.rows.exog, exog), modes

    def _by_trapezoids(
        self, eta: Array, exog: Array, ancillary: Array, jet: Jet
    ) -> ClusterDerivatives:
        assert self.single is not None
        scale, k = jet.value[0, 0], len(exog) + len(ancillary)
        found = differentiate(self.single, eta, exog, ancillary, abs(scale), self.weights)
        chain, sign = np.eye(k + len(jet.first), k + 1), np.copysign(1.0, scale)
        chain[k:, k] = sign * jet.first[:, 0, 0]
        hessian = chain @ found.hessian @ chain.T
        hessian[k:, k:] += sign * jet.second[:, :, 0, 0] * (found.scores[-1] @ self.weights)
        return found._replace(scores=chain @ found.scores, hessian=hessian)

    def centred(self, fixed: Array, factors: Sequence[Array]) -> tuple[tuple[Array, ...], float]:
        """Return what the rule takes, and the part of the log-likelihood outside the integrals."""
        eta, ancillary, pooled = self.point(fixed)
        loadings = self.part.loadings([Jet.constant(f) for f in factors], self.leaders).value
        arguments = eta, ancillary, loadings, self.rule.centre(eta, ancillary, loadings, None)
        return arguments, 0.0 if pooled is None else float(pooled.rest @ self.weights)


class Quadrature:
    """The log-likelihood of coefficients, ancillaries and the factors of the covariances.

    It keeps its last modes as a start. ``fresh`` gives a copy that has none.
    """

    def __init__(
        self, rows: Rows, family: Family, parts: Sequence[Part], nodes: int | None
    ) -> None:
        """Choose the number of nodes at each point, unless it is given."""
        self.parts = [_PartIntegral(part, rows, family, nodes) for part in parts]
        self.nodes, self.n_clusters = nodes, int(rows.clusters.max()) + 1
        self.is_single = self.parts[0].single is not None
        self._modes: list[Array | None] = [None] * len(parts)

    def fresh(self) -> Quadrature:
        """Return a copy without a history."""
        other = copy(self)
        other._modes = [None] * len(self.parts)
        return other

    def differentiate(
        self, fixed: Array, jets: Sequence[Jet], nodes: int
    ) -> tuple[float, Array, Array]:
        """Return the value, the weighted scores by cluster, and the Hessian."""
        k = len(fixed) + len(jets[0].first)
        value, scores, hessian = 0.0, np.zeros((k, self.n_clusters)), np.zeros((k, k))
        for j, part in enumerate(self.parts):
            found, self._modes[j] = part.differentiate(fixed, jets, nodes, self._modes[j])
            value += float(found.values @ part.weights)
            scores += sum_by(part.owners, found.scores * part.weights, self.n_clusters)
            hessian += found.hessian
        return value, scores, hessian

    def _cells(self, nodes: int) -> int:
        return sum(len(part.leaders) * nodes**part.part.width for part in self.parts)

    def rule(self, fixed: Array, factors: Sequence[Array]) -> Rule:
        """Raise the nodes until the log-likelihood stays."""
        if self.is_single:
            return Rule(0, self.differentiate(fixed, [Jet.constant(factors[0])], 0)[0], 0.0)
        centred = [part.centred(fixed, factors) for part in self.parts]
        found = Rule(0, np.nan, np.nan)
        for nodes in NODES if self.nodes is None else [self.nodes]:
            limit = _FEW_CELLS if found.change < TOLERANCE else _MOST_CELLS
            if found.change < _FINE_TOLERANCE or (self._cells(nodes) > limit and found.change >= 0):
                break
            value = sum(
                rest + float(part.rule.values(*arguments, nodes=nodes) @ part.weights)
                for part, (arguments, rest) in zip(self.parts, centred, strict=True)
            )
            found = Rule(nodes, value, abs(value - found.value))
        return found

    def grid(self, fixed: Array, factors: Sequence[Array]) -> GridEffects:
        """Return each cluster's exact posterior, if there is only a random intercept."""
        part = self.parts[0]
        assert part.single is not None
        return grid_effects(part.single, *part.point(fixed)[:2], abs(factors[0][0, 0]))

    def moments(self, fixed: Array, factors: Sequence[Array]) -> tuple[Array, Moments]:
        """Return rows that have every pair of effects between them, and those effects' moments."""
        nodes, found = self.rule(fixed, factors).nodes, []
        for part in self.parts:
            if self.is_single:
                mean, variance = self.grid(fixed, factors).shift_moments()
                rows = part.leaders[part.rule.groups.starts]
                return rows, Moments(mean[:, None], variance[:, None, None])
            moments = part.rule.moments(*part.centred(fixed, factors)[0], nodes=nodes)
            own = Moments(*(values[part.rule.groups.owner] for values in moments))
            found.append((part.leaders, *part.part.effects(factors, part.leaders, own)))
        rows, mean, covariance = (np.concatenate(values) for values in zip(*found, strict=True))
        return rows, Moments(mean, covariance)
