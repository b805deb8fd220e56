"""Kinship from a pedigree."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...base.relatedness import Relatedness, labelled
from ...core.arrays import Array
from ...core.mixed.pedigree import kinship_matrix, own_ancestors, parent_matrix
from ...exceptions import DataError, DataWarning, warn
from ...formula.columns.table import listing
from ...formula.columns.values import as_codes


def kinship(id: Any, father: Any, mother: Any, *, identical: Any = None) -> Relatedness:
    r"""Return the kinship coefficients of a pedigree, for a mixed model's ``relatedness``.

    Parameters
    ----------
    id, father, mother : array_like
        A row for each person, in any order. An unknown parent is missing or 0. Include ancestors
        who have no survival data, since they make others related.
    identical : array_like, optional
        A label that identical twins share, and that is missing for everyone else.

    Returns
    -------
    Relatedness
        A sparse matrix with its ``ids``. ``2 * kinship(...)`` is the correlation of additive
        genetic effects. ``to_frame()`` shows a small one.

    Notes
    -----
    The kinship of two people is the chance that an allele drawn from each is identical by descent.
    It is 1/2 for oneself without inbreeding, and 1/4 for a parent or a sibling. If j does not
    descend from i, whose parents are f and m,

    .. math:: K_{ij} = (K_{fj} + K_{mj}) / 2, \qquad K_{ii} = (1 + K_{fm}) / 2.

    References
    ----------
    - Henderson, C. R. (1976). A simple method for computing the inverse of a numerator relationship
      matrix used in prediction of breeding values. Biometrics, 32, 69-83.
    - Lange, K. (2002). Mathematical and Statistical Methods for Genetic Analysis, 2nd edition.
      Springer.

    Examples
    --------
    >>> import clustersurv as cs
    >>> cs.kinship([1, 2, 3, 4], father=[0, 0, 1, 1], mother=[0, 0, 2, 0]).to_frame()
          1     2      3      4
    1  0.50  0.00  0.250  0.250
    2  0.00  0.50  0.250  0.000
    3  0.25  0.25  0.500  0.125
    4  0.25  0.00  0.125  0.500
    """
    codes, ids = _coded(id, "id", None)
    if len(codes) == 0 or (codes < 0).any():
        raise DataError("`id` must name a person in every row, and have none missing.")
    given = [_coded(father, "father", len(codes)), _coded(mother, "mother", len(codes))]
    by_row, ids = _find_parents(codes, ids, given)
    parents = np.full((2, len(ids)), -1)
    parents[:, codes] = by_row
    if (differs := (parents[:, codes] != by_row).any(axis=0)).any():
        twice = listing(ids[np.unique(codes[differs])])
        raise DataError(
            f"The ids {twice} have several rows, with different parents. If ids repeat from family "
            "to family, join the family's label to every id, father and mother."
        )
    if (looped := own_ancestors(parent_matrix(parents))).any():
        raise DataError(
            f"The pedigree has a loop: the ids {listing(ids[looped])} are among their own "
            "ancestors. Correct their parents."
        )
    genome = np.arange(len(ids))
    if identical is not None:
        twins = _coded(identical, "identical", len(codes))[0]
        first = np.empty(twins.max() + 1, np.intp)
        first[twins[twins >= 0]] = codes[twins >= 0]
        genome[codes[twins >= 0]] = first[twins[twins >= 0]]
        if (differs := (parents[:, genome] != parents).any(axis=0)).any():
            raise DataError(
                f"The ids {listing(ids[differs])} share a label of `identical` with someone who "
                "has other parents. It must be missing for all but identical twins."
            )
    matrix = kinship_matrix(parent_matrix(np.append(genome, -1)[parents]))
    return labelled(matrix[genome][:, genome], ids)


def _coded(values: Any, name: str, length: int | None) -> tuple[Array, pd.Index]:
    if np.ndim(values) != 1 or length not in (None, len(values)):
        raise DataError(f"`{name}` must be a column, as `data.{name}` is, with a value per id.")
    return as_codes(values if isinstance(values, pd.Series) else pd.Series(list(values)))


def _find_parents(
    codes: Array, ids: pd.Index, given: list[tuple[Array, pd.Index]]
) -> tuple[Array, pd.Index]:
    """Code each row's parents by the ids. Those without a row are added, as founders."""
    position = {label: i for i, label in enumerate(ids.tolist())}
    unknown = {zero: -1 for zero in (0, "0") if zero not in position}
    for _, labels in given:
        for label in labels.tolist():
            if label not in unknown:
                position.setdefault(label, len(position))
    known = position | unknown
    by_row = np.array([np.array([*map(known.get, own.tolist()), -1])[rows] for rows, own in given])
    # No one is their own parent, and a real person is not both a father and a mother.
    both = np.intersect1d(*by_row)
    odd = np.append(both, by_row[by_row == codes])
    if any(position.get(zero, -2) in odd for zero in (0, "0")):
        raise DataError(
            "0 is both a person's id and the code of an unknown parent. Leave unknown parents "
            "missing, or give that person another id."
        )
    if added := list(position)[len(ids) :]:
        warn(
            f"The parents {listing(added)} are not in `id`, which has {listing(ids)}. They were "
            "added as founders. If they are there in another form, correct that.",
            DataWarning,
        )
        ids = pd.Index([*ids, *added], name=ids.name)
    if (both >= 0).any():
        warn(
            f"The ids {listing(ids[both[both >= 0]])} are both a father and a mother.", DataWarning
        )
    return by_row, ids
