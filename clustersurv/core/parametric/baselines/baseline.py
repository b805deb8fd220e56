"""What a baseline hazard supplies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...arrays import Array


class Moments(NamedTuple):
    """The Hessian ``products @ values - gradient gradient'`` of the log of a sum or an integral.

    With many parameters this is far smaller than a matrix for each row.
    """

    products: Array  # (m, m, r)
    values: Array  # (r, n)


class LogTerm(NamedTuple):
    """The log of a hazard, or of its integral, on n rows, with derivatives by m parameters."""

    value: Array  # (n,)
    gradient: Array  # (m, n)
    hessian: Array | Moments | None = None  # (m, m, n); None if it is zero


#: Maps the parameters, of shape (m, 1) or (m, n), to the term on some fixed times.
TermFunction = Callable[[Array], LogTerm]


class Baseline(ABC):
    """A hazard h0(t), to be multiplied by exp(linear predictor).

    Its two functions take the times first and the parameters later, so that whatever depends
    on the times alone is computed once for a fit.
    """

    names: tuple[str, ...] = ()
    positive: tuple[bool, ...] = ()
    #: The parameters at which the hazard is constant.
    flat: tuple[float, ...] = ()
    #: Times at which the hazard is not smooth.
    knots: Array = np.zeros(0)

    @abstractmethod
    def log_hazard(self, times: Array) -> TermFunction:
        """Prepare log h0 at positive times."""

    @abstractmethod
    def log_cumhaz(self, lower: Array | None, upper: Array) -> TermFunction:
        """Prepare the log of h0's integral over (lower, upper], from zero if ``lower`` is None."""

    def check_curves(self, params: Array) -> None:
        """Refuse parameters that give a likelihood after entry, but no curve from time zero."""
        return

    def rescaled(self, typical_time: float, has_constant: bool) -> Baseline:
        """Return the same family of hazards, parametrised to suit times of this size."""
        return self

    def reporting(self) -> tuple[Array, Array]:
        """Undo ``rescaled``: each parameter's factor, and its effect on the intercept."""
        return np.ones(len(self.names)), np.zeros(len(self.names))

    def start(self, event_times: Array) -> Array:
        """Return rough parameters."""
        return np.array(self.flat, dtype=float)


class KnottedBaseline(Baseline):
    """A hazard shaped by increasing, positive knots. Its parameters are log hazard ratios."""

    #: The fewest knots that leave a parameter.
    min_knots: int

    def __init__(self, knots: Array) -> None:
        self.knots = np.asarray(knots, dtype=float)
        count = len(self.knots) - self.min_knots + 1
        self.names = tuple(f"baseline[{j + 1}]" for j in range(count))
        self.positive, self.flat = (False,) * count, (0.0,) * count
