"""Generators of synthetic data, and studies of how models do on them.

Each generator takes ``seed=`` and returns a frame with a row per time.
"""

from .competing import competing_risks
from .generators import copula_pairs, frailty_aft, frailty_ph
from .processes import ExponentialProcess
from .recurrent import recurrent_events
from .studies import study
from .survey import synthetic_survey

__all__ = [
    "ExponentialProcess",
    "competing_risks",
    "copula_pairs",
    "frailty_aft",
    "frailty_ph",
    "recurrent_events",
    "study",
    "synthetic_survey",
]
