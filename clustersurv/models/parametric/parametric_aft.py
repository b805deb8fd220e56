"""Accelerated failure times, with robust errors from the bar."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

from ...base.traits import ModelTraits, Ratio
from ...core.parametric.error_distributions import ErrorDistribution, ExtremeValue, Logistic, Normal
from ...core.parametric.independent import IndependentRows
from ...core.parametric.location_scale import LocationScale
from ...core.rows import Rows
from ...exceptions import FormulaError
from ...formula.sample import Sample
from ..common.strata import by_stratum, check_strata
from .base import POINTS, ParametricModel

_ERRORS: dict[str, type[ErrorDistribution]] = {
    "weibull": ExtremeValue,
    "exponential": ExtremeValue,
    "lognormal": Normal,
    "loglogistic": Logistic,
    "gumbel": ExtremeValue,
}


class ParametricAFT(ParametricModel):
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

    _choices: ClassVar = {"dist": _ERRORS, "point": POINTS}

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

    @property
    def _has_scale(self) -> bool:
        return self._options["dist"] != "exponential"

    @property
    def _is_gumbel(self) -> bool:
        return self._options["dist"] == "gumbel"

    def _traits(self) -> ModelTraits:
        return replace(super()._traits(), risk_sign=-1, allows_negative_times=self._is_gumbel)

    def _title(self) -> str:
        if self._is_gumbel:
            return "Gumbel regression for the times themselves"
        return f"{self._options['dist'].capitalize()} accelerated failure times"

    def _ancillary(self) -> dict[str, str]:
        return dict.fromkeys(by_stratum(("sigma",), self._sample) if self._has_scale else (), "")

    def _ratios(self) -> dict[str, Ratio]:
        if self._is_gumbel:
            return {}
        ratios = {"time": Ratio(1)}
        if _ERRORS[self._options["dist"]] is ExtremeValue and "strata" not in self._sample.labels:
            ratios["hazard"] = Ratio(-1, "sigma" if self._has_scale else None)
        return ratios

    def _prepare(self, sample: Sample) -> Sample:
        if sample.rows.strata is not None and not self._has_scale:
            raise FormulaError(
                "Strata give each its own sigma, and the exponential has none. For an intercept "
                "per stratum, use the variable as a covariate or fit ParametricPH."
            )
        check_strata(sample)
        return super()._prepare(sample)

    def _family(self) -> LocationScale:
        errors = _ERRORS[self._options["dist"]]()
        return LocationScale(
            errors, self._sample.n_strata, not self._has_scale, 1.0 if self._is_gumbel else None
        )

    def _kernel(self, rows: Rows) -> IndependentRows:
        return IndependentRows(self._at_points(rows), self._family())
