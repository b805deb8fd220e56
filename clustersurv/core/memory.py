"""Refusing a request that cannot fit in memory, before anything is allocated."""

from __future__ import annotations

import os
import sys

from ..exceptions import DataError

#: What to assume where the system does not say.
_UNKNOWN = 256e9


def most_bytes() -> float:
    """Return the machine's memory, or the process's cap on it if that is lower."""
    if sys.platform == "win32":
        return _UNKNOWN
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return float(min((size for size in (cap, installed) if size > 0), default=_UNKNOWN))


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse if even this many numbers, the least that ``what`` needs, would not fit."""
    if 8 * numbers > (most := most_bytes()):
        raise DataError(
            f"{what} would need over {8e-9 * numbers:,.1f} GB of memory, and this process may use "
            f"{1e-9 * most:,.1f} GB. {remedy}"
        )


def check_grid(count: int, what: str, times: int, each: int) -> None:
    """Refuse ``count`` rows or curves at so many times, if each cell takes ``each`` numbers."""
    request = f"{count:,} {what} at {times:,} values of `times`"
    check_memory(float(each) * count * times, request, "Ask for fewer times.")
