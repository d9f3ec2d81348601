"""The manual's examples print what it shows, and its links lead somewhere."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tools.run_page import run_examples

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


WITH_EXAMPLES = [page for page in PAGES if "```python" in page.read_text("utf-8")]
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")
# These lines differ between machines.
VARYING = re.compile(r"^(Seconds|Versions) .*$", re.MULTILINE)


def words_and_numbers(text):
    text = VARYING.sub("", text)
    return NUMBER.sub(" ", text).split(), [float(x.replace(",", "")) for x in NUMBER.findall(text)]


def marks(page):
    """A page that needs R says so in a comment: <!-- needs R: lme4 glmmTMB -->"""
    needs = re.search(r"<!-- needs R:(.*?)-->", page.read_text("utf-8"))
    return [pytest.mark.live_r(*needs[1].split())] if needs else []


@pytest.mark.filterwarnings("ignore::statera.StateraWarning")  # guides show data that warns
@pytest.mark.parametrize(
    "page", [pytest.param(p, id=p.name, marks=marks(p)) for p in WITH_EXAMPLES]
)
def test_examples_print_what_the_page_shows(page):
    text = page.read_text("utf-8")
    if "from rpy2" in text:
        pytest.importorskip("rpy2")
    for example, printed in run_examples(text):
        if example["text"] is not None:
            words, numbers = words_and_numbers(printed)
            shown_words, shown_numbers = words_and_numbers(example["text"])
            assert words == shown_words, example["code"]
            # Another processor may round the last printed digit the other way.
            assert numbers == pytest.approx(shown_numbers, rel=0.01, abs=2e-3), example["code"]
        if example["image"]:
            assert plt.get_fignums(), example["code"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve_and_no_figure_is_missing(page):
    text = page.read_text("utf-8")
    for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", text):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w ]", "", h.lower()).replace(" ", "-") for h in headings]
    assert "-->\n<!-- end -->" not in text
