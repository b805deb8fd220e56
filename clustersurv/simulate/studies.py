"""Simulation studies: generate, fit, and summarise with Monte Carlo errors."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..base.replicates import run_replicates
from ..base.report import Grid, Report, Summarised, number
from ..base.requirements import check_share
from ..exceptions import DataWarning, collect_warnings, warn

_NUMBERS = ["estimate", "se", "lower", "upper", "pvalue"]
_COLUMNS = ["replicate", "model", "parameter", *_NUMBERS, "failure", "warning"]


def _has_seed_keyword(function: Callable[..., Any]) -> bool:
    try:
        seed = inspect.signature(function).parameters.get("seed")
    except (TypeError, ValueError):
        return False
    return seed is not None and seed.kind in (seed.KEYWORD_ONLY, seed.POSITIONAL_OR_KEYWORD)


class _Replicate:
    """Draws one data set and fits every model to it."""

    def __init__(
        self, generate: Callable[..., Any], models: Mapping[str, Any], alpha: float
    ) -> None:
        self.generate, self.models, self.alpha = generate, models, alpha
        self.by_keyword = _has_seed_keyword(generate)

    def __call__(self, generator: np.random.Generator) -> list[tuple[Any, ...]]:
        data = self.generate(seed=generator) if self.by_keyword else self.generate(generator)
        return [
            (name, *row)
            for name, fit in self.models.items()
            for row in self._rows(fit, self._own_copy(data))
        ]

    def _own_copy(self, data: Any) -> Any:
        """Keep a model that recodes a column in place from changing the next one's data."""
        is_shared = len(self.models) > 1 and isinstance(data, pd.DataFrame | pd.Series | np.ndarray)
        return data.copy() if is_shared else data

    def _rows(self, fit: Callable[[Any], Any], data: Any) -> list[tuple[Any, ...]]:
        nothing = (np.nan,) * len(_NUMBERS)
        with collect_warnings() as caught:
            try:
                found = self._read(fit(data))
            # The errors that data can cause. A mistake such as a NameError should stop the study.
            except (ValueError, ArithmeticError, np.linalg.LinAlgError) as error:
                return [("", *nothing, f"{type(error).__name__}: {error}", "")]
        warned = ", ".join(sorted({type(warning).__name__ for warning in caught}))
        if found is None:
            return [("", *nothing, f"did not converge ({warned})", warned)]
        return [(*row, "", warned) for row in found]

    def _read(self, result: Any, label: str = "test") -> list[tuple[Any, ...]] | None:
        if isinstance(result, Mapping):
            parts = {name: self._read(part, name) for name, part in result.items()}
            if any(rows is None for rows in parts.values()):
                return None
            found = [row for rows in parts.values() for row in rows or []]
            names = [row[0] for row in found]
            if len(set(names)) < len(names):
                raise TypeError(
                    f"One model returned `{max(names, key=names.count)}` twice, and the two would "
                    "be pooled. Make each fit a model of its own."
                )
            return found
        if hasattr(result, "params"):
            if not getattr(result, "converged", True):
                return None
            limits = np.asarray(result.conf_int(self.alpha))
            columns = (result.params, result.bse, limits[:, 0], limits[:, 1], result.pvalues)
            # Pooled imputations have no one model.
            names = result.model.exog_names if hasattr(result, "model") else result.params.index
            return list(zip(names, *map(np.asarray, columns), strict=True))
        if hasattr(result, "pvalue"):
            if np.isnan(float(result.pvalue)):
                raise ValueError(f"`{label}` gave no p-value.")
            return [(label, np.nan, np.nan, np.nan, np.nan, float(result.pvalue))]
        raise TypeError(
            "Each model must return a fitted result, a test, or a dict of them, not a "
            f"{type(result).__name__}. Is `.fit()` missing?"
        )


def _mean_and_error(values: pd.Series) -> tuple[float, float]:
    values = values.dropna().astype(float)
    return values.mean(), values.std() / np.sqrt(max(len(values), 1))


