"""Tables as text, HTML, LaTeX and CSV. Whatever a cell holds is shown as text, never as markup."""

from __future__ import annotations

import copy
import csv
import html
import io
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ..core.arrays import Array
from ..formula.markup import csv_text, latex_text

WIDTH = 80
_NUMBER = re.compile(r"-(inf|[\d.]+(e[-+]\d+)?)?")


def number(value: float, digits: int = 4) -> str:
    """Write a number in at most nine characters, with three significant digits at least."""
    if value != value:
        return ""
    size = abs(value)
    if size == 0 or 10.0 ** (2 - digits) <= size < 1000:
        return f"{value + 0.0:.{digits}f}"
    return f"{value:.0f}" if 1e5 <= size < 1e7 else f"{value:.{5 if 1e3 <= size < 1e5 else 3}g}"


def limit_names(alpha: float) -> list[str]:
    """Head the columns of confidence limits, as statsmodels does."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def numbers(values: Iterable[float], digits: int = 4, scales: Iterable[float] = ()) -> list[str]:
    """Write a column with one number of decimals.

    That is ``digits``: more if the smallest of ``scales``, such as standard errors, needs them for
    two significant digits, and fewer if the numbers are large. Only a number that cannot be
    written so in ten characters gets an exponent.
    """
    column, sizes = np.array(list(values), dtype=float), abs(np.array(list(scales), dtype=float))
    least = 10.0 ** -(digits + 2)
    smallest = np.min(sizes, where=sizes >= least, initial=10.0)
    largest = np.max(abs(column), where=abs(column) < 1e7, initial=1.0)
    decimals = max(min(digits, 6 - int(np.log10(largest))), 1 - int(np.floor(np.log10(smallest))))
    is_lost = (sizes > 0) & (sizes < least) if len(sizes) else np.zeros(len(column), dtype=bool)

    def write(value: float, lost: bool) -> str:
        if value != value:
            return ""
        text = f"{value + 0.0:.{decimals}f}"
        is_small = lost and 0 < abs(value) < 10.0 ** (1 - decimals)
        return f"{value:.2e}" if is_small or len(text) > 10 else text

    return [write(value, lost) for value, lost in zip(column, is_lost, strict=True)]


def estimate_columns(table: Array, digits: int = 4, se: Array | None = None) -> list[list[str]]:
    """Write rows of estimates, errors and limits, all with the same number of decimals.

    They are as precise as ``se`` asks; or without it, as for ratios, as their own sizes ask.
    """
    scales = table if se is None else np.where((se > 0)[:, None], se[:, None], table)
    cells, width = numbers(table.flat, digits, scales.flat), table.shape[1]
    return [cells[start : start + width] for start in range(0, len(cells), width)]


def wrap(text: str, first: str = "", rest: str = "") -> list[str]:
    """Fold a paragraph to the width of a report."""
    return textwrap.wrap(
        text, WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    ) or [first.rstrip()]


def _escaped(table: SimpleTable, escape: Callable[[str], str]) -> SimpleTable:
    """Copy a table for statsmodels to lay out, which escapes no HTML and only some LaTeX."""
    table = copy.deepcopy(table)
    table.title = escape(table.title or "")
    table._colwidths = {}
    table.output_formats["latex"]["replacements"] = {}
    for row in table:
        for cell in row:
            cell.data = escape(cell.data) if isinstance(cell.data, str) else cell.data
    return table


class Grid(SimpleTable):
    """Statsmodels' table, with its text escaped and folded to the width of a report.

    The first column holds labels; two columns without a header are a list of facts. The rows can
    be edited as in statsmodels, and any of its format options asks for its own layout.
    """

    def __init__(
        self, rows: Sequence[Sequence[str]], header: Sequence[str] | None = None, left: int = 1
    ) -> None:
        self._header = None if header is None else list(header)
        self._left = left
        super().__init__(rows if header is None else [header, *rows])

    @property
    def _lines(self) -> list[list[str]]:
        count = max(map(len, self), default=0)
        return [[*map(str, row), *[""] * (count - len(row))] for row in self] or [[""]]

    @property
    def _lists_facts(self) -> bool:
        return self._header is None and max(map(len, self), default=0) == 2

    def as_text(self, **options: Any) -> str:
        if options:
            return SimpleTable.as_text(_escaped(self, str), **options)
        title = [line.center(WIDTH).rstrip() for line in wrap(self.title)] if self.title else []
        return "\n".join(title + self._text_lines())

    def _text_lines(self) -> list[str]:
        widths = [max(map(len, column)) for column in zip(*self._lines, strict=True)]
        if self._lists_facts:
            indent = widths[0] + 3
            return [
                line
                for label, value in self._lines
                for line in wrap(value, f"{label.removesuffix(':')}:".ljust(indent), " " * indent)
            ]
        others = sum(widths[1:])
        gap = min(max((WIDTH - widths[0] - others) // max(len(widths) - 1, 1), 1), 4)
        room = max(WIDTH - others - gap * (len(widths) - 1), 0)
        lines = []
        for label, *cells in self._lines:
            if len(label) > room:
                # A long name gets lines of its own, so that it is never cut.
                lines += wrap(label)
                label = ""
            padded = [
                cell.ljust(width) if j < self._left else cell.rjust(width)
                for j, (cell, width) in enumerate(zip(cells, widths[1:], strict=True), start=1)
            ]
            lines.append((" " * gap).join([label.ljust(room), *padded]).rstrip())
        return lines

    def as_html(self, **options: Any) -> str:
        if options:
            return SimpleTable.as_html(_escaped(self, html.escape), **options)
        lines = ['<table class="simpletable">']
        lines += [f"<caption>{html.escape(self.title)}</caption>"] if self.title else []
        left = 2 if self._lists_facts else self._left
        for i, row in enumerate(self._lines):
            cells = []
            for j, cell in enumerate(row):
                tag = "th" if j == 0 or (i == 0 and self._header is not None) else "td"
                side = "left" if j < left else "right"
                cells.append(f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        if options:
            return SimpleTable.as_latex_tabular(_escaped(self, latex_text), center, **options)
        count = len(self._lines[0])
        columns = ("l" * self._left).ljust(count, "r")[:count]
        lines = [" & ".join(map(latex_text, row)) + r" \\" for row in self._lines]
        if self._lists_facts:
            columns = r"lp{0.7\linewidth}"
        if self._header is not None:
            lines.insert(1, r"\hline")
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", *lines, r"\hline", r"\end{tabular}"]
        lines = [latex_text(self.title), "", *lines] if self.title else lines
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **options: Any) -> str:
        if options:
            return SimpleTable.as_csv(self, **options)
        text = io.StringIO()
        title = [[self.title]] if self.title else []
        rows = [
            [cell if _NUMBER.fullmatch(cell) else csv_text(cell) for cell in row]
            for row in title + self._lines
        ]
        csv.writer(text, lineterminator="\n").writerows(rows)
        return text.getvalue()


class Report(Summary):
    """A title, tables and notes, with the interface of statsmodels' ``Summary``."""

    def __init__(self, title: str, tables: list[Grid], notes: list[str]) -> None:
        super().__init__()
        self.title = title
        self.tables = tables
        self.extra_txt = "\n".join(notes) or None

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def _safe_tables(self, escape: Callable[[str], str]) -> list[SimpleTable]:
        """Return the tables, with the text escaped in any of statsmodels' that were added."""
        return [t if isinstance(t, Grid) else _escaped(t, escape) for t in self.tables]

    def as_text(self) -> str:
        body = f"\n{'-' * WIDTH}\n".join(table.as_text() for table in self.tables)
        title = [line.center(WIDTH).rstrip() for line in wrap(self.title)]
        notes = [line for note in self._notes for line in wrap(note, rest="  ")]
        return "\n".join([*title, "=" * WIDTH, body, "=" * WIDTH, *notes])

    def as_html(self) -> str:
        title = f"<p><strong>{html.escape(self.title)}</strong></p>"
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        parts = [title, *(table.as_html() for table in self._safe_tables(html.escape)), *notes]
        # These classes stop a notebook from reading dollar signs in names as mathematics.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def as_latex(self) -> str:
        title = rf"\begin{{center}}\textbf{{{latex_text(self.title)}}}\end{{center}}"
        tables = [table.as_latex_tabular() for table in self._safe_tables(latex_text)]
        return "\n\n".join([title, *tables, *map(latex_text, self._notes)])

    def as_csv(self) -> str:
        notes = [Grid([[note] for note in self._notes]).as_csv()] if self._notes else []
        tables = [table.as_csv() for table in self.tables]
        return "\n".join([Grid([[self.title]]).as_csv(), *tables, *notes])

    def _repr_latex_(self) -> None:
        """Leave notebooks to the HTML, since they cannot typeset a tabular."""


