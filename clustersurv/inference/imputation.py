"""Fits of one model to several imputed data sets, pooled into one result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from ..base.estimate import Caveat
from ..base.hypothesis_test import HypothesisTest, format_pvalue, two_sided_pvalue
from ..base.postestimation.effects import (
    Contrasts,
    curvature,
    linearity_name,
    ratio_frame,
    read_kind,
    read_parts,
    scale_name,
    zero_test,
)
from ..base.postestimation.ratios import log_ratio_gradients, main_ratio
from ..base.postestimation.term_names import shown_names, spline_coefficients
from ..base.record import FitRecord, record_of
from ..base.report import Grid, Report, Summarised, estimate_columns, limit_names
from ..base.saving import persistence
from ..core.arrays import Array, quadratic_form
from ..formula.parse import linear_constraints
from ..formula.settings import Difference
from .rubin import PoolingScales, deviations_of, pool_scalars, with_complete_df
from .same_terms import check_same_terms


class Pooled(Summarised):
    """The outcome of ``pool_imputations``. Printing it shows the summary.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        On the scale of one fit's. The errors of parameters that are averaged on another scale come
        from the delta method.
    df_inference : Series
        Barnard and Rubin's degrees of freedom.
    fraction_missing : Series
        The fraction of the information on each parameter that the missing values cost.
    fits : list
        The fit to each imputation.
    """

    def __init__(self, fits: list[Any], df_complete: float | None = None) -> None:
        self.fits, self._df_complete = fits, df_complete
        records = self._records
        first, m = records[0], len(fits)
        self._n_on_boundary = np.sum(
            [fit.estimate.boundary | fit.estimate.undefined for fit in records], axis=0
        )
        unpooled = self._n_on_boundary > 0
        known, scales = unpooled | first.estimate.fixed, self._scales
        values = np.array([fit.shown_params for fit in records])
        scaled = np.where(known, 0.0, scales.forward(values))
        slopes = np.where(known, np.inf, scales.slope(values))
        matrices = np.array([fit.covariance.matrix for fit in records])
        matrices = matrices / (slopes[:, :, None] * slopes[:, None, :])
        df = self._complete_df([np.eye(len(known))] * m)
        self._pooled = pool_scalars(scaled, np.diagonal(matrices, axis1=1, axis2=2), df)
        params = np.where(known, values.mean(axis=0), scales.back(self._pooled.estimate))
        params = np.where(first.estimate.fixed, values[0], params)
        slope = np.where(known, 0.0, scales.slope(params))
        deviations = deviations_of(scaled) * slope
        self._within = matrices.mean(axis=0) * np.outer(slope, slope)
        self._between = (1 + 1 / m) * deviations.T @ deviations / (m - 1)
        se = self._pooled.se * slope
        tvalues = params / np.where(se > 0, se, np.nan)
        self._params = params
        self.params = pd.Series(params, first.names, copy=True)
        self.bse = pd.Series(np.where(unpooled, np.nan, se), first.names)
        self.tvalues = pd.Series(tvalues, first.names)
        self.pvalues = pd.Series(two_sided_pvalue(tvalues, self._pooled.df), first.names)
        self.df_inference = pd.Series(self._pooled.df, first.names, copy=True)
        self.fraction_missing = pd.Series(self._pooled.fraction_missing, first.names, copy=True)

    @property
    def _records(self) -> list[FitRecord]:
        return [record_of(fit) for fit in self.fits]

    @property
    def _scales(self) -> PoolingScales:
        first = record_of(self.fits[0])
        return PoolingScales(first, first.estimate.fixed | (self._n_on_boundary > 0))

    @np.errstate(all="ignore")
    def _complete_df(self, gradients: list[Array]) -> Array:
        """Average over the fits the degrees of freedom of some combinations of parameters."""
        df = np.mean([f.df_of(g) for f, g in zip(self._records, gradients, strict=True)], axis=0)
        return df if self._df_complete is None else np.where(np.isnan(df), df, self._df_complete)

    def _caveats(self) -> list[Caveat]:
        records, caveats = self._records, []
        for name, count in zip(records[0].names, self._n_on_boundary, strict=True):
            if count:
                message = (
                    f"`{name}` is on its boundary, or undefined, in {count} of {len(records)} "
                    "imputations, so Rubin's rules do not apply to it. Its estimate is the plain "
                    "mean, it has no standard error, and its limits span those of all the fits."
                )
                caveats.append(Caveat("boundary", message))
        sizes = [fit.counts[0] for fit in records]
        if min(sizes) < max(sizes):
            message = (
                f"The fits have from {min(sizes)} to {max(sizes)} rows. Unless they were chosen "
                "by an imputed column, these are not imputations of one data set."
            )
            caveats.append(Caveat("data", message))
        return caveats

    def __reduce__(self) -> tuple[Any, ...]:
        # Only the fits are stored, because their format is kept from release to release.
        return Pooled, (self.fits, self._df_complete)

    def save(self, fname: Any) -> None:
        """Write the pooled fits, with their rows, for ``clustersurv.load``.

        Parameters
        ----------
        fname : str, path or open binary file

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> imputed = [kidney.assign(age=kidney.age.mask(kidney.id == 1, v)) for v in (25, 60)]
        >>> formula = "time + status ~ age + female"
        >>> fits = [cs.CoxPH.from_formula(formula, d).fit() for d in imputed]
        >>> import io
        >>> file = io.BytesIO()
        >>> cs.pool_imputations(fits).save(file)
        >>> len(cs.load(io.BytesIO(file.getvalue())).fits)
        2
        """
        persistence.save(self, fname)

    def cov_params(self) -> pd.DataFrame:
        """Return the total covariance, within and between imputations.

        Returns
        -------
        DataFrame
            A row and a column per parameter.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> imputed = [kidney.assign(age=kidney.age.mask(kidney.id == 1, v)) for v in (25, 60)]
        >>> formula = "time + status ~ age + female"
        >>> fits = [cs.CoxPH.from_formula(formula, d).fit() for d in imputed]
        >>> cs.pool_imputations(fits).cov_params().round(4)
                   age  female
        age     0.0001  0.0004
        female  0.0004  0.0899
        """
        return pd.DataFrame(self._within + self._between, self.params.index, self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return t limits, which are symmetric on the scale on which a parameter was averaged.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            Lower and upper limits, a row per parameter.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> imputed = [kidney.assign(age=kidney.age.mask(kidney.id == 1, v)) for v in (25, 60)]
        >>> formula = "time + status ~ age + female"
        >>> fits = [cs.CoxPH.from_formula(formula, d).fit() for d in imputed]
        >>> cs.pool_imputations(fits).conf_int().round(2)
                   0     1
        age    -0.02  0.02
        female -1.41 -0.23
        """
        limits = self._scales.back(self._pooled.table(alpha)[:, 1:3].T).T
        fixed, unpooled = self._records[0].estimate.fixed, self._n_on_boundary > 0
        limits[fixed] = self._params[fixed, None]
        if unpooled.any():
            each = np.array([fit.conf_int(alpha) for fit in self.fits])[:, unpooled]
            limits[unpooled] = np.column_stack([each[..., 0].min(axis=0), each[..., 1].max(axis=0)])
        return pd.DataFrame(limits, self.params.index)

    def _ratio_frame(
        self, logs: list[Array], gradients: list[Array], kind: str, index: Any, alpha: float
    ) -> pd.DataFrame:
        variances = [
            np.einsum("ij,ij->i", gradient @ fit.covariance.matrix, gradient).clip(0.0)
            for fit, gradient in zip(self._records, gradients, strict=True)
        ]
        pooled = pool_scalars(np.array(logs), np.array(variances), self._complete_df(gradients))
        return ratio_frame(pooled.table(alpha), kind, index)

    def _ratios(self, kind: str, alpha: float) -> pd.DataFrame:
        found = [log_ratio_gradients(fit, kind) for fit in self._records]
        names = self.params.index[self._records[0].slopes]
        return self._ratio_frame([f[0] for f in found], [f[1] for f in found], kind, names, alpha)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Pool the fits' ``hazard_ratios`` on the log scale, if the model has them.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the limits.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and ``pvalue``, without the intercept.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> imputed = [kidney.assign(age=kidney.age.mask(kidney.id == 1, v)) for v in (25, 60)]
        >>> formula = "time + status ~ age + female"
        >>> fits = [cs.CoxPH.from_formula(formula, d).fit() for d in imputed]
        >>> cs.pool_imputations(fits).hazard_ratios().round(2)
                estimate  lower  upper  pvalue
        age         1.00   0.98   1.03    0.70
        female      0.44   0.24   0.79    0.01
        """
        return self._ratios("hazard", alpha)

    def time_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Pool the fits' ``time_ratios`` on the log scale, if the model has them.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the limits.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and ``pvalue``, without the intercept.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> imputed = [kidney.assign(age=kidney.age.mask(kidney.id == 1, v)) for v in (25, 60)]
        >>> formula = "time + status ~ age + female"
        >>> fits = [cs.ParametricAFT.from_formula(formula, d).fit() for d in imputed]
        >>> cs.pool_imputations(fits).time_ratios().round(2)
                estimate  lower  upper  pvalue
        age         0.99   0.97   1.02    0.59
        female      2.59   1.37   4.90    0.00
        """
        return self._ratios("time", alpha)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Pool the fits' ``odds_ratios`` on the log scale, if the model has them.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the limits.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and ``pvalue``, without the intercept.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> imputed = [kidney.assign(age=kidney.age.mask(kidney.id == 1, v)) for v in (25, 60)]
        >>> formula = "time + status ~ age + female"
        >>> fits = [cs.LogisticExponential.from_formula(formula, d).fit() for d in imputed]
        >>> cs.pool_imputations(fits).odds_ratios().round(2)
                estimate  lower  upper  pvalue
        age         1.01   0.99   1.03    0.53
        female      0.41   0.23   0.73    0.00
        """
        return self._ratios("odds", alpha)

    def mean_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Pool the fits' ``mean_ratios`` on the log scale, if the model has them.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the limits.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and ``pvalue``, without the intercept.

        Examples
        --------
        >>> import clustersurv as cs
        >>> stays = cs.datasets.load("readmission")
        >>> imputed = [stays.assign(chemo=stays.chemo.mask(stays.id == 1, v)) for v in (0, 1)]
        >>> formula = "Surv(start, stop, cause) ~ chemo | id"
        >>> fits = [cs.ProportionalMeans.from_formula(formula, d).fit() for d in imputed]
        >>> cs.pool_imputations(fits).mean_ratios().round(2)
               estimate  lower  upper  pvalue
        chemo      0.59   0.42   0.81     0.0
        """
        return self._ratios("mean", alpha)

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
        """Pool the fits' ``contrast`` on the log scale.

        Parameters
        ----------
        a, b, alpha, kind, cause, member
            As in one fit's ``contrast``.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and ``pvalue``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> imputed = [kidney.assign(age=kidney.age.mask(kidney.id == 1, v)) for v in (25, 60)]
        >>> formula = "time + status ~ age + female"
        >>> fits = [cs.CoxPH.from_formula(formula, d).fit() for d in imputed]
        >>> cs.pool_imputations(fits).contrast({"age": 60}, {"age": 40}).round(2).values
        array([[1.08, 0.72, 1.64, 0.7 ]])
        """
        first = self._records[0]
        kind, parts = read_kind(first, kind), read_parts(first, cause, member)
        difference = Difference.read(first.sample, a, b)
        each = [Contrasts.of(fit, difference, kind, parts) for fit in self._records]
        logs, gradients = [own.logs for own in each], [own.gradient for own in each]
        return self._ratio_frame(logs, gradients, kind, each[0].index, alpha)

    def test_linearity(
        self, column: str, *, cause: Any = None, member: Any = None, data: Any = None
    ) -> HypothesisTest:
        """Test the hypothesis of one fit's ``test_linearity``, as ``wald_test`` does.

        Parameters
        ----------
        column, cause, member, data
            As in one fit's ``test_linearity``.

        Returns
        -------
        HypothesisTest
            With the F ``statistic``, ``pvalue`` and the pair ``df``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> imputed = [kidney.assign(age=kidney.age.mask(kidney.id == 1, v)) for v in (25, 60)]
        >>> formula = "time + status ~ age + I(age**2)"
        >>> fits = [cs.CoxPH.from_formula(formula, d).fit() for d in imputed]
        >>> print(round(cs.pool_imputations(fits).test_linearity("age").pvalue, 2))
        0.38
        """
        first = self._records[0]
        parts = read_parts(first, cause, member)
        rows = curvature(first, column, parts, data)
        return self._test(rows, np.zeros(len(rows)), linearity_name(column, parts))

    def wald_test(self, r_matrix: Any) -> ContrastResults:
        r"""Test linear hypotheses jointly, by the statistic :math:`D_1`.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"a = 0, b = 0"``; or R, or (R, q), of ``R params = q``.

        Returns
        -------
        ContrastResults
            With the F ``statistic``, ``pvalue``, ``df`` and ``df_denom``.

        Notes
        -----
        For :math:`k` hypotheses with the estimates :math:`Q`, and covariances :math:`W` within
        and :math:`B` between imputations, :math:`D_1 = Q'W^{-1}Q / (k (1 + r))`, where
        :math:`r = (1 + 1/m) \operatorname{tr}(BW^{-1}) / k`. It assumes that all :math:`k` lose
        about the same share of their information. If the fits have F tests, its degrees of
        freedom are combined with theirs as for one parameter, and a correction for few clusters
        scales it as it does theirs. One hypothesis gives the square of the t test.

        References
        ----------
        Li, K. H., Raghunathan, T. E. and Rubin, D. B. (1991). Large-sample significance levels
        from multiply imputed data using moment-based statistics and an F reference distribution.
        *Journal of the American Statistical Association* 86, 1065-1073.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> imputed = [kidney.assign(age=kidney.age.mask(kidney.id == 1, v)) for v in (25, 60)]
        >>> formula = "time + status ~ age + female"
        >>> fits = [cs.CoxPH.from_formula(formula, d).fit() for d in imputed]
        >>> print(round(cs.pool_imputations(fits).wald_test("age = 0, female = 0").pvalue, 2))
        0.03
        """
        rows, values = linear_constraints(r_matrix, list(self.params.index))
        test = self._test(rows, values, "Wald test")
        result = ContrastResults(F=test.statistic, df_num=test.df[0], df_denom=test.df[1])
        result.pvalue, result.df = test.pvalue, test.df[0]
        return result

    @np.errstate(all="ignore")
    def _test(self, rows: Array, values: Array, name: str) -> HypothesisTest:
        records, m = self._records, len(self.fits)
        if not (np.isfinite(rows).all() and np.isfinite(values).all()):
            raise ValueError("The hypothesis holds an infinite or missing number.")
        for j in np.flatnonzero(rows.any(axis=0) & (self._n_on_boundary > 0)):
            raise ValueError(f"`{records[0].names[j]}` has no standard error, and so no Wald test.")
        within, between = (rows @ matrix @ rows.T for matrix in (self._within, self._between))
        wald, k = quadratic_form(rows @ np.nan_to_num(self._params) - values, within)
        if k == 0:
            raise ValueError("This hypothesis concerns only parameters that are fixed.")
        sizes, directions = np.linalg.eigh(between)
        spread = (directions * np.sqrt(sizes.clip(0.0))).T
        r = np.sum([quadratic_form(vector, within)[0] for vector in spread]) / k
        t = k * (m - 1)
        if k > 1 and t > 4:
            df = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
        else:
            df = t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
        complete, scale = np.inf, 1.0
        if records[0].use_t:
            tests = [zero_test(fit, rows, name) for fit in records]
            complete = float(np.mean([test.df[1] for test in tests]))
        if records[0].has_own_df:
            count = float(np.mean([fit.covariance.units or 0 for fit in records]))
            scale = np.nan if np.isnan(complete) else (count - k) / (count - 1)
        if self._df_complete is not None:
            complete = self._df_complete
        statistic = scale * wald / (k * (1 + r))
        df = float(with_complete_df(df, np.float64(complete), r / (1 + r)))
        # scipy's F distribution fails as the denominator's degrees of freedom become infinite.
        pvalue = stats.chi2.sf(k * statistic, k) if df > 1e9 else stats.f.sf(statistic, k, df)
        return HypothesisTest(statistic, pvalue, (k, df), name, "F")

    def summary(self, alpha: float = 0.05) -> Report:
        """Return the pooled estimates and their notes, as printing shows them.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the limits.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> imputed = [kidney.assign(age=kidney.age.mask(kidney.id == 1, v)) for v in (25, 60)]
        >>> formula = "time + status ~ age + female"
        >>> fits = [cs.CoxPH.from_formula(formula, d).fit() for d in imputed]
        >>> print(cs.pool_imputations(fits).summary().title)
        Pooled imputations
        """
        records = self._records
        first, limits = records[0], self.conf_int(alpha).to_numpy()
        ends = limit_names(alpha)

        def span(counts: list[int]) -> str:
            return " to ".join(map(str, sorted({min(counts), max(counts)})))

        facts = [("Model", type(first.model).__name__)]
        facts += [("Formula", first.sample.formula)] if first.sample.formula else []
        facts += [
            ("Imputations", str(len(records))),
            ("Rows", span([fit.counts[0] for fit in records])),
            ("Events", span([fit.counts[1] for fit in records])),
            ("Covariance", first.covariance.description),
        ]
        shown, bse = shown_names(first.sample, first.names), self.bse.to_numpy()
        estimates = estimate_columns(np.column_stack([self._params, bse, limits]), se=bse)
        rows = [
            [
                shown[j],
                *estimates[j],
                format_pvalue(self.pvalues.iloc[j]) * (j < first.n_coefficients),
                "" if np.isnan(df) else ">9999" if df > 9999 else f"{df:.1f}",
                "" if np.isnan(df) else f"{self.fraction_missing.iloc[j]:.3f}",
            ]
            for j, df in enumerate(self.df_inference)
        ]
        grids = [Grid(facts), Grid(rows, ["", "coef", "std err", *ends, "p", "df", "missing"])]
        splines = spline_coefficients(first.sample)
        names = [first.names[j] for j in first.slopes if j not in splines]
        if (kind := main_ratio(first)) and names:
            ratios = estimate_columns(self._ratios(kind, alpha).loc[names].to_numpy()[:, :3], 3)
            cells = [
                [name, *row]
                for name, row in zip(shown_names(first.sample, names), ratios, strict=True)
            ]
            grids.append(Grid(cells, ["", scale_name(first, kind).lower(), *ends]))
        notes = ["Missing: the fraction of missing information."]
        if not self._between.any():
            notes.append("All the fits have the same estimates: nothing that they use was imputed.")
        notes += [caveat.message for caveat in self._caveats()]
        own = (c.message for fit in records for c in fit.caveats if c.kind != "boundary")
        return Report("Pooled imputations", grids, [*notes, *dict.fromkeys(own)])


