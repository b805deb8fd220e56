"""The checks of data for a baseline that is estimated from intervals, cell by cell."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Array, unit_diagonal
from ..core.interval.edges import Edges
from ..core.rows import Rows
from ..core.segments import sum_by
from ..exceptions import DataError
from ..formula.sample import Sample
from .estimate import Caveat

_LEAST_STRATUM, _SMALL_STRATUM = 10, 50
_FEW_CURRENT_STATUS = 500


def small_strata_caveats(sample: Sample, remedy: str) -> list[Caveat]:
    """Refuse tiny strata, and warn of small ones."""
    if sample.n_strata == 1:
        return []
    size = float(np.median(np.bincount(sample.rows.stratum_codes)))
    cause = (
        f"The median stratum has {size:g} rows. With intervals each stratum's baseline must be "
        "estimated, which inflates effects: about 2.3 times in strata of 2, 1.26 times in strata "
        f"of 10, and 1.05 times in strata of 50. {remedy}"
    )
    if size < _LEAST_STRATUM:
        raise DataError(cause)
    return [Caveat("bias", cause)] if size < _SMALL_STRATUM else []


def has_few_current_status(rows: Rows) -> bool:
    """Say whether the rows are few, and nearly all are known only as before or after one visit."""
    left_censored = (rows.bounded & (rows.time == 0)).sum()
    return bool(len(rows) < _FEW_CURRENT_STATUS and left_censored >= 0.95 * rows.status.sum())


def uninformed_columns(exog: Array, edges: Edges) -> list[int]:
    """Find a combination of the columns that a change of the baseline can cancel in every row."""
    codes = edges.linked()
    if (codes < 0).all():
        raise DataError(
            "All the intervals of a stratum overlap, so no row is known to outlive another, and "
            "the data hold no information on the curve or on any effect. Check the response."
        )
    exog, codes = exog[:, codes >= 0], codes[codes >= 0]
    if len(exog) == 0:
        return []
    exog = exog - exog[:, :1]
    centred = exog - (sum_by(codes, exog) / np.maximum(np.bincount(codes), 1)).take(codes, axis=1)
    scale = unit_diagonal(exog @ exog.T)[1]
    values, vectors = np.linalg.eigh(centred @ centred.T / np.outer(scale, scale))
    return np.flatnonzero(np.abs(vectors[:, 0]) > 0.01).tolist() if values[0] < 1e-13 else []
