"""A known correlation between people's effects, as a sparse and labelled matrix."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..core.arrays import Array
from ..core.mixed.bordered import check_cells
from ..core.mixed.terms import dense_blocks, families
from ..exceptions import DataError
from ..formula.columns.table import listing

#: The asymmetry and the negative eigenvalues that count as rounding, as shares of the diagonal.
_ROUNDING = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class Relatedness:
    """What ``kinship`` returns. It can be multiplied by a number, and unpacks as (matrix, ids).

    Attributes
    ----------
    ids : Index
        The people, in the order of the rows and the columns.
    matrix : scipy.sparse.csr_matrix
    """

    ids: pd.Index
    _values: Array
    _indices: Array
    _pointers: Array

    __array_ufunc__ = None  # so that a numpy number on the left defers to __rmul__

    @property
    def matrix(self) -> sparse.csr_matrix:
        """The entries."""
        parts = self._values, self._indices, self._pointers
        return sparse.csr_matrix(parts, (len(self.ids),) * 2, copy=True)

    def toarray(self) -> Array:
        """Return the entries as a dense array.

        Returns
        -------
        ndarray
            Square, in the order of ``ids``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> found = cs.kinship([1, 2, 3], father=[0, 0, 1], mother=[0, 0, 2])
        >>> found.toarray()[2].tolist()
        [0.25, 0.25, 0.5]
        """
        return self.matrix.toarray()

    def to_frame(self) -> pd.DataFrame:
        """Return the entries as a dense frame, with the ids as its index and columns.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import clustersurv as cs
        >>> found = cs.kinship([1, 2, 3], father=[0, 0, 1], mother=[0, 0, 2])
        >>> float(found.to_frame().loc[1, 3])
        0.25
        """
        return pd.DataFrame(self.toarray(), self.ids, self.ids)

    def __mul__(self, factor: Any) -> Relatedness:
        if not isinstance(factor, Real):
            return NotImplemented
        return replace(self, _values=self._values * float(factor))

    __rmul__ = __mul__

    def __iter__(self) -> Iterator[Any]:
        return iter((self.matrix, self.ids))

    def __repr__(self) -> str:
        pairs = (len(self._values) - np.count_nonzero(self.matrix.diagonal())) // 2
        return f"<Relatedness of {len(self.ids):,} people, with {pairs:,} pairs of relatives>"


def labelled(matrix: Any, ids: pd.Index) -> Relatedness:
    """Hold any sparse matrix as plain arrays."""
    own = sparse.csr_matrix(matrix, dtype=float, copy=True)
    own.sum_duplicates()
    own.eliminate_zeros()
    return Relatedness(ids, own.data, own.indices, own.indptr)


def read_relatedness(given: Any, levels: pd.Index, what: str) -> Relatedness:
    """Check a user's matrix, and keep its rows and columns for these levels, in their order."""
    matrix, ids = _matrix_and_ids(given, what)
    if not ids.is_unique:
        raise DataError(f"{what} has {listing(ids[ids.duplicated()].unique())} more than once.")
    position = {label: i for i, label in enumerate(ids.tolist())}
    found = np.array([position.get(label, -1) for label in levels.tolist()], np.intp)
    if (found < 0).any():
        raise DataError(
            f"{what} lacks the ids {listing(levels[found < 0])}, which the data have. It has "
            f"{listing(ids)}. Add them, or leave their rows out with `subset=`."
        )
    own = labelled(matrix[found][:, found], levels)
    matrix = own.matrix
    if not np.isfinite(matrix.data).all():
        raise DataError(f"{what} has missing or infinite entries. Unrelated people have 0.")
    size = float(np.median(matrix.diagonal()))
    if not size > 0:
        raise DataError(
            f"{what} is not positive on its diagonal, which must hold each person's relatedness to "
            "themselves: 1 in a correlation matrix."
        )
    first, second = (abs(matrix - matrix.T) > _ROUNDING * size).nonzero()
    if len(first):
        raise DataError(
            f"{what} is not symmetric, as for the ids {listing(levels[[first[0], second[0]]])}. "
            "Fill in both triangles."
        )
    matrix = sparse.csr_matrix(matrix + matrix.T) / 2
    _check_semidefinite(matrix / size, levels, what)
    return labelled(matrix, levels)


def _matrix_and_ids(given: Any, what: str) -> tuple[sparse.csr_matrix, pd.Index]:
    if isinstance(given, pd.DataFrame):
        # The header of a file is read as text, and its first column as numbers.
        rows, columns = given.index.map(str), given.columns.map(str)
        order = columns.get_indexer(rows) if columns.is_unique else np.arange(len(rows))
        if len(rows) != len(columns) or (order < 0).any():
            raise DataError(f"{what} must have the same ids as its index and as its columns.")
        given = given.iloc[:, order].to_numpy(na_value=np.nan), given.index
    if not (
        isinstance(given, Relatedness) or (isinstance(given, tuple | list) and len(given) == 2)
    ):
        raise TypeError(
            f"{what} needs ids, to be matched to the data. Give a DataFrame with them as its index "
            "and columns, a pair (matrix, ids), or the result of `kinship`."
        )
    matrix, ids = given
    try:
        matrix = sparse.csr_matrix(matrix if sparse.issparse(matrix) else np.asarray(matrix, float))
        ids = ids if isinstance(ids, pd.Index) else pd.Index(list(ids))
    except (TypeError, ValueError):
        raise DataError(f"{what} must be a matrix of numbers, followed by a list of ids.") from None
    if matrix.shape != (len(ids), len(ids)):
        raise DataError(f"{what} has the shape {matrix.shape}, and {len(ids)} ids.")
    return matrix, ids


def _check_semidefinite(matrix: sparse.csr_matrix, levels: pd.Index, what: str) -> None:
    stacks = families(matrix)
    check_cells(sum(members.size * members.shape[1] for members in stacks), len(levels))
    for members in stacks:
        blocks = dense_blocks(matrix, members)
        try:
            np.linalg.cholesky(blocks + _ROUNDING * np.eye(members.shape[1]))
        except np.linalg.LinAlgError:
            least = np.linalg.eigvalsh(blocks)[:, 0]
            raise DataError(
                f"{what} is not positive semi-definite, so it is no covariance: among the ids "
                f"{listing(levels[members[least.argmin()]])} it has an eigenvalue of "
                f"{least.min():.3g} times its diagonal. Check those entries, and their rounding."
            ) from None
