"""The integral over a normal cluster effect for log-logistic rows that are at risk from an entry.

Such a row's log-likelihood is concave in the effect if the error's hazard is convex, as the normal
and extreme-value ones are. The logistic hazard levels off, and the integrand can have two modes.
The grid is therefore placed by bounds that hold everywhere, and not by a search from one mode.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .quadrature import STEP_AT_MODE, ClusterIntegral, Integrand, Unresolved

# The largest first and second derivatives of the logistic hazard.
_MAX_FIRST, _MAX_SECOND = 0.25, 1 / np.sqrt(108)
_CELLS = 12
_MOST_SCANS = 30


class LogisticEntryIntegral(ClusterIntegral):
    """For the logistic ``LocationScale`` with a sigma for each stratum, and a normal density."""

    def _grids(self, eta: Array, ancillary: Array, scale: float, fall: float) -> Array:
        rows = self.rows
        sigma = ancillary[rows.stratum_codes * (len(ancillary) > 1)]
        assert rows.entry is not None
        span = np.where(rows.entry > 0, np.log(rows.time / rows.entry) / sigma, np.inf)
        row_curvatures = _MAX_FIRST * rows.status + np.minimum(_MAX_FIRST, _MAX_SECOND * span)
        # No probability exceeds one, and no hazard 1 / (sigma t).
        row_bounds = np.where(rows.exact, -np.log(sigma * rows.time), 0.0)
        grids = []
        for some, segments, function in self._blocks:
            integrand = self._log_integrand(function, segments, eta[some], ancillary, scale)
            curvature = 1 + scale**2 * segments.sum(row_curvatures[some] / sigma[some] ** 2)
            grids.append(_scan(integrand, segments.sum(row_bounds[some]), curvature, fall))
        return np.hstack(grids)


def _scan(integrand: Integrand, bound: Array, curvature: Array, fall: float) -> Array:
    """Return each cluster's lowest node, highest node and widest step.

    The log integrand is under ``bound - z**2 / 2``, and its second derivative is above
    ``-curvature``. Each scan drops the outer cells in which it cannot come near its maximum.
    """
    top = integrand(np.zeros(len(bound)))[0]
    high = np.sqrt(2 * (bound - top + fall))
    if not np.isfinite(high + curvature).all():
        raise Unresolved
    low = -high
    for _ in range(_MOST_SCANS):
        width = (high - low) / _CELLS
        values = np.array([integrand(low + k * width)[0] for k in range(_CELLS + 1)])
        top = np.maximum(top, values.max(axis=0))
        most = np.maximum(values[:-1], values[1:]) + curvature * width**2 / 8
        matters = ~(most < top - fall)
        below, above = matters.argmax(axis=0), matters[::-1].argmax(axis=0)
        low, high = low + below * width, high - above * width
        if (below + above < _CELLS // 3).all():
            break
    return np.array([low, high, STEP_AT_MODE / np.sqrt(curvature)])
