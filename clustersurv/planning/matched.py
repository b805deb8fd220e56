"""Precision of the analyses of matched pairs (Jagger, 1984, chapter 2)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..base.requirements import check_choice


def matched_efficiency(
    theta: float, hazard_ratio: float = 1.0, baseline: str = "exponential"
) -> pd.DataFrame:
    r"""Compare three estimates of the log hazard ratio in uncensored pairs, one member treated.

    Parameters
    ----------
    theta : float
        The variance of the pairs' gamma frailty. It may be infinite.
    hazard_ratio : float
        The effect of treatment within a pair.
    baseline : {"exponential", "weibull"}
        Whether the Weibull shape is known or has to be estimated.

    Returns
    -------
    DataFrame
        By model: ``variance``, to be divided by the number of pairs, and ``efficiency`` relative
        to the most precise model in the table. The Weibull table has no row for ``FrailtyPH``,
        whose variance then has no closed form.

    Notes
    -----
    With hazard ratio :math:`h = e^\beta` the variances are :math:`(1 + h)^2 / h` for
    ``MatchedCox``, 3 for ``MatchedPH`` and :math:`2(1 + 3\theta)/(1 + 2\theta)` for
    ``FrailtyPH``. Estimating a Weibull shape adds :math:`9\beta^2/(3 + \pi^2)` to ``MatchedPH``'s.

    References
    ----------
    - Holt, J. D. and Prentice, R. L. (1974). Survival analyses in twin studies and matched pair
      experiments. Biometrika, 61, 17-30.
    - Wild, C. J. (1983). Failure time models with matched data. Biometrika, 70, 633-641.
    - Jagger, C. (1984). Models for Prognostic Variables in Matched Groups with Censored Data. PhD
      thesis, University of Leicester.

    Examples
    --------
    >>> import clustersurv as cs
    >>> cs.planning.matched_efficiency(theta=0.5).round(3)
                variance  efficiency
    MatchedCox       4.0       0.625
    MatchedPH        3.0       0.833
    FrailtyPH        2.5       1.000
    """
    check_choice("baseline", baseline, ("exponential", "weibull"))
    if not theta >= 0 or not 0 < hazard_ratio < np.inf:
        raise ValueError("theta must not be negative, and hazard_ratio must be positive.")
    variance = {"MatchedCox": (1 + hazard_ratio) ** 2 / hazard_ratio, "MatchedPH": 3.0}
    if baseline == "weibull":
        variance["MatchedPH"] += 9 * np.log(hazard_ratio) ** 2 / (3 + np.pi**2)
    else:
        variance["FrailtyPH"] = 3 - 1 / (1 + 2 * theta)
    table = pd.Series(variance).to_frame("variance")
    return table.assign(efficiency=table.variance.min() / table.variance)


def infinite_estimate_probability(n_pairs: Any, hazard_ratio: Any) -> Any:
    r"""Return the chance that ``MatchedCox`` has no finite estimate of a treatment's effect.

    That happens when the same member fails first in every pair.

    Parameters
    ----------
    n_pairs : int or array_like
        The number of informative pairs: those whose earlier time is an event.
    hazard_ratio : float or array_like
        The effect of treatment within a pair.

    Returns
    -------
    float or ndarray

    Notes
    -----
    For N pairs and hazard ratio h it is :math:`(1 + h)^{-N} + (1 + 1/h)^{-N}`.

    References
    ----------
    - Holt, J. D. and Prentice, R. L. (1974). Survival analyses in twin studies and matched pair
      experiments. Biometrika, 61, 17-30.
    - Jagger, C. (1984). Models for Prognostic Variables in Matched Groups with Censored Data. PhD
      thesis, University of Leicester.

    Examples
    --------
    >>> import clustersurv as cs
    >>> round(cs.planning.infinite_estimate_probability(5, 0.5), 3)
    0.136
    """
    count, ratio = np.asarray(n_pairs, dtype=float), np.asarray(hazard_ratio, dtype=float)
    if not ((count >= 1).all() and (ratio > 0).all()):
        raise ValueError("n_pairs must be at least 1, and hazard_ratio must be positive.")
    chance = (1 + ratio) ** -count + (1 + 1 / ratio) ** -count
    return chance if np.ndim(chance) else float(chance)
