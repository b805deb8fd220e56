"""What the models with a parametric baseline hazard share."""

from __future__ import annotations

from ..base.specification import Ratio
from ..formula.sample import Sample


def hazard_model_ratios(baseline: str, sample: Sample) -> dict[str, Ratio]:
    """A hazard ratio is also a time ratio if the hazard is a power of time, the same for all."""
    ratios = {"hazard": Ratio(1)}
    if baseline == "exponential":
        ratios["time"] = Ratio(-1)
    elif baseline == "weibull" and "strata" not in sample.labels:
        ratios["time"] = Ratio(-1, "shape")
    return ratios
