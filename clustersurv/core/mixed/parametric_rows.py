"""Independent rows of a parametric family, for Laplace's approximation."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..parametric.family import Family, RowTerms
from ..rows import Rows
from .bordered import choose_layout
from .laplace import RowLikelihood
from .modes import RowDerivatives
from .terms import RandomDesign

#: For third derivatives, as a share of the family's resolution.
_STEP = 1e-4


class ParametricRows(RowLikelihood):
    """The rows are independent given their predictors."""

    def __init__(self, rows: Rows, family: Family, design: RandomDesign) -> None:
        self.family, self.design = family, design
        self.layout = choose_layout(design, None, np.zeros(0, np.intp))
        self.function = family.bind(rows)

    def at(self, eta: Array, ancillary: Array) -> RowDerivatives:
        return _Derivatives(self.function(eta[:, None], ancillary), eta[:, None], ancillary)

    def determinant_slopes(
        self, at: RowDerivatives, by_weight: Array, by_entry: Array
    ) -> tuple[Array, Array]:
        assert isinstance(at, _Derivatives)
        step = _STEP * self.family.resolution(at.ancillary)
        below, above = (self.function(at.eta + move, at.ancillary) for move in (-step, step))
        share = by_weight / (2 * step)
        by_ancillary = (below.d_eta_ancillary - above.d_eta_ancillary)[:, :, 0] @ share
        return (below.d_eta2 - above.d_eta2)[:, 0] * share, by_ancillary


class _Derivatives(RowDerivatives):
    def __init__(self, terms: RowTerms, eta: Array, ancillary: Array) -> None:
        self._terms, self.eta, self.ancillary = terms, eta, ancillary
        self.value, self.d_ancillary = float(terms.value.sum()), terms.d_ancillary.sum(axis=(1, 2))
        self.d_eta, self.weights = terms.d_eta[:, 0], -terms.d_eta2[:, 0]
        self.d_eta_ancillary = terms.d_eta_ancillary[:, :, 0]

    def curvature(self) -> Array:
        return self._terms.curvature(np.ones(self.eta.shape))
