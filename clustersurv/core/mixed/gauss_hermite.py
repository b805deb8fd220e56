"""Adaptive Gauss-Hermite product rules over standard normal effects u.

A row's predictor gains a'u, where a is its loading. Rows form groups with effects of their own. If
the groups are nested in clusters, the first effect belongs to the cluster, and each group is
integrated at each of its nodes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import Array, chunks, weighted_gram
from ..frailty.quadrature import Unresolved
from ..frailty.random_effect import ClusterDerivatives
from ..parametric.family import Family, RowTerms
from ..rows import Rows
from ..segments import Segments
from ..special import softmax

_CELLS_AT_ONCE = 1 << 16


class Loadings(NamedTuple):
    """The rows' loadings, and their derivatives by J coordinates."""

    value: Array  # (d, rows)
    first: Array  # (J, d, rows)
    second: Callable[[Array], Array]  # weights (d, rows) -> the summed (J, J) second derivatives


class Moments(NamedTuple):
    """The posterior of each group's effects."""

    mean: Array  # (groups, d)
    covariance: Array  # (groups, d, d)


@lru_cache(maxsize=32)
def product_rule(nodes: int, width: int) -> tuple[Array, Array]:
    """Return points (width, q), the first varying slowest, and log(weight / density)."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.indices((nodes,) * width).reshape(width, nodes**width)
    logs = np.log(weights / weights.sum()) + points**2 / 2
    return points[index], logs[index].sum(axis=0)


class _Block(NamedTuple):
    """Whole clusters, integrated. Nodes are u = ``affine @ (1, t)`` for the rule's points t."""

    clusters: slice
    groups: slice
    members: Segments  # of the groups, by cluster
    pieces: Iterable[tuple[slice, Segments, slice, RowTerms]]  # rows, their groups here, terms
    u: Array  # (groups, d, q)
    values: Array
    outer: Array  # (clusters, outer nodes): the posterior
    inner: Array  # (groups, outer nodes, inner nodes): the posterior given the outer node

    @property
    def posterior(self) -> Array:
        """(groups, q)."""
        return (self.inner * self.outer[self.members.owner, :, None]).reshape(len(self.u), -1)


