"""Working correlations of series: their moment estimates, and solving with them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import linalg

from ...exceptions import DataError
from ..arrays import Array, chunks
from ..segments import Segments

LEAST_EIGENVALUE = 0.05
MAX_DENSE_OCCASIONS = 1000
MAX_DENSE_CELLS = 50_000_000


class Series:
    """Rows sorted by subject and then occasion. Occasions are whole numbers from zero."""

    def __init__(self, segments: Segments, occasions: Array, weights: Array | None = None) -> None:
        self.segments, self.occasions = segments, occasions
        #: The root of each row's weight, which is its subject's: a product of two has it once.
        self.roots = (
            np.ones(len(occasions)) if weights is None else np.sqrt(weights / weights.mean())
        )
        self.n_occasions = int(occasions.max()) + 1
        #: The lag from each row to the next, and zero where the next is another subject's.
        self.gaps = np.diff(occasions)
        self.gaps[segments.starts[1:] - 1] = 0

    @cached_property
    def _by_size(self) -> list[Array]:
        sizes = self.segments.sizes
        cells = np.sum(sizes.astype(float) ** 2)
        if sizes.max() > MAX_DENSE_OCCASIONS or cells > MAX_DENSE_CELLS:
            raise _too_long(f"the longest has {sizes.max():,}, and there are {cells:,.0f} cells")
        return self.segments.by_size()

    def rectangles(self) -> Iterator[Array]:
        """Yield row numbers (subjects, size) for subjects of one size, a bounded number at once."""
        for rows in self._by_size:
            for some in chunks(len(rows), rows.shape[1] ** 2, 1 << 18):
                yield rows[some]

    def solve(self, matrices: Callable[[Array], Array], columns: Array) -> Array:
        """Solve each subject's rows of ``columns`` with the matrices made for a rectangle."""
        solved = np.empty(columns.shape)
        for rows in self.rectangles():
            own, right = matrices(rows), np.moveaxis(columns[:, rows], 0, -1)
            if len(own) == 1:
                solved[:, rows] = columns[:, rows] @ np.linalg.inv(own[0])
            else:
                solved[:, rows] = np.moveaxis(np.linalg.solve(own, right), -1, 0)
        return solved


def _too_long(found: str) -> DataError:
    return DataError(
        f"This structure or weighting needs a full matrix for each series. It is limited to "
        f"{MAX_DENSE_OCCASIONS:,} occasions and {MAX_DENSE_CELLS:,} cells in all; {found}. Use "
        "corr='ar1', 'ma1' or 'exchangeable' with the default weighting."
    )


class Structure(ABC):
    """A pattern of correlations, each the mean product of residuals over a set of pairs."""

    needs_order = True

    def __init__(self, series: Series) -> None:
        self.series = series

    def estimate(self, residuals: Array) -> Array:
        """Return the correlations: not centred, clipped to 0.99, and zero for an empty set."""
        residuals, counts = residuals * self.series.roots, self.pair_counts
        sums = self._pair_sums(residuals) / np.mean(residuals * residuals)
        return np.clip(sums / np.where(counts > 0, counts, np.inf), -0.99, 0.99)

    @cached_property
    def pair_counts(self) -> Array:
        """The weighted number of pairs behind each correlation."""
        # Without a pair, weighted sums need not cancel exactly.
        exists = self._pair_sums(np.ones(self.series.segments.length)) > 0
        return self._pair_sums(self.series.roots) * exists

    def shrinkage(self, r: Array) -> float:
        """Return the weight on the identity that raises the least eigenvalue to its minimum."""
        least = self._least_eigenvalue(r)
        return (LEAST_EIGENVALUE - least) / (1 - least) if least < LEAST_EIGENVALUE else 0.0

    @abstractmethod
    def names(self, occasions: list[str]) -> list[str]:
        """Name the correlations, given the names of all occasions if there are few."""

    @abstractmethod
    def _pair_sums(self, values: Array) -> Array: ...

    @abstractmethod
    def _least_eigenvalue(self, r: Array) -> float:
        """Return the least eigenvalue of the matrix on the whole grid of occasions."""

    @abstractmethod
    def solve(self, r: Array, shrinkage: float, columns: Array) -> Array:
        """Multiply each subject's rows by the inverse of its own part of the shrunken matrix."""


class Independence(Structure):
    """No correlation."""

    needs_order = False

    def names(self, occasions: list[str]) -> list[str]:
        return []

    def _pair_sums(self, values: Array) -> Array:
        return np.zeros(0)

    def _least_eigenvalue(self, r: Array) -> float:
        return 1.0

    def solve(self, r: Array, shrinkage: float, columns: Array) -> Array:
        return columns


class Exchangeable(Structure):
    """One correlation for all pairs."""

    needs_order = False

    def names(self, occasions: list[str]) -> list[str]:
        return ["all"]

    def _pair_sums(self, values: Array) -> Array:
        return np.array([np.sum(self.series.segments.sum(values) ** 2) - values @ values]) / 2

    def _least_eigenvalue(self, r: Array) -> float:
        return float(min(1 - r[0], 1 + (self.series.n_occasions - 1) * r[0]))

    def solve(self, r: Array, shrinkage: float, columns: Array) -> Array:
        segments, shrunk = self.series.segments, (1 - shrinkage) * r[0]
        off_diagonal = -shrunk / (1 + (segments.sizes - 1) * shrunk)
        solved = segments.repeat(segments.sum(columns) * off_diagonal)
        solved += columns
        solved /= 1 - shrunk
        return solved


