"""Array aliases and the few numerical helpers that every kernel uses."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

# numpy's own annotations change with each release, and call many arrays "array or scalar".
Array: TypeAlias = "np.ndarray[Any, Any] | Any"

#: Two times closer than this, relative to the larger, are the same time.
TIE_TOLERANCE = 1e-9

#: Kernels take rows in blocks of about this many, so that temporaries stay in the cache.
BLOCK_ROWS = 8192


def row_blocks(n: int) -> list[slice]:
    """Cut ``n`` rows into consecutive blocks."""
    return [slice(start, min(start + BLOCK_ROWS, n)) for start in range(0, n, BLOCK_ROWS)]


def few_at_a_time(columns: int, n: int) -> list[slice]:
    """Group columns of ``n`` rows, so that short ones share calls and long ones spare memory."""
    stride = max((1 << 17) // n, 1)
    return [slice(start, start + stride) for start in range(0, columns, stride)]


def weighted_gram(columns: Array, weights: Array) -> Array:
    """Return the sum over rows of ``weight * x x'``, for ``columns`` of shape (p, n)."""
    total = np.zeros((len(columns), len(columns)))
    for block in row_blocks(columns.shape[1]):
        total += (columns[:, block] * weights[block]) @ columns[:, block].T
    return total


def inverse(matrix: Array) -> Array:
    """Invert a square matrix whose rows may be in very different units. NaN if singular."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(scale > 0, scale, 1.0)
    units = np.outer(scale, scale)
    try:
        return np.linalg.inv(matrix / units) / units
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def quadratic_form(vector: Array, covariance: Array) -> tuple[float, int]:
    """Return ``v' V^- v`` and the rank of ``V``, whatever the units of the entries."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    used = scale > 0
    if not np.isfinite(covariance).all():
        return np.nan, len(vector)
    correlation = covariance[np.ix_(used, used)] / np.outer(scale[used], scale[used])
    values, vectors = np.linalg.eigh(correlation)
    kept = values > 1e-11
    projected = vectors[:, kept].T @ (vector[used] / scale[used])
    return float(np.sum(projected**2 / values[kept])), int(kept.sum())


def legendre_rule(points: int) -> tuple[Array, Array]:
    """Return Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2
