"""The efficiency of the Cox model relative to a parametric one (Kay, 1976, chapter 5)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..base.requirements import check_choice
from ..core.arrays import Array, quadratic_form, weighted_gram
from ..core.segments import group_rows
from ..exceptions import DataError
from .covariates import read_covariates
from .efficiency import approximate_variances, exact_variances

_WIDEST_PREDICTOR = 100


def cox_efficiency(
    params: Any,
    exog: Any,
    *,
    weights: Any = None,
    strata: Any = None,
    censored: float = 0.0,
    method: str = "exact",
) -> pd.DataFrame:
    r"""Compare the Cox, Weibull and exponential estimates in large samples of exponential times.

    Parameters
    ----------
    params : float, array_like or Series
        The true log hazard ratios, one per covariate. A Series or dict is matched by name.
    exog : array_like or DataFrame
        The covariates, without a constant: a row per kind of subject, or a pilot sample.
    weights : array_like, optional
        How common each row is. Only the proportions matter.
    strata : array_like, optional
        Each row's stratum. Every fit then has a baseline per stratum. Under censoring the true
        baselines are taken to be equal.
    censored : float
        The share of all subjects censored, by times uniform from zero and independent of `exog`.
    method : {"exact", "approximate"}
        Integrate the information, or use the closed form of Kay (1976), which holds for small
        effects without censoring.

    Returns
    -------
    DataFrame
        By covariate: ``cox_vs_exponential``, ``cox_vs_weibull`` and ``weibull_vs_exponential``.
        Each is the second estimate's variance divided by the first's.

    Notes
    -----
    With :math:`r = e^{x'\beta}`, :math:`s_m(t) = E[x^{\otimes m} r e^{-rt}]` and censoring
    survivor function G, the Cox information per subject is

    .. math:: \int G(t) \{s_2 - s_1 s_1' / s_0\} \, dt,

    averaged over strata. For one covariate put :math:`g = \beta^2 \mathrm{var}(x)`. Without
    censoring the Weibull fit has efficiency :math:`1 / (1 + 6g/\pi^2)`, and Kay's approximation
    for the Cox fit is :math:`e^{-g}`.

    References
    ----------
    - Kalbfleisch, J. D. (1974). Some efficiency calculations for survival distributions.
      Biometrika, 61, 31-38.
    - Kay, R. (1976). Regression Models and the Analysis of Censored Survival Data. PhD thesis,
      University of London.

    Examples
    --------
    >>> import clustersurv as cs
    >>> cs.planning.cox_efficiency(1.0, {"treated": [0, 1]}, censored=0.3).round(3)
             cox_vs_exponential  cox_vs_weibull  weibull_vs_exponential
    treated               0.922           0.971                    0.95
    """
    check_choice("method", method, ("exact", "approximate"))
    if not 0 <= censored < 1:
        raise ValueError(f"censored must be a share, at least 0 and below 1, not {censored!r}.")
    if censored and method == "approximate":
        raise ValueError("The approximation is for uncensored data. Use method='exact'.")
    sample = read_covariates(exog, "exog, weights or strata", weights, strata)
    beta, rows = _coefficients(params, sample.names), sample.rows
    order, by_stratum = group_rows(rows.stratum_codes)
    x, shares = rows.exog[:, order], rows.case_weights[order] / rows.case_weights.sum()
    eta = beta @ (x - x[:, :1])
    # Subtracting one member's value first makes a constant column exactly zero.
    x = x - by_stratum.repeat(x[:, by_stratum.starts])
    x = x - by_stratum.repeat(by_stratum.sum(x * shares) / by_stratum.sum(shares))
    if quadratic_form(beta, weighted_gram(x, shares))[1] < len(beta):
        raise DataError(
            "The columns of exog are collinear, or one is constant (within strata, if any). "
            "Leave out the intercept and any redundant column."
        )
    if np.ptp(eta) > _WIDEST_PREDICTOR:
        raise ValueError(
            f"The hazards differ by a factor of exp({np.ptp(eta):.0f}). Give params as log hazard "
            "ratios per unit of exog."
        )
    if method == "exact":
        exponential, weibull, cox = exact_variances(x, eta, shares, by_stratum, censored)
    else:
        exponential, weibull, cox = approximate_variances(x, beta, shares, by_stratum)
    ratios = {
        "cox_vs_exponential": exponential / cox,
        "cox_vs_weibull": weibull / cox,
        "weibull_vs_exponential": exponential / weibull,
    }
    return pd.DataFrame(ratios, index=sample.names)


def _coefficients(params: Any, names: list[str]) -> Array:
    if isinstance(params, dict | pd.Series):
        named = {str(name): value for name, value in params.items()}
        params = [named[name] for name in names] if set(named) == set(names) else []
    beta = np.atleast_1d(np.asarray(params, dtype=float))
    if beta.shape != (len(names),) or not np.isfinite(beta).all():
        raise ValueError(f"params must hold one finite number for each of {', '.join(names)}.")
    return beta


def cox_small_sample_factor(nobs: Any) -> Any:
    r"""Return the efficiency of the Cox estimate of a null effect in a small uncensored sample.

    Kay (1976) multiplies the approximate ``cox_vs_exponential`` of `cox_efficiency` by this, for
    one covariate without strata, and finds the product optimistic in simulations.

    Parameters
    ----------
    nobs : int or array_like
        The number of subjects, at least 2.

    Returns
    -------
    float or ndarray

    Notes
    -----
    The factor is :math:`(n + 1)(n - \sum_{i \le n} 1/i) / \{n(n - 1)\}`.

    References
    ----------
    - Kalbfleisch, J. D. (1974). Some efficiency calculations for survival distributions.
      Biometrika, 61, 31-38.
    - Kay, R. (1976). Regression Models and the Analysis of Censored Survival Data. PhD thesis,
      University of London.

    Examples
    --------
    >>> import clustersurv as cs
    >>> round(cs.planning.cox_small_sample_factor(20), 3)
    0.906
    """
    n = np.asarray(nobs, dtype=float)
    if not (np.isfinite(n) & (n >= 2) & (n == np.round(n))).all():
        raise ValueError("nobs must be a whole number, at least 2.")
    factor = (n + 1) * (n - special.digamma(n + 1) - np.euler_gamma) / (n * (n - 1))
    return factor if np.ndim(factor) else float(factor)
