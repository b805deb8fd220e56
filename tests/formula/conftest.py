import pandas as pd
import pytest

from formula.inputs import make_frame

_FRAME = make_frame()


@pytest.fixture
def df():
    """The frame, checked afterwards: no test's reading of it may change it."""
    frame = _FRAME.copy()
    yield frame
    pd.testing.assert_frame_equal(frame, _FRAME)


@pytest.fixture
def shuffled(df):
    """The same rows and labels, in another order."""
    return df.sample(frac=1, random_state=1)
