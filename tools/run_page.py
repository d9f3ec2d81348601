"""Runs a page's examples, and writes what they print and draw into it: `run_page.py PAGE...`.

The Python blocks of a page run in order, in one namespace. A text block right after one shows what
it printed, and an image in `figures/` right after that shows what it drew.
"""

import io
import re
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt

_EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n*```text\n(?P<text>.*?)^```\n)?"
    r"(?:\n*!\[[^\]]*\]\((?P<image>figures/[\w-]+\.png)\))?",
    re.DOTALL | re.MULTILINE,
)
_DOTS_PER_INCH = 100


class Outcome(NamedTuple):
    """An example as it stands in the page, and what it printed now."""

    example: re.Match[str]
    printed: str


def run_examples(text: str) -> Iterator[Outcome]:
    """While an outcome is held, the figure that its example drew is pyplot's current one."""
    namespace = {"__name__": "example"}
    for example in _EXAMPLE.finditer(text):
        plt.close("all")
        with redirect_stdout(io.StringIO()) as output:
            exec(example["code"], namespace)
        lines = output.getvalue().splitlines()
        yield Outcome(example, "".join(f"{line.rstrip()}\n" for line in lines))


def refresh(page: Path) -> None:
    text = page.read_text("utf-8")
    pieces, done = [], 0
    for example, printed in run_examples(text):
        if example["text"] is not None:
            pieces += [text[done : example.start("text")], printed]
            done = example.end("text")
        if example["image"]:
            if not plt.get_fignums():
                raise LookupError(f"{page}: the example before {example['image']} draws nothing.")
            (page.parent / "figures").mkdir(exist_ok=True)
            plt.savefig(page.parent / example["image"], dpi=_DOTS_PER_INCH, metadata={})
    page.write_text("".join(pieces) + text[done:], "utf-8")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for name in sys.argv[1:]:
        refresh(Path(name))
