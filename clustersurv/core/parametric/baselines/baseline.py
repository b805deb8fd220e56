"""The interface of a baseline hazard."""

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
    """A hazard h0(t) with m parameters, to be multiplied by exp(linear predictor).

    The intercept supplies the level, so h0 has no parameter for it. A subclass sets ``names``,
    ``positive`` and ``flat``, writes ``log_hazard`` and ``log_cumhaz``, can be built without
    arguments, and is listed in ``BASELINES``. ``Gompertz`` is a complete example.

    Both methods take n times and return a function of the parameters, so that what depends on the
    times alone is computed once for a fit. That function gets ``params`` of shape (m, 1), or (m, n)
    with strata, so ``params[j]`` broadcasts against the times. It returns a ``LogTerm``: the value
    (n,), and by the parameters the gradient (m, n) and the Hessian (m, m, n).
    """

    #: The names of the m parameters, and whether each must be positive.
    names: tuple[str, ...] = ()
    positive: tuple[bool, ...] = ()
    #: The parameters at which the hazard is constant. They are also the default start.
    flat: tuple[float, ...] = ()
    #: Times at which the hazard is not smooth.
    knots: Array = np.zeros(0)

    @abstractmethod
    def log_hazard(self, times: Array) -> TermFunction:
        """Return the function for log h0(t), at positive ``times`` of shape (n,)."""

    @abstractmethod
    def log_cumhaz(self, lower: Array | None, upper: Array) -> TermFunction:
        """Return the function for log(H0(upper) - H0(lower)), where H0 is the integral of h0.

        Both ends are (n,), with ``0 <= lower < upper < inf``, and None stands for zeros. The result
        must be accurate for a narrow interval too.
        """

    def check_curves(self, params: Array) -> None:
        """Refuse parameters that give a likelihood after entry, but no curve from time zero."""
        return

    def rescaled(self, typical_time: float, has_constant: bool) -> Baseline:
        """Return the same family of hazards, parametrised to suit times of this size.

        Override it, with ``reporting``, if a parameter depends on the unit of time. The level of h0
        may change only if the model ``has_constant``.
        """
        return self

    def reporting(self) -> tuple[Array, Array]:
        """Return ``factor`` and ``shift``, each (m,), which undo ``rescaled``.

        The reported parameters are ``factor * params``, and ``shift @ params`` is added to the
        intercept.
        """
        return np.ones(len(self.names)), np.zeros(len(self.names))

    def start(self, event_times: Array) -> Array:
        """Return starting values of the parameters, (m,)."""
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
