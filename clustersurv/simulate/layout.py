"""The rows of a simulated data set, and the reading of ``params`` against them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from functools import lru_cache
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ..base.requirements import check_choice
from ..base.simulation.follow_up import per_row
from ..core.arrays import Array
from ..core.frailty.distributions import FRAILTIES
from ..core.memory import check_memory
from ..core.sampling.times import EffectSampler, LogFrailty

_COLUMNS = ("cluster", "member", "time", "status", "lower", "upper")
_KINDS = ("within", "between", "binary", "normal")
#: A name that is, or looks like, one of these is not taken for a new covariate.
_PARAMETERS = ("intercept", "shape", "slope", "sigma", "sigma_cluster", "theta")


def read_params(params: Any) -> dict[str, float]:
    """Check that ``params`` maps names to finite numbers."""
    if not isinstance(params, Mapping | pd.Series):
        raise TypeError(
            "`params` must be a dict or a Series by name, such as {'treat': -0.5}, not a "
            f"{type(params).__name__}."
        )
    values = {}
    for name, value in params.items():
        if not (isinstance(name, str) and isinstance(value, Real) and np.isfinite(float(value))):
            raise ValueError(f"`params` must map names to finite numbers, not {name!r}: {value!r}.")
        values[name] = float(value)
    return values


def by_part(params: Mapping[str, float], prefixes: Sequence[str]) -> list[dict[str, float]]:
    """Return each part's parameters without its prefix. Those that have none apply to all."""
    shared = {name: value for name, value in params.items() if not name.startswith((*prefixes,))}
    return [
        shared | {k.removeprefix(prefix): v for k, v in params.items() if k.startswith(prefix)}
        for prefix in prefixes
    ]


def read_count(name: str, count: Any) -> int:
    """Check a number of clusters, subjects or occasions."""
    if not isinstance(count, Integral) or int(count) < 1:
        raise ValueError(f"{name} must be a whole number from 1, not {count!r}.")
    return int(count)


def log_frailty(frailty: Any, theta: float) -> EffectSampler:
    """Check a frailty distribution, given by name or as a function, and return its sampler."""
    if not callable(frailty):
        check_choice("frailty", frailty, FRAILTIES)
        upper = FRAILTIES[frailty].upper
        if not 0 <= theta < upper:
            below = f" and below {upper:g}" if np.isfinite(upper) else ""
            raise ValueError(
                f"With frailty={frailty!r}, `theta` must be at least 0{below}, not {theta:g}."
            )
        return LogFrailty(frailty, theta)

    def draw(generator: np.random.Generator, n: int) -> Array:
        values = np.asarray(frailty(generator, n), dtype=float)
        if values.shape != (n,) or not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError(
                "`frailty(rng, n)` must return n finite values that are not negative, for any n. "
                "They multiply the hazard."
            )
        with np.errstate(divide="ignore"):
            return np.log(values)

    return draw


def check_positive(name: str, value: float) -> None:
    """Check a parameter that must be positive."""
    if value <= 0:
        raise ValueError(f"`{name}` must be positive, not {value:g}.")


@lru_cache(maxsize=1024)
def _is_new_covariate(name: str) -> bool:
    mistaken = get_close_matches(name.lower().rstrip("_"), _PARAMETERS, 1, 0.8)
    return name.isidentifier() and name not in _COLUMNS and not mistaken


class Layout:
    """Clusters of rows, and covariates for the coefficients that are asked for."""

    def __init__(
        self, n_clusters: Any, size: Any, covariates: Any, generator: np.random.Generator
    ) -> None:
        count = read_count("The number of clusters", n_clusters)
        check_memory(8 * count, f"{count:,} clusters", "Draw fewer.")
        sizes = np.asarray(size(generator, count) if callable(size) else size)
        is_whole = sizes.dtype.kind in "iuf" and np.isfinite(sizes).all() and not (sizes % 1).any()
        if sizes.shape not in ((), (count,)) or not is_whole or sizes.min() < 1:
            raise ValueError(
                f"`size` must be a whole number from 1, or one for each of the {count} clusters."
            )
        sizes = np.broadcast_to(sizes.astype(np.intp), count)
        rows = sizes.sum(dtype=float)
        check_memory(8 * rows, f"{rows:,.0f} rows", "Draw fewer.")
        self.clusters = np.repeat(np.arange(count), sizes)
        self.rank = np.arange(len(self.clusters)) - (np.cumsum(sizes) - sizes)[self.clusters]
        self._generator = generator
        if not isinstance(covariates, Mapping | pd.DataFrame | None):
            raise TypeError("`covariates` must be a dict by name, such as {'treat': 'between'}.")
        self.columns: dict[str, Array] = {}
        for name, kind in ({} if covariates is None else covariates).items():
            if not isinstance(name, str) or name in (*_COLUMNS, "Intercept"):
                raise ValueError(f"A covariate cannot be called {name!r}. Give it another name.")
            self.columns[name] = self._column(name, kind)

    def _column(self, name: str, kind: Any) -> Array:
        n = len(self.clusters)
        if not isinstance(kind, str):
            values = per_row(f"The covariate `{name}`", kind, self.clusters, self._generator)
            if not np.isfinite(values).all():
                raise ValueError(f"The covariate `{name}` has missing or infinite values.")
            # A formula would read booleans as levels, and rename the coefficient.
            return values.astype(np.int64) if values.dtype == bool else values
        check_choice(f"covariates[{name!r}]", kind, _KINDS)
        if kind == "normal":
            return self._generator.standard_normal(n)
        if kind == "binary":
            return self._generator.integers(2, size=n)
        return (self.rank if kind == "within" and self.rank.any() else self.clusters) % 2

    def take(self, params: dict[str, float], defaults: Mapping[str, float]) -> list[float]:
        """Remove the model's own parameters. One that shares a covariate's name ends in "_"."""
        return [
            params.pop(f"{name}_" if name in self.columns else name, default)
            for name, default in defaults.items()
        ]

    def predictor(self, coefficients: Mapping[str, float], own: Collection[str]) -> Array:
        """Return each row's linear predictor, adding covariates that were not described."""
        eta = np.zeros(len(self.clusters))
        # Sorted, so that the data for a seed do not depend on the order of `params`.
        for name in sorted(coefficients):
            factors = [name] if name in self.columns else name.split(":")
            term: Any = coefficients[name]
            for factor in [] if name == "Intercept" else factors:
                if factor not in self.columns:
                    if not _is_new_covariate(factor):
                        raise ValueError(
                            f"`params` has the unknown name {name!r}. This model has "
                            f"{', '.join(['Intercept', *own])} and a coefficient for each "
                            "covariate. If it is a covariate, name it in `covariates`."
                        )
                    kind = "within" if factor == "treat" else "normal"
                    self.columns[factor] = self._column(factor, kind)
                term = term * self.columns[factor]
            eta += term
        return eta

    def frame(self, response: Mapping[str, Array]) -> pd.DataFrame:
        """Return a frame of the labels, the covariates and the response."""
        labels = {"cluster": self.clusters + 1, "member": self.rank + 1}
        return pd.DataFrame({**labels, **self.columns, **response})
