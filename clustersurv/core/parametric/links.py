"""From coefficients to each row's log relative hazard."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class Link:
    """The relative hazard is exp(x'b) if ``power`` is 0, and else ``(base + x'b) ** power``."""

    power: int = 0
    base: float = 0.0

    def log_risk(self, linear: Array, offset: Array | None) -> Array:
        """Return the log relative hazard. It is NaN where a linear form is not positive."""
        if self.power:
            level = self.base + linear
            linear = self.power * np.log(np.where(level > 0, level, np.nan))
        return linear if offset is None else linear + offset

    def apply(self, beta: Array, exog: Array, offset: Array | None) -> tuple[Array, Array]:
        """Return the log relative hazards and their gradients g. Their Hessians are -power g g'."""
        linear = beta @ exog
        slopes = exog * (self.power / (self.base + linear)) if self.power else exog
        return self.log_risk(linear, offset), slopes


LOG = Link()
