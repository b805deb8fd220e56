"""The average prediction under each value of a column, and each unit's influence on it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...core.arrays import Array, chunks
from ...core.memory import check_memory
from ...core.nonparametric.curve_leverage import curve_leverage, difference_df
from ...core.segments import Segments, sum_by
from ...exceptions import DataError
from ...formula.columns.table import listing, some_rows
from ...formula.columns.values import label_text
from ...formula.new_data import NewData
from ...formula.sample import without_clusters
from ..covariance.units import Units, few_clusters_caveats
from ..covariance.untestable import find_untestable, quoted_names
from ..estimate import Caveat
from ..prediction.averages import Averaging
from ..prediction.predictor import Predictor, square_root
from ..prediction.quantities import check_mean_count
from ..prediction.request import read_times
from ..record import FitRecord
from ..requirements import check_alpha, check_choice, frequency_factors
from .population import Population
from .standardized import TITLES, Standardized

_CELLS_AT_ONCE = 1 << 22
_FEWEST_UNITS = 3
#: The prediction behind each quantity that does not come from the survival curve.
_CURVES = {"incidence": "incidence", "time_lost": "incidence", "mean": "mean"}


@dataclass(frozen=True)
class Standardization:
    """A fit with the rows of a population, rebuilt under each value."""

    predictor: Predictor
    population: Population
    designs: list[NewData]
    which: str
    times: Array

    @classmethod
    def read(
        cls,
        predictor: Predictor,
        term: Any,
        values: Any,
        which: str,
        times: Any,
        data: Any,
        weights: Any,
    ) -> Standardization:
        """Check the arguments of ``standardize``, and build the rows."""
        check_choice("which", which, TITLES)
        check_mean_count(predictor.fit.model, which)
        predictor.check_average("survival" if which == "risk" else which)
        sample = predictor.fit.require_data()
        if sample.rows.groups is not None and not sample.rows.clusters.any():
            raise DataError(
                "The errors of `standardize` need at least two clusters, and there is one."
                + without_clusters(sample, " To draw conclusions about this one alone, {}.")
            )
        times = read_times(times, sample) if times is not None else np.zeros(0)
        if len(times) == 0:
            raise ValueError("`times` must hold at least one time.")
        try:
            population = Population.read(sample, term, values, data, weights)
        except DataError as error:
            if isinstance(values, str) and values in TITLES and repr(values) in str(error):
                raise DataError(f"{error} Did you mean which={values!r}?") from None
            raise
        count, rows = len(population.values), len(population.weights)
        check_memory(
            float(count) * (rows * (len(sample.names) + 2) + count * len(times)),
            f"Standardizing {rows:,} rows to {count:,} values of `{term}`",
            "Give fewer `values`.",
        )
        like = _CURVES.get(which, "survival")
        designs = [
            predictor.request(
                population.under(j), True, like, times[:1], None, population.given
            ).new
            for j in range(len(population.values))
        ]
        usable = (data is None) | np.any([new.complete for new in designs], axis=0)
        if not usable.any():
            raise DataError("Every row of `data` has a missing value in a column of the formula.")
        for value, new in zip(population.values, designs, strict=True):
            if (lost := usable & ~new.complete).any():
                raise DataError(
                    f"With `{term}` = {listing([value])}, a term of the formula is missing in "
                    f"{some_rows(new.index, lost)}. Every value needs the same complete rows."
                )
        return cls(predictor, population, designs, which, times)

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """Yield the estimates, (values, times), and the units' influences, by blocks of times."""
        fit, fitted = self.predictor.fit, self.population.fitted
        units = fit.covariance.units_of(fit.sample.rows.clusters)
        dfbeta, inflation = _dfbeta_and_inflation(fit)
        weights = self.population.weights[self.designs[0].complete]
        weights = weights / weights.sum()
        which = "survival" if self.which == "risk" else self.which
        size = max(len(units), len(weights)) * len(self.designs)
        for some in chunks(len(self.times), size, _CELLS_AT_ONCE):
            times = self.times[some]
            estimate, influences = np.empty((len(self.designs), len(times))), []
            for j, new in enumerate(self.designs):
                found = self.predictor.average(Averaging(new, weights, which, times, units, dfbeta))
                # Centring first keeps the average of equal predictions exact.
                deviations = found.by_row - found.by_row[:, :1]
                shift = deviations @ weights
                estimate[j] = found.by_row[:, 0] + shift
                others = found.baseline * self._baseline_inflation(j, inflation)
                if fitted is not None:
                    terms = weights * (deviations - shift[:, None])
                    others = others + inflation * sum_by(units[fitted], terms, dfbeta.shape[1])
                own = [] if found.independent is None else [found.independent]
                influences.append(np.hstack([found.gradient @ dfbeta + others, *own]))
            influence = np.array(influences)
            influence[np.isnan(estimate)] = np.nan
            yield (1 - estimate, -influence) if self.which == "risk" else (estimate, influence)

    def result(self, alpha: float) -> Standardized:
        """Estimate, with a warning of whatever is doubtful."""
        check_alpha(alpha)
        fit, population, complete = self.predictor.fit, self.population, self.designs[0].complete
        with np.errstate(all="ignore"):
            parts = [(e, np.einsum("atg,btg->abt", psi, psi)) for e, psi in self.blocks()]
        estimate, covariance = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        units = Units.read(fit.sample, {})
        if fit.covariance.groups is not None:
            units = Units(fit.sample, "groups", fit.covariance.groups)
        caveats = population.caveats + self._undefined_caveats(estimate)
        if not complete.all():
            rows = some_rows(population.frame.index, ~complete)
            caveats.append(Caveat("data", f"The average leaves out {rows}, for missing values."))
        caveats += self._few_units_caveats(units)
        if fit.covariance.df is not None:
            covariance[self._has_few_units] = covariance[:, self._has_few_units] = np.nan
        if not fit.estimate.converged:
            message = "The fit has no finite maximum, so do not trust these estimates or limits."
            caveats.append(Caveat("convergence", message))
        for caveat in caveats:
            caveat.issue()
        source = "fitted rows" if population.fitted is not None else "given rows, taken as fixed"
        if population.fitted is not None and "terminal" in fit.sample.rows.extras:
            source = "subjects, at their first rows"
        how = "sandwich" if fit.covariance.df is None else fit.covariance.kind.replace("_", "-")
        how = fit.covariance.kind.replace("nonrobust", "model-based") if _lacks_scores(fit) else how
        facts = [
            ("Model", type(fit.model).__name__),
            ("Formula", str(fit.sample.formula)),
            ("Averaged over", f"{complete.sum()} {source}" + ", weighted" * self._is_weighted),
            ("Standard errors", f"{how}, over {units.count} {units.name}"),
        ]
        if fit.model._accepts.causes and self.which != "mean":
            facts.insert(2, ("Cause", self._cause))
        notes = dict.fromkeys(caveat.message for caveat in caveats + fit.caveats)
        return Standardized(
            population.labels,
            self.which,
            self.times,
            estimate,
            covariance,
            self._df(),
            alpha,
            facts,
            list(notes),
            fit.sample,
        )

    @property
    def _is_weighted(self) -> bool:
        return bool(np.ptp(self.population.weights) > 0)

    @property
    def _cause(self) -> str:
        fit, code = self.predictor.fit, self.predictor.cause
        if code is None:
            return label_text(fit.model._options.get("cause", "any"))
        return label_text(fit.sample.labels["cause"][code - 1])

    @cached_property
    def _moved(self) -> Array:
        """Mask the free coefficients whose columns the term moves."""
        fit = self.predictor.fit
        assert fit.sample.design is not None
        design, term = fit.sample.design, self.population.term
        codes = {code for code, f in design.factors.items() if term in f.expression.columns}
        terms = [t for t in design.terms if any(codes & set(s.factors) for s in t.subterms)]
        names = {p + name for p in fit.sample.prefixes for t in terms for name in t.columns}
        return np.array([name in names for name in fit.names]) & ~fit.estimate.fixed

    @cached_property
    def _stratum_weights(self) -> Array | None:
        """The units' weights in each value's strata, (values, units), if the term sets strata."""
        fit = self.predictor.fit
        assert fit.sample.design is not None
        if not any(self.population.term in e.columns for e in fit.sample.design.strata):
            return None
        rows = fit.sample.rows
        units = fit.covariance.units_of(rows.clusters)
        inside = (np.isin(rows.stratum_codes, np.asarray(new.strata)) for new in self.designs)
        return np.array([np.bincount(units, rows.case_weights * own) for own in inside])

    @cached_property
    def _has_few_units(self) -> Array:
        """Mask the values whose own strata lie in too few units to measure their variation."""
        if (weights := self._stratum_weights) is None:
            return np.zeros(len(self.designs), dtype=bool)
        return np.asarray(np.count_nonzero(weights, axis=1) < _FEWEST_UNITS)

    def _baseline_inflation(self, position: int, inflation: Array | float) -> Array | float:
        """Correct a baseline of one value's own as a group's curve is: by shares of its weight."""
        weights = self._stratum_weights
        if (
            weights is None
            or self.predictor.fit.covariance.df is None
            or self._has_few_units[position]
        ):
            return inflation
        return 1 / np.sqrt(1 - weights[position] / weights[position].sum())

    def _df(self) -> float | None:
        """Return the fewest degrees of freedom of a coefficient or baseline that the term moves."""
        fit, moved = self.predictor.fit, self._moved
        if not fit.use_t:
            return None
        found = list(fit.df_of(np.eye(len(moved))[moved]))
        if self._stratum_weights is not None and fit.covariance.df is not None:
            found += _strata_df(self._stratum_weights[~self._has_few_units])
        return float(np.min(found)) if found else fit.df

    def _few_units_caveats(self, units: Units) -> list[Caveat]:
        """Warn if the errors rest on too few units, in all or for this term."""
        fit, caveats = self.predictor.fit, []
        is_corrected = fit.covariance.df is not None
        if self._has_few_units.any() and (is_corrected or units.effective is not None):
            message = (
                f"The strata of `{self.population.term}` = "
                f"{listing(self.population.labels[self._has_few_units])} lie in fewer than three "
                f"{units.name}. That cannot measure the variation between them, so the errors are "
                f"{'left missing' if is_corrected else 'too small'}."
            )
            caveats.append(Caveat("bias", message))
        if is_corrected or units.effective is None or _lacks_scores(fit):
            return caveats
        if units.count < _FEWEST_UNITS:
            message = (
                "Two clusters are too few to measure the variation between clusters, so the errors "
                "are too small."
            ) + without_clusters(fit.sample, " To draw conclusions about these two alone, {}.")
            return [Caveat("bias", message)]
        # The fit's own errors may be model-based, and sound where a sandwich is not.
        if (untestable := find_untestable(fit.model, units, self._moved)[0]).any():
            message = (
                f"One or two {units.name} alone determine {quoted_names(fit.model, untestable)}. "
                "The errors of standardized estimates are a sandwich, which cannot measure that "
                "variation, so they are too small. Do not trust the limits or p-values."
            )
            caveats.append(Caveat("bias", message))
        what = "the errors of standardized estimates may be too small"
        return caveats + few_clusters_caveats(what, units.count, units.effective, units.name)

    def _undefined_caveats(self, estimate: Array) -> list[Caveat]:
        """Say which values have no estimate at some times, and when their curves end."""
        sample, messages = self.predictor.fit.sample, dict[str, list[Any]]()
        ends = np.zeros(sample.n_strata)
        np.maximum.at(ends, sample.rows.stratum_codes, sample.rows.time)
        for value, new, row in zip(self.population.values, self.designs, estimate, strict=True):
            if np.isnan(row).any():
                strata = np.zeros(1, np.intp) if new.strata is None else np.unique(new.strata)
                first, why = strata[ends[strata].argmin()], "the model gives some rows no curve"
                if self.predictor.has_cells:
                    why = (
                        "the curve is undetermined inside a cell, so take a time of a visit nearby"
                    )
                if self.times[np.isnan(row)].min() > ends[first]:
                    label = sample.labels["strata"][first] if new.strata is not None else None
                    where = "" if label is None else f" in stratum {label_text(label)}"
                    why = f"follow-up{where} ends at {ends[first]:g}"
                times = ", ".join(f"{time:g}" for time in self.times[np.isnan(row)][:5])
                more = " and others" * int(np.isnan(row).sum() > 5)
                messages.setdefault(f"is NaN at time {times}{more}: {why}.", []).append(value)
        return [
            Caveat("data", f"The estimate for `{self.population.term}` = {listing(values)} {text}")
            for text, values in messages.items()
        ]


