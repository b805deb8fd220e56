"""A table of effects for a paper."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from itertools import zip_longest
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...base.postestimation.term_lines import Line
from ...base.requirements import check_alpha
from ...drawing.labels import level_names
from ...exceptions import DataWarning, warn
from ...formula.markup import csv_text
from ..comparison import Comparison
from ..shown_effects import model_names, records_of
from . import formats
from .columns import Column, Entry, column_of, same_rows, univariable_column
from .formats import Layout, Row, one_line

_UNIVARIABLE = "Univariable"
_TIMES = " \u00d7 "
_FRAME = ["model", "variable", "level", "reference", "n", "events"]
_FRAME += ["estimate", "lower", "upper", "pvalue"]


class EffectsTable:
    """The outcome of ``table``. It prints, and shows in a notebook.

    Each ``to_`` method but ``to_docx`` returns text, or writes it in UTF-8 if given a path or an
    open file.

    Attributes
    ----------
    frame : DataFrame
        A row per model and line, unrounded: ``model``, ``variable``, ``level``, ``reference``,
        ``n``, ``events``, ``estimate``, ``lower``, ``upper`` and ``pvalue``. A reference level has
        a ratio of 1 and no limits. A spline has only its p-value.
    notes : list of str
        The footer. Edit the list to change what every format shows.
    """

    def __init__(self, frame: pd.DataFrame, layout: Layout) -> None:
        self.frame = frame
        self.notes = list(layout.notes)
        self._grid = layout.spans, layout.header, layout.rows

    @property
    def _layout(self) -> Layout:
        return Layout(*self._grid, [one_line(note) for note in self.notes])

    def __repr__(self) -> str:
        return formats.as_text(self._layout)

    def _repr_html_(self) -> str:
        return formats.as_html(self._layout)

    def to_html(self, path: Any = None) -> str | None:
        """Return or write a fragment of HTML, with its styles inline.

        Parameters
        ----------
        path : str, path or open text file, optional
            Where to write, in UTF-8.

        Returns
        -------
        str or None
            The text, unless it was written to ``path``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> res = cs.CoxPH.from_formula("time + status ~ treat", cs.datasets.load("leukemia")).fit()
        >>> "<table" in cs.table(res).to_html()
        True
        """
        return _deliver(formats.as_html(self._layout), path)

    def to_latex(self, path: Any = None) -> str | None:
        """Return or write a ``tabular`` and its notes, for a ``table``. It needs no package.

        Parameters
        ----------
        path : str, path or open text file, optional
            Where to write, in UTF-8.

        Returns
        -------
        str or None
            The text, unless it was written to ``path``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> res = cs.CoxPH.from_formula("time + status ~ treat", cs.datasets.load("leukemia")).fit()
        >>> "{tabular}" in cs.table(res).to_latex()
        True
        """
        return _deliver(formats.as_latex(self._layout), path)

    def to_markdown(self, path: Any = None) -> str | None:
        """Return or write a pipe table and its notes.

        Parameters
        ----------
        path : str, path or open text file, optional
            Where to write, in UTF-8.

        Returns
        -------
        str or None
            The text, unless it was written to ``path``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> res = cs.CoxPH.from_formula("time + status ~ treat", cs.datasets.load("leukemia")).fit()
        >>> cs.table(res).to_markdown().startswith("| Variable")
        True
        """
        return _deliver(formats.as_markdown(self._layout), path)

    def to_csv(self, path: Any = None) -> str | None:
        """Return or write ``frame``, with the footer in the first row of a column ``notes``.

        Text that starts with ``=``, ``+``, ``-`` or ``@`` gets an apostrophe before it, so that a
        spreadsheet does not run it as a formula.

        Parameters
        ----------
        path : str, path or open text file, optional
            Where to write, in UTF-8.

        Returns
        -------
        str or None
            The text, unless it was written to ``path``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> res = cs.CoxPH.from_formula("time + status ~ treat", cs.datasets.load("leukemia")).fit()
        >>> print(cs.table(res).to_csv().splitlines()[0])
        model,variable,level,reference,n,events,estimate,lower,upper,pvalue,notes
        """
        frame = self.frame.assign(
            notes=[" ".join(self._layout.notes)] + [""] * (len(self.frame) - 1)
        )
        for name in ("model", "variable", "level", "notes"):
            frame[name] = frame[name].map(csv_text)
        return _deliver(frame.to_csv(index=False, lineterminator="\n").removesuffix("\n"), path)

    def to_docx(self, path: Any) -> None:
        """Write a Word document. This needs python-docx.

        Parameters
        ----------
        path : str, path or open binary file

        Examples
        --------
        >>> import clustersurv as cs
        >>> res = cs.CoxPH.from_formula("time + status ~ treat", cs.datasets.load("leukemia")).fit()
        >>> cs.table(res).to_docx("effects.docx")  # doctest: +SKIP
        """
        formats.write_docx(self._layout, path)


def _deliver(text: str, path: Any) -> str | None:
    if path is None:
        return text + "\n"
    if hasattr(path, "write"):
        path.write(text + "\n")
    else:
        Path(path).write_text(text + "\n", encoding="utf-8")
    return None


class _Labels:
    """The user's names for variables, terms, parts and levels."""

    def __init__(self, labels: Mapping[Any, Any] | None) -> None:
        labels = {} if labels is None else labels
        if not isinstance(labels, Mapping) or not all(isinstance(v, str) for v in labels.values()):
            raise TypeError(
                "`labels` must be a dict of texts, as in {'sex': 'Sex', ('sex', 1): 'Male'}."
            )
        self._given = level_names(labels)

    def _get(self, key: Any, default: str) -> str:
        return one_line(self._given.get(key, default))

    def part(self, line: Line) -> str:
        return self._get(line.part, line.part)

    def variable(self, line: Line) -> str:
        return self._get(line.term, _TIMES.join(self._get(name, name) for name in line.variables))

    def level(self, line: Line) -> str:
        if line.is_spline:
            return "spline"
        texts = [
            " vs ".join(self._get((name, own), own) for own in (level, other) if own)
            for name, level, other in zip_longest(line.variables, line.levels, line.against)
            if level
        ]
        return (", " if line.against else _TIMES).join(texts)


