"""The expected information of a schedule of visits, centred so that it inverts accurately."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Array, inverse, quadratic_form

NO_INFORMATION = (
    "These visits say next to nothing about some parameter: nearly every event falls in one "
    "interval, or none is seen. Check that the times and params are in the same unit of time."
)


class Information:
    """The sum of ``weights[i, j] z z'``, for z made of 1, arm i's `exog` and time j's `gradient`.

    It is stored about the mean of z, so that a distant origin of time or of a covariate does not
    make the inverse inaccurate.
    """

    def __init__(self, exog: Array, gradient: Array, weights: Array) -> None:
        self.total = weights.sum()
        by_arm, by_time = weights.sum(axis=1), weights.sum(axis=0)
        (x, x_mean), (a, a_mean) = self._centre(exog, by_arm), self._centre(gradient, by_time)
        cross = x @ weights @ a.T
        self.mean = np.append(x_mean, a_mean)
        self.centred = np.block([[(x * by_arm) @ x.T, cross], [cross.T, (a * by_time) @ a.T]])

    def _centre(self, columns: Array, weights: Array) -> tuple[Array, Array]:
        # Subtracting the value with most weight first makes a constant column exactly zero.
        origin = columns[:, weights.argmax()]
        columns = columns - origin[:, None]
        mean = columns @ weights / (self.total or 1.0)
        return columns - mean[:, None], origin + mean

    def is_regular(self) -> bool:
        if not (np.isfinite(self.centred).all() and np.diag(self.centred).min(initial=1) > 1e-200):
            return False
        rank = quadratic_form(np.zeros(len(self.mean)), self.centred)[1]
        return bool(self.total > 1e-200 and rank == len(self.mean))

    def matrix(self) -> Array:
        mean = np.append(1.0, self.mean)
        return self.total * np.outer(mean, mean) + np.pad(self.centred, (1, 0))

    def log_determinant(self) -> float:
        return float(np.log(self.total) + np.linalg.slogdet(self.centred)[1])

    def variance(self) -> Array:
        if not self.is_regular():
            raise ValueError(NO_INFORMATION)
        covariance = inverse(self.centred)
        return np.append(1 / self.total + self.mean @ covariance @ self.mean, np.diag(covariance))
