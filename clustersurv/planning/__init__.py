"""Large-sample results for planning a study."""

from .matched import infinite_estimate_probability, matched_efficiency
from .regression import cox_efficiency, cox_small_sample_factor

__all__ = [
    "cox_efficiency",
    "cox_small_sample_factor",
    "infinite_estimate_probability",
    "matched_efficiency",
]
