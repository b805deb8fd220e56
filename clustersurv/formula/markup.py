"""Users' text, escaped so that markup shows it as it is."""

from __future__ import annotations

import re

_MARKDOWN = str.maketrans(
    {mark: f"\\{mark}" for mark in "\\`*_[]|$~^#"} | {"<": "&lt;", ">": "&gt;", "&": "&amp;"}
)
_LATEX = str.maketrans(
    {mark: f"\\{mark}" for mark in "&%$#_{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "`": r"\textasciigrave{}"}
    # Signs that are common in labels, and that pdfLaTeX does not know in text.
    | {
        sign: f"\\ensuremath{{\\{name}}}"
        for sign, name in zip(
            "\u00d7\u2264\u2265\u2260\u03b1\u03b2\u03b3\u03b4\u03ba\u03bb\u03bc",
            "times leq geq neq alpha beta gamma delta kappa lambda mu".split(),  # noqa: SIM905
            strict=True,
        )
    }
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
    return re.sub("-(?=-)", "-{}", text.translate(_LATEX))


def markdown_text(text: str) -> str:
    """Escape text for a paragraph or a table's cell of Markdown."""
    # These begin a list or underline a heading only at the start of a line.
    start = r"^(\d+(?=[.)](?: |$))|(?=[-+=]))"
    return re.sub(start, r"\1\\", text.translate(_MARKDOWN))


def csv_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
