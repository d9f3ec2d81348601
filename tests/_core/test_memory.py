import subprocess
import sys

import pytest

from statera._core.memory import cgroup_limits


@pytest.mark.parametrize(
    ("entry", "folder", "file", "unlimited"),
    [
        ("0::/slurm/job/step", ".", "memory.max", "max"),
        ("5:cpu:/x\n4:memory:/slurm/job/step", "memory", "memory.limit_in_bytes", str(2**63)),
    ],
)
def test_the_limit_of_an_enclosing_control_group_counts(tmp_path, entry, folder, file, unlimited):
    step = tmp_path / folder / "slurm/job/step"
    step.mkdir(parents=True)
    (step / file).write_text(unlimited)
    (step.parent / file).write_text("4096\n")
    (tmp_path / "cgroup").write_text(entry + "\n")
    assert min(cgroup_limits(tmp_path / "cgroup", tmp_path)) == 4096
    assert not list(cgroup_limits(tmp_path / "absent", tmp_path))


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_a_limit_on_address_space_counts():
    code = """
import resource, statera as st
from statera._core.memory import require_memory
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, -1))
require_memory(2**27, "A small job", "")
try:
    require_memory(2**28, "A large job", "")
except st.TooLargeError as error:
    print(error)
"""
    assert "A large job needs" in subprocess.check_output([sys.executable, "-c", code], text=True)