class GaussHermite:
    """Integrates the likelihood of rows that are sorted by cluster, and then by group."""

    def __init__(
        self, rows: Rows, family: Family, groups: Segments, members: Segments | None
    ) -> None:
        """Take the ``members`` of each cluster, as segments of the groups, if those are nested."""
        self.rows, self.family, self.groups = rows.without_covariates(), family, groups
        self.outer = int(members is not None)
        self.members = members or Segments(np.ones(groups.count, np.intp))
        self.clusters = Segments(self.members.sum(groups.sizes))
        self._function = family.bind(self.rows)

    def centre(self, eta: Array, ancillary: Array, loadings: Array, start: Array | None) -> Array:
        """Return each group's mode, beside a root of its inverse curvature: (groups, d, 1 + d)."""
        groups, members, o, d = self.groups, self.members, self.outer, len(loadings)
        products = (loadings[:, None] * loadings).reshape(d * d, -1)
        # A cluster's prior for its own effect is shared out among its groups.
        prior = np.ones((groups.count, d))
        prior[:, :o] /= members.repeat(members.sizes)[:, None]

        def evaluate(u: Array) -> tuple[Array, RowTerms]:
            shifts = np.einsum("dn,dn->n", loadings, groups.repeat(u.T))
            terms = self._function((eta + shifts)[:, None], ancillary)
            value = members.sum(groups.sum(terms.value[:, 0]) - (prior * u * u).sum(axis=1) / 2)
            return np.where(np.isfinite(value), value, -np.inf), terms

        u = np.zeros((groups.count, d))
        value, terms = evaluate(u)
        if start is not None:
            u = np.where(members.repeat(evaluate(start)[0] > value)[:, None], start, u)
            value, terms = evaluate(u)
        for _ in range(100):
            gradient = groups.sum(loadings * terms.d_eta[:, 0]).T - prior * u
            # Far into a tail, or with late entry, a row's curvature can have the wrong sign.
            curvature = groups.sum(products * np.maximum(-terms.d_eta2[:, 0], 0)).T
            information = curvature.reshape(-1, d, d) + prior[:, None] * np.eye(d)
            if not np.isfinite(value.sum() + gradient.sum() + curvature.sum()):
                break
            root = self._root(information)
            whitened = np.einsum("gab,ga->gb", root, gradient)
            whitened[:, :o] = members.repeat(members.sum(whitened[:, :o].T)).T
            step, decrement = np.einsum("gab,gb->ga", root, whitened), (whitened**2).max()
            if decrement < 1e-12:
                return np.concatenate([(u + step)[:, :, None], root], axis=2)
            fraction = np.ones(members.count)
            for _ in range(40):
                trial, terms = evaluate(moved := u + members.repeat(fraction)[:, None] * step)
                if not (is_worse := trial < value - 1e-11 * (1 + np.abs(value))).any():
                    break
                fraction[is_worse] /= 2
            u, value = moved, trial
        raise Unresolved

    def _root(self, information: Array) -> Array:
        """Take the principal axes of the inner effects, which no rotation of u changes."""
        o, root = self.outer, np.zeros(information.shape)
        if information.shape[1] - o == 1:
            root[:, o:, o:] = information[:, o:, o:] ** -0.5
        else:
            values, vectors = np.linalg.eigh(information)
            root = vectors / np.sqrt(np.maximum(values, 1.0))[:, None]
        if o:
            slope = information[:, 1, 0] / information[:, 1, 1]
            schur = self.members.sum(information[:, 0, 0] - slope * information[:, 1, 0])
            root[:, 0, 0] = self.members.repeat(schur**-0.5)
            root[:, 1, 0] = -slope * root[:, 0, 0]
        return root

    def _blocks(
        self, nodes: int, eta: Array, ancillary: Array, loadings: Array, affine: Array
    ) -> Iterator[_Block]:
        o, d = self.outer, len(loadings)
        points = np.vstack([np.ones(nodes**d), product_rule(nodes, d)[0]])
        outer_logs, inner_logs = product_rule(nodes, o)[1], product_rule(nodes, d - o)[1]
        by_row = np.einsum("dn,nde->ne", loadings, affine[self.groups.owner])
        by_row[:, 0] += eta
        log_roots = np.log(
            np.abs(np.linalg.det(affine[:, o:, 1 + o :]) if d - o > 1 else affine[:, o, -1])
        )

        def pieces(rows: slice, first: int) -> Iterator[tuple[slice, Segments, slice, RowTerms]]:
            for part in chunks(rows.stop - rows.start, nodes**d, 4 * _CELLS_AT_ONCE):
                some = slice(rows.start + part.start, rows.start + part.stop)
                owner = self.groups.owner[some] - first
                is_all = some == slice(0, len(eta))
                function = self._function if is_all else self.family.bind(self.rows.take(some))
                terms = function(by_row[some] @ points, ancillary)
                yield some, Segments.of_runs(owner), slice(owner[0], owner[-1] + 1), terms

        for clusters, rows in self.clusters.blocks(_CELLS_AT_ONCE // nodes**d):
            groups = slice(
                self.members.starts[clusters.start], self.members.stops[clusters.stop - 1]
            )
            members, u = Segments(self.members.sizes[clusters]), affine[groups] @ points
            # The terms of a very large cluster are computed twice, and not held.
            is_held = (rows.stop - rows.start) * nodes**d <= 4 * _CELLS_AT_ONCE
            held = list(pieces(rows, groups.start)) if is_held else None
            logs = log_roots[groups, None] - np.einsum("gdq,gdq->gq", u[:, o:], u[:, o:]) / 2
            for _, segments, own, terms in held or pieces(rows, groups.start):
                logs[own] += segments.sum_rows(terms.value)
            by_outer, inner = softmax(logs.reshape(len(u), nodes**o, -1) + inner_logs)
            by_outer = members.sum_rows(by_outer) + outer_logs
            if o:
                by_outer -= u[members.starts, 0, ::nodes] ** 2 / 2
                by_outer += np.log(affine[groups][members.starts, 0, 1:2])
            values, outer = softmax(by_outer)
            yield _Block(
                clusters,
                groups,
                members,
                held or pieces(rows, groups.start),
                u,
                values,
                outer,
                inner,
            )

    def values(self, *arguments: Array, nodes: int) -> Array:
        """Return each cluster's log integral, given eta, ancillaries, loadings and ``centre``."""
        return np.concatenate([block.values for block in self._blocks(nodes, *arguments)])

    def moments(self, *arguments: Array, nodes: int) -> Moments:
        """Return the posterior mean and covariance, given what ``values`` takes."""
        means, covariances = [], []
        for block in self._blocks(nodes, *arguments):
            posterior = block.posterior[:, None]
            means.append((block.u * posterior).sum(axis=2))
            centred = block.u - means[-1][:, :, None]
            covariances.append((centred * posterior) @ centred.swapaxes(1, 2))
        return Moments(np.concatenate(means), np.concatenate(covariances))

    def differentiate(
        self,
        eta: Array,
        exog: Array,
        ancillary: Array,
        loadings: Loadings,
        affine: Array,
        nodes: int,
        weights: Array,
    ) -> ClusterDerivatives:
        """Differentiate by the coefficients, ancillaries and coordinates, by Louis's identities."""
        (p, n), m, d = exog.shape, len(ancillary), len(loadings.value)
        # Each loading that a coordinate moves is a covariate times an effect. An ordinary covariate
        # is one times effect -1, which is the constant one.
        coordinate, effect = np.nonzero(loadings.first.any(axis=2))
        columns = np.vstack([exog, loadings.first[coordinate, effect]])
        effect, c = np.append(np.zeros(p, np.intp), 1 + effect), len(columns)
        points = np.vstack([np.ones(nodes**d), product_rule(nodes, d)[0]])
        squares = (points[:, None] * points).reshape(-1, nodes**d).T
        whole = np.concatenate(
            [np.broadcast_to(np.eye(1, 1 + d), (len(affine), 1, 1 + d)), affine], 1
        )
        values, scores = np.empty(self.members.count), np.empty((c + m, self.members.count))
        hessian, slopes = np.zeros((c + m, c + m)), np.empty((1 + d, n))
        for block in self._blocks(nodes, eta, ancillary, loadings.value, affine):
            posterior, members = block.posterior, block.members
            own_weights = members.repeat(weights[block.clusters])
            given = np.zeros((c + m, *posterior.shape))
            for rows, segments, own, terms in block.pieces:
                given[:c, own] += segments.sum_rows(terms.d_eta, columns[:, rows])
                for j, part in enumerate(terms.d_ancillary, c):
                    given[j, own] += segments.sum_rows(part)
                mass = np.repeat(posterior[own], segments.sizes, axis=0)
                to_u, w = whole[self.groups.owner[rows]], segments.repeat(own_weights[own])
                slopes[:, rows] = np.einsum("nab,nb->an", to_u, (mass * terms.d_eta) @ points.T)
                second = ((mass * terms.d_eta2) @ squares).reshape(to_u.shape)
                second = to_u @ second @ to_u.swapaxes(1, 2)
                part = columns[:, rows]
                for a in range(1 + d):
                    weighted = part * (second[:, a, effect].T * w)
                    hessian[np.flatnonzero(effect == a), :c] += part[effect == a] @ weighted.T
                for j, cross in enumerate(terms.d_eta_ancillary, c):
                    cross = np.einsum("nab,nb->an", to_u, (mass * cross) @ points.T)
                    hessian[j, :c] += (part * cross[effect]) @ w
                hessian[c:, c:] += terms.curvature(mass * w[:, None])
            given[p:c] *= block.u.swapaxes(0, 1)[effect[p:] - 1]
            given = given.reshape(c + m, *block.inner.shape)
            by_outer = np.einsum("kgoi,goi->kgo", given, block.inner)
            given -= by_outer[..., None]
            spread = weighted_gram(
                given.reshape(c + m, -1), (posterior * own_weights[:, None]).ravel()
            )
            by_outer = np.add.reduceat(by_outer, members.starts, axis=1) if self.outer else by_outer
            mean = np.einsum("kgo,go->kg", by_outer, block.outer)
            if self.outer:
                mass = (block.outer * weights[block.clusters, None]).ravel()
                spread += weighted_gram((by_outer - mean[..., None]).reshape(c + m, -1), mass)
            hessian += spread
            values[block.clusters], scores[:, block.clusters] = block.values, mean
        hessian[:c, c:] = hessian[c:, :c].T
        chain = np.zeros((p + m + len(loadings.first), c + m))
        chain[np.r_[:p, p + m + coordinate, p : p + m], np.arange(c + m)] = 1.0
        hessian = chain @ hessian @ chain.T
        hessian[p + m :, p + m :] += loadings.second(slopes[1:] * self.clusters.repeat(weights))
        return ClusterDerivatives(values, chain @ scores, hessian, slopes[0])
