"""A term's covariance: as the reported sds and correlations, and as a search's coordinates.

Kernels take a factor L of the covariance L L'. A search moves the entries of a triangular L, which
have no limits, so that a zero variance or a correlation of one is an ordinary maximum.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array

#: Singular values of a factor that count as zero, and the least with which a search starts. At
#: exactly zero the gradient vanishes by symmetry, whether or not that is a maximum.
_ZERO, _LEAST_START = 1e-6, 0.02
_IMAGINARY = 1e-30


class Jet(NamedTuple):
    """A matrix with its first and second derivatives by J coordinates."""

    value: Array  # (d, d)
    first: Array  # (J, d, d)
    second: Array  # (J, J, d, d)

    @classmethod
    def constant(cls, value: Array) -> Jet:
        """Return a matrix that depends on no coordinate."""
        return cls(value, np.zeros((0, *value.shape)), np.zeros((0, 0, *value.shape)))

    @classmethod
    def of(cls, function: Callable[[Array], Array], point: Array, step: float = 1e-5) -> Jet:
        """Differentiate an analytic function: once by a complex step, and again by differences."""
        value, moves = function(point), np.eye(len(point))

        def slopes(at: Array) -> Array:
            found = [function(at + 1j * _IMAGINARY * move).imag for move in moves]
            return np.reshape(found, (len(point), *value.shape)) / _IMAGINARY

        second = [slopes(point + step * move) - slopes(point - step * move) for move in moves]
        shape = len(point), len(point), *value.shape
        return cls(value, slopes(point), np.reshape(second, shape) / (2 * step))

    def moved(self, step: Array) -> Jet:
        """Return the jet after a small step in the coordinates."""
        change = np.tensordot(step, self.second, 1)
        value = self.value + np.tensordot(step, self.first + change / 2, 1)
        return Jet(value, self.first + change, self.second)

    def squared(self) -> Jet:
        """Return L L' for this factor L."""
        first = self.first @ self.value.T
        second = self.second @ self.value.T + self.first[:, None] @ self.first.swapaxes(1, 2)
        return Jet(
            self.value @ self.value.T, first + first.swapaxes(1, 2), second + second.swapaxes(2, 3)
        )


def joined(jets: Sequence[Jet]) -> list[Jet]:
    """Express each term's jet, which is in its own coordinates, in those of all the terms."""
    total, start, found = sum(len(jet.first) for jet in jets), 0, []
    for value, first, second in jets:
        own = slice(start, start + len(first))
        wide = Jet(value, np.zeros((total, *value.shape)), np.zeros((total, total, *value.shape)))
        wide.first[own], wide.second[own, own], start = first, second, own.stop
        found.append(wide)
    return found


def count_parameters(width: int) -> int:
    """Return the number of sds and correlations of so many effects."""
    return width * (width + 1) // 2


def unpack(params: Array, width: int) -> tuple[Array, Array]:
    """Split a term's parameters into its sds and its matrix of correlations."""
    correlation, pairs = np.eye(width, dtype=params.dtype), np.triu_indices(width, 1)
    correlation[pairs] = correlation.T[pairs] = params[width:]
    return params[:width], correlation


def factor_of(params: Array, width: int) -> Array:
    """Return Cholesky's factor of a term's covariance, which may be singular. NaN if invalid."""
    sd, correlation = unpack(params, width)
    factor = np.zeros_like(correlation)
    for j in range(width):
        column = correlation[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0].real > 1e-13:
            factor[j:, j] = column / np.sqrt(column[0])
        elif column[0].real < -1e-9 or (np.abs(column[1:]) > 1e-6).any():
            factor[:] = np.nan
    return sd[:, None] * factor


def reported_jet(params: Array, root: Array) -> Jet:
    """Differentiate the factor by the sds and correlations, moved just inside their range."""
    width = len(root)
    least = np.linalg.eigvalsh(unpack(params, width)[1])[0]
    if -1e-9 < least < 1e-8:
        params, least = np.append(params[:width], params[width:] * (1 - 1e-8)), 1e-8
    return Jet.of(lambda at: root.T @ factor_of(at, width), params, 1e-5 * max(least, 1e-5))


