"""Run every comparison with R that this machine allows, and write output/validation.md.

`python -m r_compare.validate [PREFIX]` exits non-zero if any case fails.
"""

import sys
import traceback
from collections import Counter
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import statera as st
from r_compare.cases import Case, all_cases
from r_compare.data import MissingData
from r_compare.figures import markdown
from statera._r import session

FAILURES = ("disagrees", "unexpected", "error")


class Outcome(NamedTuple):
    name: str
    verdict: str
    remark: str
    details: str = ""


def _details(comparison: st.r.Comparison) -> str:
    table = comparison.table.drop(columns="proof")
    for side in ("ours", "r"):
        table[side] = [f"{value:.10g}" for value in table[side]]
    versions = ", ".join(f"{name} {version}" for name, version in comparison.versions.items())
    head = f"Against {comparison.counterpart} ({versions})."
    return "\n\n".join([head, markdown(table), *comparison.summary().notes])


def run_case(case: Case) -> Outcome:
    try:
        session.require(case.packages)
        comparison = case.run()
    except (st.RUnavailableError, MissingData) as reason:
        return Outcome(case.name, "skipped", str(reason))
    except Exception as error:  # one broken case must not hide the others
        return Outcome(case.name, "error", repr(error), f"```\n{traceback.format_exc()}```")
    verdict, proofs = comparison.verdict, comparison.table["proof"]
    remark = next(filter(None, proofs), "")
    if comparison.ok and verdict != case.expected:
        verdict, remark = "unexpected", f"{verdict}, where {case.expected} was expected. {remark}"
    return Outcome(case.name, verdict, remark, _details(comparison))


def validate(cases: Sequence[Case], report: Path) -> bool:
    """Write the report; true if nothing failed."""
    outcomes = []
    for case in cases:
        outcomes.append(run_case(case))
        print(f"{case.name}: {outcomes[-1].verdict}", flush=True)
    counts = Counter(outcome.verdict for outcome in outcomes)
    tally = ", ".join(
        f"{verdict}: {counts[verdict]}" for verdict in ("agrees", "R differs", "skipped", *FAILURES)
    )
    versions = {"statera": st.__version__}
    versions |= {name: metadata.version(name) for name in ("numpy", "scipy", "pandas")}
    versions |= {name: version or "missing" for name, version in st.r.status().versions.items()}
    overview = pd.DataFrame(
        [outcome[:3] for outcome in outcomes], columns=["Case", "Verdict", "Why"]
    )
    parts = [
        "# Validation against R",
        f"{len(outcomes)} cases. {tally}.",
        ", ".join(f"{name} {version}" for name, version in versions.items()) + ".",
        markdown(overview),
        *(f"## {outcome.name}\n\n{outcome.details}" for outcome in outcomes if outcome.details),
    ]
    report.parent.mkdir(exist_ok=True)
    report.write_text("\n\n".join(parts) + "\n", "utf-8")
    print(f"\n{parts[1]} The report is {report}.")
    return not any(counts[verdict] for verdict in FAILURES)


if __name__ == "__main__":
    chosen = all_cases(*sys.argv[1:2])
    if not chosen:
        sys.exit(f"No case's name starts with {sys.argv[1]!r}.")
    sys.exit(not validate(chosen, Path("output/validation.md")))
