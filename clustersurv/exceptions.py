"""The errors and warnings of clustersurv."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep
_COLLECTED: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


class DataError(ValueError):
    """The data cannot be analysed as they stand. The message gives the cause and a remedy."""


class FormulaError(ValueError):
    """The formula cannot be read, or asks for something that the model does not have."""


class ClusterSurvWarning(UserWarning):
    """Parent of the package's warnings, so that one filter can cover them all."""


class BoundaryWarning(ClusterSurvWarning):
    """An estimate lies on the edge of its range, such as a frailty variance of zero."""


class SeparationWarning(ClusterSurvWarning):
    """A coefficient has no finite estimate: the likelihood rises without end along it."""


class BiasWarning(ClusterSurvWarning):
    """The method is known to be biased, or its test invalid, on data like these."""


class DataWarning(ClusterSurvWarning):
    """The data were used as given, but something in them looks like a mistake."""


@contextmanager
def collect_warnings() -> Iterator[list[Warning]]:
    """Gather the package's warnings in a list instead of giving them, in this thread alone.

    ``warnings.catch_warnings`` would change the filters of every thread, and can leave them so.
    """
    collected: list[Warning] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(category(message))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
