"""Saving models and results as versioned plain data.

A pickle names one function of ours, ``clustersurv._restore``, and no class, so private code can
move freely. To change what is saved, raise ``FORMAT_VERSION``, add a step to ``_MIGRATIONS``,
and store a file of the new version beside the old ones in the tests. A new field with a default
needs neither, nor does a rename: see ``names``.
"""

from __future__ import annotations

import io
import os
import pickle
import pickletools
import secrets
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ...formula.sample import Sample
from .codec import Codec
from .names import RECORDS

FORMAT_VERSION = 1

#: Each step turns the encoded state of one format version into that of the next.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}

#: Model classes by their public name. They add themselves when they are defined.
MODELS: dict[str, Any] = {}

_CODEC = Codec(RECORDS)


def reduced(kind: type, options: dict[str, Any], sample: Sample, **fit: Any) -> tuple[Any, ...]:
    """Tell pickle how to save a model, or with ``fit`` and ``wrapped`` its result."""
    state = {
        # A user's own subclass is not ours to find again, so pickle refers to it as usual.
        "model": kind.__name__ if kind.__module__.startswith("clustersurv.") else kind,
        "options": options,
        "sample": replace(sample, source=None, positions=None),
    }
    encoded = {key: _CODEC.encode(value) for key, value in (state | fit).items()}
    return _restore, ({"format": FORMAT_VERSION, **encoded},)


def _restore(encoded: dict[str, Any]) -> Any:
    """Rebuild a model or a result. Saved files call this by name: it must stay for good."""
    if encoded["format"] > FORMAT_VERSION:
        raise ValueError(
            f"This result was saved in format {encoded['format']}, and this version of "
            f"clustersurv reads formats up to {FORMAT_VERSION}. Upgrade clustersurv."
        )
    for version in range(encoded["format"], FORMAT_VERSION):
        encoded = _MIGRATIONS[version](encoded)
    state = {key: _CODEC.decode(value) for key, value in encoded.items()}
    kind = MODELS[state["model"]] if isinstance(state["model"], str) else state["model"]
    model = kind(state["sample"], None, **state["options"])
    if "fit" not in state:
        return model
    fit = state["fit"]
    results = model._results_class(
        model, fit["estimate"], fit["errors"], fit["use_t"], fit["stored"]
    )
    return results._wrapped() if state["wrapped"] else results


_restore.__module__ = "clustersurv"


def save(results: Any, file: Any) -> None:
    """Pickle to a path or an open file. A failure leaves an existing file as it was."""
    try:
        content = pickle.dumps(results, protocol=4)
    except (pickle.PicklingError, AttributeError, TypeError, NotImplementedError) as error:
        raise pickle.PicklingError(
            f"The formula uses something that cannot be saved ({error}). Define functions in an "
            "importable module, or compute the column before fitting."
        ) from error
    if hasattr(file, "write"):
        file.write(content)
    else:
        _replace_file(Path(os.path.realpath(os.fsdecode(file))), content)


def _replace_file(path: Path, content: bytes) -> None:
    """Write beside the file and then rename, so that it is never seen half written."""
    if not path.parent.is_dir() or (path.exists() and not path.is_file()):
        path.write_bytes(content)  # a pipe, or an error that should name the user's own path
        return
    draft = path.with_name(f".clustersurv-{secrets.token_hex(8)}")
    try:
        with open(draft, "xb") as file:
            if path.exists():
                open(path, "ab").close()  # a rename would ignore write protection
                shutil.copymode(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _check_pickle(content: bytes) -> None:
    """Refuse a file that is cut short or holds nothing of ours, before any of it is run."""
    if content[:1] != pickle.PROTO:
        raise ValueError("This file is not a saved result. To read data, use pandas.")
    try:
        names = {text for _, text, _ in pickletools.genops(content) if type(text) is str}
    except ValueError:
        raise ValueError(
            "This file is damaged or incomplete, as after a failed copy. Copy or save it again."
        ) from None
    if not any(name.replace(" ", ".").split(".")[0] == "clustersurv" for name in names):
        raise ValueError(
            "This file is a pickle, but not one of a clustersurv result. Read it with "
            "pandas.read_pickle."
        )


def load(file: Any) -> Any:
    """Read a result that ``save`` wrote, in this release or an earlier one.

    It also reads pickles of curves, tests and other objects of the package, and refuses any other.
    The file is a pickle, and reading it can run code: load only files that you trust.

    Parameters
    ----------
    file : str, path or open binary file

    Returns
    -------
    results

    Examples
    --------
    >>> import io
    >>> import clustersurv as cs
    >>> rats = cs.datasets.load("rats")
    >>> res = cs.FrailtyPH.from_formula("time + status ~ rx | litter", rats).fit()
    >>> file = io.BytesIO()
    >>> res.save(file, remove_data=True)
    >>> cs.load(io.BytesIO(file.getvalue())).llf == res.llf
    True
    """
    content = file.read() if hasattr(file, "read") else Path(file).read_bytes()
    _check_pickle(content)
    try:
        return pickle.loads(content)
    except (ImportError, AttributeError) as error:
        if "pandas" not in str(error):
            raise
        # Curves and tests hold pandas' own pickles, and it knows where its classes have moved.
        return pd.read_pickle(io.BytesIO(content))
