"""The errors of sums of a shared frailty model's log jumps, and of its clusters' log frailties."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...arrays import Array, chunks, row_blocks
from ...segments import Segments
from ..frailty import ProfileDerivatives
from .cluster_exposure import ClusterExposure
from .jump_table import EffectTable, JumpCovariance
from .low_rank import RunningSums, column_chunks, columns_of, divide_by_root, piece_sums
from .work import layers_of


class FrailtyCovariance(JumpCovariance):
    """The information is K = E - J' D J, where J differentiates the clusters' cumulative hazards.

    With ``posterior_variance``, that of each log frailty, a sum includes its cluster's log frailty.
    """

    cost = 0.2

    def __init__(self, profiled: ProfileDerivatives, posterior_variance: Array | None) -> None:
        jumps, model = profiled.jumps, profiled.model
        self._profiled, self._jumps, self._model = profiled, jumps, model
        self._posterior_variance, self._report = posterior_variance, model.space.inverse.T
        self.gradient, self.diagonal = -self._report @ profiled.sensitivity, jumps.expected
        self.n_clusters, self.rank = model.n_clusters, len(model.present)
        self.n_effects = 0 if posterior_variance is None else model.n_clusters
        #: The derivative of each log frailty by its cluster's cumulative hazard.
        self._slope = jumps.marginal.d_hh / jumps.marginal.d_h

    def excess(self, vectors: Array) -> Array:
        return self._jumps.solve(vectors, 1e-7) - vectors / self.diagonal

    def _by_cluster(self, vectors: Array) -> Array:
        """Multiply by J: terms to clusters."""
        model, jumps = self._model, self._jumps
        return model.by_cluster(model.terms.exposure(jumps.sizes * vectors) * jumps.risk)

    def _of_all(self, values: Array) -> Array:
        """Give zeros to the clusters that are never at risk."""
        out = np.zeros((*values.shape[:-1], self.n_clusters))
        out[..., self._model.present] = values
        return out

    def _moved_effects(self, vectors: Array) -> Array:
        """Return the change of each log frailty with these changes of the log jumps."""
        return self._of_all(self._slope * self._by_cluster(vectors))

    def _effect_gradient(self) -> Array:
        """Differentiate each log frailty by the parameters, as the jumps follow them."""
        marginal = self._jumps.marginal
        by_theta = np.nan_to_num(marginal.d_h_theta) / marginal.d_h
        direct = np.vstack([self._profiled.d_cumhaz * self._slope, by_theta])
        return self._of_all(self._report @ direct) + self._moved_effects(self.gradient)

    def parts(self, strata: Array, clusters: Array | None) -> Array:
        """Label sums in these strata, with these clusters, by their block of K's diagonal.

        Strata are in one block if they share a cluster, in the data or in a sum.
        """
        model, sets = self._model, self._model.sets
        if sets.by_stratum.count == 1:
            return np.zeros(len(strata), np.intp)
        ends = model.present[model.cluster], sets.strata[sets.last]
        if clusters is not None:
            ends = np.append(ends[0], clusters), np.append(ends[1], strata)
        size = self.n_clusters + max(ends[1].max(), strata.max(initial=0)) + 1
        links = np.ones(len(ends[0])), (ends[0], self.n_clusters + ends[1])
        labels = connected_components(sparse.csr_matrix(links, shape=(size, size)), False)[1]
        return labels[self.n_clusters + strata]

    def of_sums(self, shares: sparse.csr_matrix, clusters: Array, parts: Array) -> Array:
        """Return the gradient of each sum and, as a last line, its variance at known parameters.

        Sums in different ``parts`` share a solve, which is exact since K does not link them.
        """
        jumps, layers = self._jumps, layers_of(parts)
        found = np.vstack([(shares @ self.gradient.T).T, np.zeros(len(layers))])
        if self._posterior_variance is not None:
            found += np.vstack([self._effect_gradient(), self._posterior_variance])[:, clusters]
        count = layers.max(initial=-1) + 1
        # The error of a whole solve is the square of its tolerance, but not that of each part.
        tolerance = 1e-6 if count == len(layers) else 1e-11
        for some in chunks(count, jumps.n_rows, 1 << 19):
            cells = np.flatnonzero((layers >= some.start) & (layers < some.stop))
            own, layer = shares[cells].tocoo(), layers[cells] - some.start
            right = np.zeros((some.stop - some.start, len(self.diagonal)))
            right[layer[own.row], own.col] = own.data
            if self.n_effects:
                chosen = np.zeros((len(right), self.n_clusters))
                chosen[layer, clusters[cells]] = 1.0
                right += jumps.times_jacobian(chosen[:, self._model.present] * self._slope)
            solved = jumps.solve(right, tolerance)
            products = own.data * solved[layer[own.row], own.col]
            found[-1, cells] += np.bincount(own.row, products, len(cells))
            if self.n_effects:
                found[-1, cells] += self._moved_effects(solved)[layer, clusters[cells]]
        return found

    def of_means(self, sums: RunningSums, weights: sparse.csr_matrix) -> tuple[Array, Array, Array]:
        """Return the errors of weighted sums of log H0, given as (sums, event times).

        They are the gradient, the covariance, and that with the log frailties: (clusters, sums).
        """
        count = weights.shape[0]
        gram, with_effects = np.empty((count, count)), np.empty((self.n_clusters, count))
        for some in chunks(count, self._jumps.n_rows, 1 << 19):
            solved = self._jumps.solve(sums.shares(weights[some].toarray()), 1e-10)
            gram[:, some] = weights @ sums.means(solved).T
            with_effects[:, some] = self._moved_effects(solved).T
        return (weights @ sums.means(self.gradient).T).T, gram, with_effects

    def factor(self, pieces: Segments, sizes: Array) -> Array:
        """Approximate J' D J, which needs no solves, and invert by Woodbury's identity.

        With no more clusters than pieces, nothing is approximated.
        """
        jumps, count = self._jumps, len(self._model.present)
        variance, scaled = self._model.weights * jumps.marginal.d_hh, sizes / self.diagonal
        is_whole = count <= pieces.count

        def lines(chosen: Array) -> Array:
            if is_whole:
                own = np.sqrt(np.maximum(variance, 0.0)) * (np.arange(count) == chosen[:, None])
            else:
                own = variance * self._by_cluster(scaled * (pieces.owner == chosen[:, None]))
            return jumps.times_jacobian(own)

        columns = columns_of(lines, min(count, pieces.count), pieces.length)
        matrix = np.eye(count) if is_whole else piece_sums(columns, pieces, scaled)
        for block in row_blocks(len(columns)):
            root = np.sqrt(self.diagonal[block, None])
            columns[block] /= root
            matrix -= columns[block].T @ columns[block]
            columns[block] /= root
        return divide_by_root(columns, matrix)

    def effects(self, factor: Array, sums: RunningSums) -> EffectTable | None:
        if self._posterior_variance is None:
            return None
        jumps, model = self._jumps, self._model
        moved = np.empty((self.n_clusters, factor.shape[1]))
        for some in column_chunks(factor):
            moved[:, some] = self._moved_effects(np.ascontiguousarray(factor[:, some].T)).T
        rows = model.terms, model.present[model.cluster], jumps.risk
        squares = np.zeros(self.n_clusters)
        found = ClusterExposure(*rows, jumps.sizes**2 / self.diagonal).of_squares()
        squares[: len(found)], slope = found, self._of_all(self._slope)
        variance = slope**2 * squares + np.einsum("gc,gc->g", moved, moved)
        errors = np.vstack([self._effect_gradient(), self._posterior_variance + variance])
        exposure = ClusterExposure(*rows, sums.sizes * jumps.sizes / self.diagonal)
        return EffectTable(errors, moved, exposure, slope)
