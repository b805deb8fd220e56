import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs

DATA = pd.DataFrame(
    {"t": [0.1 + 0.2, 2, 5, np.nan], "d": ["yes", "no", "yes", "yes"], "e": [0, 0.3, 1, 0]},
    index=list("abcd"),
)


def test_pieces_tile_each_row_and_only_the_last_has_the_event():
    before = DATA.copy()
    split = cs.split_times(DATA, "t", "d", at=[2, 0.3, 4, 2], entry="e", episode="k")
    assert list(split.index) == list("abcccd")
    expected = [(0, 0.3, 1, 1), (0.3, 2, 0, 2), (1, 2, 0, 2), (2, 4, 0, 3), (4, 5, 1, 4)]
    assert_allclose(split[["start", "t", "d", "k"]], [*expected, (0, np.nan, 1, 1)])
    pd.testing.assert_frame_equal(DATA, before)


def test_the_default_cuts_at_event_times():
    assert_allclose(cs.split_times(DATA[:3], "t", "d").start, [0, 0, 0.3, 0, 0.3])


def test_refusals():
    with pytest.raises(cs.DataError, match="entry='e'"):
        cs.split_times(DATA, "t", "d", start="e")
    with pytest.raises(cs.DataError, match="row 'b'"):
        cs.split_times(DATA.assign(e=[0, 2, 0, 0]), "t", "d", entry="e")


def test_the_episodes_cannot_overwrite_the_starts():
    with pytest.raises(ValueError, match="different names"):
        cs.split_times(DATA, "t", "d", at=[2], episode="start")


@pytest.mark.parametrize("words", [False, True])
def test_causes_are_cut_as_the_warning_says(words):
    data = cs.datasets.load("melanoma")
    if words:
        data["cause"] = np.array(["alive", "melanoma", "other"])[data.cause]
    data.loc[0, "cause"] = np.nan
    options = {"censored": "alive" if words else 0}
    with pytest.warns(cs.DataWarning) as caught:
        cs.CauseSpecificCox.from_formula("time + cause ~ ulcer:np.log(time)", data, **options)
    pieces = eval(re.search(r"`(cs\.split_times.*?)`", str(caught[0].message))[1])
    cs.CauseSpecificCox.from_formula(
        "Surv(start, time, cause) ~ ulcer:np.log(time)", pieces, **options
    )
    whole, cut = (
        cs.CauseSpecificCox.from_formula(f"{response} ~ ulcer", rows, **options).fit()
        for response, rows in [("time + cause", data), ("Surv(start, time, cause)", pieces)]
    )
    pd.testing.assert_series_equal(cut.params, whole.params)
