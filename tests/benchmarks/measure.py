"""Time one library on one job, in a single-threaded process of its own."""

import gc
import importlib
import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from dataclasses import asdict, dataclass, field
from pathlib import Path

from benchmarks.fits import Estimates, RFit
from benchmarks.jobs import Job

# A job is run three times at least, unless a run is long, and a short one for about a second.
LEAST_RUNS, MOST_RUNS, LONG_RUN = 3, 20, 5.0
THREAD_POOLS = ["OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR", "RAYON"]
ONE_THREAD = {f"{pool}_NUM_THREADS": "1" for pool in THREAD_POOLS} | {"VECLIB_MAXIMUM_THREADS": "1"}

_R_SCRIPT = """
suppressMessages({{library(survival); library({package})}})
d <- read.csv("data.csv", colClasses="numeric")
before <- sum(gc(reset=TRUE)[, 2])
seconds <- c()
repeat {{
    seconds <- c(seconds, system.time({{fit <- {call}; v <- vcov(fit)}})[["elapsed"]])
    lines <- list(seconds, sum(gc()[, 6]) - before, coef(fit)[1:{k}], sqrt(diag(v))[1:{k}])
    writeLines(sapply(lines, paste, collapse=" "), "draft")
    file.rename("draft", "log")
    if (length(seconds) >= {runs} || min(seconds) > {long}) break
}}
"""


@dataclass
class Measurement:
    seconds: list[float] = field(default_factory=list)
    estimates: Estimates = field(default_factory=dict)
    peak_bytes: int | None = None
    error: str | None = None


def is_installed(job: Job, library: str) -> bool:
    fit = job.fits[library]
    if not isinstance(fit, RFit):
        return importlib.util.find_spec(library) is not None
    probe = ["Rscript", "-e", f"library({fit.package})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )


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
        if min(seconds) > LONG_RUN:
            break
    tracemalloc.start()
    fit(data, job.workload.covariates)
    result.peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    save()


def _r_command(job: Job, fit: RFit, folder: Path) -> list[str]:
    covariates = job.workload.covariates
    job.workload.frame().to_csv(folder / "data.csv", index=False)
    call, k = fit.call.format(" + ".join(covariates)), len(covariates) + fit.intercept
    script = _R_SCRIPT.format(package=fit.package, call=call, k=k, runs=LEAST_RUNS, long=LONG_RUN)
    (folder / "fit.R").write_text(script)
    return ["Rscript", "fit.R"]


def _read_r(job: Job, fit: RFit, log: str) -> Measurement:
    seconds, peak, params, bse = ([float(x) for x in line.split()] for line in log.splitlines())
    names = ["Intercept"] * fit.intercept + job.workload.covariates
    found = zip(names, params, bse, strict=True)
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
