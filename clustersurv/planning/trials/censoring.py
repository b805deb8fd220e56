"""Patterns of follow-up. Each is the law of a censoring time C, divided by its scale."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array


class Pattern(NamedTuple):
    """``followed`` is the chance that C exceeds a time, and ``lost`` the density of log C there.

    Whoever is still followed at the time ``last`` is censored then.
    """

    followed: Callable[[Array], Array]
    lost: Callable[[Array], Array]
    last: float
    draw: Callable[[np.random.Generator, int], Array]


PATTERNS = {
    "fixed": Pattern(np.ones_like, np.zeros_like, 1.0, lambda rng, n: np.ones(n)),
    "uniform": Pattern(lambda t: 1 - t, lambda t: t, 1.0, lambda rng, n: 1 - rng.random(n)),
    "exponential": Pattern(
        lambda t: np.exp(-t), lambda t: t * np.exp(-t), 40.0, lambda rng, n: rng.exponential(size=n)
    ),
}
