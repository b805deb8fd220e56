"""What is timed. To add a benchmark, write its fits and give it a line in `JOBS`."""

from dataclasses import dataclass, field, replace

from benchmarks import fits
from benchmarks.fits import Fit, RFit, ours
from benchmarks.workloads import WORKLOADS, Workload

OURS = "clustersurv"
NO_BAR = "time + status ~ {}"
CAUSES = "time + cause ~ {} | g"
RECURRENCES = "Surv(start, stop, status) ~ {} | g"
HISTORIES = "Surv(start, stop, cause) ~ {} | g"
INTERVALS = "Surv(lower, upper, type='interval2')"


@dataclass(frozen=True)
class Job:
    name: str
    workload: Workload
    ours: Fit
    # By the name of the module that the peer needs, or "R". Those not installed are skipped.
    peers: dict[str, Fit | RFit] = field(default_factory=dict)
    # For a job whose peers may not be installed: the job whose time ours is set against.
    yardstick: str | None = None

    @property
    def fits(self) -> dict[str, Fit | RFit]:
        return {OURS: self.ours, **self.peers}


def _coxph(extra: str = "", **options: bool) -> RFit:
    return RFit(f"coxph(Surv(time, status) ~ {{}}{extra}, d)", **options)


def _survreg(response: str) -> RFit:
    return RFit(f"survreg({response} ~ {{}}, d, dist='weibull')", intercept=True)


def _coxme(terms: str, options: str = "") -> RFit:
    # Its errors take the variances as known.
    call = f"coxme(Surv(time, status) ~ {{}} + {terms}, d{options})"
    return RFit(call, errors=False, package="coxme", estimates="fixef(fit)")


_FRAILTY_PH = {"surpyval": fits.surpyval_frailty_ph}
_COX = {
    "surpyval": fits.surpyval_cox,
    "lifelines": fits.lifelines_cox(),
    "survival": fits.rust_cox(),
    "R": _coxph(),
    "statsmodels": fits.statsmodels_cox(),
}
_RANDOM_TERMS = {
    "slope": "(1 + x0 | g)",
    "nested": "(1 | g/w)",
    "crossed": "(1 | g) + (1 | w)",
    "pairs": "(1 | g)",
}
_BY_CAUSE = "Event(time, cause) ~ {} + cluster(g)"
_BY_HISTORY = "Event(start, stop, cause) ~ {} + cluster(g)"
_RATE = "phreg(Surv(start, stop, cause == {}) ~ strata(x0) + cluster(g), d)"
_R_PEERS = {
    "fine_gray_200k": RFit(f"cifreg({_BY_CAUSE}, d, cause=1, propodds=NULL)", package="mets"),
    # With strata(x0) in place of the split, its curves differ from both ours and cuminc's.
    "incidence_200k": RFit(
        "lapply(split(d, d$x0), function(e) mets::cif(Event(time, cause) ~ cluster(g), e))[[2]]",
        package="mets",
        errors=False,
        estimates="max(fit$mu)",
        bse="max(fit$se.mu)",
        names=("last incidence",),
    ),
    "gray_test_200k": RFit(
        "cuminc(d$time, d$cause, d$x0)",
        package="cmprsk",
        errors=False,
        estimates="sqrt(fit$Tests[1, 1])",
        bse="1",
        names=("z",),
    ),
    # Its errors are not the robust ones, which take it over a minute.
    "cox_recurrent_50k": RFit(
        "coxph(Surv(start, stop, status) ~ {}, d, timefix=FALSE)", errors=False
    ),
    "mean_count_50k": RFit(
        f"recurrentMarginal({_RATE.format(1)}, {_RATE.format(2)})",
        package="mets",
        estimates="max(fit$mu[fit$strata == 1])",
        bse="fit$se.mu[fit$strata == 1][which.max(fit$mu[fit$strata == 1])]",
        names=("last mean",),
    ),
    "proportional_means_50k": RFit(
        f"recreg({_BY_HISTORY}, d, cause=1, death.code=2)", package="mets"
    ),
    **{
        f"mixed_cox_{name}": _coxme(_RANDOM_TERMS[name.split("_")[0]])
        for name in ("slope_10k", "nested_20k", "crossed_20k", "pairs_20k")
    },
    "mixed_cox_kin_20k": _coxme(
        "(1 | id)",
        ", varlist=2 * kinship2::kinship(with(d, kinship2::pedigree("
        "id, father, mother, 1 + id %in% mother, famid=g, missid=0)))",
    ),
}
_SMALL, _MEDIUM, _LARGE = (WORKLOADS[f"frailty_{size}"] for size in ("2k", "20k", "200k"))

