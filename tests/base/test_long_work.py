"""Long work shows its progress, stops on Ctrl-C, and gives the same numbers for any n_jobs."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import clustersurv as cs
from clustersurv.base import replicates
from support import clustered, ignoring

DATA = clustered((8,) * 12, seed=3)
FORMULA = "time + status ~ x | g"


def cox():
    return cs.CoxPH.from_formula(FORMULA, DATA)


def generate(rng):
    return cs.simulate.frailty_ph(40, 2, params={"treat": 0.5}, seed=rng)


def matched(data):
    return cs.MatchedCox.from_formula("time + status ~ treat | cluster", data).fit()


def profile(model, formula=FORMULA):
    return lambda **how: model.from_formula(formula, DATA).fit().conf_int(method="profile", **how)


WORK = {
    "Bootstrap": lambda **how: cox().fit(cov_type="bootstrap", cov_kwds={"n_boot": 9, **how}).bse,
    "Jackknife": lambda **how: cox().fit(cov_type="jackknife", cov_kwds=how).bse,
    "Folds": lambda **how: cs.cross_validate(cox().fit(), folds=3, times=0.5, **how).table.estimate,
    "Study": lambda **how: cs.simulate.study(generate, matched, None, 4, seed=1, **how).table,
    "Profile limits": profile(cs.FrailtyPH),
}
PROFILES = {
    "MixedCox": profile(cs.MixedCox),
    "MixedPH": profile(cs.MixedPH, "time + status ~ x + (1 + x || g)"),
    "FrailtyCox": profile(cs.FrailtyCox),
    "IntervalCox": profile(cs.IntervalCox, "Interval(0.9 * time, 1.2 * time) ~ x"),
}


@pytest.mark.parametrize("label", WORK)
def test_progress_is_one_line_that_ends_at_the_total(label, capsys):
    with ignoring(cs.ClusterSurvWarning):
        WORK[label](progress=True)
    printed = capsys.readouterr().err
    done, _, total = printed.split("\r")[-1].split(",")[0].split()[-3:]
    assert printed.startswith(f"\r{label}: 0 of ")
    assert printed.count("\n") == 1
    assert done == total


@pytest.mark.slow
@pytest.mark.parametrize("name", [*WORK, *PROFILES])
def test_numbers_do_not_depend_on_the_jobs(name):
    with ignoring(cs.ClusterSurvWarning):
        serial, shared = ((WORK | PROFILES)[name](n_jobs=n).to_numpy(float) for n in (1, 2))
    assert np.isfinite(serial).any()
    assert_array_equal(serial, shared)


@pytest.mark.parametrize("label", WORK)
def test_ctrl_c_stops_the_work_and_ends_the_line(label, monkeypatch, capsys):
    def interrupt(meter, done):
        meter.done = done
        if done == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(replicates._Progress, "update", interrupt)
    with ignoring(cs.ClusterSurvWarning), pytest.raises(KeyboardInterrupt):
        WORK[label](progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert last.startswith(f"{label}: 2 of ")
    assert "stopped after" in last
    assert last.endswith("\n")


def test_an_interrupted_profile_leaves_the_fit_as_it_was(monkeypatch):
    def interrupt(meter, done):
        if done == 3:
            raise KeyboardInterrupt

    with ignoring(cs.ClusterSurvWarning):
        res, expected = cs.FrailtyCox.from_formula(FORMULA, DATA).fit(), PROFILES["FrailtyCox"]()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(replicates._Progress, "update", interrupt)
        res.conf_int(method="profile")
    assert_array_equal(res.conf_int(method="profile"), expected)


ENDLESS = """
import clustersurv as cs
model = cs.CoxPH.from_formula("time + status ~ rx | litter", cs.datasets.load("rats"))
try:
    model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 10**7, "n_jobs": 2, "progress": True})
except KeyboardInterrupt:
    again = model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 4, "n_jobs": 2})
    print(len(again.bootstrap_params))
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="It signals a process group, as a terminal does.")
def test_ctrl_c_stops_the_workers_and_they_can_be_used_again():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "start_new_session": True}
    code = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler){ENDLESS}"
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        try:
            seen = b""
            while b"left" not in seen and (more := process.stderr.read1()):
                seen += more
            time.sleep(0.2)
            os.killpg(process.pid, signal.SIGINT)
            out, err = process.communicate(timeout=120)
        finally:
            process.kill()
    assert (process.returncode, out.strip()) == (0, b"4")
    assert b"stopped after" in err
    assert b"Traceback" not in err
