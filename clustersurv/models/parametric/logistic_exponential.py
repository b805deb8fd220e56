"""Survival in whole periods, with a logistic chance of failing in each."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ...base.requirements import Accepts
from ...base.results.results import SurvivalResults
from ...base.traits import ModelTraits, Ratio
from ...core.parametric.discrete_time import LogisticPeriods, periods_at_risk
from ...core.parametric.independent import IndependentRows
from ...core.rows import Rows
from ...exceptions import DataError
from ...formula.sample import Sample
from ..common.simulable import SimulableModel

MAX_PERSON_PERIODS = 50_000_000


class LogisticExponentialResults(SurvivalResults):
    """Results with odds ratios."""

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the factor by which a unit of each covariate multiplies the odds of failure.

        There is none unless ``span`` is 1.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the limits.

        Returns
        -------
        DataFrame
            By covariate: ``estimate``, ``lower``, ``upper`` and ``pvalue``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> leukemia = cs.datasets.load("leukemia")
        >>> res = cs.LogisticExponential.from_formula("time + status ~ placebo", leukemia).fit()
        >>> res.odds_ratios().estimate.round(2).to_dict()
        {'placebo': 5.07}
        """
        return self._checked_ratios("odds", alpha)


class LogisticExponential(SimulableModel):
    r"""Survival through periods of equal width, each with a logistic chance of failure.

    The bar is optional, and makes the errors robust to dependence within clusters.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The times, the design with a column of ones, 1 for an event and 0 for censoring, and
        optionally cluster labels. Most users call ``from_formula`` instead.
    width : float
        The length of a period. An event counts in the period that holds it, a censored row up to
        the last period that it completed, and a late entry from the period that holds it.
    degree : int
        The degree of a polynomial trend in the period's number, with parameters ``k1``, ...
    span : float
        The number of periods over which the chance of failure is logistic. The data barely
        determine it, so it is fixed. A small value approaches grouped exponential times.
    **data
        ``entry``, ``offset``, ``weights`` and ``missing``.

    Notes
    -----
    The chance :math:`q_k` of surviving period k satisfies

    .. math:: -\text{span} \cdot \log q_k
              = \log\big(1 + \exp(\text{Intercept} + x'\beta + k_1 k + k_2 k^2 + \dots)\big).

    With ``span=1`` this is logistic regression on person-periods. These are the models of Myers,
    Hankey and Mantel as given by Kay (1976), whose W is ``span``. Predicted curves have a constant
    hazard within each period, and keep the last observed period's from then on.

    References
    ----------
    - Myers, M. H., Hankey, B. F. and Mantel, N. (1973). A logistic-exponential model for use with
      response-time data involving regressor variables. Biometrics, 29, 257-269.
    - Kay, R. (1976). Regression Models and the Analysis of Censored Survival Data. PhD thesis,
      University of London.

    Examples
    --------
    >>> import clustersurv as cs
    >>> leukemia = cs.datasets.load("leukemia")
    >>> model = cs.LogisticExponential.from_formula("time + status ~ placebo", leukemia, degree=2)
    >>> model.fit().params.round(3).to_dict()
    {'Intercept': -4.372, 'placebo': 1.714, 'k1': 0.124, 'k2': -0.004}
    """

    _accepts = Accepts(cluster_role="robust", weights="row", entry=True)
    _results_class = LogisticExponentialResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        width: float = 1,
        degree: int = 0,
        span: float = 1,
        **data: Any,
    ) -> None:
        if isinstance(width, pd.Timedelta):
            width = width / pd.Timedelta(days=1)
        are_positive = 0 < width < np.inf and 0 < span < np.inf
        if not (are_positive and isinstance(degree, Integral) and degree >= 0):
            raise ValueError("width and span must be positive, and degree a whole number from 0.")
        options = {"width": float(width), "degree": int(degree), "span": float(span)}
        super().__init__(endog, exog, status, groups, options, data)

    def _traits(self) -> ModelTraits:
        return replace(super()._traits(), likelihood_kind="of the periods' outcomes")

    def _title(self) -> str:
        return "Logistic-exponential model for survival in periods"

    def _ancillary(self) -> dict[str, str]:
        return {f"k{power + 1}": "" for power in range(self._options["degree"])}

    def _ratios(self) -> dict[str, Ratio]:
        return {"odds": Ratio(1)} if self._options["span"] == 1 else {}

    def _facts(self) -> list[tuple[str, str]]:
        width, span = self._options["width"], self._options["span"]
        before, last = periods_at_risk(self._sample.rows, width)
        return [
            ("Periods", f"{np.sum(last - before):.0f} at risk, of width {width:g}; span {span:g}")
        ]

    def _prepare(self, sample: Sample) -> Sample:
        width, degree = self._options["width"], self._options["degree"]
        before, last = periods_at_risk(sample.rows, width)
        if degree and np.sum(last - before) > MAX_PERSON_PERIODS:
            raise DataError(
                f"A trend needs every person-period, and the limit is {MAX_PERSON_PERIODS:,}; "
                f"there are {np.sum(last - before):,.0f}. Use a larger `width`."
            )
        if last.max() - before.min() <= degree or np.sum(last - before) == sample.rows.status.sum():
            raise DataError(
                f"With width={width:g} the data cover too few periods for this model. Use a "
                "smaller `width` or `degree`."
            )
        return replace(super()._prepare(sample), model_constants={"periods": int(last.max())})

    def _family(self) -> LogisticPeriods:
        return LogisticPeriods(count=self._sample.model_constants["periods"], **self._options)

    def _kernel(self, rows: Rows) -> IndependentRows:
        return IndependentRows(rows, self._family())

    def _rows_as_modelled(self) -> Rows:
        rows, width = self._sample.rows, self._options["width"]
        before, last = periods_at_risk(rows, width)
        lower = width * (last - rows.status)
        return replace(
            rows,
            time=lower,
            upper=np.where(rows.status, width * last, np.inf),
            entry=width * before,
        )
