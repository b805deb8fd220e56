"""The result of a significance test."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats

from ..core.arrays import Array
from ..exceptions import BiasWarning, warn
from ..formula.columns.values import label_text
from .report import numbers


def format_pvalue(pvalue: float) -> str:
    """Write a p-value to four decimals, without ever claiming that it is zero."""
    return "" if pvalue != pvalue else "<0.0001" if pvalue < 0.0001 else f"{pvalue:.4f}"


def pvalue_text(pvalue: float) -> str:
    """Write "p = 0.0312" or "p < 0.0001"."""
    text = format_pvalue(pvalue) or "nan"
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def _table_text(table: Any) -> str:
    """Write a test's table with one number of decimals in each column."""
    cells = table.rename(index=label_text)
    for name in table.select_dtypes(float):
        values = table[name].to_numpy()
        if name == "pvalue":
            cells[name] = [format_pvalue(value) for value in values]
        elif all(value.is_integer() and abs(value) < 1e10 for value in values):
            cells[name] = [f"{value + 0.0:.0f}" for value in values]
        else:
            # Four significant digits for the largest, and two decimals at least.
            scale = np.fmax.reduce(abs(values)) / 100
            cells[name] = numbers(values, 2, np.full(len(values), scale))
    return cells.to_string()


def critical_value(alpha: float, df: Any) -> Array:
    """Return the upper alpha / 2 point of t, or of the normal where ``df`` is infinite."""
    finite = ~np.isinf(df)
    normal = np.full(np.shape(df), stats.norm.isf(alpha / 2))
    return np.where(finite, stats.t.isf(alpha / 2, df), normal) if finite.any() else normal


def two_sided_pvalue(statistic: Any, df: Any) -> Array:
    """Return 2 P(T > |statistic|) for t, or for the normal where ``df`` is infinite."""
    finite, normal = ~np.isinf(df), stats.norm.sf(abs(statistic))
    return 2 * (
        np.where(finite, stats.t.sf(abs(statistic), df), normal) if finite.any() else normal
    )


class HypothesisTest(tuple):  # type: ignore[type-arg]
    """A test's ``statistic``, ``pvalue`` and ``df``. It unpacks as those three.

    Particular tests add attributes, such as a ``table`` by group.
    """

    name: str
    symbol: str

    def __new__(
        cls, statistic: float, pvalue: float, df: Any, name: str, symbol: str = "chi2", **more: Any
    ) -> HypothesisTest:
        self = super().__new__(cls, (float(statistic), float(pvalue), df))
        vars(self).update(more, name=name, symbol=symbol)
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return (*self, self.name)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"This test has no {name!r}. It has {', '.join(vars(self))}.")

    @classmethod
    def chi2(cls, statistic: float, df: int, name: str, **more: Any) -> HypothesisTest:
        """Refer a statistic to the chi-square distribution."""
        return cls(statistic, stats.chi2.sf(statistic, df) if df else 1.0, df, name, **more)

    @classmethod
    def boundary(cls, statistic: float, df: int, name: str) -> HypothesisTest:
        """Refer a statistic to (chi2(df - 1) + chi2(df)) / 2, for one parameter on a boundary."""
        fewer = stats.chi2.sf(statistic, df - 1) if df > 1 else 0.0
        pvalue = (fewer + stats.chi2.sf(statistic, df)) / 2 if statistic > 0 else 1.0
        return cls(statistic, pvalue, df, name, "chibar2")

    @property
    def statistic(self) -> float:
        """The test statistic."""
        return self[0]

    @property
    def pvalue(self) -> float:
        """The p-value."""
        return self[1]

    @property
    def df(self) -> Any:
        """The degrees of freedom."""
        return self[2]

    def line(self) -> str:
        """Write the statistic and the p-value on one line."""
        df = (
            ", ".join(f"{round(d, 1):g}" for d in self.df)
            if isinstance(self.df, tuple)
            else self.df
        )
        symbol = self.symbol if self.symbol == "z" else f"{self.symbol}({df})"
        return f"{symbol} = {self.statistic:.3f}, {pvalue_text(self.pvalue)}"

    def __repr__(self) -> str:
        text = f"{self.name}: {self.line()}"
        table = vars(self).get("table")
        return text if table is None else f"{text}\n{_table_text(table)}"


def likelihood_ratio_test(statistic: float, df: int, boundaries: int, name: str) -> HypothesisTest:
    """Refer twice a log ratio, whose null hypothesis has so many parameters on a boundary."""
    test = HypothesisTest.boundary if boundaries == 1 else HypothesisTest.chi2
    return test(max(statistic, 0.0), df, name + " (conservative)" * (boundaries > 1))


def small_sample_f_test(
    wald: float, q: int, df: float, count: int, name: str, **more: Any
) -> HypothesisTest:
    """Refer Wald's statistic for q restrictions, from ``count`` clusters, to F.

    With s = (count - q) / (count - 1), F is s wald / q, on q and s df degrees of freedom.
    """
    if q >= count:
        warn(
            f"{count} clusters can test {count - 1} restrictions at most, and this hypothesis "
            f"has {q}, so it has no p-value. Test fewer at once.",
            BiasWarning,
        )
    elif np.isnan(wald + df):
        warn(
            "One cluster alone determines a part of this hypothesis, so nothing measures its "
            "variation between clusters, and it has no p-value.",
            BiasWarning,
        )
    scale = (count - q) / (count - 1) if q < count and not np.isnan(wald + df) else np.nan
    statistic, denominator = scale * wald / q, float(scale * df)
    pvalue = stats.f.sf(statistic, q, denominator)
    return HypothesisTest(statistic, pvalue, (q, denominator), name, "F", **more)
