"""Axes, colours, legends and escaped labels. Matplotlib is imported on first use."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..formula.columns.values import label_text
from ..formula.markup import latex_text

#: Okabe and Ito's colours, which colour-blind readers can tell apart. Yellow is too faint on white.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
#: For reference lines and other marks that are not data.
GREY = "#767676"
#: The style of the line that the data should follow, or that marks no effect.
REFERENCE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 1}
#: Legend options that put it above the axes.
ABOVE: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0), "borderaxespad": 0}
#: More curves than this cannot be told apart on one pair of axes.
MOST_CURVES = 12
_DASHES = ("-", "--", "-.", ":")


class TimeScale(Protocol):
    """A sample's name for its time column, and whether dates were converted to days."""

    @property
    def time_name(self) -> str: ...
    @property
    def in_days(self) -> bool: ...


class TimeName(NamedTuple):
    """A ``TimeScale`` for a result that keeps no sample."""

    time_name: str
    in_days: bool


def pyplot() -> Any:
    """Import pyplot, which the package needs for nothing but plots."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which could not be imported: pip install matplotlib."
        ) from error
    return plt


def axes(ax: Any = None, size: tuple[float, float] = (6.0, 4.0)) -> tuple[Any, Any]:
    """Return (figure, axes): the user's as they are, or new ones of ``size`` inches."""
    plt = pyplot()
    if ax is None:
        _, ax = plt.subplots(figsize=size, layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, plt.Axes):
        raise TypeError(f"`ax` must be one matplotlib Axes, not {type(ax).__name__}.")
    # If the axes are in a subfigure, its own `figure` is the one that can be saved.
    return ax.figure.figure, ax


def style(number: int) -> dict[str, Any]:
    """Return the colour and dashes of a series. The dashes keep series apart in grey print."""
    return {"color": COLORS[number % len(COLORS)], "linestyle": _DASHES[number % len(_DASHES)]}


def curves_on(ax: Any) -> list[Any]:
    """Return the curves already drawn on these axes, so that new ones get other colours."""
    return [line for line in ax.lines if line.get_gid() == "curve"]


def plain(label: Any) -> str:
    """Write a user's label so that matplotlib shows it as it is, and not as mathematics."""
    text = label_text(label)
    return latex_text(text) if pyplot().rcParams["text.usetex"] else text.replace("$", r"\$")


def time_label(sample: TimeScale, log: bool = False) -> str:
    """Name the time axis after a sample's response."""
    name = plain(sample.time_name)
    if name.startswith("Interval("):
        name = "time"
    if log or name == "time":
        name = f"Log {name}" if log else "Time"
    return f"{name} (days)" if sample.in_days else name


def label_log_axis(axis: Any) -> None:
    """Give a logarithmic axis, whose limits are set, a few round ticks in plain figures."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    decades = np.log10(high) - np.log10(low)
    locator: Any = ticker.MaxNLocator(5, steps=[1, 2, 5, 10])
    if decades > 0.9:
        locator = ticker.LogLocator(subs=(1, 2, 5) if decades < 2.8 else (1,), numticks=9)
    axis.set_major_locator(locator)
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def figures(value: float, digits: int = 3) -> str:
    """Write an estimate or a limit to a few figures, or as infinite or unknown."""
    if not np.isfinite(value):
        return "?" if np.isnan(value) else r"$\infty$" if value > 0 else r"$-\infty$"
    text = f"{value:#.{digits}g}".rstrip(".") if value else "0"
    if "e+" in text and abs(value) < 1e6:
        text = f"{float(text):.0f}"
    return f"$-${text[1:]}" if value < 0 else text


def interval_figures(lower: float, upper: float, *more: float) -> list[str]:
    """Write an interval, and any numbers that go with it, with figures enough to show its width."""
    digits = 3
    if np.isfinite([lower, upper]).all() and lower < upper:
        size = max(abs(lower), abs(upper)) / (upper - lower)
        digits = int(np.clip(np.log10(size) + 2, 3, 8))
    return [figures(value, digits) for value in (lower, upper, *more)]


def legend(
    ax: Any, handles: Sequence[Any], labels: Sequence[Any], title: Any = None, **options: Any
) -> Any:
    """Add a legend of users' labels, which are escaped here."""
    # Matplotlib drops a label that starts with an underscore, so the text goes in afterwards.
    box = ax.legend(
        handles,
        ["label"] * len(handles),
        title=None if title is None else plain(title),
        **{"frameon": False, **options},
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(plain(label))
    return box
