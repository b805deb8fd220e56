"""Smooth functions at many points, from their values at a few."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .arrays import Array, chunks, paired_keys, row_blocks

_ORDER = 16
_TOLERANCE = 1e-9


def _chebyshev(order: int) -> tuple[Array, Array]:
    """Return nodes in [0, 1], and the map from values there to a series: (terms, nodes)."""
    angles = np.pi * (np.arange(order) + 0.5) / order
    to_series = np.cos(np.outer(np.arange(order), angles)) * 2 / order
    to_series[0] /= 2
    return (1 + np.cos(angles)) / 2, to_series


_NODES, _TO_SERIES = _chebyshev(_ORDER)


@dataclass(frozen=True)
class Interpolation:
    """``matrix @ f(nodes)`` is f at the points, by a polynomial on each panel that holds any.

    The error is under 1e-12 if f is analytic and at most 1 within pi / 2 panel widths of the real
    line. With a width of 1 that holds for exp(-exp(x)), and for its average over any frailty.
    """

    nodes: Array
    groups: Array  # of the nodes
    matrix: sparse.csr_matrix  # (points, nodes)

    @classmethod
    def of(cls, points: Array, width: float = 1.0, groups: Array | None = None) -> Interpolation:
        """Choose nodes for each group's function. Few distinct points are their own nodes."""
        n = len(points)
        groups = np.zeros(n, np.intp) if groups is None else groups
        if n == 0:
            return cls(points, groups, sparse.csr_matrix((0, 0)))
        if not np.isfinite(points).all():
            return cls(points, groups, sparse.identity(n, format="csr"))
        panels, panel = np.unique(
            paired_keys(groups, np.floor(points / width)), return_inverse=True
        )
        keys, count = paired_keys(groups, points), _ORDER * len(panels)
        # The first points usually show that too many are distinct, without sorting them all.
        if all(len(np.unique(some)) <= count for some in (keys[: 4 * count], keys)):
            distinct, position = np.unique(keys, return_inverse=True)
            matrix = sparse.csr_matrix((np.ones(n), position, np.arange(n + 1)))
            return cls(distinct.imag, distinct.real.astype(np.intp), matrix)
        within, weights = 2 * (points / width - panels.imag[panel]) - 1, np.empty((n, _ORDER))
        for block in row_blocks(n):
            weights[block] = np.polynomial.chebyshev.chebvander(within[block], _ORDER - 1) @ (
                _TO_SERIES
            )
        kind: Any = np.int32 if count < 2**31 else np.int64
        columns = (_ORDER * panel).astype(kind)[:, None] + np.arange(_ORDER, dtype=kind)
        matrix = sparse.csr_matrix((weights.ravel(), columns.ravel(), _ORDER * np.arange(n + 1)))
        nodes = width * (panels.imag[:, None] + _NODES)
        return cls(nodes.ravel(), np.repeat(panels.real.astype(np.intp), _ORDER), matrix)

    def are_inexact(self, values: Array) -> Array:
        """Mask the points at which a positive function may lack nine significant digits."""
        if self.matrix.nnz == self.matrix.shape[0]:  # the points are their own nodes
            return np.zeros(self.matrix.shape[0], dtype=bool)
        panels = values.reshape(-1, _ORDER)
        is_rough = np.abs(panels @ _TO_SERIES[-2:].T).max(axis=1) > _TOLERANCE * panels.min(axis=1)
        is_rough |= np.isnan(panels).any(axis=1) & ~np.isnan(panels).all(axis=1)
        return is_rough[self.matrix.indices[self.matrix.indptr[:-1]] // _ORDER]


def relative_values(
    function: Callable[[Array, Array], Array], points: Array, groups: Array
) -> Array:
    """Return ``function(points, groups)``, of shape (values, n), from each group's nodes.

    The first value must be positive, and vary as fast as any. Panels are narrowed where it falls
    so steeply that its relative error would be large.
    """
    out, left = np.empty((0, len(points))), np.arange(len(points))
    for width in 1.0, 1 / 8, 1 / 64:
        grid = Interpolation.of(points[left], width, groups[left])
        values = function(grid.nodes, grid.groups)
        out = out if len(out) else np.empty((len(values), len(points)))
        out[:, left] = values @ grid.matrix.T
        if not len(left := left[grid.are_inexact(values[0])]):
            return out
    out[:, left] = function(points[left], groups[left])
    return out


def smooth_values(function: Callable[[Array], Array], points: Array) -> Array:
    """Return ``function(points)`` for a costly smooth map from (dimensions, n) to (values, n).

    With many points it is a product of Chebyshev series, whose order rises until the last terms
    are negligible. If that would need a quarter as many nodes as points, the map itself is used.
    """
    (count, n), order = points.shape, 16
    low, width = points.min(axis=1, keepdims=True), np.ptp(points, axis=1, keepdims=True)
    while 4 * order**count < n and np.isfinite(width).all():
        nodes, to_series = _chebyshev(order)
        nodes = nodes[np.indices((order,) * count).reshape(count, -1)]
        series = function(low + width * nodes).reshape(-1, *(order,) * count)
        for _ in range(count):
            series = np.tensordot(series, to_series, (1, 1))
        if not np.isfinite(series).all():
            break
        last = max(np.abs(series.take([-2, -1], j + 1)).max() for j in range(count))
        if last < _TOLERANCE:
            return _sum_series(series, 2 * (points - low) / np.where(width > 0, width, 1.0) - 1)
        # The terms fall geometrically or faster, which tells how many are needed.
        order = int(order * np.clip(np.log(_TOLERANCE) / np.log(min(last, 0.1)), 1.2, 2.0))
    return function(points)


def _sum_series(series: Array, points: Array) -> Array:
    values = np.empty((len(series), points.shape[1]))
    for some in chunks(points.shape[1], series[..., 0].size, 1 << 18):
        terms = np.polynomial.chebyshev.chebvander(points[:, some], series.shape[-1] - 1)
        sums = series @ terms[-1].T
        for own in terms[-2::-1]:
            sums = np.einsum("...kn,nk->...n", sums, own)
        values[:, some] = sums
    return values
