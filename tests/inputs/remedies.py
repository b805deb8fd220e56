"""Following the remedy in a message, as a user who pastes it would."""

import re
import warnings
from io import StringIO

import numpy as np
import pandas as pd
import pytest

import clustersurv as cs
from inputs.subjects import SUBJECTS

COX = next(subject for subject in SUBJECTS if subject.name == "CoxPH")


def refusal(call, *args, **kwargs):
    with pytest.raises(cs.DataError) as caught:
        call(*args, **kwargs)
    return str(caught.value)


def warning(outcome):
    """The one warning about the data, which the printed result must repeat."""
    # permutation_test says this of the clean data too.
    (message,) = (
        m for m in outcome.messages(cs.DataWarning) if not m.startswith("The group varies")
    )
    assert "".join(message.split()) in "".join(outcome.text.split())
    return message


def snippets(message, start):
    return [code for code in re.findall("`([^`]+)`", message) if code.startswith(start)]


def run(statement, **variables):
    """Run a statement on copies of the variables, and return them."""
    scope = {name: value.copy() for name, value in variables.items()}
    exec(statement, {"pd": pd, "np": np}, scope)
    return scope


def from_csv(data, message=""):
    """Save the data and read them back, with the options that a message gives."""
    pattern = r"(decimal|thousands|na_values|skiprows)=('.'|\[.*?\])"
    options = {name: eval(value) for name, value in re.findall(pattern, message)}
    return pd.read_csv(StringIO(data.to_csv(index=False)), **options)


def array_fit(data, **arguments):
    """Fit CoxPH to arrays. Return the estimates with their errors, and what was said."""
    arguments = {"status": data.status, "groups": data.g} | arguments
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = cs.CoxPH(data.time, data[["x", "z"]], **arguments).fit()
    return np.append(result.params, result.bse), [str(item.message) for item in said]
