"""The coverage of 95% limits from 6 to 200 clusters, under each covariance that a model has."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace

import numpy as np

import clustersurv as cs
from clustersurv.base.record import record_of
from validation import designs
from validation.designs import EFFECT, SHAPE, STABLE_TAU
from validation.harness import Section, failures

#: The rows of a cluster, by the number of clusters.
SIZES = {6: 20, 12: 20, 30: 10, 60: 10, 200: 10}
CENSORED, THETA = 0.3, 0.5
LEAST, MOST = 93.0, 97.0
#: The jackknife refits once for each cluster, so it gets this share of the replicates.
JACKKNIFE_SHARES = {6: 1.0, 12: 1.0, 30: 0.5, 60: 0.5, 200: 0.25}
CORRECTIONS = ("small_sample", "jackknife")


@dataclass(frozen=True)
class Case:
    """A model, ``generate(rng, clusters)`` for data that satisfy it, and its other covariances."""

    model: str
    generate: Callable
    cov_types: tuple[str, ...] = CORRECTIONS
    effect: float = EFFECT
    formula: str = designs.FORMULA
    options: dict = field(default_factory=dict)
    prefix: str = ""
    most_refits: int = 200  # the jackknife is left out beyond so many clusters

    @property
    def label(self):
        return f"`{self.model}`" + ", gamma" * ("frailty" in self.options)

    def covered(self, cov_types, data):
        """Give a p-value of 1 to each interval that covers, and to a warning of bias."""
        fit = getattr(cs, self.model).from_formula(self.formula, data, **self.options).fit()
        if not fit.converged:
            raise ValueError("The fit did not converge.")
        found = {"warned": any(caveat.kind == "bias" for caveat in record_of(fit).caveats)}
        for cov_type in cov_types:
            quiet = {"progress": False} if cov_type == "jackknife" else {}
            try:
                own = fit if cov_type == "default" else fit.get_robustcov_results(cov_type, **quiet)
            except cs.DataError:
                continue
            for name, true in {"treat": self.effect, "noise": 0.0}.items():
                # Unlike conf_int, this does not search for the limits of a variance at zero.
                test = own.t_test(
                    (np.eye(len(fit.params))[fit.params.index == self.prefix + name], true)
                )
                if np.isfinite(test.pvalue):
                    found[f"{cov_type} {name}"] = test.pvalue > 0.05
        return {name: SimpleNamespace(pvalue=float(value)) for name, value in found.items()}


def _hazards(frailty, theta, simulate=cs.simulate.frailty_ph, params=None, **options):
    def generate(rng, clusters):
        return simulate(
            clusters,
            SIZES[clusters],
            params=(params or {"treat": EFFECT}) | {"shape": SHAPE, "theta": theta},
            frailty=frailty,
            covariates={"treat": "within", "noise": rng.standard_normal(clusters)},
            seed=rng,
            **{"censored": CENSORED} | options,
        ).rename(columns={"cause": "status"})

    return generate


def _causes(model, frailty, theta):
    params = {"1:treat": EFFECT, "2:treat": -EFFECT}
    return _hazards(frailty, theta, cs.simulate.competing_risks, params, model=model)


def _visits(frailty, theta):
    exact = _hazards(frailty, theta, censored=0.0)
    return lambda rng, clusters: designs.at_visits(exact(rng, clusters), rng)


def _slopes(sign=1.0):
    return lambda rng, clusters: designs.varying_effects(sign, SIZES[clusters])(
        rng, clusters, CENSORED
    )


def _centres(rng, clusters):
    """Subjects with recurrences and death, in centres whose rates of recurrence differ."""
    centre = np.arange(clusters * SIZES[clusters]) // SIZES[clusters]
    level, noise = rng.standard_normal((2, clusters))[:, centre]
    data = cs.simulate.recurrent_events(
        len(centre),
        params={
            "event:treat": EFFECT,
            "event:level": 0.4,
            "terminal:Intercept": -1,
            "theta": THETA,
        },
        covariates={"treat": np.arange(len(centre)) % 2, "level": level, "noise": noise},
        censor_time=rng.uniform(0.5, 3, len(centre)),
        seed=rng,
    )
    return data.assign(centre=centre[data.id - 1])


def _subjects(rng, clusters):
    return designs.histories({"terminal:treat": -EFFECT})(rng, clusters / designs.SUBJECTS, None)


_MARGINAL, _ALL = EFFECT * (1 - STABLE_TAU), ("robust", *CORRECTIONS)
_SLOPE = {"formula": designs.SLOPE, "most_refits": 30}
_QUICK = [
    Case("CoxPH", _hazards("stable", STABLE_TAU), effect=_MARGINAL),
    Case("FrailtyPH", _hazards("gamma", THETA), _ALL),
    Case("FineGray", _causes("fine_gray", "gamma", THETA), options={"cause": 1}),
    Case(
        "CauseSpecificCox",
        _causes("cause_specific", "stable", STABLE_TAU),
        effect=_MARGINAL,
        prefix="1:",
    ),
    Case(
        "ProportionalMeans",
        _centres,
        formula="Surv(start, stop, cause) ~ treat + noise | centre",
        options={"subject": "id"},
    ),
    Case(
        "IntervalCox",
        _visits("stable", STABLE_TAU),
        effect=_MARGINAL,
        formula=designs.VISITS,
    ),
]
_SLOW = [
    Case(
        "IntervalCox",
        _visits("gamma", THETA),
        _ALL,
        formula=designs.VISITS,
        options={"frailty": "gamma"},
        most_refits=30,
    ),
    Case("MixedCox", _slopes(), ("jackknife",), **_SLOPE),
    Case("MixedPH", _slopes(), _ALL, **_SLOPE),
    Case("MixedAFT", _slopes(-SHAPE), _ALL, options={"dist": "weibull"}, **_SLOPE),
    Case("JointFrailty", _subjects, _ALL, formula=designs.HISTORY, prefix="event:", most_refits=30),
]


def rates(case, clusters, cov_types, runner):
    """Return the percentages by heading, and that of the fits that failed."""
    generate, fit = partial(case.generate, clusters=clusters), partial(case.covered, cov_types)
    study = runner.study(f"counts {case.label} {clusters}", generate, fit)
    found = 100 * (1 - study.table.power["model"])
    return found, 100 * failures(study) / runner.replicates


def _cell(found, cov_type):
    pair = (round(found.get(f"{cov_type} {name}", np.nan), 1) for name in ("treat", "noise"))
    return " / ".join(f"{r:.1f}" if LEAST <= r <= MOST else f"**{r:.1f}**" for r in pair)


def measure(case, runner):
    direct = ["default", *(name for name in case.cov_types if name != "jackknife")]
    lines = {name: {} for name in ["default", "warned", "failed", *case.cov_types]}
    for clusters in SIZES:
        found, failed = rates(case, clusters, direct, runner)
        cells = {name: _cell(found, name) for name in direct}
        cells |= {"warned": f"{found.get('warned', np.nan):.0f}%", "failed": f"{failed:.1f}%"}
        if clusters <= case.most_refits:
            fewer = runner.scaled(JACKKNIFE_SHARES[clusters])
            cells["jackknife"] = _cell(rates(case, clusters, ["jackknife"], fewer)[0], "jackknife")
        for name, cell in cells.items():
            lines[name][str(clusters)] = cell
    for name, cells in lines.items():
        if name != "failed" or set(cells.values()) != {"0.0%"}:
            errors = f"`{name}`" if name in case.cov_types else name
            yield {"Model": case.label * (name == "default"), "Errors": errors} | cells


QUICK, SLOW = Section(_QUICK, measure), Section(_SLOW, measure, replicates=500)
