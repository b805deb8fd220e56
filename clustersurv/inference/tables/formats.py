"""One laid-out table as text, HTML, LaTeX, Markdown and Word. Cells are always text."""

from __future__ import annotations

import html
import os
import re
import unicodedata
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...base.report import wrap
from ...formula.markup import latex_text, markdown_text


class Row(NamedTuple):
    """A row of cells, of which the first is its label."""

    cells: list[str]
    indent: int = 0
    is_heading: bool = False


@dataclass(frozen=True)
class Layout:
    """What every format shows."""

    spans: list[tuple[str, int]]  # titles over several columns; none for a single model
    header: list[str]
    rows: list[Row]
    notes: list[str]


def one_line(text: Any) -> str:
    """Replace line breaks and control characters, which would end a row or spoil a Word file."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", str(text))


def _width(text: str) -> int:
    """Count a terminal's columns."""
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )


def as_text(layout: Layout) -> str:
    gap = 3
    body = [["  " * row.indent + row.cells[0], *row.cells[1:]] for row in layout.rows]
    widths = [max(map(_width, column)) for column in zip(layout.header, *body, strict=True)]
    titles, start = [], 0
    for title, count in layout.spans:
        room = sum(widths[start : start + count]) + gap * (count - 1)
        widths[start] += max(_width(title) - room, 0)
        spare = max(room - _width(title), 0)
        titles.append(" " * (spare // 2) + title + " " * (spare - spare // 2))
        start += count

    def line(cells: list[str]) -> str:
        pads = [" " * (width - _width(cell)) for cell, width in zip(cells, widths, strict=True)]
        others = [pad + cell for cell, pad in zip(cells[1:], pads[1:], strict=True)]
        return (" " * gap).join([cells[0] + pads[0], *others]).rstrip()

    total = sum(widths) + gap * (len(widths) - 1)
    head = [(" " * gap).join(titles).rstrip()] * bool(titles) + [line(layout.header)]
    notes = [part for note in layout.notes for part in wrap(note, rest="  ")]
    return "\n".join(["=" * total, *head, "-" * total, *map(line, body), "=" * total, *notes])


def as_html(layout: Layout) -> str:
    rule = "1px solid currentColor"

    def cell(tag: str, text: str, side: str, style: str = "", attributes: str = "") -> str:
        style = f"text-align: {side}; padding: 0.2em 0.6em{style}"
        return f'<{tag}{attributes} style="{style}">{html.escape(text)}</{tag}>'

    head = [
        [cell("th", title, "center", "", f' colspan="{count}"') for title, count in layout.spans],
        [
            cell("th", text, "right" if j else "left", f"; border-bottom: {rule}", ' scope="col"')
            for j, text in enumerate(layout.header)
        ],
    ]
    body = []
    for row in layout.rows:
        weight = "bold" if row.is_heading else "normal"
        style = f"; padding-left: {0.6 + 1.2 * row.indent:g}em; font-weight: {weight}"
        label = cell("th", row.cells[0], "left", style, ' scope="row"')
        body.append([label, *(cell("td", text, "right") for text in row.cells[1:])])
    frame = f"border-collapse: collapse; border-top: {rule}; border-bottom: {rule}"
    # These classes stop a notebook from reading dollar signs in names as mathematics.
    lines = ['<div class="tex2jax_ignore mathjax_ignore">', f'<table style="{frame}">']
    for tag, rows in ("thead", head), ("tbody", body):
        lines += [f"<{tag}>", *(f"<tr>{''.join(row)}</tr>" for row in rows if row), f"</{tag}>"]
    notes = [f"<p><small>{html.escape(note)}</small></p>" for note in layout.notes]
    # Character references keep a fragment right in a page of any encoding.
    text = "\n".join([*lines, "</table>", *notes, "</div>"])
    return text.encode("ascii", "xmlcharrefreplace").decode()


def as_latex(layout: Layout) -> str:
    def line(cells: list[str]) -> str:
        return " & ".join(cells) + r" \\"

    spans = [rf"\multicolumn{{{n}}}{{c}}{{{latex_text(title)}}}" for title, n in layout.spans]
    lines = [
        r"\begingroup\small",
        rf"\begin{{tabular}}{{l{'r' * (len(layout.header) - 1)}}}",
        r"\hline",
    ]
    lines += [line(spans)] * bool(spans) + [line([*map(latex_text, layout.header)]), r"\hline"]
    for row in layout.rows:
        label, *cells = map(latex_text, row.cells)
        label = rf"\textbf{{{label}}}" if row.is_heading else label
        lines.append(line([r"\quad{}" * row.indent + label, *cells]))
    lines += [r"\hline", r"\end{tabular}", r"\endgroup", "", r"\smallskip"]
    lines += [rf"{{\footnotesize\noindent {latex_text(note)}\par}}" for note in layout.notes]
    return "\n".join(lines)


def as_markdown(layout: Layout) -> str:
    def line(cells: list[str]) -> str:
        return f"| {' | '.join(cells)} |"

    # A pipe table has one header row, so a model's name joins each of its columns.
    titles = [title for title, count in layout.spans for _ in range(count)]
    header = [
        f"{title}: {text}" if title else text
        for title, text in zip(titles or [""] * len(layout.header), layout.header, strict=True)
    ]
    lines = [line([*map(markdown_text, header)]), line([":--", *["--:"] * (len(header) - 1)])]
    for row in layout.rows:
        label, *cells = map(markdown_text, row.cells)
        label = f"**{label.strip()}**" if row.is_heading else label
        lines.append(line(["&emsp;" * row.indent + label, *cells]))
    return "\n\n".join(["\n".join(lines), *(markdown_text(note.strip()) for note in layout.notes)])


def write_docx(layout: Layout, path: Any) -> None:
    try:
        import docx
        from docx.enum.section import WD_ORIENT
        from docx.enum.text import WD_ALIGN_PARAGRAPH as Align
        from docx.oxml import OxmlElement
        from docx.oxml.ns import qn
        from docx.shared import Pt
    except ImportError:
        raise ImportError("Word files need python-docx: pip install python-docx") from None

    def write(cell: Any, text: str, side: Any, bold: bool, indent: int = 0) -> None:
        paragraph = cell.paragraphs[0]
        paragraph.alignment = side
        paragraph.paragraph_format.left_indent = Pt(10 * indent)
        paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = Pt(1.5)
        run = paragraph.add_run(text)
        run.bold, run.font.size = bold, Pt(9)

    def rule(row: Any, *edges: str) -> None:
        for cell in row._tr.tc_lst:
            borders = OxmlElement("w:tcBorders")
            for edge in edges:
                borders.append(OxmlElement(f"w:{edge}", {qn("w:val"): "single", qn("w:sz"): "6"}))
            cell.get_or_add_tcPr().append(borders)

    document = docx.Document()
    columns = zip(layout.header, *(row.cells for row in layout.rows), strict=True)
    # In points: about five for a character, and a cell's margins. Long labels wrap.
    widths = [5.0 * min(max(map(_width, column)), 32) + 20 for column in columns]
    widths[0] += 10 * max(row.indent for row in layout.rows)
    page: Any = document.sections[0]
    page.left_margin = page.right_margin = Pt(54)
    if sum(widths) > page.page_width.pt - 108:
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    shrink = min((page.page_width.pt - 108) / sum(widths), 1.0)
    table = document.add_table(0, len(widths))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width * shrink)
    if layout.spans:
        cells, start = table.add_row().cells, 0
        for title, count in layout.spans:
            write(cells[start].merge(cells[start + count - 1]), title, Align.CENTER, True)
            start += count
        rule(table.rows[0], "top")
    for i, row in enumerate([Row(layout.header, is_heading=True), *layout.rows]):
        added = table.add_row()
        for j, (cell, text) in enumerate(zip(added.cells, row.cells, strict=True)):
            side = Align.RIGHT if j else Align.LEFT
            write(cell, text, side, row.is_heading, 0 if j else row.indent)
        if i == 0:
            rule(added, *["top"] * (not layout.spans), "bottom")
            for head in table.rows:  # repeated on each page
                head._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
    rule(table.rows[-1], "bottom")
    for note in layout.notes:
        paragraph = document.add_paragraph()
        paragraph.paragraph_format.space_before, paragraph.paragraph_format.space_after = (
            Pt(2),
            Pt(0),
        )
        paragraph.add_run(note).font.size = Pt(8)
    document.core_properties.author = document.core_properties.comments = ""
    document.save(os.fspath(path) if isinstance(path, os.PathLike) else path)
