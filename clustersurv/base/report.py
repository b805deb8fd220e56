"""Tables as text, HTML, LaTeX and CSV. Whatever a cell holds is shown as text, never as markup."""

from __future__ import annotations

import csv
import html
import io
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 80
_LATEX = str.maketrans(
    {mark: f"\\{mark}" for mark in "&%$#_{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
    | {
        mark: f"\\text{name}{{}}"
        for mark, name in zip(
            "\\~^<>|",
            ["backslash", "asciitilde", "asciicircum", "less", "greater", "bar"],
            strict=True,
        )
    }
)


def latex_text(text: str) -> str:
    """Escape text for LaTeX."""
    return text.translate(_LATEX)


def number(value: float, digits: int = 4) -> str:
    """Write a number in at most nine characters, with three significant digits at least."""
    if value != value:
        return ""
    size = abs(value)
    if size == 0 or 10.0 ** (2 - digits) <= size < 1000:
        return f"{value + 0.0:.{digits}f}"
    return f"{value:.0f}" if 1e5 <= size < 1e7 else f"{value:.{5 if 1e3 <= size < 1e5 else 3}g}"


def wrap(text: str, first: str = "", rest: str = "") -> list[str]:
    """Fold a paragraph to the width of a report."""
    return textwrap.wrap(
        text, WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    ) or [first.rstrip()]


class Grid(SimpleTable):
    """A table whose first column holds labels. Without a header, it is a list of facts."""

    def __init__(
        self, rows: Sequence[Sequence[str]], header: Sequence[str] | None = None, left: int = 1
    ) -> None:
        self._body = [list(row) for row in rows]
        self._header = None if header is None else list(header)
        self._left = left
        super().__init__(self._lines)

    @property
    def _lines(self) -> list[list[str]]:
        return self._body if self._header is None else [self._header, *self._body]

    def as_text(self, **_: Any) -> str:
        widths = [max(map(len, column)) for column in zip(*self._lines, strict=True)]
        if self._header is None:
            indent = widths[0] + 3
            return "\n".join(
                line
                for label, value in self._body
                for line in wrap(value, f"{label}:".ljust(indent), " " * indent)
            )
        others = sum(widths[1:])
        gap = min(max((WIDTH - widths[0] - others) // (len(widths) - 1), 1), 4)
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
        return "\n".join(lines)

    def as_html(self, **_: Any) -> str:
        lines = ['<table class="simpletable">']
        for row in self._lines:
            cells = []
            for j, cell in enumerate(row):
                tag = "th" if j == 0 or row is self._header else "td"
                side = "left" if j < self._left or self._header is None else "right"
                cells.append(f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        count = len(self._lines[0])
        columns = "l" * self._left + "r" * (count - self._left)
        lines = [" & ".join(map(latex_text, row)) + r" \\" for row in self._lines]
        if self._header is None:
            columns = r"lp{0.7\linewidth}"
        else:
            lines.insert(1, r"\hline")
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", *lines, r"\hline", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **_: Any) -> str:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(self._lines)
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

    def as_text(self) -> str:
        body = f"\n{'-' * WIDTH}\n".join(table.as_text() for table in self.tables)
        title = [line.center(WIDTH).rstrip() for line in wrap(self.title)]
        notes = [line for note in self._notes for line in wrap(note, rest="  ")]
        return "\n".join([*title, "=" * WIDTH, body, "=" * WIDTH, *notes])

    def as_html(self) -> str:
        title = f"<p><strong>{html.escape(self.title)}</strong></p>"
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        parts = [title, *(table.as_html() for table in self.tables), *notes]
        # These classes stop a notebook from reading dollar signs in names as mathematics.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def as_latex(self) -> str:
        title = rf"\begin{{center}}\textbf{{{latex_text(self.title)}}}\end{{center}}"
        tables = [table.as_latex_tabular() for table in self.tables]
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

    def _report(self) -> Report:
        grids = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            if settings["index"]:
                frame = frame.rename_axis("").reset_index()
            rows = [
                [number(cell) if isinstance(cell, float) else str(cell) for cell in row]
                for row in frame.to_numpy(dtype=object)
            ]
            if settings["header"]:
                grids.append(Grid(rows, [str(name) for name in frame.columns]))
            else:
                grids.append(Grid([[row[0], " ".join(row[1:])] for row in rows]))
        return Report(self.title or "", grids, self.extra_txt)

    def as_text(self) -> str:
        return self._report().as_text()

    def as_html(self) -> str:
        return self._report().as_html()

    def as_latex(self, label: str = "") -> str:
        return self._report().as_latex() + (f"\n\\label{{{label}}}" if label else "")