def _measure(rows: pd.DataFrame, true: float, alpha: float, failed: pd.Series) -> dict[str, float]:
    error, count = rows.estimate - true, int(rows.estimate.notna().sum())
    sd = rows.estimate.std()
    covers = (rows.lower <= true) & (true <= rows.upper)
    # This error of a standard deviation does not assume normal estimates.
    squares = _mean_and_error((rows.estimate - rows.estimate.mean()) ** 2)[1]
    measures = {
        "bias": _mean_and_error(error),
        "sd": (sd, squares / (2 * sd) if sd > 0 else np.nan),
        "mean_se": _mean_and_error(rows.se),
        "mse": _mean_and_error(error**2),
        "coverage": _mean_and_error(covers.where(error.notna())),
        "power": _mean_and_error((rows.pvalue < alpha).where(rows.pvalue.notna())),
        "failures": _mean_and_error(failed),
    }
    flat = {"true": true, "n": count or len(rows), "mean": rows.estimate.mean()}
    for name, (value, mc_error) in measures.items():
        flat |= {name: value, f"{name}_mcse": mc_error}
    return flat


class Study(Summarised):
    """The outcome of ``study``. Printing it shows the main measures.

    Attributes
    ----------
    table : DataFrame
        By model and parameter: ``true``, the number ``n`` of usable replicates, their ``mean``,
        and ``bias``, ``sd``, ``mean_se``, ``mse``, ``coverage``, ``power`` and the share of
        ``failures``, each followed by its Monte Carlo standard error in ``<name>_mcse``.
    replicates : DataFrame
        A row per replicate, model and parameter. A failed fit has one row, with its ``failure``.
    """

    def __init__(self, replicates: pd.DataFrame, truth: Mapping[str, Any], alpha: float) -> None:
        self.replicates = replicates
        table = {}
        for model, rows in replicates.groupby("model", sort=False):
            own = truth[model] if isinstance(truth.get(model), Mapping) else truth
            failed = rows.groupby("replicate").failure.first() != ""
            usable = rows[rows.failure == ""]
            for parameter, part in list(usable.groupby("parameter", sort=False)) or [("", usable)]:
                table[model, parameter] = _measure(part, own.get(parameter, np.nan), alpha, failed)
        self.table = pd.DataFrame.from_dict(table, orient="index").rename_axis(
            ["model", "parameter"]
        )

    def summary(self) -> Report:
        """Return the main measures, with ``as_text``, ``as_html`` and ``as_latex``."""
        header = ["true", "bias", "SD", "mean SE", "cover", "power", "failed"]
        shown = ["true", "bias", "sd", "mean_se"], ["coverage", "power", "failures"]
        grids = [
            Grid(
                [
                    [
                        parameter,
                        *(number(row[c], 3) for c in shown[0]),
                        *("" if np.isnan(row[c]) else f"{row[c]:.3f}" for c in shown[1]),
                    ]
                    for (_, parameter), row in block.iterrows()
                ],
                [model, *header],
            )
            for model, block in self.table.groupby(level="model", sort=False)
        ]
        count = self.replicates.replicate.nunique()
        notes = [
            f"{count} replicates. A share near 0.95 or 0.05 has a Monte Carlo error of "
            f"{np.sqrt(0.0475 / count):.3f}; `table` has them all. Failed fits count in no other "
            "measure."
        ]
        rows, failed = self.replicates, self.replicates.failure != ""
        for model, why in rows[failed].groupby("model", sort=False).failure:
            notes.append(f"{model}: {len(why)} failed, most often with: {why.mode()[0]}")
        warned = rows[~failed & (rows.warning != "")].drop_duplicates(["model", "replicate"])
        notes += [
            f"{model}: {len(why)} of the fits used gave a warning, most often {why.mode()[0]}."
            for model, why in warned.groupby("model", sort=False).warning
        ]
        return Report("Simulation study", grids, notes)


