"""Coefficients whose variation between clusters the data cannot measure."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Array, whitening
from ...core.segments import compact_codes, sum_by
from ..estimate import Caveat
from ..specification import Specification
from .units import Units

#: A leverage this close to one is one.
_TOLERANCE = 1e-9


def find_untestable(model: Specification, units: Units, free: Array) -> tuple[Array, list[Caveat]]:
    """Mask the free coefficients that can have no test for few clusters, and say why."""
    lone, rare = _needs_one_unit(model, units) & free, _has_few_event_units(model, units) & free
    message = (
        f"The events behind {quoted_names(model, rare)} lie in fewer than three {units.name}. That "
        "cannot measure the variation between them, so there is no p-value and no interval."
    )
    return lone | rare, one_unit_caveats(model, lone) + [Caveat("bias", message)] * bool(rare.any())


def one_unit_caveats(model: Specification, mask: Array) -> list[Caveat]:
    """Say that one cluster determines these coefficients."""
    message = (
        f"One cluster alone determines {quoted_names(model, mask)}, as when a term varies in one "
        "cluster only. Nothing measures the variation between clusters there, so there is no "
        "p-value and no interval. Do not trust score tests of it, or limits of predictions for "
        "rows like that cluster's."
    )
    return [Caveat("bias", message)] if mask.any() else []


def quoted_names(model: Specification, mask: Array) -> str:
    """List the names of these parameters, for a message."""
    return ", ".join(f"`{model.exog_names[j]}`" for j in np.flatnonzero(mask))


def _has_few_event_units(model: Specification, units: Units) -> Array:
    """Mask the parameters of each cause whose events lie in one or two units."""
    sample, rows = model._sample, model._sample.rows
    events = [rows.status]
    if sample.by_cause:
        events = [rows.cause == code for code in range(1, len(sample.prefixes) + 1)]
    few = [np.count_nonzero(np.bincount(units.of_rows[own])) < 3 for own in events]
    return np.repeat(few, len(model.exog_names) // len(few))


def _needs_one_unit(model: Specification, units: Units) -> Array:
    """Mask the effects that could not be estimated without some one unit."""
    sample, rows = model._sample, model._sample.rows
    levels: Array | None = np.zeros(len(rows), dtype=np.intp)
    if model._accepts.cluster_role == "matched":
        levels = rows.clusters
    elif rows.constant is None or sample.has_stratum_intercepts:
        levels = rows.stratum_codes
    elif not model._intercepts:
        levels = None  # indicator columns stand in for the intercept
    columns, position = np.unique(sample.coefficient_columns[model._slopes], return_inverse=True)
    found = np.zeros(len(model.exog_names), dtype=bool)
    if len(columns):
        lone = _lost_without_a_unit(rows.exog[columns], levels, units.of_rows)
        found[model._slopes] = lone[position]
    return found


def _lost_without_a_unit(exog: Array, levels: Array | None, units: Array) -> Array:
    """Mask the columns in any direction of the design on which one unit has leverage one.

    Each of ``levels`` has an intercept of its own. Leaving out a unit takes its rows from the
    sums of squares, and also moves the mean of each level that it shares.
    """
    if levels is not None:
        sizes = np.bincount(levels)
        exog = exog - (sum_by(levels, exog) / sizes.clip(1))[:, levels]
    squares = exog @ exog.T
    root = whitening(squares)
    parts, owners = root @ exog, units
    if levels is not None:
        keys = units.astype(np.int64) * len(sizes) + levels
        codes = compact_codes(keys)
        cells = np.empty(codes.max() + 1, dtype=np.int64)
        cells[codes] = keys
        others = sizes[cells % len(sizes)] - np.bincount(codes)
        shifts = sum_by(codes, parts) * (others > 0) / np.sqrt(others.clip(1))
        parts, owners = np.hstack([parts, shifts]), np.append(units, cells // len(sizes))
    lost = np.zeros(len(exog), dtype=bool)
    traces = np.bincount(owners, np.einsum("ij,ij->j", parts, parts))
    for unit in np.flatnonzero(traces > 1 - _TOLERANCE):
        own = parts[:, owners == unit]
        leverages, vectors = np.linalg.eigh(own @ own.T)
        directions = root.T @ vectors[:, leverages > 1 - _TOLERANCE]
        lost |= np.linalg.norm(directions, axis=1) * np.sqrt(np.diag(squares)) > 1e-5
    return lost
