"""Predicted survival curves, and the quantities that follow from them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, chunks, legendre_rule, paired_keys
from ..effects import EffectDistribution
from ..interpolation import relative_values
from .family import Family

_CELLS_AT_ONCE = 1 << 14
# A curve is smooth between the times at which it passes these cumulative hazards.
_PANEL_LEVELS = np.array([1e-10, 1e-7, 1e-5, 1e-3, 0.02, 0.1, 0.3, 0.7, 1.5, 3, 6, 12, 24, 48])
_LOG_TIME_LIMIT = 700.0
# Beyond so many restricted means, they are interpolated in the predictor.
_MOST_INTEGRATED = 300
#: Beyond this log relative risk, the square of a risk, and so a variance, is about to overflow.
FAR = 300.0


@dataclass(frozen=True)
class Curves:
    """One continuous survival curve per row, averaged over a cluster effect if there is one.

    Methods take cells: an array of row numbers, and a time or probability for each.
    """

    family: Family
    eta: Array
    ancillary: Array
    strata: Array | None = None
    effects: EffectDistribution | None = None
    clusters: Array | None = None  # which of the effects each row has; the first if None

    @property
    def far_rows(self) -> Array:
        """Mask of the rows whose predictor is undefined, or too large for floating point."""
        # A predictor on the scale of time is never exponentiated, and is as large as its unit.
        return ~(np.abs(self.eta) < (FAR if self.family.unit is None else np.inf))

    def _knots(self, rows: Array) -> Array:
        """Return the times at which each row's hazard is not smooth: (rows, knots)."""
        return np.broadcast_to(self.family.knots, (len(rows), len(self.family.knots)))

    def cumhaz(self, rows: Array, times: Array) -> Array:
        """Return minus the log of the survival probability."""
        return self._evaluate(rows, times)[0]

    def hazard(self, rows: Array, times: Array) -> Array:
        """Return the hazard among those still at risk."""
        return self._evaluate(rows, times)[1]

    @np.errstate(all="ignore")
    def _evaluate(self, rows: Array, times: Array) -> Array:
        out = np.empty((2, len(rows)))
        for cells in chunks(len(rows), 1, _CELLS_AT_ONCE):
            out[:, cells] = self._evaluate_block(rows[cells], times[cells])
        return out

    def _conditional(self, rows: Array, times: Array, shift: Array) -> tuple[Array, Array]:
        strata = None if self.strata is None else self.strata[rows]
        return self.family.curve(times, self.eta[rows] + shift, self.ancillary, strata)

    def _evaluate_block(self, rows: Array, times: Array) -> tuple[Array, Array]:
        def conditional(cells: Array, shift: Array) -> tuple[Array, Array]:
            return self._conditional(rows[cells], times[cells], shift)

        if self.effects is None:
            return conditional(np.arange(len(rows)), np.zeros(1))
        clusters = np.zeros(len(rows), np.intp) if self.clusters is None else self.clusters[rows]
        return self.effects.average(clusters, conditional)

    def quantile(self, rows: Array, probabilities: Array) -> Array:
        """Return the time at which F(t) is the probability: infinite if it never is."""
        if self.effects is None:
            strata = None if self.strata is None else self.strata[rows]
            closed = self.family.quantile(probabilities, self.eta[rows], self.ancillary, strata)
            if closed is not None:
                return closed
        return self.time_of(rows, -np.log1p(-probabilities))

    @np.errstate(all="ignore")
    def time_of(self, rows: Array, cumhaz: Array) -> Array:
        """Return the time at which each cell reaches a cumulative hazard.

        Newton's method works on log H against log t, which is nearly a line, inside a bracket.
        """
        y = np.zeros(len(rows))
        low, high = y - _LOG_TIME_LIMIT, y + _LOG_TIME_LIMIT
        active = np.arange(len(rows))
        for iteration in range(200):
            here = y[active]
            reached, hazard = self._evaluate(rows[active], np.exp(here))
            gap = np.log(reached / cumhaz[active])
            low[active] = np.where(gap < 0, here, low[active])
            high[active] = np.where(gap < 0, high[active], here)
            proposal = here - gap * reached / (hazard * np.exp(here))
            usable = (proposal >= low[active]) & (proposal <= high[active])
            usable &= np.isfinite(hazard) & (iteration < 6 or iteration % 3 > 0)
            y[active] = np.where(usable, proposal, (low[active] + high[active]) / 2)
            active = active[np.abs(y[active] - here) > 1e-12]
            if len(active) == 0:
                break
        return np.where(np.abs(y) > _LOG_TIME_LIMIT - 1, np.exp(y * np.inf), np.exp(y))

    def rmst(self, rows: Array, times: Array) -> Array:
        """Integrate the survival curve from zero, by Gauss-Legendre panels in log time."""
        out = np.zeros(len(rows))
        positive = np.flatnonzero(times > 0)
        if len(positive) > _MOST_INTEGRATED and self._differ_by_eta_alone:
            out[positive] = self._interpolated_rmst(rows[positive], times[positive])
        else:
            out[positive] = self._integrated_rmst(rows[positive], times[positive])
        return out

    @property
    def _differ_by_eta_alone(self) -> bool:
        """Whether the curves of a stratum are one smooth function of the predictor."""
        return self.clusters is None and not self.far_rows.any()

    def _interpolated_rmst(self, rows: Array, times: Array) -> Array:
        strata = np.zeros(len(rows), np.intp) if self.strata is None else self.strata[rows]
        keys, groups = np.unique(paired_keys(strata, times), return_inverse=True)
        width = 3 * self.family.resolution(self.ancillary)

        def at_nodes(nodes: Array, own: Array) -> Array:
            codes = None if self.strata is None else keys.real[own].astype(np.intp)
            curves = replace(self, eta=width * nodes, strata=codes)
            return curves._integrated_rmst(np.arange(len(nodes)), keys.imag[own])[None]

        return relative_values(at_nodes, self.eta[rows] / width, groups)[0]

    def _integrated_rmst(self, rows: Array, times: Array) -> Array:
        out = np.empty(len(rows))
        for some in chunks(len(rows), 16 + self._knots(rows[:0]).shape[1]):
            out[some] = self._rmst_block(rows[some], times[some])
        return out

    def _rmst_block(self, rows: Array, times: Array) -> Array:
        distinct, position = np.unique(rows, return_inverse=True)
        count = len(_PANEL_LEVELS)
        crossings = self.time_of(np.repeat(distinct, count), np.tile(_PANEL_LEVELS, len(distinct)))
        end = times[:, None]
        edges = np.hstack(
            [
                crossings.reshape(-1, count)[position],
                self._knots(rows),
                end * np.exp([0, -3, -9, -20]),
            ]
        )
        edges = np.log(np.sort(np.clip(edges, 1e-200 * end, end), axis=1))
        nodes, weights = legendre_rule(16)
        widths = np.diff(edges, axis=1)[:, :, None]
        grid = np.exp(edges[:, :-1, None] + widths * nodes)
        cumhaz = self._evaluate(np.repeat(rows, grid[0].size), grid.ravel())[0].reshape(grid.shape)
        first = np.exp(edges[:, 0] - cumhaz[:, 0, 0])
        return first + np.sum(np.exp(-cumhaz) * grid * widths * weights, axis=(1, 2))