def _solve_tridiagonal(diagonal: Array, off_diagonal: Array, columns: Array) -> Array:
    bands = np.array([diagonal, np.append(off_diagonal, 0.0)])
    return linalg.solveh_banded(bands, columns.T, lower=True, check_finite=False).T


class MovingAverage(Structure):
    """A correlation between neighbouring occasions only."""

    def names(self, occasions: list[str]) -> list[str]:
        return ["lag1"]

    def _pair_sums(self, values: Array) -> Array:
        return np.array([(values[:-1] * values[1:]) @ (self.series.gaps == 1)])

    def _least_eigenvalue(self, r: Array) -> float:
        return float(1 - 2 * abs(r[0]) * np.cos(np.pi / (self.series.n_occasions + 1)))

    def solve(self, r: Array, shrinkage: float, columns: Array) -> Array:
        off_diagonal = (1 - shrinkage) * r[0] * (self.series.gaps == 1)
        return _solve_tridiagonal(np.ones(columns.shape[1]), off_diagonal, columns)


class Autoregressive(MovingAverage):
    """The lag-one correlation to the power of the lag. Its inverse is tridiagonal, gaps or not."""

    @staticmethod
    def _precision(successive: Array) -> tuple[Array, Array]:
        """Invert the correlation matrix of a Markov chain with these successive correlations."""
        off_diagonal = -successive / (1 - successive * successive)
        diagonal = np.ones(len(successive) + 1)
        diagonal[:-1] -= off_diagonal * successive
        diagonal[1:] -= off_diagonal * successive
        return diagonal, off_diagonal

    def _least_eigenvalue(self, r: Array) -> float:
        size, bound = self.series.n_occasions, (1 - abs(r[0])) / (1 + abs(r[0]))
        if bound >= LEAST_EIGENVALUE or size > 100_000:
            return float(bound)
        precision = self._precision(np.full(size - 1, r[0]))
        last = {"select": "i", "select_range": (size - 1, size - 1)}
        return float(1 / linalg.eigvalsh_tridiagonal(*precision, **last)[0])

    def solve(self, r: Array, shrinkage: float, columns: Array) -> Array:
        gaps = self.series.gaps
        successive = r[0] * (gaps > 0) if gaps.max(initial=0) <= 1 else r[0] ** gaps * (gaps > 0)
        diagonal, off_diagonal = self._precision(successive)
        product = columns * diagonal
        product[:, :-1] += off_diagonal * columns[:, 1:]
        product[:, 1:] += off_diagonal * columns[:, :-1]
        if shrinkage == 0:
            return product
        # With T the inverse of R, the inverse of (1 - s) R + s I is ((1 - s) I + s T)^-1 T.
        diagonal = 1 - shrinkage + shrinkage * diagonal
        return _solve_tridiagonal(diagonal, shrinkage * off_diagonal, product)


class Unstructured(Structure):
    """A correlation for each two occasions."""

    def __init__(self, series: Series) -> None:
        super().__init__(series)
        if series.n_occasions > MAX_DENSE_OCCASIONS:
            raise _too_long(f"they span {series.n_occasions:,} occasions")
        #: Which correlation each cell of the grid's matrix holds, from 1; the diagonal has 0.
        self._index = self._parameter_index(series.n_occasions)

    @staticmethod
    def _parameter_index(size: int) -> Array:
        index = np.zeros((size, size), dtype=np.intp)
        index[np.triu_indices(size, 1)] = np.arange(1, size * (size - 1) // 2 + 1)
        return index + index.T

    def names(self, occasions: list[str]) -> list[str]:
        return [f"{a},{b}" for i, a in enumerate(occasions) for b in occasions[i + 1 :]]

    def _subject_index(self, rows: Array) -> Array:
        occasions = self.series.occasions[rows]
        occasions = occasions[:1] if (occasions == occasions[0]).all() else occasions
        return self._index[occasions[:, :, None], occasions[:, None, :]]

    def _pair_sums(self, values: Array) -> Array:
        sums = np.zeros(self._index.max() + 1)
        for rows in self.series.rectangles():
            index, own = self._subject_index(rows), values[rows]
            products = own.T @ own if len(index) == 1 else own[:, :, None] * own[:, None, :]
            sums += np.bincount(index.ravel(), products.ravel(), len(sums))
        return sums[1:] / 2

    def _least_eigenvalue(self, r: Array) -> float:
        return float(np.linalg.eigvalsh(np.append(1.0, r)[self._index])[0])

    def solve(self, r: Array, shrinkage: float, columns: Array) -> Array:
        values = np.append(1.0, (1 - shrinkage) * r)
        return self.series.solve(lambda rows: values[self._subject_index(rows)], columns)


class Toeplitz(Unstructured):
    """A correlation for each lag."""

    @staticmethod
    def _parameter_index(size: int) -> Array:
        return linalg.toeplitz(np.arange(size))

    def names(self, occasions: list[str]) -> list[str]:
        return [f"lag{lag}" for lag in range(1, self.series.n_occasions)]


STRUCTURES: dict[str, type[Structure]] = {
    "independence": Independence,
    "ar1": Autoregressive,
    "ma1": MovingAverage,
    "exchangeable": Exchangeable,
    "toeplitz": Toeplitz,
    "unstructured": Unstructured,
}
