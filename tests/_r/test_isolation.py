"""The user's R settings and SIGINT handler neither affect a comparison nor change."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import statera as st

_SETTINGS = """
options(contrasts = c("contr.sum", "contr.helmert"), na.action = "na.fail", OutDec = ",",
        scipen = -9, digits = 3, warn = 2, lmerControl = list(check.nobs.vs.nlev = "nonsense"))
suppressWarnings(RNGkind("Wichmann-Hill", "Box-Muller", "Rounding"))
"""
_STATE = "list(options()[names(kept)], Sys.getlocale(), RNGkind(), .Random.seed)"


def fit(levels=("a", "b", "c")):
    rng = np.random.default_rng(0)
    y = np.append(np.nan, rng.normal(size=89)) + np.arange(90) // 9
    data = {"y": y, "f": list(levels) * 30, "h": [0.5, 100000.0] * 45, "g": np.arange(90) // 9}
    data["g"] = [f"{levels[0]}{g}" for g in data["g"]]
    return st.lmer("y ~ f + factor(h) + (1 | g)", data)


@pytest.mark.live_r("lme4")
def test_options_and_the_generator_are_set_aside_and_put_back():
    evalr = pytest.importorskip("rpy2.rinterface").evalr

    evalr("kept <- options()")
    try:
        evalr(f"{_SETTINGS} before <- {_STATE}")
        assert fit().compare_r().verdict == "agrees"
        assert evalr(f"identical(before, {_STATE})")[0]
    finally:
        evalr(
            'options(c(kept, list(lmerControl = NULL))); RNGkind("default", "default", "default")'
        )
        evalr("rm(kept, before, .Random.seed)")


@pytest.mark.live_r("lme4")
def test_levels_outside_ascii_in_the_c_locale():
    code = (
        "from tests._r.test_isolation import fit; import locale\n"
        "print(fit(('Z\\xfcrich', '\\xc5re', '\\u6771')).compare_r().verdict, locale.setlocale(0))"
    )
    said = subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"LC_ALL": "C"})
    assert said.split() == [b"agrees", b"C"]


_CHILD = """
import signal
from statera._r import session

def stop(number, frame):
    raise KeyboardInterrupt("mine")

signal.signal(signal.SIGINT, stop)
session.require()
for body in ("repeat try(sum(sort(runif(1000))))", "Sys.sleep(1000)"):
    assert signal.getsignal(signal.SIGINT) is stop
    try:
        print("running", flush=True)
        session.run_code(f"f <- function() {body}", "f", {})
    except KeyboardInterrupt:
        print(session.run_code("f <- function() 6 * 7", "f", {}).value[0], flush=True)
"""


@pytest.mark.live_r()
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.parametrize("route", ["", "child"])
def test_ctrl_c_stops_r_and_leaves_it_usable(route):
    env = os.environ | {"STATERA_R": route}
    with subprocess.Popen([sys.executable, "-c", _CHILD], stdout=subprocess.PIPE, env=env) as child:
        try:
            for _ in range(2):
                assert child.stdout.readline().strip() == b"running"
                time.sleep(1)
                child.send_signal(signal.SIGINT)
                assert child.stdout.readline().strip() == b"42.0"
            assert child.wait(timeout=60) == 0
        finally:
            child.kill()
