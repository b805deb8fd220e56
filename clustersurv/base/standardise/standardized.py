"""Standardized estimates with their limits, as ``standardize`` returns them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...core.arrays import Array
from ...drawing import canvas
from ...drawing.standardized import draw_standardized
from ...formula.columns.values import label_text
from ..contrasts import contrast_frame
from ..hypothesis_test import critical_value, format_pvalue
from ..report import Grid, Report, Summarised, estimate_columns, limit_names
from ..requirements import check_alpha

#: What each value of ``which`` is called.
TITLES = {
    "survival": "survival",
    "risk": "risk",
    "rmst": "restricted mean",
    "incidence": "cumulative incidence",
    "time_lost": "time lost",
    "mean": "mean count",
}


class Standardized(Summarised):
    """A population's average prediction under each value of a column, from ``standardize``.

    Attributes
    ----------
    table : DataFrame
        ``value``, ``time``, ``estimate``, ``std_error``, ``lower`` and ``upper``, and ``df`` if the
        limits use t. Limits are symmetric for log(-log S), for the logit of an area's share of
        the time, or for the log of a mean count.
    """

    def __init__(
        self,
        values: pd.Index,
        which: str,
        times: Array,
        estimate: Array,
        covariance: Array,
        df: float | None,
        alpha: float,
        facts: list[tuple[str, str]],
        notes: list[str],
        scale: canvas.TimeScale,
    ) -> None:
        self._values, self._which, self._times = values, which, times
        self._estimate = estimate  # (values, times)
        self._covariance = covariance  # (values, values, times)
        self._df, self._alpha, self._facts, self._notes = df, alpha, facts, notes
        self._scale = canvas.TimeName(scale.time_name, scale.in_days)
        lower, upper = self._limits()
        columns = {"estimate": estimate, "std_error": self._se, "lower": lower, "upper": upper}
        self.table = pd.DataFrame(
            {"value": values.repeat(len(times)), "time": np.tile(times, len(values))}
            | {name: column.ravel() for name, column in columns.items()}
            | ({} if df is None else {"df": df})
        )

    @property
    def _se(self) -> Array:
        return np.sqrt(np.diagonal(self._covariance).T)

    @np.errstate(all="ignore")
    def _limits(self) -> Array:
        estimate, times = self._estimate, self._times
        critical = critical_value(self._alpha, np.inf if self._df is None else self._df)
        margin = np.multiply.outer([-critical, critical], self._se)
        if self._which in ("rmst", "time_lost"):
            share = np.clip(estimate / times, 0, 1)
            shift = margin / (estimate * (1 - share))
            limits = times * special.expit(special.logit(share) + shift)
        elif self._which == "mean":
            limits = estimate * np.exp(margin / estimate)
        elif self._which == "survival":
            limits = estimate ** np.exp(margin / (estimate * np.log(estimate)))
        else:
            cumhaz = -np.log1p(-estimate)
            limits = -np.expm1(-cumhaz * np.exp(margin / ((1 - estimate) * cumhaz)))
        # An estimate at the end of its range, as before the first event, has no spread.
        return np.where(np.isnan(limits) & np.isfinite(margin), estimate, limits)

    def contrast(
        self, kind: str = "difference", reference: Any = None, *, alpha: float | None = None
    ) -> pd.DataFrame:
        """Compare the estimate under each value with that under a reference value.

        Parameters
        ----------
        kind : {"difference", "ratio"}
            A ratio is tested and bounded on the log scale. A ratio to zero is NaN.
        reference : label, optional
            By default, the first value.
        alpha : float, optional
            By default, that of the table.

        Returns
        -------
        DataFrame
            ``value``, ``time``, ``estimate``, ``std_error``, ``lower``, ``upper`` and ``pvalue``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> res = cs.CoxPH.from_formula("time + status ~ trt + risk | id", eyes).fit()
        >>> ratio = res.standardize("trt", which="risk", times=60).contrast("ratio")
        >>> ratio.loc[0, ["estimate", "lower", "upper"]].round(2).tolist()
        [0.57, 0.45, 0.71]
        """
        alpha = self._alpha if alpha is None else alpha
        check_alpha(alpha)
        parts = self._values, self._times, self._estimate, self._covariance
        return contrast_frame(*parts, kind, reference, alpha=alpha, df=self._df)

    def summary(self) -> Report:
        """Return the estimates and their differences from the first value's, to print or export.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> res = cs.CoxPH.from_formula("time + status ~ trt + risk | id", eyes).fit()
        >>> res.standardize("trt", times=60).summary().title
        'Standardized survival by trt'
        """
        term, first = str(self._values.name), label_text(self._values[0])
        limits = limit_names(self._alpha)

        def grid(frame: pd.DataFrame, name: str, *more: str) -> Grid:
            numbers = frame.drop(columns=["value", "time", "df"], errors="ignore").to_numpy()
            cells = estimate_columns(numbers[:, :4], se=numbers[:, 1])
            rows = [
                [label_text(value), f"{time:g}", *own, *map(format_pvalue, row[4:])]
                for value, time, own, row in zip(
                    frame["value"], frame["time"], cells, numbers, strict=True
                )
            ]
            return Grid(rows, [term, "time", name, "std err", *limits, *more])

        df = [] if self._df is None else [("Degrees of freedom", f"{self._df:.1f}")]
        tables = [Grid(self._facts + df), grid(self.table, "estimate")]
        notes = ["Times are in days."] * self._scale.in_days + self._notes
        if len(self._values) > 1:
            tables.append(grid(self.contrast(), "difference", "P>|t|" if df else "P>|z|"))
            notes = [f"Differences are from {term} = {first}.", *notes]
        return Report(f"Standardized {TITLES[self._which]} by {term}", tables, notes)

    def plot(self, *, bands: bool = True, ax: Any = None) -> Any:
        """Draw the estimates against time, joined by straight lines. Give many times for a curve.

        Parameters
        ----------
        bands : bool
            Show the pointwise limits.
        ax : Axes, optional

        Returns
        -------
        Figure

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> res = cs.CoxPH.from_formula("time + status ~ trt + risk | id", eyes).fit()
        >>> figure = res.standardize("trt", times=range(61)).plot()
        """
        order = np.argsort(self._times)
        outlines = [
            {"time": self._times[order], "estimate": e[order], "lower": a[order], "upper": b[order]}
            for e, a, b in zip(self._estimate, *self._limits(), strict=True)
        ]
        labels = canvas.time_label(self._scale), f"Standardized {TITLES[self._which]}"
        return draw_standardized(
            ax, outlines, self._values, *labels, bands, self._which == "survival"
        )
