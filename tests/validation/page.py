"""Markdown tables, and their places between markers in the manual."""

import re


def table(rows):
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    cells = [headings, *([str(row.get(heading, "")) for heading in headings] for row in rows)]
    lines = [f"| {' | '.join(line)} |" for line in cells]
    return "\n".join([lines[0], "|---" * len(headings) + "|", *lines[1:]])


def fill(text, name, content):
    """Replace what lies between the two markers of section ``name``."""
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    pattern = f"{re.escape(begin)}.*?{re.escape(end)}"
    filled, count = re.subn(pattern, lambda _: f"{begin}\n{content}\n{end}", text, flags=re.S)
    if count != 1:
        raise ValueError(f"The page needs one `{begin}`, followed by `{end}`.")
    return filled
