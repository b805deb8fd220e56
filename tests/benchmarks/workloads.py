"""Seeded data for the benchmarks: every library is timed on the very same rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

SHAPE = 1.5
THETA = 0.5


def normal_effects(kind: str, cluster: np.ndarray, rng: np.random.Generator):
    """Return each row's total effect on the log hazard, and the columns that a fit needs."""
    position = np.arange(len(cluster))
    first, second = rng.standard_normal((2, len(cluster)))
    if kind == "slope":
        slope = 0.09 * first + 0.3 * np.sqrt(0.91) * second
        return 0.5 * first[cluster] + slope[cluster] * (position % 2), {}
    if kind in ("nested", "crossed"):
        ward = (position if kind == "nested" else rng.permutation(position)) // 10
        return 0.4 * first[cluster] + 0.3 * second[ward], {"w": ward}
    if kind == "intercept":
        return 0.7 * first[cluster], {}
    # Twenty relatives: two grandparents, three spouses, three children and twelve grandchildren.
    within = np.repeat([[-1, 0, 5, 6, 7], [-1, 1, 2, 3, 4]], [5, 3, 4, 4, 4], axis=1)[
        :, position % 20
    ]
    parents = np.where(within < 0, -1, 20 * cluster + within)
    for generation in within[0] == 0, within[0] > 0:
        inherited = first[parents[:, generation]].mean(axis=0)
        first[generation] = inherited + np.sqrt(0.5) * second[generation]
    return 0.7 * first, {"id": position + 1, "father": parents[0] + 1, "mother": parents[1] + 1}


