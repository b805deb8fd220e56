"""Patsy's codings and functions, which a formula may hold in a variable but which do not pickle."""

from __future__ import annotations

from typing import Any

import patsy.builtins

#: By their public names, which are what a saved result holds.
PATSY_OBJECTS: dict[str, Any] = {
    name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__
}


def patsy_name(value: Any) -> str | None:
    """Return the public name of one of patsy's classes or functions, or None for anything else."""
    return next((name for name, known in PATSY_OBJECTS.items() if value is known), None)