def _figure(value: float, digits: int, is_ratio: bool) -> str:
    if np.isnan(value):
        return "NA"
    text = f"{value:.{digits}f}"
    if is_ratio and value > 0 and float(text) == 0:
        return f"<{10.0**-digits:.{digits}f}"
    return f"{value:.{digits}e}" if abs(value) >= 1e6 else text


def _effect_cells(entry: Entry | None, digits: int, is_ratio: bool) -> list[str]:
    if entry is None:
        return ["", ""]
    *ends, p = entry.numbers
    estimate, lower, upper = (_figure(value, digits, is_ratio) for value in ends)
    effect = entry.remark or ("" if entry.line.is_spline else f"{estimate} ({lower}, {upper})")
    effect = f"{estimate} (fixed)" if effect == "fixed" else effect
    return [effect, "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"]


def _count_cells(entry: Entry | None) -> list[str]:
    counts = (np.nan, np.nan) if entry is None else (entry.line.n, entry.line.events)
    return ["" if np.isnan(count) else f"{count:.0f}" for count in counts]


def _aligned(columns: list[Column]) -> list[list[Entry | None]]:
    """Put the models' entries for the same line in one row, and a variable's rows together."""
    parts: dict[str, dict[Any, dict[Any, list[Entry | None]]]] = {}
    for k, column in enumerate(columns):
        seen: Counter[Any] = Counter()
        for entry in column.entries:
            line = entry.line
            key = line.part, line.variables, line.levels, line.against, line.is_spline
            seen[key] += 1
            rows = parts.setdefault(line.part, {}).setdefault(line.variables, {})
            rows.setdefault((key, seen[key]), [None] * len(columns))[k] = entry
    return [row for part in parts.values() for rows in part.values() for row in rows.values()]


