"""A hazard whose log is a natural cubic spline in log time."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline

from ....exceptions import DataError
from ...arrays import Array, legendre_rule
from .baseline import KnottedBaseline, LogTerm, Moments, TermFunction
from .gompertz import log_exprel

_NODES, _WEIGHTS = legendre_rule(16)
# In log time. Over this the rule keeps eight digits even for a Weibull shape of 30.
_WIDEST_PANEL = 2.0
_POWERS = 7  # of u, from 0 to 6: those in a product of two cubics


class Spline(KnottedBaseline):
    """log h0 is zero at the first knot, a parameter at each other, and linear beyond the ends.

    On each piece it is a cubic in u = log(t / origin), the origin being a knot of that piece.
    """

    min_knots = 2

    def __init__(self, knots: Array) -> None:
        super().__init__(knots)
        y, count = np.log(self.knots), len(self.knots)
        values = np.eye(count)[:, 1:]
        spline = CubicSpline(y, values, bc_type="natural")
        #: The coefficient of each power of u in each parameter's function: (pieces, 4, m).
        self.cubics = np.zeros((count + 1, 4, count - 1))
        self.cubics[1:-1] = spline.c[::-1].transpose(1, 0, 2)
        self.cubics[[0, -1], 0], self.cubics[[0, -1], 1] = values[[0, -1]], spline(y[[0, -1]], 1)
        self.log_origins = np.append(y[0], y)

    def log_hazard(self, times: Array) -> TermFunction:
        piece = np.searchsorted(self.knots, times)
        u = np.log(times) - self.log_origins[piece]
        basis = np.zeros((len(self.names), len(times)))
        for power in (3, 2, 1, 0):
            basis = basis * u + self.cubics[piece, power].T
        return lambda levels: LogTerm((levels * basis).sum(axis=0), basis)

    def log_cumhaz(self, lower: Array | None, upper: Array) -> TermFunction:
        lower = np.zeros(len(upper)) if lower is None else lower
        panels = [_Panel(self, *edges, lower, upper) for edges in self._panel_edges()]
        pieces, _, m = self.cubics.shape
        slopes = np.pad(self.cubics, ((0, 0), (0, _POWERS - 4), (0, 0))).reshape(-1, m).T
        degree = np.add.outer(np.arange(4), np.arange(4))[:, :, None] == np.arange(_POWERS)
        halves = np.einsum("pai,abd->ipdb", self.cubics, degree)
        products = np.einsum("ipdb,pbj->ijpd", halves, self.cubics).reshape(m, m, -1)

        def term(levels: Array) -> LogTerm:
            parts = [panel.integrate(levels) for panel in panels]
            largest = np.full(len(upper), -np.inf)
            for panel, (log_mass, _) in zip(panels, parts, strict=True):
                largest[panel.rows] = np.maximum(largest[panel.rows], log_mass)
            moments = np.zeros((pieces, _POWERS, len(upper)))
            for panel, (log_mass, means) in zip(panels, parts, strict=True):
                share = np.exp(log_mass - largest[panel.rows])
                moments[panel.piece][: len(means), panel.rows] += share * means
            total = moments[:, 0].sum(axis=0)
            values = moments.reshape(pieces * _POWERS, len(upper)) / total
            return LogTerm(largest + np.log(total), slopes @ values, Moments(products, values))

        return term

    def _panel_edges(self) -> list[tuple[int, float, float]]:
        edges = [(0, 0.0, self.knots[0]), (len(self.knots), self.knots[-1], np.inf)]
        for piece, (start, end) in enumerate(pairwise(self.knots), start=1):
            count = int(np.log(end / start) / _WIDEST_PANEL) + 1
            cuts = [start, *np.geomspace(start, end, count + 1)[1:-1], end]
            edges += [(piece, *pair) for pair in pairwise(cuts)]
        return edges

    def check_curves(self, params: Array) -> None:
        if (self.cubics[0, 1] @ params <= -1).any():
            raise DataError(
                "Before its first knot this spline hazard rises like 1 / t or faster towards time "
                "zero, where no row was at risk, so it has no survival curve. Use fewer knots, "
                "baseline='piecewise', or a time origin nearer the first entry."
            )


class _Panel:
    """The parts of some intervals that lie between two times, within one piece of the spline."""

    def __init__(
        self, spline: Spline, piece: int, start: float, end: float, lower: Array, upper: Array
    ) -> None:
        self.piece, self.cubic = piece, spline.cubics[piece]
        self.log_origin = spline.log_origins[piece]
        self.is_tail = piece in (0, len(spline.knots))
        self.rows = np.flatnonzero((lower < end) & (upper > start))
        low, high = np.maximum(lower[self.rows], start), np.minimum(upper[self.rows], end)
        self.from_zero = low == 0
        low = np.where(self.from_zero, high / 2, low)
        # A difference of logs would lose the width of a narrow interval.
        narrow = np.log1p(np.minimum(high - low, low) / low)
        self.width = np.where(high - low < low, narrow, np.log(high) - np.log(low))
        self.end = np.log(high) - self.log_origin
        # Most rows cross the whole panel, and their integral is computed once.
        whole = (low == start) & (high == end)
        first = whole & (np.cumsum(whole) == 1)
        self.distinct = ~whole | first
        place = np.cumsum(self.distinct) - 1
        self.place = np.where(whole, place[first].sum(), place)

    def integrate(self, levels: Array) -> tuple[Array, Array]:
        """Return the log of the hazard's integral, and the means of the powers of u under it."""
        shared = levels.shape[1] == 1
        cubic = self.cubic @ (levels if shared else levels[:, self.rows])
        # The integral is by log time, so its integrand is t h0(t).
        cubic[0] += self.log_origin
        cubic[1] += 1
        if self.is_tail:
            return self._linear_integral(cubic[0], cubic[1])
        if not shared:
            return _cubic_integral(cubic, self.end, self.width)
        log_mass, means = _cubic_integral(cubic, self.end[self.distinct], self.width[self.distinct])
        return log_mass[self.place], means[:, self.place]

    def _linear_integral(self, level: Array, slope: Array) -> tuple[Array, Array]:
        log_ratio, first, second = log_exprel(-slope * self.width)
        mean_distance = 1 / np.where(
            slope > 0, slope, np.nan
        )  # the integral from zero may not exist
        log_length = np.where(self.from_zero, np.log(mean_distance), np.log(self.width) + log_ratio)
        mean = self.end - np.where(self.from_zero, mean_distance, self.width * first)
        variance = np.where(self.from_zero, mean_distance**2, self.width**2 * second)
        means = np.stack([np.ones(len(mean)), mean, variance + mean * mean])
        return level + slope * self.end + log_length, means


def _cubic_integral(cubic: Array, end: Array, width: Array) -> tuple[Array, Array]:
    u = end - _NODES[:, None] * width
    exponent = cubic[0] + u * (cubic[1] + u * (cubic[2] + u * cubic[3]))
    largest = exponent.max(axis=0)
    integrand = np.exp(exponent - largest)
    sums = np.empty((_POWERS, len(end)))
    for power in range(_POWERS):
        sums[power] = _WEIGHTS @ integrand
        integrand *= u
    return largest + np.log(sums[0] * width), sums / sums[0]