JOBS = {
    job.name: replace(job, peers={"R": _R_PEERS[job.name]}) if job.name in _R_PEERS else job
    for job in [
        Job("frailty_ph_2k", _SMALL, ours("FrailtyPH"), _FRAILTY_PH),
        Job("frailty_ph_200k", _LARGE, ours("FrailtyPH"), _FRAILTY_PH),
        Job("frailty_ph_text_200k", replace(_LARGE, text=True), ours("FrailtyPH"), _FRAILTY_PH),
        Job(
            "frailty_cox_20k",
            _MEDIUM,
            ours("FrailtyCox"),
            {
                "surpyval": fits.surpyval_frailty_cox,
                "R": _coxph(" + frailty(g, eps=1e-8)", errors=False),
            },
        ),
        Job(
            "matched_cox_200k",
            WORKLOADS["pairs_200k"],
            ours("MatchedCox"),
            {
                "survival": fits.rust_cox(" + strata(g)"),
                "R": _coxph(" + strata(g)"),
                "statsmodels": fits.statsmodels_cox("g"),
                "lifelines": fits.lifelines_cox(strata="g"),
            },
        ),
        Job("cox_1m", WORKLOADS["cox_1m"], ours("CoxPH", NO_BAR), _COX),
        Job("cox_untied_200k", replace(_LARGE, tied=False), ours("CoxPH", NO_BAR), _COX),
        Job(
            "cox_robust_200k",
            _LARGE,
            ours("CoxPH"),
            {"survival": fits.rust_cox(" + cluster(g)"), "R": _coxph(" + cluster(g)")},
        ),
        Job(
            "aft_200k",
            _LARGE,
            ours("ParametricAFT", NO_BAR),
            {
                "survival": fits.rust_aft("Surv(time, status)"),
                "surpyval": fits.surpyval_aft,
                "R": _survreg("Surv(time, status)"),
                "lifelines": fits.lifelines_aft(),
            },
        ),
        Job(
            "aft_interval_200k",
            _LARGE,
            ours("ParametricAFT", "Interval(lower, upper) ~ {}"),
            {
                "survival": fits.rust_aft(INTERVALS),
                "R": _survreg(INTERVALS.replace("lower", "ifelse(lower > 0, lower, NA)")),
                "lifelines": fits.lifelines_aft(intervals=True),
            },
        ),
        Job(
            "buckley_james_20k",
            _MEDIUM,
            ours("BuckleyJames", NO_BAR, fit={"cov_type": "bj"}),
            {
                "surpyval": fits.surpyval_buckley_james,
                "R": RFit(
                    "bj(Surv(time, status) ~ {}, d, control=list(eps=1e-5))",
                    True,
                    errors=False,
                    package="rms",
                ),
            },
        ),
        Job("bootstrap_400", WORKLOADS["pairs_400"], ours("BivariateBuckleyJames", member="x0")),
        Job("frailty_aft_200k", _LARGE, ours("FrailtyAFT"), yardstick="frailty_ph_200k"),
        Job("gee_200k", _LARGE, ours("SurvivalGEE"), yardstick="frailty_ph_200k"),
        Job(
            "frailty_ph_interval_200k",
            _LARGE,
            ours("FrailtyPH", "Interval(lower, upper) ~ {} | g"),
            yardstick="frailty_ph_200k",
        ),
        *(
            Job(name, WORKLOADS["competing_200k"], fit, yardstick="cox_robust_200k")
            for name, fit in {
                "fine_gray_200k": ours("FineGray", CAUSES),
                "cause_specific_200k": ours("CauseSpecificCox", CAUSES),
                "incidence_200k": fits.our_incidence,
                "gray_test_200k": fits.our_gray_test,
            }.items()
        ),
        *(
            Job(name, WORKLOADS[f"recurrent_{name.split('_')[-1]}"], fit, {}, "cox_robust_200k")
            for name, fit in {
                "cox_recurrent_50k": ours("CoxPH", RECURRENCES),
                "frailty_cox_recurrent_5k": ours("FrailtyCox", RECURRENCES),
                "joint_cox_5k": ours("JointFrailty", HISTORIES),
                "joint_weibull_5k": ours("JointFrailty", HISTORIES, baseline="weibull"),
                "mean_count_50k": fits.our_mean_count,
                "proportional_means_50k": ours("ProportionalMeans", HISTORIES),
            }.items()
        ),
        *(
            Job(
                f"interval_{name}",
                WORKLOADS[name],
                ours("IntervalCox", "Interval(lower, upper) ~ {}"),
                {},
                "cox_robust_200k",
            )
            for name in ("visits_20k", "current_20k", "mixed_20k")
        ),
        Job(
            "interval_gamma_20k",
            WORKLOADS["visits_20k"],
            ours("IntervalCox", "Interval(lower, upper) ~ {} | g", frailty="gamma"),
            yardstick="cox_robust_200k",
        ),
        Job("standardize_200k", _LARGE, fits.our_standardize, yardstick="cox_robust_200k"),
        Job("validate_200k", _LARGE, fits.our_validate, yardstick="cox_robust_200k"),
        Job("curve_contrast_200k", _LARGE, fits.our_curve_contrast, yardstick="cox_robust_200k"),
        Job("pseudo_values_200k", _LARGE, fits.our_pseudo_values, yardstick="cox_robust_200k"),
        *(
            Job(
                f"mixed_{model[5:].lower()}_{name}",
                WORKLOADS[name],
                ours(model, f"{NO_BAR} + {_RANDOM_TERMS[name.split('_')[0]]}"),
                yardstick="cox_robust_200k",
            )
            for model, names in {
                "MixedCox": ("slope_10k", "slope_100k", "nested_20k", "crossed_20k", "pairs_20k"),
                "MixedPH": ("slope_100k", "nested_20k"),
            }.items()
            for name in names
        ),
        Job(
            "mixed_cox_kin_20k",
            WORKLOADS["kin_20k"],
            fits.our_kinship_cox,
            yardstick="cox_robust_200k",
        ),
    ]
}
