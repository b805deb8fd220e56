"""Long columns of text are coded from their bytes, with the same result as short ones."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from clustersurv.formula.columns import short_text
from clustersurv.formula.columns.values import as_codes
from clustersurv.formula.mask import is_missing

WORDS = st.text("ab \u00e9\uffff\U0001f600", max_size=12)


@given(st.lists(WORDS, min_size=1, max_size=12), st.sampled_from([None, 3, b"a", "a" * 41]))
@example(["", " "], None)
@example(["abcdefgh", "abcdefghi", "abcdefg", "abcdefgh" * 5], None)
@pytest.mark.parametrize("dtype", [object, "string[python]"])
def test_both_routes_give_the_same_codes(dtype, words, other):
    for cells in words * 2, [*words, other]:
        column = pd.Series(cells, dtype=object).astype(dtype)
        codes, labels = as_codes(column)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(short_text, "_FEWEST_ROWS", 1)
            found = as_codes(column)
            assert_array_equal(is_missing(column), column.isna())
        assert_array_equal(found[0], codes)
        pd.testing.assert_index_equal(found[1], labels)


def test_the_route_by_bytes_is_taken_only_where_it_is_exact():
    cells = np.array(["b", "a\ud800", "a"] * 1000, dtype=object)
    codes, labels = short_text.text_codes(pd.Series(cells, dtype=object))
    assert (codes[:3].tolist(), labels.tolist()) == ([2, 1, 0], ["a", "a\ud800", "b"])
    cells[5] = "a\0b"
    assert short_text.text_codes(pd.Series(cells, dtype=object)) is None
