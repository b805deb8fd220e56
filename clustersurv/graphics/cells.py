"""The boxes inside which a Turnbull curve is undetermined."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.nonparametric.turnbull import Masses


def shade_cells(ax: Any, cells: Masses, heights: Array, color: str) -> None:
    """Draw a box over each cell, from the curve's height before it to the next height."""
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import to_rgba

    x = np.column_stack([cells.left, cells.right, cells.right, cells.left])
    y = np.column_stack([heights[:-1], heights[:-1], heights[1:], heights[1:]])
    boxes = np.stack([x, y], axis=-1)
    shown = (cells.left < cells.right) & np.isfinite(boxes).all(axis=(1, 2))
    look: dict[str, Any] = {"facecolor": to_rgba(color, 0.2), "edgecolor": color, "linewidth": 0.6}
    ax.add_collection(PolyCollection(list(boxes[shown]), **look))
