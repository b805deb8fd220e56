"""Effects in the terms of the data's own columns: contrasts, curvature and subgroups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ...formula.expressions import caller_namespace
from ...formula.settings import Difference
from ..hypothesis_test import HypothesisTest
from ..postestimation.effects import (
    Contrasts,
    curvature,
    linearity_name,
    read_kind,
    read_parts,
    zero_test,
)
from ..postestimation.subgroups import SubgroupAnalysis, Subgroups
from ..postestimation.submodels import Refits
from .fitted import Fitted


class Effects(Fitted):
    """Ratios between settings, tests of linearity, and effects by subgroup."""

    def contrast(
        self,
        a: Any,
        b: Any,
        alpha: float = 0.05,
        *,
        kind: str | None = None,
        cause: Any = None,
        member: Any = None,
    ) -> pd.DataFrame:
        r"""Return the ratio of one setting of the covariates against another.

        Parameters
        ----------
        a, b : dict or DataFrame
            Values of the data's own columns. Rows are paired by position, and a single row is
            compared with each of the other's. A column left out of both cancels, unless it
            interacts with one that differs. A row with a missing value gets NaN.
        alpha : float
            One minus the coverage of the limits.
        kind : {"hazard", "time", "odds", "mean", "linear"}, optional
            By default, the ratio in the summary. "linear" is the difference of linear predictors,
            which every model has.
        cause, member : label, optional
            Where each has its own coefficients. By default all, in an outer level of the index.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and ``pvalue``.

        Notes
        -----
        With :math:`d = x(a) - x(b)`, the log ratio is :math:`d'\beta` plus any difference in the
        offset, and its variance is :math:`d'Vd`. A ratio that also involves a shape, such as a
        Weibull model's time ratio, has its variance from the delta method. Both settings have the
        same stratum and cluster effect, and random slopes are zero.

        A multiple of one coefficient has profile limits wherever ``hazard_ratios`` has.

        References
        ----------
        Harrell, F. E. (2015). *Regression Modeling Strategies*, 2nd edition. Springer.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> res = cs.CoxPH.from_formula("time + status ~ trt * age | id", eyes).fit()
        >>> res.contrast({"trt": 1, "age": [10, 40]}, {"trt": 0, "age": [10, 40]}).shape
        (2, 4)
        """
        fit = self._record
        kind, parts = read_kind(fit, kind), read_parts(fit, cause, member)
        return Contrasts.of(fit, Difference.read(fit.sample, a, b), kind, parts).frame(alpha)

    def test_linearity(
        self, column: str, *, cause: Any = None, member: Any = None, data: Any = None
    ) -> HypothesisTest:
        r"""Test that a column's terms reduce to a straight line, by Wald's statistic.

        Parameters
        ----------
        column : str
            A column of numbers that enters as a spline, a polynomial or a factor.
        cause, member : label, optional
            Where each has its own coefficients. By default all are tested together.
        data : DataFrame, optional
            The fitted rows, for a result that was loaded or has lost them.

        Returns
        -------
        HypothesisTest

        Notes
        -----
        The hypothesis is :math:`R\beta = 0`, where the rows of :math:`R` span what is left of the
        terms' columns after a line in ``column`` is taken out, at each value of the other columns.
        So it does not depend on the basis of a spline, and covers interactions too: the slope of
        the line may depend on other covariates.

        References
        ----------
        Harrell, F. E. (2015). *Regression Modeling Strategies*, 2nd edition. Springer.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> formula = "time + status ~ trt + cr(age, df=3, constraints='center') | id"
        >>> cs.CoxPH.from_formula(formula, eyes).fit().test_linearity("age").df
        2
        """
        fit = self._record
        parts = read_parts(fit, cause, member)
        return zero_test(fit, curvature(fit, column, parts, data), linearity_name(column, parts))

    def subgroups(
        self,
        term: str,
        by: str | Sequence[str],
        alpha: float = 0.05,
        *,
        values: Any = None,
        at: Mapping[str, Any] | None = None,
        kind: str | None = None,
        cause: Any = None,
        member: Any = None,
        fit_kwds: Mapping[str, Any] | None = None,
    ) -> Subgroups:
        r"""Estimate an effect within the levels of other columns, and test each interaction.

        For each column of ``by``, the model is refitted with that column as a factor and with its
        interaction with ``term``. The rows, weights, options and kind of covariance stay the same.

        Parameters
        ----------
        term : str
            The column whose effect is wanted, such as the treatment.
        by : str or list of str
            Columns of the data that the model was built from. They need not be in the formula.
            A row that lacks one is left out of that refit, with a warning.
        alpha : float
            One minus the coverage of the limits.
        values : pair, optional
            The value of ``term`` and the reference with which it is compared. By default its two
            values, or else one unit if it enters as a straight line.
        at : dict, optional
            A value for each other column with which ``term`` interacts.
        kind, cause, member
            As in ``contrast``.
        fit_kwds : dict, optional
            Other arguments of ``fit`` for the refits, such as a bootstrap's ``cov_kwds``.

        Returns
        -------
        Subgroups
            With ``table``, ``overall``, ``fits``, ``plot()`` and ``summary()``.

        Notes
        -----
        A refit has the predictor :math:`\gamma_l + \beta_l x + \ldots` at level :math:`l`. The
        test of interaction is Wald's, that the effects shown are equal at all levels. Other
        coefficients and the baseline are shared, so the estimates differ from those of a separate
        fit to each subgroup.

        References
        ----------
        Wang, R., Lagakos, S. W., Ware, J. H., Hunter, D. J. and Drazen, J. M. (2007). Statistics
        in medicine: reporting of subgroup analyses in clinical trials. *New England Journal of
        Medicine* 357, 2189-2194.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> res = cs.CoxPH.from_formula("time + status ~ trt | id", eyes).fit()
        >>> res.subgroups("trt", "laser").table["level"].tolist()
        ['argon', 'xenon']
        """
        fit = self._record
        kind, parts = read_kind(fit, kind), read_parts(fit, cause, member)
        refits = Refits(fit, caller_namespace(0, reference=1), fit_kwds or {}, "subgroups")
        return SubgroupAnalysis.read(refits, term, values, at, kind, parts).result(by, alpha)
