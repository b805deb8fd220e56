"""Large-sample results for planning a study."""

from .matched import infinite_estimate_probability, matched_efficiency
from .regression import cox_efficiency, cox_small_sample_factor
from .series import working_efficiency
from .trials import power, sample_size
from .visits import best_visits, shortcut_bias, visit_precision

__all__ = [
    "best_visits",
    "cox_efficiency",
    "cox_small_sample_factor",
    "infinite_estimate_probability",
    "matched_efficiency",
    "power",
    "sample_size",
    "shortcut_bias",
    "visit_precision",
    "working_efficiency",
]
