"""Centring and scaling of the design, and the parameter space that results."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .likelihood import ParameterSpace


def standardise(columns: Array, constant: Array | None) -> tuple[Array, ParameterSpace]:
    """Centre and scale ``columns`` (p, n) **in place**, and return them with their space.

    Centring needs a constant in the model to absorb the means; without one, columns are only
    scaled. The columns that make up the constant are never centred.
    """
    p = len(columns)
    means = np.zeros(p)
    if constant is not None:
        means = np.where(constant == 0, columns.mean(axis=1), 0.0)
        columns -= means[:, None]
    scale = np.maximum(columns.max(axis=1), -columns.min(axis=1))
    scale[scale == 0] = 1.0
    columns *= (1 / scale)[:, None]
    matrix = np.diag(1 / scale)
    if constant is not None:
        matrix -= np.outer(constant, means / scale)
    return columns, ParameterSpace(matrix, np.zeros(p, dtype=bool), p)


def level_coefficients(
    columns: Array, space: ParameterSpace, constant: Array | None, level: float
) -> Array:
    """Return working coefficients that put every row's predictor at, or near, ``level``."""
    p = space.n_coefficients
    if constant is not None:
        return level * space.inverse[:p, :p] @ constant
    if p == 0:
        return np.zeros(0)
    return level * np.linalg.lstsq(columns @ columns.T, columns.sum(axis=1), rcond=None)[0]
