"""The efficiency of a misspecified working correlation (Hasan, 2001)."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ..core.arrays import Array
from ..core.gee.working_correlation import LEAST_EIGENVALUE
from ..simulate.processes import ExponentialProcess


def working_efficiency(
    process: str, rho: float, occasions: int, *, within: Any = 0.0, mean: float = 0.0
) -> pd.Series:
    r"""Compare ``SurvivalGEE``'s working correlations, for uncensored exponential series.

    Parameters
    ----------
    process, rho
        The true dependence, as in ``simulate.ExponentialProcess``.
    occasions : int
        The length of each series.
    within : float or array_like
        The correlation of the covariate between a subject's occasions: 0 if it is drawn afresh
        each time, and 1 if it belongs to the subject. A matrix gives each pair of occasions.
    mean : float
        For a model without an intercept, as in Hasan's study: the covariate's mean in units of
        its standard deviation. Leave it at 0 for a model with an intercept.

    Returns
    -------
    Series
        For each structure, the large-sample variance of the slope with the true correlation
        matrix, divided by that with this one.

    Notes
    -----
    With C the covariate's second moments over occasions, R the true correlation and W the limit
    of the working one, the variance is
    :math:`\operatorname{tr}(W^{-1} R W^{-1} C) / \operatorname{tr}(W^{-1} C)^2`.

    References
    ----------
    - Liang, K.-Y. and Zeger, S. L. (1986). Longitudinal data analysis using generalized linear
      models. Biometrika, 73, 13-22.
    - Sutradhar, B. C. and Das, K. (1999). On the efficiency of regression estimators in generalized
      linear models for longitudinal data. Biometrika, 86, 459-465.
    - Hasan, M. T. (2001). Analyzing Longitudinally Correlated Failure Time Data: A Generalized
      Estimating Equation Approach. MSc thesis, Memorial University of Newfoundland.

    Examples
    --------
    >>> import clustersurv as cs
    >>> cs.planning.working_efficiency("ar1", 0.64, occasions=4).round(2)["independence"].item()
    0.49
    """
    if not isinstance(occasions, Integral) or occasions < 2:
        raise ValueError(f"`occasions` must be a whole number from 2, not {occasions!r}.")
    if not np.isfinite(mean):
        raise ValueError(f"`mean` must be finite, not {mean!r}.")
    lags = linalg.toeplitz(np.arange(occasions))
    true = np.where(
        lags == 0, 1.0, ExponentialProcess(process, rho).correlation(np.maximum(lags, 1))
    )
    moments = _read_within(within, occasions) + mean**2

    def variance(working: Array) -> float:
        weights = np.linalg.inv(working)
        return float(
            np.trace(weights @ true @ weights @ moments) / np.trace(weights @ moments) ** 2
        )

    def shrunk(working: Array) -> Array:
        least = min(np.linalg.eigvalsh(working)[0], LEAST_EIGENVALUE)
        share = (LEAST_EIGENVALUE - least) / (1 - least)
        return (1 - share) * working + share * np.eye(occasions)

    limits = {
        "independence": np.eye(occasions),
        "ar1": true[0, 1] ** lags,
        "ma1": true * (lags <= 1),
        "exchangeable": np.where(lags == 0, 1.0, true[lags > 0].mean()),
        "toeplitz": true,
        "unstructured": true,
    }
    ratios = {name: variance(true) / variance(shrunk(limit)) for name, limit in limits.items()}
    return pd.Series(ratios, name="efficiency")


def _read_within(within: Any, occasions: int) -> Array:
    matrix = np.asarray(within, dtype=float)
    if matrix.ndim == 0:
        matrix = np.where(np.eye(occasions, dtype=bool), 1.0, matrix)
    if not (
        matrix.shape == (occasions, occasions)
        and np.allclose(np.diag(matrix), 1)
        and np.allclose(matrix, matrix.T)
        and np.linalg.eigvalsh(matrix)[0] >= -1e-9
    ):
        raise ValueError(
            f"`within` must give a valid correlation matrix: one number, or {occasions} by "
            f"{occasions} with ones on the diagonal."
        )
    return matrix
