"""What every plot shares: matplotlib on demand, axes, colours, and labels kept as text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..base.report import latex_text
from ..formula.values import label_text

#: Okabe and Ito's colours, which colour-blind readers can tell apart. Yellow is too faint on white.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
#: For reference lines and other marks that are not data.
GREY = "#767676"
_DASHES = ("-", "--", "-.", ":")


def pyplot() -> Any:
    """Import pyplot, which the package needs for nothing but plots."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which could not be imported. Install the `plot` extra: "
            'pip install "clustersurv[plot]".'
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
    # The second step leads from a subfigure to the figure that can be saved.
    return ax.figure.figure, ax


def style(number: int) -> dict[str, Any]:
    """Return the colour and dashes of a series. The dashes keep series apart in grey print."""
    return {"color": COLORS[number % len(COLORS)], "linestyle": _DASHES[number % len(_DASHES)]}


def plain(label: Any) -> str:
    """Write a user's label so that matplotlib shows it as it is, and not as mathematics."""
    text = label_text(label)
    return latex_text(text) if pyplot().rcParams["text.usetex"] else text.replace("$", r"\$")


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