def pool_imputations(fits: Iterable[Any], *, df_complete: float | None = None) -> Pooled:
    r"""Combine the fits of one model to multiply imputed data sets, by Rubin's rules.

    Parameters
    ----------
    fits : list of results
        Two or more, of the same model, terms and kind of covariance. A spline whose knots differ
        between imputations is refused, with a term to write in its place. So is a fit that did not
        converge, or has an infinite estimate.
    df_complete : float, optional
        The degrees of freedom had nothing been missing. By default those of the fits' own tests,
        averaged: infinite unless they use t, as with ``cov_type="small_sample"``.

    Returns
    -------
    Pooled
        With ``params``, ``bse``, ``pvalues``, ``fraction_missing``, ``conf_int()``,
        ``hazard_ratios()``, ``contrast()``, ``wald_test()`` and ``summary()``.

    Notes
    -----
    The estimate is the mean of the :math:`m` estimates. Its variance is
    :math:`T = W + (1 + 1/m) B`, where :math:`W` is the mean of their variances and :math:`B` the
    variance between them. With :math:`\lambda = 1 - W / T` and :math:`c(u) = (u + 1) / (u + 3)`,
    the degrees of freedom :math:`\nu` are given by

    .. math:: \frac{1}{\nu} = \frac{\lambda^2}{m - 1}
       + \frac{1}{c(\nu_0) \, \nu_0 \, (1 - \lambda)},

    where :math:`\nu_0` is ``df_complete``. The fraction of missing information is
    :math:`1 - (1 - \lambda) \, c(\nu) / c(\nu_0)`.

    Positive parameters are averaged on the log scale, and correlations on Fisher's z. A parameter
    that is on its boundary in any fit gets the plain mean, no standard error, and limits that span
    those of all the fits, with a warning.

    References
    ----------
    - Rubin, D. B. (1987). *Multiple Imputation for Nonresponse in Surveys*. Wiley.
    - Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple
      imputation. *Biometrika* 86, 948-955.

    Examples
    --------
    >>> import clustersurv as cs
    >>> kidney = cs.datasets.load("kidney")
    >>> imputed = [kidney.assign(age=kidney.age.mask(kidney.id == 1, v)) for v in (25, 40, 60)]
    >>> fits = [cs.CoxPH.from_formula("time + status ~ age + female", d).fit() for d in imputed]
    >>> list(cs.pool_imputations(fits).hazard_ratios().index)
    ['age', 'female']
    """
    fits = fits.values() if isinstance(fits, Mapping) else fits
    listed = list(fits) if isinstance(fits, Iterable) else [fits]
    records = [record_of(fit) for fit in listed]
    if len(records) < 2:
        raise ValueError("Give a list of two or more fits, one for each imputation.")
    if df_complete is not None and not df_complete > 0:
        raise ValueError(f"df_complete must be positive, not {df_complete!r}.")
    check_same_terms(records)
    for position, fit in enumerate(records):
        if fit.failed or fit.estimate.diverging.any():
            fault = "did not converge" if fit.failed else "has an infinite estimate"
            raise ValueError(
                f"fits[{position}] {fault}, so it cannot be pooled: see its summary. Change the "
                "model for all the imputations, since leaving one out would bias the result."
            )
    pooled = Pooled(listed, df_complete)
    for caveat in pooled._caveats():
        caveat.issue()
    return pooled
