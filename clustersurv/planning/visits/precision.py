"""The precision of estimates from a schedule of visits."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .arms import Arms


class VisitPrecision(NamedTuple):
    """What `visit_precision` returns, by parameter.

    Attributes
    ----------
    bse : Series
        The large-sample standard errors.
    efficiency : Series
        The variance with exact event times, divided by the variance with these visits.
    information : DataFrame
        The expected information of the whole study.
    """

    bse: pd.Series
    efficiency: pd.Series
    information: pd.DataFrame


def visit_precision(
    params: Any,
    visits: Any,
    arms: Any = None,
    sizes: Any = 1,
    *,
    followed: Any = None,
    baseline: str = "weibull",
) -> VisitPrecision:
    r"""Return the precision to expect of ``ParametricPH`` when events are seen only at visits.

    Parameters
    ----------
    params : dict or Series
        The true values, named as ``ParametricPH`` names them: ``Intercept``, each column of
        `arms`, and the baseline's ``shape`` or ``slope``. A pilot fit's ``params`` will do.
    visits : array_like
        The times of the visits after time zero, in increasing order.
    arms : dict or DataFrame, optional
        The covariates, without a constant: a row per arm or kind of subject. Omit for one group.
    sizes : float or array_like
        The number of subjects in each arm.
    followed : array_like or callable, optional
        The share who have not dropped out by each visit, or a function that gives it for an array
        of times. Dropout is permanent, and independent of the arm and of the event.
    baseline : {"weibull", "exponential", "gompertz"}

    Returns
    -------
    bse : Series
        The large-sample standard errors. The three results are the fields of a named tuple.
    efficiency : Series
        The variance if event times were known exactly, divided by the variance with these visits.
        In both cases follow-up ends at the last visit that a subject attends.
    information : DataFrame
        The expected information of the whole study.

    Notes
    -----
    With :math:`G_j` followed at visit j and :math:`D_j = H(t_j) - H(t_{j-1})`, a subject adds

    .. math:: \sum_j G_j \, S(t_{j-1}) \, \frac{D_j^2}{e^{D_j} - 1} \, z_j z_j',

    where :math:`z_j` is the gradient of :math:`\log D_j`. The :math:`\sum xx'` of Peng (2009) is
    the limit of this for exponential times that are exact and never censored.

    References
    ----------
    - Lawless, J. F. (2003). Statistical Models and Methods for Lifetime Data, 2nd edition. Wiley.
    - Peng, D. (2009). Inferences in the Interval Censored Exponential Regression Model. MSc thesis,
      McMaster University.

    Examples
    --------
    >>> import clustersurv as cs
    >>> params, arms = {"Intercept": -3.5, "treat": 0.5, "shape": 1.4}, {"treat": [0, 1]}
    >>> plan = cs.planning.visit_precision(
    ...     params, [3, 6, 12, 24], arms, 250, followed=[0.95, 0.9, 0.8, 0.6]
    ... )
    >>> plan.bse.round(3).to_dict()
    {'Intercept': 0.182, 'treat': 0.108, 'shape': 0.065}
    """
    study = Arms.read(params, arms, sizes, baseline)
    times, shares = study.schedule(visits, followed)
    information = study.at_visits(times, shares)
    variance = information.variance()
    efficiency = study.at_exact_times(times, shares).variance() / variance
    return VisitPrecision(
        pd.Series(np.sqrt(variance), study.names, name="bse"),
        pd.Series(efficiency, study.names, name="efficiency"),
        pd.DataFrame(information.matrix(), study.names, study.names),
    )