class Chart:
    """Unconstrained coordinates of one term's covariance, some of whose parameters are fixed.

    Kernels use uncorrelated columns, and the term's own are ``root`` times those. An effect with a
    fixed sd or correlation has a length and angles in place of its row of the factor.
    """

    def __init__(self, root: Array, fixed: Array) -> None:
        """Take the values of the fixed parameters, and NaN for the free ones."""
        self.root, self.width, self.is_free = root, len(root), bool(np.isnan(fixed).all())
        self.sd, correlation = unpack(fixed, self.width)
        present = np.flatnonzero(self.sd != 0)
        given = ~np.isnan(correlation[np.ix_(present, present)])
        is_polar = ~np.isnan(self.sd[present]) | (given.sum(axis=1) > 1)
        rank = np.lexsort((-given.sum(axis=1), ~is_polar))
        self.order, self.n_polar = present[rank], int(is_polar.sum())
        self.correlation = correlation[np.ix_(self.order, self.order)]
        # A negative length would turn the sign of a fixed correlation.
        self._is_squared = (np.nan_to_num(self.correlation) != 0).sum(axis=1) > 1
        free = np.isnan(self.sd).sum() + np.isnan(self.correlation).sum() // 2
        self.size = int(free)

    def factor(self, coordinates: Array) -> Array:
        """Return the factor for the kernel's columns."""
        factor = np.zeros((self.width, self.width), coordinates.dtype)
        if self.is_free:
            factor[np.tril_indices(self.width)] = coordinates
            return factor
        given, unit = iter(coordinates), np.zeros_like(factor)
        for i, effect in enumerate(self.order):
            if i >= self.n_polar:
                factor[effect, : i + 1] = [next(given) for _ in range(i + 1)]
                continue
            rest = 1.0
            for j in range(i):
                if np.isnan(self.correlation[i, j]):
                    angle = next(given)
                    unit[i, j], rest = rest * np.sin(angle), rest * np.cos(angle)
                else:
                    unit[i, j] = (self.correlation[i, j] - unit[i, :j] @ unit[j, :j]) / unit[j, j]
                    rest = np.sqrt(rest**2 - unit[i, j] ** 2)
            unit[i, i], length = rest, self.sd[effect]
            if np.isnan(length):
                length = next(given) ** (2 if self._is_squared[i] else 1)
            factor[effect] = length * unit[i]
        return self.root.T @ factor

    def jet(self, coordinates: Array) -> Jet:
        """Return the factor with its derivatives."""
        if not self.is_free:
            return Jet.of(self.factor, coordinates)
        first = np.array([self.factor(move) for move in np.eye(self.size)])
        return Jet(self.factor(coordinates), first, np.zeros((self.size, *first.shape)))

    def coordinates(self, factor: Array, scale: float) -> Array:
        """Return a start near a kernel's factor. ``scale`` is a typical sd."""
        covariance = factor @ factor.T
        values, vectors = np.linalg.eigh(covariance)
        covariance = (vectors * np.maximum(values, (_LEAST_START * scale) ** 2)) @ vectors.T
        if self.is_free:
            return np.linalg.cholesky(covariance)[np.tril_indices(self.width)]
        back = np.linalg.inv(self.root.T)[self.order]
        lower, found = np.linalg.cholesky(back @ covariance @ back.T), []
        for i, row in enumerate(lower):
            if i >= self.n_polar:
                found += list(row[: i + 1])
                continue
            rests = np.sqrt(np.cumsum(row[::-1] ** 2)[::-1])
            found += list(np.arcsin(row[:i] / rests[:i])[np.isnan(self.correlation[i, :i])])
            if np.isnan(self.sd[self.order[i]]):
                found.append(np.sqrt(rests[0]) if self._is_squared[i] else rests[0])
        return np.array(found)

    def reported(self, coordinates: Array, scale: float) -> tuple[Array, Array]:
        """Return the sds and correlations, and their (parameters, coordinates) derivatives.

        Those within rounding of a boundary are put on it. A correlation with a zero sd is zero.
        """
        jet, back = self.jet(coordinates), np.linalg.inv(self.root.T)
        left, values, right = np.linalg.svd(jet.value)
        kept = back @ (left * np.where(values > _ZERO * scale, values, 0.0)) @ right
        covariance, change, _ = Jet(kept, back @ jet.first, jet.second).squared()
        sd = np.sqrt(np.diag(covariance))
        sd = np.where(np.isnan(self.sd), np.where(sd > _ZERO * scale, sd, 0.0), self.sd)
        inverse = np.divide(1.0, sd, out=np.zeros(self.width), where=sd > 0)
        relative = np.diagonal(change, axis1=1, axis2=2) * inverse**2 / 2
        i, j = np.triu_indices(self.width, 1)
        correlation = covariance[i, j] * inverse[i] * inverse[j]
        slopes = change[:, i, j] * inverse[i] * inverse[j]
        slopes -= correlation * (relative[:, i] + relative[:, j])
        correlation = np.where(np.abs(correlation) > 1 - 1e-13, np.sign(correlation), correlation)
        return np.append(sd, correlation), np.hstack([relative * sd, slopes]).T
