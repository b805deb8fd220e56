"""Published data sets for examples and for checking results against published fits."""

from __future__ import annotations

import difflib
from pathlib import Path

import pandas as pd

__all__ = ["describe", "load", "names"]


def names() -> list[str]:
    """List the data sets that come with the package.

    Returns
    -------
    list of str
        The names that `load` and `describe` accept, in alphabetical order.

    Examples
    --------
    >>> import clustersurv as cs
    >>> cs.datasets.names()
    ['bladder', 'breast_cosmesis', 'cgd', ..., 'veteran', 'vitamin_b12']
    """
    return sorted(path.stem for path in _folder().glob("*.csv"))


def load(name: str) -> pd.DataFrame:
    """Read a data set.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    pandas.DataFrame
        A new frame on every call, so it is safe to modify. Where there is a ``status`` column,
        1 marks an event and 0 a right-censored time.

    Raises
    ------
    ValueError
        If no data set has this name.

    See Also
    --------
    describe : The source, columns and caveats of a data set.

    Examples
    --------
    >>> import clustersurv as cs
    >>> cs.datasets.load("rats").head(3)
       litter  rx sex  time  status
    0       1   1   f   101       0
    1       1   0   f    49       1
    2       1   0   f   104       0
    """
    _check_name(name)
    return pd.read_csv(_folder() / f"{name}.csv")


def describe(name: str) -> str:
    """Give the source, credit, licence, columns and caveats of a data set.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    str
        Markdown text, meant for ``print``.

    Raises
    ------
    ValueError
        If no data set has this name.

    Examples
    --------
    >>> import clustersurv as cs
    >>> print(cs.datasets.describe("rats"))
    ## rats
    <BLANKLINE>
    Time to a tumour in 100 litters of three rats...
    """
    _check_name(name)
    page = (_folder() / "README.md").read_text(encoding="utf-8")
    heading = f"## {name}\n"
    body = page.partition(f"\n{heading}")[2].partition("\n## ")[0]
    return heading + body.rstrip()


def _folder() -> Path:
    """Find the data: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    for folder in (package / "_data", package.parent / "datasets"):
        # Beside an installed package, "datasets" may be somebody else's library.
        if (folder / "rats.csv").is_file():
            return folder
    raise FileNotFoundError(
        f"The data sets are missing from {package / '_data'}. Reinstall clustersurv."
    )


def _check_name(name: str) -> None:
    known = names()
    if name in known:
        return
    nearest = difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"No data set is called {name!r}.{hint} Choose from: {', '.join(known)}.")
