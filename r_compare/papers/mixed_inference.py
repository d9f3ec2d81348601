"""Tests, tables and marginal means against lmerTest, pbkrtest and emmeans, on every linear model
of the external corpus of other people's models.

`python -m r_compare.papers.mixed_inference [ID ...]` runs only those models, and publishes nothing.
"""

import sys
import warnings
from collections import Counter

import pandas as pd

import statera as st
from r_compare.figures import markdown, publish
from r_compare.trials.mixed_corpus import Entry, arguments, entries

_PARTS = ("df", "anova", "anova(2)", "drop1", "emmeans")


def outcome(entry: Entry, ddf: str) -> str:
    """Rows that disagree are printed, and so are the parts that R cannot do."""
    fit = st.glmer(**arguments(entry) | {"ddf": ddf})
    comparison = fit.compare_r()
    if not comparison.ok:
        failed = comparison.table.query("verdict == 'disagrees'").iloc[:, :5]
        print(entry["id"], entry["formula"], ddf, failed.to_string(), sep="\n", flush=True)
        return "disagrees"
    left = [part for part in _PARTS if part in comparison.not_checked and len(fit.params)]
    for part in left:
        print(entry["id"], ddf, part, comparison.not_checked[part], flush=True)
    return "R cannot do a part" if left else "agrees"


def main() -> None:
    wanted, rows = {int(word) for word in sys.argv[1:] if word.isdigit()}, []
    linear = [
        entry
        for entry in entries()
        if (entry["family"], entry["link"]) == ("gaussian", "identity")
        and entry["reference"] != "glmmTMB"
        and (not wanted or entry["id"] in wanted)
    ]
    for ddf in ("satterthwaite", "kenward-roger"):
        chosen = [entry for entry in linear if entry["REML"] or ddf == "satterthwaite"]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", st.StateraWarning)
            counts = Counter(outcome(entry, ddf) for entry in chosen)
        kinds = ("agrees", "R cannot do a part", "disagrees")
        rows.append({"Method": ddf.title(), "Models": len(chosen)} | {k: counts[k] for k in kinds})
    if wanted:
        print(markdown(pd.DataFrame(rows)))
    else:
        publish("mixed-inference-corpus", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
