"""Wilks' lambda for a linear hypothesis in a regression with two responses."""

from __future__ import annotations

import numpy as np

from ...exceptions import DataError
from ..arrays import Array, inverse, inverse_gram


def wilks_lambda(
    departure: Array, exog: Array, moments: Array, covariates: Array, members: Array
) -> float:
    """Return ``det E / det(E + H)`` for the departure ``C B U - value``.

    C is ``covariates`` and U is ``members``. ``exog`` is (p, pairs), and ``moments`` holds the
    errors' second moments.
    """
    gram_inverse = inverse_gram(exog)
    error = exog.shape[1] * members.T @ moments @ members
    sizes = exog.shape[1] * np.diag(moments) @ members**2
    regular = sizes.all() and np.linalg.det(error / np.sqrt(np.outer(sizes, sizes))) > 1e-12
    if gram_inverse is None or not regular:
        raise DataError(
            "Wilks' lambda is undefined, since the design or the members' residuals are "
            "collinear. Use wald_test."
        )
    hypothesis = departure.T @ inverse(covariates @ gram_inverse @ covariates.T) @ departure
    return float(np.linalg.det(np.linalg.solve(error + hypothesis, error)))
