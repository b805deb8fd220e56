"""Large-sample results for planning a study."""

from .matched import infinite_estimate_probability, matched_efficiency

__all__ = ["infinite_estimate_probability", "matched_efficiency"]
