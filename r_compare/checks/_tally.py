"""Counting the verdicts of `compare_r()` on seeded fits, none of which should be "disagrees".

Each script here takes `[--runs N] [--only WORD] [--write]`.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable, Mapping

import pandas as pd

import statera as st
from r_compare.figures import publish
from statera._core.results import Result

NOT_COMPARED = "not compared"
VERDICTS = ("agrees", "R differs", "disagrees", NOT_COMPARED)


def verdict(make: Callable[[int], Result], seed: int) -> tuple[str, str]:
    """On the fit of one seed, with the rows at fault or the reason that there is none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.StateraWarning)
        try:
            comparison = make(seed).compare_r()
        except (st.InputError, st.RError) as error:
            return NOT_COMPARED, str(error)
    wrong = comparison.table.query("verdict == 'disagrees'").drop(columns="proof")
    return comparison.verdict, "" if comparison.ok else wrong.to_string()


def tally(block: str, kinds: Mapping[str, Callable[[int], Result]], runs: int = 200) -> None:
    """Publish the count of each verdict, by kind of fit. Each kind makes a fit from a seed."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--runs", type=int, default=runs)
    whole_or_part = parser.add_mutually_exclusive_group()
    whole_or_part.add_argument("--only", default="", help="kinds whose name has this word")
    whole_or_part.add_argument("--write", action="store_true")
    options, rows = parser.parse_args(), []
    for name in (name for name in kinds if options.only in name):
        counts: Counter[str] = Counter()
        for seed in range(options.runs):
            found, why = verdict(kinds[name], seed)
            counts[found] += 1
            if why:
                print(f"{name}, seed {seed}: {found}\n{why}", flush=True)
        rows.append({"Fit": name, "Runs": options.runs} | {x: counts[x] for x in VERDICTS})
        print(rows[-1], flush=True)
    publish(block, pd.DataFrame(rows))
