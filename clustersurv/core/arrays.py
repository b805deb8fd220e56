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
    return chunks(n, 1, BLOCK_ROWS)


def chunks(count: int, size: int, cells: int = 1 << 15) -> list[slice]:
    """Group ``count`` items of ``size`` numbers each, into at most ``cells`` numbers or one item.

    Small items then share calls, and large ones save memory.
    """
    stride = max(cells // max(size, 1), 1)
    return [slice(start, min(start + stride, count)) for start in range(0, count, stride)]


def paired_keys(major: Array, minor: Array) -> Array:
    """Pair values as complex numbers, which numpy sorts and searches by the real part first."""
    keys = major.astype(complex)
    keys.imag = minor
    return keys


def weighted_gram(columns: Array, weights: Array) -> Array:
    """Return the sum over rows of ``weight * x x'``, for ``columns`` of shape (p, n)."""
    total = np.zeros((len(columns), len(columns)))
    for block in row_blocks(columns.shape[1]):
        total += (columns[:, block] * weights[block]) @ columns[:, block].T
    return total


def unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """Scale a square matrix to a unit diagonal. Return it, and the roots of the old diagonal."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(scale > 0, scale, 1.0)
    return matrix / np.outer(scale, scale), scale


def inverse(matrix: Array) -> Array:
    """Invert a square matrix whose rows may be in very different units. NaN if singular."""
    scaled, scale = unit_diagonal(matrix)
    try:
        return np.linalg.inv(scaled) / np.outer(scale, scale)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def inverse_gram(exog: Array) -> Array | None:
    """Return the inverse of X'X for a (p, n) design, or None if its columns are dependent."""
    norms = np.sqrt(np.einsum("pn,pn->p", exog, exog))
    if exog.shape[1] < len(exog) or not norms.all():
        return None
    # The triangular factor keeps the precision that X'X loses to a covariate far from zero.
    _, values, vectors = np.linalg.svd(np.linalg.qr(exog.T / norms, mode="r"))
    if values[-1] < 1e-11 * values[0]:
        return None
    root = vectors / values[:, None] / norms
    return root.T @ root


def whitening(covariance: Array) -> Array:
    """Return W, with a row per dimension of V's range, such that W'W is a generalised inverse."""
    correlation, scale = unit_diagonal(covariance)
    values, vectors = np.linalg.eigh(correlation)
    kept = values > 1e-11
    return (vectors[:, kept] / np.sqrt(values[kept])).T / scale


def quadratic_form(vector: Array, covariance: Array) -> tuple[float, int]:
    """Return ``v' V^- v`` and the rank of ``V``, whatever the units of the entries."""
    if not np.isfinite(covariance).all():
        return np.nan, len(vector)
    used = np.diag(covariance) > 0
    whitened = whitening(covariance[np.ix_(used, used)]) @ vector[used]
    return float(whitened @ whitened), len(whitened)


def legendre_rule(points: int) -> tuple[Array, Array]:
    """Return Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2
