"""A job that cannot fit in the memory that is left is refused, and does not die midway."""

import subprocess
import sys

import pytest

SCRIPT = """
import resource, numpy as np, statera as st
rng = np.random.default_rng(0)
n = 2_000_000
rows = {"g": np.arange(n) // 50, "x": rng.random(n), "y": rng.pareto(3, n)}
wide = rng.poisson(3, (2000, 2000)).astype(float)
coords = rng.random((2000, 2))
jobs = {
    "lmer": (400, lambda: st.lmer("y ~ x + (x | g)", rows)),
    "glmer": (300, lambda: st.glmer("y ~ x + (x | g)", rows, "gamma")),
    "tail": (100, lambda: st.tail_regression("y ~ x + (1 | g)", rows)),
    "changepoints": (400, lambda: st.changepoints(wide, coords)),
    "count_acf": (100, lambda: st.count_acf(wide)),
}
for name, (megabytes, job) in jobs.items():
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + megabytes * 2**20, -1))
    try:
        job()
    except st.TooLargeError:
        print(name)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_large_jobs_are_refused_before_they_start():
    refused = subprocess.check_output([sys.executable, "-c", SCRIPT], text=True).split()
    assert refused == ["lmer", "glmer", "tail", "changepoints", "count_acf"]
