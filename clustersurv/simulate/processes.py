"""Series of dependent exponential times (Hasan, 2001)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..base.requirements import check_choice
from ..core.arrays import Array
from ..core.gee import exponential_processes
from .layout import read_count

_COLUMNS = ("id", "occasion", "time", "status", "censor_time")


@dataclass(frozen=True)
class ExponentialProcess:
    r"""A series of dependent values, each a unit exponential.

    Parameters
    ----------
    kind : {"ar1", "ma1", "exchangeable"}
    rho : float
        From 0, which is independence, to below 1. It is the lag-one correlation for "ar1" only.

    Notes
    -----
    With independent unit exponentials :math:`e_j`, and :math:`B_j` zero with probability
    :math:`\rho` and otherwise one, :math:`E_j = \rho \, S_j + B_j e_j`. The shared term
    :math:`S_j` is :math:`E_{j-1}` for "ar1", :math:`e_{j-1}` for "ma1" and :math:`e_0` for
    "exchangeable". Values can tie, or be exact multiples of one another.

    References
    ----------
    - Lawrance, A. J. and Lewis, P. A. W. (1977). An exponential moving-average sequence and point
      process (EMA1). Journal of Applied Probability, 14, 98-113.
    - Gaver, D. P. and Lewis, P. A. W. (1980). First-order autoregressive gamma sequences and point
      processes. Advances in Applied Probability, 12, 727-745.
    - Hasan, M. T. (2001). Analyzing Longitudinally Correlated Failure Time Data: A Generalized
      Estimating Equation Approach. MSc thesis, Memorial University of Newfoundland.

    Examples
    --------
    >>> import clustersurv as cs
    >>> process = cs.simulate.ExponentialProcess("ar1", rho=0.4)
    >>> print(round(process.joint_survival(1, 0.3), 4), round(process.correlation(2), 4))
    0.3679 0.16
    >>> list(process.times(subjects=100, occasions=4, censored=0.2, seed=1).columns)
    ['id', 'occasion', 'x1', 'x2', 'time', 'status', 'censor_time']
    """

    kind: str
    rho: float

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, exponential_processes.PROCESSES)
        if not 0 <= self.rho < 1:
            raise ValueError(f"rho must be at least 0 and below 1, not {self.rho!r}.")

    def sample(self, subjects: int, occasions: int, seed: Any = None) -> Array:
        """Draw the values, a row per subject. ``seed`` is an integer or a ``Generator``."""
        subjects, occasions = _read_counts(subjects, occasions)
        generator = np.random.default_rng(seed)
        innovations = generator.exponential(size=(subjects, occasions + 1))
        values = innovations[:, 1:] * (generator.random((subjects, occasions)) >= self.rho)
        if self.kind != "ar1":
            return values + self.rho * (
                innovations[:, :-1] if self.kind == "ma1" else innovations[:, :1]
            )
        for j in range(occasions):
            values[:, j] += self.rho * (values[:, j - 1] if j else innovations[:, 0])
        return values

    def times(
        self,
        subjects: int,
        occasions: int,
        coefficients: Any = (1.0, 1.0),
        *,
        intercept: float = 0.0,
        shape: float = 1.0,
        censored: float = 0.0,
        exog: Any = None,
        seed: Any = None,
    ) -> pd.DataFrame:
        """Draw repeated times with the cumulative hazard ``t**shape * exp(intercept + x'b)``.

        Parameters
        ----------
        subjects, occasions : int
        coefficients : array_like, dict or Series
            In the order of the covariates, or under their names.
        intercept, shape : float
        censored : float
            The expected share censored. As in Hasan's study, the censoring times come from an
            independent copy of the process.
        exog : DataFrame or array_like, optional
            Covariates, a row per subject and occasion. By default each is a fair 0/1 draw.
        seed : int or Generator, optional

        Returns
        -------
        DataFrame
            ``id``, ``occasion``, the covariates, ``time``, ``status`` and, with censoring,
            ``censor_time``.
        """
        if not (0 <= censored < 1 and shape > 0):
            raise ValueError("censored must be at least 0 and below 1, and shape positive.")
        subjects, occasions = _read_counts(subjects, occasions)
        generator, n = np.random.default_rng(seed), subjects * occasions
        covariates, beta = _read_design(exog, coefficients, n, generator)
        eta = intercept + covariates.to_numpy(dtype=float) @ beta
        if not np.isfinite(eta).all():
            raise ValueError("`exog`, `coefficients` and `intercept` must be finite numbers.")
        rate = np.exp(eta)

        def draw(factor: float) -> Array:
            values = self.sample(subjects, occasions, generator).ravel()
            return (factor * values / rate) ** (1 / shape)

        time = draw(1.0)
        limit = draw((1 - censored) / censored) if censored else np.full(n, np.inf)
        frame = pd.DataFrame(
            {"id": np.arange(n) // occasions + 1, "occasion": np.arange(n) % occasions + 1}
        )
        frame = frame.join(covariates.reset_index(drop=True))
        frame = frame.assign(time=np.minimum(time, limit), status=(time <= limit).astype(int))
        return frame.assign(censor_time=limit) if censored else frame

    def correlation(self, lag: Any = 1) -> Any:
        """Return the correlation of two values ``lag`` occasions apart."""
        return exponential_processes.correlation(self.kind, self.rho, _lags(lag))[()]

    def joint_survival(self, earlier: Any, later: Any, lag: Any = 1) -> Any:
        """Return the chance that two values ``lag`` apart exceed ``earlier`` and ``later``."""
        levels = _levels(earlier, later)
        return exponential_processes.joint_survival(self.kind, self.rho, *levels, _lags(lag))[()]

    def martingale_covariance(self, earlier: Any, later: Any, lag: Any = 1) -> Any:
        """Return the covariance of two martingale residuals, censored at these values."""
        levels = _levels(earlier, later)
        return exponential_processes.martingale_covariance(
            self.kind, self.rho, *levels, _lags(lag)
        )[()]


def _read_counts(subjects: Any, occasions: Any) -> tuple[int, int]:
    return read_count("`subjects`", subjects), read_count("`occasions`", occasions)


def _read_design(
    exog: Any, coefficients: Any, n: int, generator: np.random.Generator
) -> tuple[pd.DataFrame, Array]:
    """Return the named covariates of n rows, and the coefficients in their order."""
    if isinstance(coefficients, Mapping):
        coefficients = pd.Series(coefficients)
    beta = np.atleast_1d(np.asarray(coefficients, dtype=float))
    covariates = pd.DataFrame(generator.integers(2, size=(n, len(beta))) if exog is None else exog)
    if covariates.shape != (n, len(beta)):
        raise ValueError(f"exog must have {n} rows and {len(beta)} columns.")
    covariates = covariates.rename(columns=lambda c: f"x{c + 1}" if isinstance(c, int) else c)
    for name in covariates.columns:
        if name in _COLUMNS:
            raise ValueError(f"A covariate cannot be called {name!r}. Give it another name.")
    if isinstance(coefficients, pd.Series) and coefficients.index.inferred_type == "string":
        if set(coefficients.index) != set(covariates.columns):
            raise ValueError(
                f"`coefficients` names {', '.join(coefficients.index)}, but the covariates are "
                f"{', '.join(map(str, covariates.columns))}."
            )
        beta = coefficients[covariates.columns].to_numpy(dtype=float)
    return covariates, beta


def _lags(lag: Any) -> Array:
    lags = np.asarray(lag, dtype=float)
    if not ((lags >= 1) & (lags == np.round(lags))).all():
        raise ValueError("lag must be a whole number from 1.")
    return lags


def _levels(earlier: Any, later: Any) -> tuple[Array, Array]:
    earlier, later = np.asarray(earlier, dtype=float), np.asarray(later, dtype=float)
    if (earlier < 0).any() or (later < 0).any():
        raise ValueError("The values of the process are not negative, and nor may these be.")
    return earlier, later