class Summarised(ABC):
    """An outcome that a terminal and a notebook show as its summary."""

    @abstractmethod
    def summary(self) -> Report:
        """Return what is shown."""

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class FrameSummary(summary2.Summary):
    """Statsmodels' summary of data frames, whose markup is made by a ``Report``."""

    title: str | None
    extra_txt: list[str]

    #: Summaries pickled by release 0.1.0 hold formats that were never used.
    _uses_formats = False

    def __init__(self) -> None:
        super().__init__()
        self._uses_formats = True

    def _cell(self, value: Any, float_format: str | None) -> str:
        if not isinstance(value, float | np.floating):
            return str(value)
        if float_format and self._uses_formats and not np.isnan(value):
            return (float_format % value).strip()
        return number(float(value))

    def _cells(self, column: pd.Series, float_format: str | None) -> list[str]:
        if column.dtype == float and not (float_format and self._uses_formats):
            if str(column.name).startswith("P>|"):
                return ["<0.0001" if p < 0.0001 else numbers([p])[0] for p in column]
            return numbers(column, scales=column)
        return [self._cell(value, float_format) for value in column.to_numpy(dtype=object)]

    def _settings(self) -> list[dict[str, Any]]:
        """Give each table its settings, though ``tables`` was edited and ``settings`` was not."""
        if len(self.tables) == len(self.settings):
            return self.settings
        plain = {"index": True, "header": True, "float_format": None, "align": "r"}
        own = {id(s.get("table")): s for s in self.settings}
        return [own.get(id(table), plain) for table in self.tables]

    def add_df(self, df: pd.DataFrame, *arguments: Any, **options: Any) -> None:
        """Add a table, with the arguments of statsmodels' method."""
        super().add_df(df, *arguments, **options)
        self.settings[-1]["table"] = df

    def _report(self) -> Report:
        grids = []
        for table, settings in zip(self.tables, self._settings(), strict=True):
            frame = pd.DataFrame(table)
            header = [str(name) for name in frame.columns]
            columns = [
                self._cells(frame.iloc[:, j], settings["float_format"]) for j in range(len(header))
            ]
            rows = [list(row) for row in zip(*columns, strict=True)]
            if settings["index"]:
                header = ["", *header]
                labels = [settings.get("labels", {}).get(name, str(name)) for name in frame.index]
                rows = [[label, *row] for label, row in zip(labels, rows, strict=True)]
            left = len(header) if settings["align"] == "l" else 1
            grids.append(Grid(rows, header if settings["header"] else None, left))
        return Report(self.title or "", grids, self.extra_txt)

    def as_text(self) -> str:
        return self._report().as_text()

    def as_html(self) -> str:
        return self._report().as_html()

    def _repr_latex_(self) -> None:
        """Leave notebooks to the HTML, since they cannot typeset a tabular."""

    def as_latex(self, label: str = "") -> str:
        return self._report().as_latex() + (f"\n\\label{{{label}}}" if label else "")
