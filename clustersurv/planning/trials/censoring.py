"""Censoring patterns. Each is the distribution of a censoring time C, divided by its scale."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array


class Pattern(NamedTuple):
    """``survival`` is P(C > t), and ``density`` the density of log C at log t.

    The remaining mass is at the time ``last``.
    """

    survival: Callable[[Array], Array]
    density: Callable[[Array], Array]
    last: float
    draw: Callable[[np.random.Generator, int], Array]


PATTERNS = {
    "fixed": Pattern(np.ones_like, np.zeros_like, 1.0, lambda rng, n: np.ones(n)),
    "uniform": Pattern(lambda t: 1 - t, lambda t: t, 1.0, lambda rng, n: 1 - rng.random(n)),
    "exponential": Pattern(
        lambda t: np.exp(-t), lambda t: t * np.exp(-t), 40.0, lambda rng, n: rng.exponential(size=n)
    ),
}
