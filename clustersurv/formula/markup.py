"""Users' text, escaped so that markup shows it as it is."""

from __future__ import annotations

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