def _grid(
    columns: dict[str, Column], labels: _Labels, digits: int, alpha: float, unit: str
) -> tuple[list[tuple[str, int]], list[str], list[Row]]:
    aligned = _aligned(list(columns.values()))
    counts = [{tuple(_count_cells(e)) for e in row if e is not None} for row in aligned]
    has_counts = any(cell for row in counts for pair in row for cell in pair)
    shared = has_counts and all(len(row) == 1 for row in counts)
    own = has_counts and not shared
    header = ["Variable", *[unit, "Events"] * shared]
    spans = [("", len(header))]
    for name, column in columns.items():
        header += [*[unit, "Events"] * own, f"{column.symbol} ({100 * (1 - alpha):g}% CI)", "p"]
        spans.append((name, 2 + 2 * own))
    rows, blank = [], [""] * (len(header) - 1)
    part: str = ""
    variables: tuple[str, ...] = ()
    for entries, found in zip(aligned, counts, strict=True):
        line = next(entry.line for entry in entries if entry is not None)
        cells = list(next(iter(found))) * shared
        for entry, column in zip(entries, columns.values(), strict=True):
            cells += _count_cells(entry) * own + _effect_cells(entry, digits, column.is_ratio)
        if line.part != part:
            part, variables = line.part, ()
            rows.append(Row([labels.part(line), *blank], is_heading=True))
        name, level, depth = labels.variable(line), labels.level(line), int(bool(part))
        if line.is_spline or not any(line.levels):
            rows.append(Row([name + " (spline)" * line.is_spline, *cells], depth))
            variables = ()
            continue
        if line.variables != variables:
            variables = line.variables
            rows.append(Row([name, *blank], depth))
        rows.append(Row([level, *cells], depth + 1))
    return spans * (len(columns) > 1), header, rows


def _notes(columns: dict[str, Column]) -> list[str]:
    several = len(columns) > 1
    scales: dict[tuple[str, str], list[str]] = {}
    for name, column in columns.items():
        scales.setdefault((column.symbol, column.meaning), []).append(name)
    key = [
        f"{symbol}: {meaning}" + f" ({', '.join(names)})" * (len(scales) > 1) + "."
        for (symbol, meaning), names in scales.items()
    ]
    key.append("CI: confidence interval.")
    lines = [entry.line for column in columns.values() for entry in column.entries]
    if any(line.is_spline for line in lines):
        key.append("A spline's p-value is the Wald test of all its columns.")
    if any(line.is_contrast for line in lines):
        key.append("Lines in a coding such as Sum or Poly are its contrasts, and not levels.")
    if any(_interacts(column) for column in columns.values()):
        key.append(
            "The effect of a variable in an interaction holds where the others in it are at their "
            "reference or zero."
        )
    notes = [" ".join(key)]
    notes += [
        f"{name}: {column.facts.removeprefix(f'{name}; ')}" if several else column.facts
        for name, column in columns.items()
    ]
    cautions: dict[str, list[str]] = {}
    for name, column in columns.items():
        for message in column.cautions:
            cautions.setdefault(message, []).append(name)
    return notes + [
        f"Warning{f' ({names})' * several}: {message}"
        for message, names in ((message, ", ".join(own)) for message, own in cautions.items())
    ]


def _interacts(column: Column) -> bool:
    """Say whether a term is part of a larger one."""
    terms = {frozenset(entry.line.variables) for entry in column.entries}
    return any(one < other for one in terms for other in terms)


def _named(fits: Any) -> dict[str, Any]:
    fits = fits.results if isinstance(fits, Comparison) else fits
    if isinstance(fits, Mapping):
        names, results = [one_line(name) for name in fits], list(fits.values())
    else:
        results = list(fits) if isinstance(fits, list | tuple) else [fits]
        names = model_names(records_of(result)[0] for result in results)
    if not results:
        raise ValueError("There are no fits to tabulate.")
    if len(set(names)) < len(names):
        raise ValueError(f"Each fit needs a name of its own, but they are {', '.join(names)}.")
    return dict(zip(names, results, strict=True))