def _read_truth(truth: Any, nested: bool = False) -> dict[str, Any]:
    """Check the true values before the run, and not after it."""
    if not isinstance(truth, Mapping | pd.Series | None):
        raise TypeError(f"`truth` must map parameters' names to numbers, and {truth!r} does not.")
    return {
        name: float(value) if nested or isinstance(value, Real) else _read_truth(value, True)
        for name, value in ({} if truth is None else truth).items()
    }


def _unknown_names(truth: Mapping[str, Any], replicates: pd.DataFrame) -> list[str]:
    unknown, everywhere = [], set(replicates.parameter)
    for name, value in truth.items():
        if not isinstance(value, Mapping):
            unknown += [] if name in everywhere else [name]
            continue
        own = set(replicates.parameter[replicates.model == name])
        # A model that always failed has no parameters to compare with.
        if own != {""}:
            unknown += [f"{parameter} of {name}" for parameter in value if parameter not in own]
    return unknown


def study(
    generate: Callable[[np.random.Generator], Any],
    models: Any,
    truth: Mapping[str, Any] | pd.Series | None = None,
    n_replicates: int = 1000,
    *,
    alpha: float = 0.05,
    seed: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Draw many data sets, fit each of several models to them, and measure how they do.

    Parameters
    ----------
    generate : callable
        Takes a ``numpy.random.Generator``, and returns a data set drawn with it alone. It is
        passed as ``seed=`` if there is such an argument, so ``results.simulate`` will do.
    models : dict of callables, or one callable
        Each takes a data set and returns a fitted result, pooled imputations, a test, or a dict of
        them. One that raises a ``ValueError``, does not converge or gives a test without a p-value
        has failed on that replicate. Each gets its own copy of a frame or an array. A test does not
        show whether its fit converged, so return both in a dict.
    truth : dict or Series, optional
        The true value of each parameter; or, under a model's name, those for that model.
    n_replicates : int
    alpha : float
        The level of the tests, and one minus the coverage of ``conf_int``.
    seed : int or Generator, optional
        A seed gives the same results however the work is shared.
    n_jobs : int, optional
        Joblib's number of workers; -1 for all. They are Dask's inside
        ``joblib.parallel_config(backend="dask")``.
    progress : bool, optional
        By default progress is shown once a run passes five seconds.

    Returns
    -------
    Study
        With ``table`` and ``replicates``. Power is the share of p-values below ``alpha``, and so
        is the size where the true value is zero. An interval with a missing end does not cover.

    References
    ----------
    - Morris, T. P., White, I. R. and Crowther, M. J. (2019). Using simulation studies to evaluate
      statistical methods. Statistics in Medicine, 38, 2074-2102.

    Examples
    --------
    >>> import clustersurv as cs
    >>> process = cs.simulate.ExponentialProcess("exchangeable", rho=0.7)
    >>> found = cs.simulate.study(
    ...     lambda seed: process.times(50, 2, coefficients=[0.5], seed=seed),
    ...     {"Cox": lambda data: cs.CoxPH.from_formula("time ~ x1 | id", data).fit()},
    ...     truth={"x1": 0.5},
    ...     n_replicates=20,
    ...     seed=1,
    ... )
    >>> int(found.table.loc[("Cox", "x1"), "n"])
    20
    """
    check_share("alpha", alpha)
    models = dict(models) if isinstance(models, Mapping) else {"model": models}
    if not models or not all(map(callable, [generate, *models.values()])):
        raise TypeError("`generate` and each model must be a function; see the example.")
    values = _read_truth(truth)
    task = _Replicate(generate, models, alpha)
    found = run_replicates(task, n_replicates, seed, n_jobs, progress, "Study")
    replicates = pd.DataFrame(
        [(i, *row) for i, rows in enumerate(found) for row in rows], columns=_COLUMNS
    )
    if (replicates.failure != "").all():
        raise ValueError(f"Every fit failed. The first said: {replicates.failure[0]}")
    unknown = _unknown_names(values, replicates)
    if unknown:
        warn(f"`truth` names {', '.join(map(str, unknown))}, which no fit has.", DataWarning)
    return Study(replicates, values, alpha)