def _strata_df(weights: Array) -> list[float]:
    """Return the df of one value's curve, or of its differences if there are other values."""
    if len(weights) == 0:
        return []
    # The value whose weight is the most concentrated has the contrasts with the fewest.
    sparsest = int(np.argmax((weights**2).sum(axis=1) / weights.sum(axis=1) ** 2))
    if len(weights) == 1:
        own = weights[0, weights[0] > 0]
        return list(curve_leverage(own, Segments(np.array([len(own)])))[1])
    pairs = (weights[[sparsest, j]] for j in range(len(weights)) if j != sparsest)
    return [difference_df(pair[:, pair.any(axis=0)]) for pair in pairs]


def _lacks_scores(fit: FitRecord) -> bool:
    """Say whether this is Laplace's approximation, with errors that have no units' influences."""
    return fit.effect is not None and not fit.traits.has_scores and fit.covariance.dfbeta is None


def _dfbeta_and_inflation(fit: FitRecord) -> tuple[Array, Array | float]:
    """Return the units' dfbeta whatever the covariance, and the factor on other influences."""
    if _lacks_scores(fit):
        # The parameters' errors come as further units, independent of the clusters' covariates.
        matrix, count = fit.covariance.matrix, len(fit.sample.labels["groups"])
        root = square_root(matrix) if np.isfinite(matrix).all() else matrix * np.nan
        return np.pad(root, ((0, 0), (count, 0))), 1.0
    if not fit.traits.has_scores and fit.covariance.dfbeta is None:
        raise ValueError(
            f"`standardize` needs each cluster's influence, which this {type(fit.model).__name__} "
            "fit lacks. Fit it with cov_type='jackknife'."
        )
    if (dfbeta := fit.dfbeta()) is not None:
        return dfbeta, fit.inflation()
    # Model-based errors count whole weights as repeated units, and so must these.
    scale = frequency_factors(fit.sample, fit.model._accepts)
    return fit.model._influence(fit.estimate) * scale, scale
