"""Giving each member of a pair its own coefficients."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..exceptions import DataError
from ..formula.new_data import copies_by_member
from ..formula.pairs import pairs_with_roles
from ..formula.rank import check_with_constant
from ..formula.sample import Sample


def with_member_coefficients(sample: Sample, who: str) -> Sample:
    """Check the pairs and each member's design, and lay the two designs side by side."""
    sample = pairs_with_roles(sample, who)
    member = sample.rows.extras["member"]
    constants: list[Array] = []
    for code, label in enumerate(sample.labels["member"]):
        own = replace(sample, rows=sample.rows.take(np.flatnonzero(member == code)))
        if not own.rows.status.any():
            raise DataError(f"The member {label!r} has no events, so {who} cannot fit it.")
        try:
            constants.append(check_with_constant(own).rows.constant)
        except DataError as error:
            raise DataError(
                f"Each member has its own coefficients. For {label!r}: {error}"
            ) from None
    if any(constant is None for constant in constants):
        raise DataError(f"{who} needs an intercept: drop `0 +`, or add a column of ones.")
    exog = copies_by_member(sample.rows.exog, member)
    return replace(
        sample.with_rows(exog=exog, constant=np.concatenate(constants)),
        names=[f"{label}:{name}" for label in sample.labels["member"] for name in sample.names],
        by_member=True,
    )