def table(
    fits: Any,
    *,
    univariable: bool = False,
    labels: Mapping[Any, str] | None = None,
    digits: int = 2,
    alpha: float = 0.05,
) -> EffectsTable:
    r"""Lay out the effects of one fit or several as a table for a paper.

    Levels are grouped under their variable, with the reference level and the numbers of rows and
    events. A spline has one row, with the joint Wald test of its columns. The footer describes
    the data and the covariance, and repeats every warning of each fit.

    Parameters
    ----------
    fits : result of ``fit``, or list or dict of them
        A dict's keys name the models. Results of ``compare`` and of pooled imputations also do.
        Fits to different rows get a ``DataWarning`` and a note.
    univariable : bool
        Add the model "Univariable": each term alone, with the rows, strata, clusters, options and
        type of covariance of the fit that has the most terms.
    labels : dict, optional
        Texts for variables and for (variable, level), as in
        ``{"sex": "Sex", ("sex", 1): "Male"}``. Keys that the table lacks are ignored.
    digits : int
        The decimals of estimates and limits. P-values have three.
    alpha : float
        One minus the coverage of the limits.

    Returns
    -------
    EffectsTable
        With ``frame``, ``notes``, ``to_html``, ``to_latex``, ``to_markdown``, ``to_csv`` and
        ``to_docx``.

    Notes
    -----
    The effects are the ratios of the model's summary, such as
    :math:`\exp(\hat\beta \pm t_{1 - \alpha / 2} \, \mathrm{se})` with the fit's own covariance and
    degrees of freedom, or coefficients if it has no ratio.

    References
    ----------
    - Sjoberg, D. D., Whiting, K., Curry, M., Lavery, J. A. and Larmarange, J. (2021). Reproducible
      summary tables with the gtsummary package. The R Journal, 13, 570-580.

    Examples
    --------
    >>> import clustersurv as cs
    >>> kidney = cs.datasets.load("kidney")
    >>> res = cs.FrailtyPH.from_formula("time + status ~ age + C(female) | id", kidney).fit()
    >>> found = cs.table(res, labels={"female": "Sex", ("female", 0): "Male"})
    >>> found.frame[["variable", "level", "reference", "n"]]
      variable level  reference   n
    0      age            False  76
    1      Sex  Male       True  20
    2      Sex     1      False  56
    """
    check_alpha(alpha)
    if isinstance(digits, bool) or not isinstance(digits, Integral) or not 0 <= digits <= 15:
        raise ValueError(f"digits must be a whole number from 0 to 15, not {digits!r}.")
    results, names = _named(fits), _Labels(labels)
    records = {name: records_of(result)[0] for name, result in results.items()}
    if univariable and len(results) == 1 and not isinstance(fits, Mapping):
        results = {"Multivariable": next(iter(results.values()))}
        records = {"Multivariable": next(iter(records.values()))}
    columns = {name: column_of(result, alpha) for name, result in results.items()}
    if not any(column.entries for column in columns.values()):
        raise ValueError("There is no effect to tabulate. Give a model with a covariate.")
    if univariable:
        if _UNIVARIABLE in columns:
            raise ValueError(f"univariable=True adds {_UNIVARIABLE!r}. Give your fit another name.")
        source = max(columns, key=lambda name: len({e.line.term for e in columns[name].entries}))
        columns = {_UNIVARIABLE: univariable_column(results[source], source, alpha)} | columns
    notes, (first, *others) = _notes(columns), records.values()
    if not all(same_rows(first, other) for other in others):
        sizes = ", ".join(f"{name}: {fit.counts[0]}" for name, fit in records.items())
        message = (
            f"The fits use different rows ({sizes}), so their estimates can differ for that "
            "reason alone."
        )
        warn(message, DataWarning)
        notes.append(f"Warning: {message}")
    frame = pd.DataFrame(
        [
            (
                name,
                f"{names.part(line)}: " * bool(line.part) + names.variable(line),
                names.level(line),
                not line.coefficients,
                line.n,
                line.events,
                *numbers,
            )
            for name, column in columns.items()
            for line, numbers, _ in column.entries
        ],
        columns=_FRAME,
    )
    if (frame[["n", "events"]] % 1 == 0).all(axis=None):
        frame = frame.astype({"n": int, "events": int})
    # A subject can have several start-stop rows, which a reader must not take for people.
    unit = "Rows" if any(fit.sample.rows.entry is not None for fit in records.values()) else "N"
    return EffectsTable(frame, Layout(*_grid(columns, names, digits, alpha, unit), notes))
