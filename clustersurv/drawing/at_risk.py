"""The table of numbers at risk. This module imports matplotlib, so import it only to draw."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist

from ..core.arrays import Array

# Distances in units of the font size.
_TOP, _LINE = 4.4, 1.35


class AtRiskTable(Artist):
    """Keeps a line of counts for each curve under the ticks of a time axis.

    Matplotlib gives no signal when ticks change. So this is an artist of the figure, which shows
    nothing but is drawn before the axes, and rewrites their texts then.
    """

    zorder = -np.inf

    def __init__(
        self,
        ax: Any,
        at_risk: Callable[[float], Array],
        names: Sequence[str],
        colors: Sequence[str],
        first: int,
        is_weighted: bool,
    ) -> None:
        super().__init__()
        self._ax, self._at_risk, self._first = ax, at_risk, first
        self._names, self._colors, self._size = names, colors, ax.xaxis.label.get_size()
        self._earlier = sum(text.get_gid() == "at risk" for text in ax.texts)
        self._times: Array | None = None
        self._labels: list[Any] = []
        self._counts: list[Any] = []
        heading = "Number at risk" + " (weighted)" * is_weighted
        if not self._earlier:
            self._write(heading, 0, 0, ha="left", weight="bold", gid="at risk heading")
        for text in ax.texts:  # curves on the same axes share one heading
            if text.get_gid() == "at risk heading" and text.get_text() != heading:
                text.set_text("Number at risk (some weighted)")
        self._follow()
        self.set_in_layout(False)
        ax.figure.add_artist(self)
        ax.callbacks.connect("xlim_changed", self._follow)

    def draw(self, renderer: Any) -> None:
        self._follow()

    def _write(self, text: str, x: float, line: int, **options: Any) -> Any:
        offset = 0.0, -self._size * (_TOP + _LINE * line)
        options = {"xycoords": "axes fraction", "textcoords": "offset points"} | options
        return self._ax.annotate(
            text, (x, 0), offset, size=0.9 * self._size, annotation_clip=False, **options
        )

    def _follow(self, _: Any = None) -> None:
        """Write the counts at the ticks that are in view, unless they are there already."""
        ax = self._ax
        if self._labels and self._labels[0] not in ax.texts:  # the axes were cleared
            return
        ticks, (left, right) = np.asarray(ax.get_xticks(), float), sorted(ax.get_xlim())
        slack = 1e-10 * (right - left)
        times = ticks[(ticks >= max(left, 0) - slack) & (ticks <= right + slack)].clip(0)
        if self._times is not None and np.array_equal(times, self._times):
            return
        for text in set(self._counts).intersection(ax.texts):
            text.remove()
        self._times, self._counts, count = times, [], len(self._colors)
        found = [self._at_risk(time)[self._first : self._first + count] for time in times]
        table = np.reshape(found, (len(times), count)).T
        margin = 1.0 + 0.3 * len(f"{table.max(initial=0):.0f}")
        for curve, (name, color) in enumerate(zip(self._names, self._colors, strict=True)):
            line = self._earlier + curve + 1
            if curve == len(self._labels):
                style = {"ha": "right", "color": color, "weight": "bold", "gid": "at risk"}
                self._labels.append(self._write(name, 0, line, **style))
            self._labels[curve].set_x(-margin * self._size)
            style = {"ha": "center", "color": color, "xycoords": ax.get_xaxis_transform()}
            self._counts += [
                self._write(f"{n:.2g}" if n < 10 else f"{n:.0f}", time, line, **style)
                for time, n in zip(times, table[curve], strict=True)
            ]
