"""Accelerated failure times, with robust errors from the bar."""

from __future__ import annotations

from typing import Any, ClassVar

from ...core.parametric.independent import IndependentRows
from ...core.rows import Rows
from ..common.points import POINTS
from ..common.time_models import DISTRIBUTIONS, TimeModel
from .base import ParametricModel


class ParametricAFT(TimeModel, ParametricModel):
    r"""Accelerated failure times: a linear model for log time with a parametric error.

    In ``time + status ~ x | cluster`` the bar is optional. It leaves the estimates alone and makes
    the errors robust to dependence within clusters. With ``strata()`` each stratum has its own
    ``sigma``, and the coefficients are shared.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The times, the design with a column of ones, 1 for an event and 0 for censoring, and
        optionally cluster labels. Most users call ``from_formula`` instead.
    dist : {"weibull", "exponential", "lognormal", "loglogistic", "gumbel"}
        "gumbel" is a model for T itself, on the real line, with an extreme-value error. It has
        no ratios, and reads a lower end of zero as minus infinity.
    point : {None, "midpoint", "upper"}
        Treat that point of each interval as an exact time. This is the pseudo-likelihood of
        Peng (2009): it is biased, and warns. The default is the true likelihood.
    **data
        ``upper`` for intervals, ``entry``, ``strata``, ``offset``, ``weights`` and ``missing``.

    Notes
    -----
    .. math:: \log T = \text{Intercept} + x'\beta + \sigma W,

    where W is minimum extreme value, standard normal or standard logistic, and the exponential
    has :math:`\sigma = 1`. A positive coefficient means longer times. This is R's ``survreg``,
    whose ``scale`` is ``sigma``. The Weibull fit is ``ParametricPH``'s, with
    ``shape = 1 / sigma`` and coefficients ``-beta / sigma``.

    References
    ----------
    - Kalbfleisch, J. D. and Prentice, R. L. (2002). The Statistical Analysis of Failure Time Data,
      2nd edition. Wiley.
    - Lawless, J. F. (2003). Statistical Models and Methods for Lifetime Data, 2nd edition. Wiley.
    - Peng, D. (2009). Inferences in the Interval Censored Exponential Regression Model. MSc thesis,
      McMaster University.

    Examples
    --------
    >>> import clustersurv as cs
    >>> veteran = cs.datasets.load("veteran")
    >>> res = cs.ParametricAFT.from_formula("time + status ~ treat + karno + age", veteran).fit()
    >>> print(round(res.params["karno"], 4), round(res.params["sigma"], 4))
    0.0354 1.0209
    """

    _choices: ClassVar = {"dist": DISTRIBUTIONS, "point": POINTS}

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        dist: str = "weibull",
        point: str | None = None,
        **data: Any,
    ) -> None:
        super().__init__(endog, exog, status, groups, {"dist": dist, "point": point}, data)

    def _kernel(self, rows: Rows) -> IndependentRows:
        return IndependentRows(self._at_points(rows), self._family())
