"""A small frame with a column of each kind, and ways to read and compare samples."""

import dataclasses

import numpy as np
import pandas as pd

from clustersurv.formula.reading import read_formula

N = 48
ROW = np.arange(N)


def make_frame():
    rng = np.random.default_rng(7)
    time = rng.integers(10, 400, N).astype(float)
    return pd.DataFrame(
        {
            "time": time,
            "status": (ROW % 5 != 0).astype(np.int64),
            "start": np.floor(time * rng.uniform(0.1, 0.9, N)),
            "x": rng.normal(size=N),
            "z": rng.uniform(1, 3, N),
            "age": rng.integers(20, 90, N),
            "g": np.array(["b", "c", "a"])[ROW % 3],
            "h": np.array(["v", "u"])[ROW // 4 % 2],
            "flag": rng.uniform(size=N) < 0.5,
            "id": ROW // 4 + 100,
            "w": ROW // 4 % 3 + 1.0,
        }
    )


def read(formula, data, namespace=None, **options):
    return read_formula(formula, data, namespace or {}, **options)


def with_gaps(frame, **rows):
    """Blank the given positions of each named column."""
    return frame.assign(**{name: frame[name].mask(np.isin(ROW, at)) for name, at in rows.items()})


def assert_same_rows(actual, expected):
    assert actual.names == expected.names
    for field in dataclasses.fields(expected.rows):
        left, right = getattr(actual.rows, field.name), getattr(expected.rows, field.name)
        if isinstance(right, np.ndarray):
            # Only the order of a sum may differ.
            np.testing.assert_allclose(left, right, rtol=1e-12, atol=1e-12, err_msg=field.name)
        else:
            assert left == right, field.name
