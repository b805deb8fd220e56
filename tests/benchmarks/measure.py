"""Time one library on one job, in a single-threaded process of its own."""

import gc
import importlib
import importlib.util
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path

from benchmarks.fits import Estimates, RFit
from benchmarks.jobs import Job

# A short job is run for about a second. A long one stops early only at the time limit.
LEAST_RUNS, MOST_RUNS = 5, 21
THREAD_POOLS = ["OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR", "RAYON"]
ONE_THREAD = {f"{pool}_NUM_THREADS": "1" for pool in THREAD_POOLS} | {"VECLIB_MAXIMUM_THREADS": "1"}

_R_SCRIPT = """
suppressMessages({{library(survival); library({package})}})
d <- read.csv("data.csv", colClasses="numeric")
before <- sum(gc(reset=TRUE)[, 2])
seconds <- c()
repeat {{
    seconds <- c(seconds, system.time({{fit <- {call}; bse <- {bse}}})[["elapsed"]])
    lines <- list(seconds, sum(gc()[, 6]) - before, {estimates}[1:{k}], bse[1:{k}])
    writeLines(sapply(lines, paste, collapse=" "), "draft")
    file.rename("draft", "log")
    if (length(seconds) >= {runs}) break
}}
"""


@dataclass
class Measurement:
    seconds: list[float] = field(default_factory=list)
    estimates: Estimates = field(default_factory=dict)
    peak_bytes: int | None = None
    error: str | None = None

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)


@cache
def _rscript_with(package: str) -> str | None:
    """Find the first R on the path that has a package: distributions have different ones."""
    found = (shutil.which("Rscript", path=folder) for folder in os.get_exec_path())
    for rscript in filter(None, found):
        probe = [rscript, "-e", f"library({package})"]
        if not subprocess.run(probe, capture_output=True).returncode:
            return rscript
    return None


def is_installed(job: Job, library: str) -> bool:
    fit = job.fits[library]
    if not isinstance(fit, RFit):
        return importlib.util.find_spec(library) is not None
    return _rscript_with(fit.package) is not None


def work(job: Job, library: str, log: Path) -> None:
    """Measure in this process, saving after each run so that a time-out loses only the last."""
    importlib.import_module(library)
    fit, data, result = job.fits[library], job.workload.frame(), Measurement()
    seconds = result.seconds

    def save() -> None:
        draft = log.with_suffix(".draft")
        draft.write_text(json.dumps(asdict(result)))
        draft.replace(log)

    while len(seconds) < LEAST_RUNS or (sum(seconds) < 1.5 and len(seconds) < MOST_RUNS):
        gc.collect()
        start = time.perf_counter()
        result.estimates = fit(data, job.workload.covariates)
        seconds.append(time.perf_counter() - start)
        save()
    tracemalloc.start()
    fit(data, job.workload.covariates)
    result.peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    save()


def _r_names(job: Job, fit: RFit) -> list[str]:
    return list(fit.names) or ["Intercept"] * fit.intercept + job.workload.covariates


def _r_command(job: Job, fit: RFit, folder: Path) -> list[str]:
    job.workload.frame().to_csv(folder / "data.csv", index=False)
    parts = asdict(fit) | {"call": fit.call.replace("{}", " + ".join(job.workload.covariates))}
    script = _R_SCRIPT.format(**parts, k=len(_r_names(job, fit)), runs=LEAST_RUNS)
    (folder / "fit.R").write_text(script)
    return [_rscript_with(fit.package), "fit.R"]


def _read_r(job: Job, fit: RFit, log: str) -> Measurement:
    seconds, peak, params, bse = ([float(x) for x in line.split()] for line in log.splitlines())
    found = zip(_r_names(job, fit), params, bse, strict=True)
    estimates = {name: (b, se if fit.errors else None) for name, b, se in found}
    return Measurement(seconds, estimates, int(peak[0] * 2**20))


def measure(job: Job, library: str, limit: float, script: str) -> Measurement:
    """Measure in a new process, which is stopped after `limit` seconds.

    `script` is one that knows the job by name, and passes `--worker` on to `work`.
    """
    fit = job.fits[library]
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log"
        command = [
            sys.executable,
            str(Path(script).resolve()),
            job.name,
            "--worker",
            library,
            str(log),
        ]
        if isinstance(fit, RFit):
            command = _r_command(job, fit, Path(folder))
        options = {"env": os.environ | ONE_THREAD, "cwd": folder, "capture_output": True}
        try:
            subprocess.run(command, timeout=limit, check=True, **options)
        except subprocess.CalledProcessError as failure:
            lines = failure.stderr.decode(errors="replace").strip().splitlines()
            return Measurement(error=lines[-1] if lines else f"exit status {failure.returncode}")
        except subprocess.TimeoutExpired:
            pass
        if not log.exists():
            return Measurement()
        if isinstance(fit, RFit):
            return _read_r(job, fit, log.read_text())
        return Measurement(**json.loads(log.read_text()))
