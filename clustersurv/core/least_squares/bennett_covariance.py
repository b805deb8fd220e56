"""Bennett's covariance of least-squares coefficients for censored pairs (her equation 3.4)."""

from __future__ import annotations

import numpy as np

from ...exceptions import DataError
from ..arrays import Array, inverse_gram, unit_diagonal


def bennett_covariance(exog: Array, d1: Array, d2: Array, moments: Array) -> Array:
    """Return the covariance of the first member's coefficients and then the second's.

    ``exog`` is (p, pairs), and ``moments`` the 2 by 2 second moments of the errors. Each block
    rests on the pairs in which its members had their events, so the whole can be indefinite.
    """

    def block(observed: Array, which: str) -> Array:
        count, size = int(observed.sum()), len(exog)
        inverse = inverse_gram(exog[:, observed]) if count > size else None
        if inverse is None:
            raise DataError(
                f"cov_type='bennett' rests on the {count} pairs with {which}, which do not "
                f"determine {size} coefficients and a variance. Use cov_type='bootstrap'."
            )
        return inverse * count / (count - size)

    d1, d2 = np.asarray(d1, dtype=bool), np.asarray(d2, dtype=bool)
    first = moments[0, 0] * block(d1, "an event in the first member")
    second = moments[1, 1] * block(d2, "an event in the second member")
    across = moments[0, 1] * block(d1 & d2, "two events")
    return np.block([[first, across], [across, second]])


def is_indefinite(matrix: Array) -> bool:
    """Say whether some contrast has a negative variance, whatever the units."""
    return bool(np.linalg.eigvalsh(unit_diagonal(matrix)[0])[0] < -1e-12)
