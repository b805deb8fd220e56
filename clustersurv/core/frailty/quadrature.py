"""One integral over a cluster effect: the trapezoid rule, in logs, on a grid for each cluster.

Gauss-Hermite rules fail when the effect is large beside the error, because a censored cluster's
integrand is then nearly a step function. The trapezoid rule converges geometrically for any smooth
integrand, once its step resolves the sharpest feature. The integrand must be log-concave, so that
bracketed Newton steps find the mode and the two points where it has become negligible.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..parametric.family import Family, RowFunction, RowTerms
from ..rows import Rows
from ..segments import Segments
from ..special import softmax
from .densities import Density

STEP_AT_MODE = 0.75  # in units of 1 / sqrt(curvature); exact to 1e-15 for a normal shape
# Doubling the step takes the error to its square root at least, so this bounds it near 1e-7;
# with the steps above it is nearly always below 1e-10.
_COARSE_ERROR = 1e-3
_REFINEMENTS = 3  # an error that remains after these is rounding error
_NODE_COUNTS = np.unique(np.ceil(21 * 1.12 ** np.arange(120)).astype(np.intp))
_CELLS_AT_ONCE = 1 << 16
_CELLS_KEPT = 1 << 18  # the terms of a larger cluster are computed twice instead

#: Maps one z per cluster to the log integrand and its first two derivatives.
Integrand = Callable[[Array], tuple[Array, Array, Array]]


class Unresolved(ArithmeticError):
    """The parameters are so extreme that no grid of reasonable size will do."""

    def __str__(self) -> str:
        return "The parameters are too extreme to integrate over the cluster effect."


class GridLimits(NamedTuple):
    """How far a grid extends, and how fine it may become."""

    fall: float  # the grid ends where the log integrand is at least this far below its top
    fineness: float
    most_nodes: int


#: The limit on nodes is there so that a line search does not spend long on an absurd point.
FOR_INTEGRAL = GridLimits(26.0, 1.0, 30_000)
#: Quantiles and predictions weight the tails, and multiply the integrand by a survival curve.
FOR_POSTERIOR = GridLimits(50.0, 1.5, 1_000_000)


class Piece(NamedTuple):
    """Adjacent rows of a batch. A large cluster is spread over several pieces."""

    clusters: slice  # within the batch
    rows: Array
    segments: Segments
    terms: RowTerms  # (rows, nodes)


class Batch(NamedTuple):
    """Some clusters with equally many nodes."""

    clusters: Array
    z: Array  # (clusters, nodes)
    pieces: Iterable[Piece]  # to be read once
    log_integral: Array  # (clusters,)
    posterior: Array  # (clusters, nodes), summing to one over the nodes


class ClusterIntegral:
    """The integral over z of its density times the likelihood of a cluster's rows.

    Rows come sorted by cluster. Only a fixed number of cells, a row at a node, is held at a time.
    """

    def __init__(self, rows: Rows, segments: Segments, family: Family, density: Density) -> None:
        self.rows, self.segments = rows.without_covariates(), segments
        self.family, self.density = family, density
        self._blocks = [
            (some, Segments(segments.sizes[clusters]), family.bind(self.rows.take(some)))
            for clusters, some in segments.blocks()
        ]

    def batches(
        self, eta: Array, ancillary: Array, scale: float, limits: GridLimits = FOR_INTEGRAL
    ) -> Iterator[Batch]:
        """Yield every cluster once, on a grid that has passed the error check."""
        low, high, step = self._grids(eta, ancillary, scale, limits.fall)
        if scale > 0:
            step = np.minimum(step, self.family.resolution(ancillary) / scale)
        needed = (high - low) / step * limits.fineness + 1
        pending = np.arange(self.segments.count)
        for _ in range(1 + _REFINEMENTS):
            if not (needed[pending] <= limits.most_nodes).all():
                break
            counts = _NODE_COUNTS[np.searchsorted(_NODE_COUNTS, needed[pending])]
            inaccurate = []
            for clusters, count in self._in_batches(pending, counts):
                z = low[clusters, None] + np.outer((high - low)[clusters], np.linspace(0, 1, count))
                batch = self._batch(clusters, z, eta, ancillary, scale)
                good = are_resolved(batch.posterior)
                if not good.all():
                    inaccurate.append(clusters[~good])
                    needed[clusters[~good]] = 2 * count
                    if not good.any():
                        continue
                    batch = self._batch(clusters[good], z[good], eta, ancillary, scale)
                yield batch
            if not inaccurate:
                return
            pending = np.concatenate(inaccurate)
        raise Unresolved

    def _grids(self, eta: Array, ancillary: Array, scale: float, fall: float) -> Array:
        """Return each cluster's lowest node, highest node and widest step: (3, clusters)."""
        grids = []
        for some, segments, function in self._blocks:
            integrand = self._log_integrand(function, segments, eta[some], ancillary, scale)
            grids.append(find_grids(integrand, segments.count, fall, self.family.step_at_end))
        return np.hstack(grids)

    def _in_batches(self, clusters: Array, counts: Array) -> Iterator[tuple[Array, int]]:
        if self.segments.sizes[clusters].sum() * counts.max() < _CELLS_AT_ONCE // 4:
            # In a small problem, calls cost more than spare nodes do.
            counts = np.full_like(counts, counts.max())
        for count in np.unique(counts):
            chosen = clusters[counts == count]
            for some, _ in Segments(self.segments.sizes[chosen]).blocks(_CELLS_AT_ONCE // count):
                yield chosen[some], int(count)

    def _batch(
        self, clusters: Array, z: Array, eta: Array, ancillary: Array, scale: float
    ) -> Batch:
        pieces: Iterable[Piece] = self._pieces(clusters, scale * z, eta, ancillary)
        kept = self.segments.sizes[clusters].sum() * z.shape[1] <= _CELLS_KEPT
        if kept:
            pieces = list(pieces)
        logs = self.density.log_density(z, scale)[0]
        for piece in pieces:
            logs[piece.clusters] += piece.segments.sum_rows(piece.terms.value)
        if not kept:
            pieces = self._pieces(clusters, scale * z, eta, ancillary)
        log_total, posterior = softmax(logs)
        step = (z[:, -1] - z[:, 0]) / (z.shape[1] - 1)
        return Batch(clusters, z, pieces, log_total + np.log(step), posterior)

    def _pieces(
        self, clusters: Array, shifts: Array, eta: Array, ancillary: Array
    ) -> Iterator[Piece]:
        all_rows, whole = self.segments.select(clusters)
        stride = max(2 * _CELLS_AT_ONCE // shifts.shape[1], 1)
        for start in range(0, whole.length, stride):
            rows, owner = all_rows[start : start + stride], whole.owner[start : start + stride]
            segments = whole if len(rows) == whole.length else Segments.of_runs(owner)
            shifted = shifts.take(owner, axis=0)
            shifted += eta[rows, None]
            terms = self.family.bind(self.rows.take(rows))(shifted, ancillary)
            yield Piece(slice(owner[0], owner[-1] + 1), rows, segments, terms)

    def _log_integrand(
        self, function: RowFunction, segments: Segments, eta: Array, ancillary: Array, scale: float
    ) -> Integrand:
        def integrand(z: Array) -> tuple[Array, Array, Array]:
            terms = function((eta + segments.repeat(scale * z))[:, None], ancillary)
            value, first, second = self.density.log_density(z, scale)
            return (
                value + segments.sum(terms.value[:, 0]),
                first + scale * segments.sum(terms.d_eta[:, 0]),
                # Far into a tail, rounding can give a row's curvature the wrong sign.
                second + scale * scale * segments.sum(np.minimum(terms.d_eta2[:, 0], 0)),
            )

        return integrand


def are_resolved(posterior: Array) -> Array:
    """Mask the clusters, (clusters, nodes), on which the rule on every other node agrees."""
    return np.abs(2 * posterior[:, ::2].sum(axis=1) - 1) < _COARSE_ERROR


def find_grids(integrand: Integrand, count: int, depth: float, step_at_end: float) -> Array:
    """Return each cluster's lowest node, highest node and widest step."""
    seen: dict[str, Array] = {}

    def towards_mode(z: Array) -> tuple[Array, Array, Array]:
        seen["top"], first, seen["second"] = integrand(z)
        move = -first / seen["second"]
        higher = np.where(np.isnan(first), z < 0, first > 0)
        done = (np.abs(first * move) < 0.01) & np.isfinite(seen["second"])
        return higher, z + np.clip(move, -8, 8), done

    mode = _solve(towards_mode, np.zeros(count), -np.inf)
    top, spread = seen["top"], 1 / np.sqrt(-seen["second"])
    grid = [mode, mode, STEP_AT_MODE * spread]
    for end, side in enumerate((-1, 1)):

        def towards_end(distance: Array, side: int = side) -> tuple[Array, Array, Array]:
            value, first, seen["second"] = integrand(mode + side * distance)
            fall, slope = top - value, -side * first
            # A concave function lies under its tangent, so this far out is sure to be enough.
            seen["enough"] = distance + (depth - fall) / slope
            # Newton's step on log fall against log distance is exact for any power function.
            proposal = distance * (depth / fall) ** (fall / (slope * distance))
            return fall < depth, proposal, (fall > 0.7 * depth) & (fall < 1.5 * depth)

        _solve(towards_end, np.sqrt(2 * depth) * spread, 0.0)
        grid[end] = mode + side * seen["enough"]
        grid[2] = np.minimum(grid[2], step_at_end / np.sqrt(np.abs(seen["second"])))
    return np.array(grid)


def _solve(propose: Callable[[Array], tuple[Array, Array, Array]], x: Array, least: float) -> Array:
    """Follow proposals that stay in the bracket and shrink; otherwise bisect, or widen it.

    ``propose`` says whether the answer is higher, where to try next, and whether ``x`` will do.
    Its last call is at the returned point.
    """
    low, high = np.full(len(x), least), np.full(len(x), np.inf)
    last_move, stride = np.full(len(x), np.inf), np.ones(len(x))
    for _ in range(100):
        higher, proposal, done = propose(x)
        if done.all():
            return x
        low, high = np.where(higher, x, low), np.where(higher, high, x)
        # Where the log integrand is exponential, Newton's steps do not shrink.
        move = np.abs(proposal - x)
        usable = (proposal > low) & (proposal < high) & (move < 0.7 * last_move)
        middle = (low + high) / 2
        fallback = np.where(np.isfinite(middle), middle, x + np.where(higher, stride, -stride))
        x = np.where(done, x, np.where(usable, proposal, fallback))
        last_move, stride = move, np.where(usable, stride, 2 * stride)
    raise Unresolved