@dataclass(frozen=True)
class Workload:
    """Weibull times with a shared gamma frailty, about 35% of them censored."""

    rows: int
    cluster_size: int
    n_covariates: int
    tied: bool = True
    text: bool = False  # two of the covariates, and the clusters' labels, are words
    largest_cluster: int = 0
    effects: str | None = None  # normal effects in place of the frailty: see `normal_effects`
    competing: bool = False  # adds `cause`, which is 2 for a third of the events

    @property
    def covariates(self) -> list[str]:
        return [f"x{column}" for column in range(self.n_covariates)]

    @property
    def design_bytes(self) -> int:
        return 8 * self.rows * self.n_covariates

    def frame(self, seed: int = 1) -> pd.DataFrame:
        """Draw the data, in shuffled order.

        `x0` alternates between 0 and 1, the other covariates are standard normal, and `g` labels
        the clusters. `time` is rounded up to three decimals, which makes ties. `lower` and `upper`
        give the same outcome as seen at evenly spaced visits, the spacing being the row's own.
        """
        # Recorded timings refer to these exact rows, so the order of the draws must not change.
        rng = np.random.default_rng(seed)
        position = np.arange(self.rows)
        cluster = np.where(position < self.largest_cluster, 0, position // self.cluster_size)
        design = rng.standard_normal((self.rows, self.n_covariates))
        frailty = rng.gamma(shape=1 / THETA, scale=THETA, size=cluster.max() + 1)
        cumhaz_at_event = rng.exponential(size=self.rows)
        follow_up = rng.uniform(0.3, 3.5, size=self.rows)
        spacing = rng.uniform(0.1, 0.4, size=self.rows)

        design[:, 0] = position % 2
        slopes = np.linspace(-0.5, 0.5, self.n_covariates)
        factor, labels = frailty[cluster], {}
        if self.effects:
            shifts, labels = normal_effects(self.effects, cluster, rng)
            factor = np.exp(shifts)
        event_time = (cumhaz_at_event / (factor * np.exp(design @ slopes))) ** (1 / SHAPE)
        observed = event_time <= follow_up
        time = np.where(observed, event_time, follow_up)
        time = np.ceil(1000 * time) / 1000 if self.tied else time
        last_visit = spacing * np.floor(time / spacing)

        ordered = pd.DataFrame(design, columns=self.covariates).assign(
            time=time,
            status=observed.astype(int),
            g=cluster,
            lower=np.where(observed, last_visit, time),
            upper=np.where(observed, last_visit + spacing, np.nan),
            **labels,
        )
        if self.text:
            ordered["x0"] = np.where(design[:, 0] > 0, "treated", "control")
            ordered["x1"] = np.where(design[:, 1] > 0, "male", "female")
            ordered["g"] = "family " + ordered["g"].astype(str)
        data = ordered.sample(frac=1, random_state=seed, ignore_index=True)
        if self.competing:
            data["cause"] = data["status"] * (1 + (position % 3 == 0))
        return data


@dataclass(frozen=True)
class Histories(Workload):
    """About `rows` start-stop rows, in subjects `g` that have `cluster_size` of them on average.

    Events (`cause` 1, and `status`) recur at a constant rate until death (2) or censoring (0).
    A gamma frailty multiplies both that rate and the hazard of death. No times are tied.
    """

    def frame(self, seed: int = 1) -> pd.DataFrame:
        rng, count = np.random.default_rng(seed), self.rows // self.cluster_size
        design = rng.standard_normal((count, self.n_covariates))
        design[:, 0] = np.arange(count) % 2
        risk = rng.gamma(1 / THETA, THETA, count)
        risk *= np.exp(design @ np.linspace(-0.5, 0.5, self.n_covariates))
        death, follow_up = 4 * rng.exponential(size=count) / risk, rng.uniform(0.3, 3.5, count)
        end = np.minimum(death, follow_up)
        sizes = 1 + rng.poisson((self.cluster_size - 1) * risk * end / np.mean(risk * end))

        # Given their number, a Poisson process cuts follow-up in proportion to exponential draws.
        subject, last = np.repeat(np.arange(count), sizes), np.cumsum(sizes) - 1
        reached = pd.Series(rng.exponential(size=len(subject))).groupby(subject).cumsum().to_numpy()
        stop = end[subject] * reached / reached[last][subject]
        start, cause = np.roll(stop, 1), np.ones(len(subject), int)
        start[last - sizes + 1], cause[last] = 0.0, np.where(death <= follow_up, 2, 0)
        ordered = pd.DataFrame(design[subject], columns=self.covariates).assign(
            start=start, stop=stop, cause=cause, status=(cause == 1).astype(int), g=subject
        )
        return ordered.sample(frac=1, random_state=seed, ignore_index=True)


@dataclass(frozen=True)
class Visits(Workload):
    """Times seen at six irregular visits, or at one. ``exact`` is the share of events timed."""

    visits: int = 6
    exact: float = 0.0

    def frame(self, seed: int = 1) -> pd.DataFrame:
        rng, position = np.random.default_rng(seed), np.arange(self.rows)
        cluster = position // self.cluster_size
        design = rng.standard_normal((self.rows, self.n_covariates))
        design[:, 0] = position % 2
        frailty = rng.gamma(1 / THETA, THETA, cluster.max() + 1)[cluster]
        rate = frailty * np.exp(design @ np.linspace(-0.5, 0.5, self.n_covariates))
        time = ((rng.exponential(size=self.rows) / rate) ** (1 / SHAPE)).round(6) + 1e-6
        longest = 3.0 if self.visits == 1 else 0.65
        seen = rng.uniform(0.05, longest, (self.rows, self.visits)).cumsum(axis=1)
        ends = np.column_stack([np.zeros(self.rows), seen, np.full(self.rows, np.inf)])
        missed = (seen < time[:, None]).sum(axis=1)
        is_timed = (missed < self.visits) & (rng.random(self.rows) < self.exact)
        lower, upper = (np.where(is_timed, time, ends[position, missed + k]) for k in (0, 1))
        ordered = pd.DataFrame(design, columns=self.covariates)
        ordered = ordered.assign(lower=lower.round(6), upper=upper.round(6), g=cluster)
        return ordered.sample(frac=1, random_state=seed, ignore_index=True)


WORKLOADS = {
    "visits_20k": Visits(20_000, 4, 5),
    "current_20k": Visits(20_000, 4, 5, visits=1),
    "mixed_20k": Visits(20_000, 4, 5, exact=0.3),
    "frailty_2k": Workload(rows=2_000, cluster_size=4, n_covariates=5),
    "frailty_20k": Workload(rows=20_000, cluster_size=4, n_covariates=5),
    "frailty_200k": Workload(rows=200_000, cluster_size=4, n_covariates=5),
    "pairs_400": Workload(rows=400, cluster_size=2, n_covariates=5),
    "pairs_200k": Workload(rows=200_000, cluster_size=2, n_covariates=5),
    "competing_200k": Workload(rows=200_000, cluster_size=4, n_covariates=5, competing=True),
    "recurrent_5k": Histories(rows=20_000, cluster_size=4, n_covariates=5),
    "recurrent_50k": Histories(rows=200_000, cluster_size=4, n_covariates=5),
    "cox_1m": Workload(rows=1_000_000, cluster_size=4, n_covariates=10),
    "slope_10k": Workload(10_000, 200, 5, effects="slope"),
    "slope_100k": Workload(100_000, 200, 5, effects="slope"),
    "nested_20k": Workload(20_000, 100, 5, effects="nested"),
    "crossed_20k": Workload(20_000, 100, 5, effects="crossed"),
    "pairs_20k": Workload(20_000, 2, 5, effects="intercept"),
    "kin_20k": Workload(20_000, 20, 5, effects="families"),
}
