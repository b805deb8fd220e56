"""The likelihood of independent rows of any family."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Array, row_blocks
from ..optimise.likelihood import Evaluation, Likelihood
from ..optimise.scaling import level_coefficients, standardise
from ..rows import Rows
from ..segments import sum_by
from ..small_sample import ClusterInformation, empty_matrices
from .family import Family, RowTerms
from .links import LOG, Link


class IndependentRows(Likelihood):
    """The weighted sum of the rows' log-likelihoods. Clusters only group the scores."""

    def __init__(self, rows: Rows, family: Family, link: Link = LOG) -> None:
        self.family, self.link = family.rescaled(rows), link
        if self.family.unit is not None and rows.offset is not None:
            rows = replace(rows, offset=rows.offset / self.family.unit)
        exog, coefficients = standardise(rows.exog.copy(), rows.constant)
        self.rows = replace(rows, exog=exog)
        self._level, self._ancillary = self.family.start(rows)
        if link.power:
            # Under a linear link the coefficients carry the unit of time.
            unit = np.exp(self._level / link.power)
            coefficients = replace(coefficients, matrix=coefficients.matrix * unit)
            exog *= unit
        self.space = self.family.space(coefficients, rows)
        blocks = [self.rows.take(block) for block in row_blocks(len(rows))]
        self._blocks = [(block, self.family.bind(block)) for block in blocks]

    def start(self) -> Array:
        level = np.exp(self._level / self.link.power) if self.link.power else self._level
        beta = level_coefficients(self.rows.exog, self.space, self.rows.constant, level)
        return np.append(beta, self._ancillary)

    def terms(self, params: Array) -> Iterator[tuple[Array, Array, RowTerms]]:
        """Yield the weights, the predictor's gradients and the row terms, block by block."""
        p = self.space.n_coefficients
        for block, function in self._blocks:
            eta, slopes = self.link.apply(params[:p], block.exog, block.offset)
            yield block.case_weights, slopes, function(eta[:, None], params[p:])

    def evaluate(self, params: Array) -> Evaluation:
        p, k = self.space.n_coefficients, len(params)
        value, gradient, hessian = 0.0, np.zeros(k), np.zeros((k, k))
        for weights, slopes, terms in self.terms(params):
            d_eta, d_eta2 = terms.d_eta[:, 0], terms.d_eta2[:, 0]
            if self.link.power:
                d_eta2 = d_eta2 - self.link.power * d_eta
            value += weights @ terms.value[:, 0]
            gradient[:p] += slopes @ (weights * d_eta)
            gradient[p:] += terms.d_ancillary[:, :, 0] @ weights
            hessian[:p, :p] += (slopes * (weights * d_eta2)) @ slopes.T
            hessian[p:, :p] += (terms.d_eta_ancillary[:, :, 0] * weights) @ slopes.T
            hessian[p:, p:] += terms.curvature(weights[:, None])
        hessian[:p, p:] = hessian[p:, :p].T
        return Evaluation(float(value), gradient, hessian)

    def row_scores(self, params: Array) -> Array:
        return np.hstack(
            [
                np.vstack([slopes * terms.d_eta[:, 0], terms.d_ancillary[:, :, 0]]) * weights
                for weights, slopes, terms in self.terms(params)
            ]
        )

    def scores(self, params: Array) -> Array:
        scores = self.row_scores(params)
        return scores if self.rows.groups is None else sum_by(self.rows.groups, scores)

    def cluster_information(self, params: Array, groups: Array | None) -> ClusterInformation:
        p, clusters = self.space.n_coefficients, self.rows.clusters
        units = clusters if groups is None else groups[clusters]
        matrices = empty_matrices(len(params), int(units.max()) + 1)
        slopes, second = [], []
        for weights, own, terms in self.terms(params):
            d_eta2 = terms.d_eta2[:, 0] - self.link.power * terms.d_eta[:, 0]
            slopes.append(own)
            second.append(np.vstack([own * d_eta2, terms.d_eta_ancillary[:, :, 0]]) * -weights)
        by_row = np.hstack(second)
        for a, slope in enumerate(np.hstack(slopes)):
            matrices[a, a:] = matrices[a:, a] = sum_by(units, by_row[a:] * slope)
        # A family gives the ancillaries' second derivatives only as sums over all rows.
        for a, step in enumerate(self.difference_steps(params)[p:], p):
            down, up = (
                np.hstack([t.d_ancillary[:, :, 0] * w for w, _, t in self.terms(at)])
                for at in (params - step, params + step)
            )
            matrices[a, p:] = sum_by(units, down - up) / (2 * step[a])
        return ClusterInformation(matrices)
