"""R in a child process. It needs no rpy2, and if R crashes there, this process goes on.

One child serves every call, so R and its packages load once. It ends when this process does.
"""

import atexit
import os
import shutil
import subprocess
import tempfile
from collections import deque
from pathlib import Path

from statera._core.errors import RError, RUnavailableError
from statera._inputs.r_format import Serialised

HOW_TO_GET_R = (
    "Install R (on Debian or Ubuntu: apt install r-base-dev r-cran-lme4), and put Rscript on the "
    "path or set R_HOME."
)
_DONE = b"statera: done"  # child.R prints it after each request
_LINES_SHOWN = 10  # of what R printed before it crashed


def _rscript() -> str:
    home = os.environ.get("R_HOME")
    found = shutil.which("Rscript", path=Path(home, "bin") if home else None)
    if found is None:
        raise RUnavailableError(f"R could not be found. {HOW_TO_GET_R}")
    return found


class _Child:
    """The process, and the private folder through which requests and outcomes pass."""

    def __init__(self) -> None:
        program, here = _rscript(), Path(__file__).parent
        self.owner = os.getpid()
        self.folder = Path(tempfile.mkdtemp(prefix="statera-r-"))
        self.process = subprocess.Popen(
            [program, here / "child.R", self.folder, here / "runner.R"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,  # Ctrl-C is for Python, which then ends the child
        )
        atexit.register(self.stop)

    def is_usable(self) -> bool:
        """A forked worker must not talk to its parent's child."""
        return self.owner == os.getpid() and self.process.poll() is None

    def serve(self, request: bytes, subject: bytes) -> tuple[bytes, Serialised]:
        assert self.process.stdin and self.process.stdout
        (self.folder / "request").write_bytes(request)
        (self.folder / "subject").write_bytes(subject)
        os.write(self.process.stdin.fileno(), b"\n")
        printed: deque[bytes] = deque(maxlen=_LINES_SHOWN)
        for line in self.process.stdout:
            if line.strip() == _DONE:
                outcome, kept = ((self.folder / name).read_bytes() for name in ("outcome", "kept"))
                return outcome, Serialised(kept)
            printed.append(line)
        last_words = b"".join(printed).decode(errors="replace").strip()
        raise RError(f"R ended without an answer (status {self.process.wait()}). {last_words}")

    def stop(self, patience: float = 2.0) -> None:
        """Close R's input, so that it tidies up and ends; kill it after `patience` seconds."""
        if self.owner != os.getpid():
            return
        atexit.unregister(self.stop)
        try:
            self.process.communicate(timeout=patience)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        shutil.rmtree(self.folder, ignore_errors=True)


_child: _Child | None = None


def exchange(request: bytes, subject: bytes) -> tuple[bytes, Serialised]:
    """Give runner.R a request. Returns its outcome, and the R object that it kept."""
    global _child
    if _child is None or not _child.is_usable():
        _child = _Child()
    try:
        return _child.serve(request, subject)
    except BaseException:  # a crash, or Ctrl-C in the middle of a request
        _child.stop(patience=0.1)
        raise
