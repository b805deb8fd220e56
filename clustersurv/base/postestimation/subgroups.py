"""An effect within the levels of other columns, from a refit with each interaction."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...drawing.forest import ForestLine, draw_subgroups
from ...drawing.labels import level_names
from ...exceptions import DataError, DataWarning, FormulaError, collect_warnings, warn
from ...formula.columns.table import Table, listing
from ...formula.columns.values import as_codes, kind_of, label_text
from ...formula.operands import quoted
from ...formula.settings import InteractionError, covariate, term_matrix, terms_using
from ..hypothesis_test import format_pvalue
from ..record import FitRecord, record_of
from ..report import Grid, Report, Summarised, limit_names, number
from ..requirements import check_alpha
from .effects import Contrasts, Part, difference_at, rows_and_events, scale_name, zero_test
from .submodels import Refits, Terms, release_likelihood

#: A column of numbers with more values than this is taken for a measurement.
_MOST_NUMBERS = 20
_ENDS = ["estimate", "lower", "upper"]


@dataclass(frozen=True, repr=False, eq=False)
class Subgroups(Summarised):
    """An effect in each subgroup, from ``subgroups``. Printing it shows the table.

    Attributes
    ----------
    table : DataFrame
        ``variable``, ``level``, ``n``, ``events``, ``estimate``, ``lower``, ``upper`` and
        ``p_interaction``, which all the levels of a variable share. ``n`` and ``events`` count
        rows, without weights. A column ``cause`` or ``member`` comes first if each has an effect.
    overall : DataFrame
        The effect in the fit itself. It is NaN if that fit has the interaction already.
    fits : dict
        The refit for each variable.
    """

    table: pd.DataFrame
    overall: pd.DataFrame
    fits: dict[str, Any]
    _column: str
    _values: tuple[Any, Any] | None  # none for an effect per unit
    _scale: str
    _is_ratio: bool
    _alpha: float
    _notes: list[str]
    _counted: str

    def _effect(self, names: Mapping[Any, str]) -> str:
        column = names.get(self._column, self._column)
        if self._values is None:
            return f"{column}, per unit"
        a, b = (names.get((self._column, text), text) for text in map(label_text, self._values))
        return f"{column}, {a} against {b}"

    def _lines(self, names: Mapping[Any, str]) -> list[ForestLine]:
        role = self.table.columns[0] if self.table.columns[0] != "variable" else None
        lines = []

        def line(label: str, row: Any, style: str) -> ForestLine:
            ends = (row["estimate"], row["lower"], row["upper"])
            return ForestLine(label, style, f"{row['events']}/{row['n']}", ends)

        for overall in self.overall.to_dict("records"):
            table = self.table[self.table[role] == overall[role]] if role else self.table
            if role:
                part = label_text(overall[role])
                lines.append(ForestLine(names.get((role, part), f"{role}: {part}"), "title"))
            for variable, block in table.groupby("variable", sort=False):
                pvalue = format_pvalue(block["p_interaction"].iloc[0]) or "none"
                lines.append(ForestLine(names.get(variable, variable), "heading", pvalue=pvalue))
                for row in block.to_dict("records"):
                    level = label_text(row["level"])
                    lines.append(line(names.get((variable, level), level), row, "level"))
            if not np.isnan(overall["estimate"]):
                lines.append(line("Overall", overall, "overall"))
        return lines

    def summary(self) -> Report:
        """Return the table and its notes, as printing shows them.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> res = cs.CoxPH.from_formula("time + status ~ trt | id", eyes).fit()
        >>> print(res.subgroups("trt", "laser").summary().title)
        Hazard ratio of trt, 1 against 0, by subgroup
        """
        ends = abs(self.table[_ENDS].to_numpy())
        smallest = np.min(ends, where=ends > 0, initial=1.0)
        decimals = int(np.clip(1 - np.floor(np.log10(smallest)), 3, 6))

        def cell(value: float) -> str:
            return f"{value:.{decimals}f}" if abs(value) < 1e6 else number(value)

        rows = [
            [
                "  " * (line.style == "level") + line.label,
                line.counts,
                *map(cell, line.ends or (np.nan,) * 3),
                line.pvalue,
            ]
            for line in self._lines({})
        ]
        limits = limit_names(self._alpha)
        grid = Grid(rows, ["", f"events/{self._counted}", "estimate", *limits, "p interaction"])
        note = "Each variable has its own refit. Nothing is adjusted for the number of tests."
        return Report(
            f"{self._scale} of {self._effect({})}, by subgroup", [grid], [note, *self._notes]
        )

    def plot(self, *, ax: Any = None, labels: Mapping[Any, str] | None = None) -> Any:
        """Draw the forest plot, with the counts, the estimates and the tests of interaction.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. A figure made with ``layout="constrained"`` leaves room for the numbers.
        labels : dict, optional
            Texts for variables and for (variable, level), as in ``table``.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> res = cs.CoxPH.from_formula("time + status ~ trt | id", eyes).fit()
        >>> figure = res.subgroups("trt", "laser").plot(labels={"laser": "Laser"})
        >>> import matplotlib.pyplot as plt
        >>> plt.close(figure)
        """
        names = level_names(labels or {})
        lines, title = self._lines(names), f"{self._scale}\n{self._effect(names)}"
        return draw_subgroups(lines, title, self._is_ratio, self._alpha, self._counted, ax)


@dataclass(frozen=True)
class SubgroupAnalysis:
    """What ``subgroups`` was asked for."""

    fit: FitRecord
    refits: Refits
    column: str
    values: tuple[Any, Any]
    is_per_unit: bool
    at: Mapping[str, Any] | None
    kind: str
    parts: list[Part]

    @classmethod
    def read(
        cls, refits: Refits, term: str, values: Any, at: Any, kind: str, parts: list[Part]
    ) -> SubgroupAnalysis:
        """Find the column, the two values that are compared, and the parts that have it."""
        fit, design = refits.fit, refits.design
        column = covariate(design, term)
        own = [t for t in design.terms if t.factors and refits.uses_only(t.factors, column)]
        if not own:
            raise FormulaError(f"{column!r} has no term of its own. Add `{quoted(column)}`.")
        names = set(fit.sample.coefficient_names)
        parts = [p for p in parts if any(p.prefix + n in names for t in own for n in t.columns)]
        if not parts:
            raise DataError(f"The fit has no estimate of the effect of {column!r}.")
        seen = as_codes(refits.table.column(column))[1].tolist()
        if values is None and len(seen) == 2:
            # The level whose columns are zero is the reference, wherever it sorts.
            ends = term_matrix(design, own, Table({column: seen})).to_numpy()
            is_coded = any(design.factors[code].levels for t in own for code in t.factors)
            values = seen if is_coded and not ends[1].any() else seen[::-1]
        if values is None:
            factors = [design.factors[code] for t in own for code in t.factors]
            if not all(f.expression.is_column and f.levels is None for f in factors):
                raise ValueError(
                    f"{column!r} has {len(seen)} values. Say which two to compare, as in "
                    f"values=({seen[-1]!r}, {seen[0]!r})."
                )
            others = [t for t in terms_using(design, [column]) if t not in own]
            if any(set(t.factors).isdisjoint(own[0].factors) for t in others):
                raise ValueError(f"Say which two values of {column!r} to compare, in `values=`.")
            return cls(fit, refits, column, (1.0, 0.0), True, at, kind, parts)
        if isinstance(values, str) or np.shape(values) != (2,) or len(set(values)) < 2:
            raise ValueError("`values` must be two different values: the second is the reference.")
        a, b = values
        return cls(fit, refits, column, (a, b), False, at, kind, parts)

    def result(self, by: Any, alpha: float) -> Subgroups:
        """Refit for each variable."""
        check_alpha(alpha)
        variables = [by] if isinstance(by, str) else list(by) if np.iterable(by) else []
        if not variables or isinstance(by, pd.Series):
            raise ValueError("`by` must be the name of a column, or a list of names.")
        coded = {name: self._levels(name) for name in dict.fromkeys(variables)}
        blocks, fits, notes = [], {}, []
        known = {caveat.message for caveat in self.fit.caveats}
        for name, (codes, levels) in coded.items():
            with collect_warnings() as caught:
                fits[name] = self._refit(name, codes, levels)
                blocks.append(self._rows(record_of(fits[name]), name, codes, levels, alpha))
            release_likelihood(record_of(fits[name]))
            for message, category in {str(w): type(w) for w in caught}.items():
                if message not in known:
                    notes.append(f"By {name}: {message}")
                    warn(notes[-1], category)
        table = pd.concat([b[i] for i in range(len(self.parts)) for b in blocks], ignore_index=True)
        scale, is_ratio = scale_name(self.fit, self.kind), self.kind != "linear"
        notes += [caveat.message for caveat in self.fit.caveats]
        kind, own = self.fit.covariance.kind, record_of(next(iter(fits.values()))).covariance.kind
        if own != kind:
            notes.append(f"The subgroups have {own} errors, and the overall effect {kind} errors.")
        overall = self._overall(alpha)
        # With entry times a subject may have several rows.
        counted = "n" if self.fit.sample.rows.entry is None else "rows"
        values = None if self.is_per_unit else self.values
        return Subgroups(
            table, overall, fits, self.column, values, scale, is_ratio, alpha, notes, counted
        )

    def _levels(self, name: str) -> tuple[Array, pd.Index]:
        if not isinstance(name, str):
            raise ValueError("`by` must be the name of a column, or a list of names.")
        if name == self.column:
            raise ValueError(f"{name!r} cannot define subgroups for its own effect.")
        values = self.refits.table.column(name)
        codes, levels = as_codes(values)
        is_measured = not isinstance(values.dtype, pd.CategoricalDtype) and kind_of(values) != "O"
        if is_measured and len(levels) > _MOST_NUMBERS:
            raise DataError(
                f"{name!r} has {len(levels)} values. Before fitting, group them in a new column "
                "with `pd.cut`, or make the column categorical if each is a subgroup."
            )
        if len(levels) < 2:
            raise DataError(f"{name!r} has under two values in the fitted rows: no subgroups.")
        own = as_codes(self.refits.table.column(self.column))[0]
        counts = pd.Series(own[codes >= 0]).groupby(codes[codes >= 0]).nunique().to_numpy()
        if (counts < 2).any():
            raise DataError(
                f"{self.column!r} takes one value where {name!r} is {listing(levels[counts < 2])}, "
                "so it has no effect there. Merge that level with another, or make it missing."
            )
        return codes, levels

    def _refit(self, name: str, codes: Array, levels: pd.Index) -> Any:
        """Fit with the variable as a factor, and with its interaction."""
        refits, design = self.refits, self.refits.design
        same = (
            code
            for code, factor in design.factors.items()
            if factor.expression.columns == [name] and len(factor.levels or ()) == len(levels)
        )
        factor = next(same, f"C({quoted(name)})")
        is_implied = not terms_using(design, [name]) and self._is_spanned(codes)

        def change(terms: Terms) -> Terms:
            own = [t for t in terms if refits.uses_only(t, self.column)]
            if not own:
                return terms
            # The factor spans any other function of its column, which would be collinear with it.
            rest = [t for t in terms if not refits.uses_only(t, self.column, name)]
            # An effect for each level keeps an infinite one from spoiling the others.
            has_others = any(set(t) & set(mine) for t in rest for mine in own)
            main = [(factor,)] * (not is_implied)
            return rest + own * has_others + main + [(*t, factor) for t in own]

        if lacking := int((codes < 0).sum()):
            warn(f"{lacking} rows lack it, and are left out of its refit.", DataWarning)
        try:
            return refits.results(change, codes >= 0)
        except (DataError, FormulaError) as error:
            raise type(error)(f"The refit by {name!r} failed. {error}") from error

    def _is_spanned(self, codes: Array) -> bool:
        """Say whether other terms hold the variable already, as centres hold their regions."""
        exog = self.fit.sample.rows.exog[:, codes >= 0].T
        exog = exog - exog.mean(axis=0)
        exog /= np.where(exog.any(axis=0), abs(exog).max(axis=0), 1.0)
        dummies = (codes[codes >= 0, None] == np.arange(codes.max())).astype(float)
        dummies -= dummies.mean(axis=0)
        if exog.shape[1] < dummies.shape[1]:
            return False
        return bool(abs(dummies - exog @ np.linalg.lstsq(exog, dummies, None)[0]).max() < 1e-8)

    def _contrasts(self, fit: FitRecord, where: Mapping[str, Any]) -> list[Contrasts]:
        a, b = ({self.column: value, **where} for value in self.values)
        difference = difference_at(fit, a, b, self.at)
        return [Contrasts.of(fit, difference, self.kind, [part]) for part in self.parts]

    def _rows(
        self, fit: FitRecord, name: str, codes: Array, levels: pd.Index, alpha: float
    ) -> list[pd.DataFrame]:
        """Return the variable's rows of the table, for each part."""
        codes, blocks = codes[fit.sample.positions], []
        for part, found in zip(self.parts, self._contrasts(fit, {name: levels}), strict=True):
            used, events = rows_and_events(fit, part.prefix)
            n, count = (np.bincount(codes[m], minlength=len(levels)) for m in (used, events))
            # Without events the likelihood is flat in the effect, whatever its error seems to be.
            unknown = (count == 0) | fit.failed
            if (count == 0).any():
                warn(
                    f"There is no event, and no estimate, at {listing(levels[count == 0])}.",
                    DataWarning,
                )
            found = replace(found, offset=np.where(unknown, np.nan, found.offset))
            with collect_warnings():  # the refit has warned of infinite estimates
                ends = found.frame(alpha)[_ENDS].to_numpy()
            pvalue = np.nan
            if not unknown.any():
                pvalue = zero_test(fit, found.rows[1:] - found.rows[0], "Wald test").pvalue
            columns = {"variable": name, "level": pd.Series(levels.tolist(), dtype=object)}
            columns |= {"n": n, "events": count, **dict(zip(_ENDS, ends.T, strict=True))}
            blocks.append(_with_part(pd.DataFrame(columns | {"p_interaction": pvalue}), part))
        return blocks

    def _overall(self, alpha: float) -> pd.DataFrame:
        try:
            with collect_warnings():
                frames = [found.frame(alpha) for found in self._contrasts(self.fit, {})]
        except InteractionError:
            unknown = pd.DataFrame(np.nan, [0], [*_ENDS, "pvalue"])
            frames = [unknown.copy() for _ in self.parts]
        for part, frame in zip(self.parts, frames, strict=True):
            used, events = rows_and_events(self.fit, part.prefix)
            frame.insert(0, "events", int(events.sum()))
            frame.insert(0, "n", int(used.sum()))
            _with_part(frame, part)
        return pd.concat(frames, ignore_index=True)


def _with_part(frame: pd.DataFrame, part: Part) -> pd.DataFrame:
    if part.role is not None:
        frame.insert(0, part.role, part.label)
    return frame
