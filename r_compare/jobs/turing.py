"""Thirteen real series of the Turing Change Point Dataset (van den Burg and Williams 2020)."""

import warnings
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

import statera as st
from r_compare.data import read_external
from r_compare.figures import publish

FOLDER = "../benchmarks/turing"
MARGIN = 5  # rows within which a change counts as found
PEERS = {"binseg": "BinSeg", "pelt": "PELT", "bocpd": "BOCPD", "amoc": "AMOC", "zero": "No change"}


def cover(annotations: list[list[int]], found: Sequence[int], n_rows: int) -> float:
    """Each annotated segment's best overlap (Jaccard's index), weighted by its length."""
    ours = list(pairwise(sorted({0, n_rows, *found})))
    total = 0.0
    for marks in annotations:
        for a, b in pairwise(sorted({0, n_rows, *marks})):
            overlaps = [(min(b, d) - max(a, c)) / (max(b, d) - min(a, c)) for c, d in ours]
            total += (b - a) * max(overlaps)
    return total / n_rows / len(annotations)


def f1(annotations: list[list[int]], found: Sequence[int]) -> float:
    """Precision against all annotators together, and their mean recall. Row 0 is a change."""
    ours = {0, *found}

    def hits(marks: set[int]) -> int:
        left = set(ours)
        for mark in sorted(marks):
            if near := [row for row in left if abs(row - mark) <= MARGIN]:
                left.remove(min(near, key=lambda row: (abs(row - mark), row)))
        return len(ours) - len(left)

    sets = [{0, *marks} for marks in annotations]
    precision = hits(set().union(*sets)) / len(ours)
    recall = np.mean([hits(marks) / len(marks) for marks in sets])
    return float(2 * precision * recall / (precision + recall))


def main() -> None:
    values = read_external(f"{FOLDER}/values.csv.gz")
    marks = read_external(f"{FOLDER}/annotations.csv.gz", dtype=str).fillna("")
    peers = read_external(f"{FOLDER}/peers.csv", index_col=0)
    rows = []
    for name, series in values.groupby("series")["value"]:
        listed = marks.loc[marks["series"] == name, "positions"]
        annotations = [[int(row) for row in text.replace(";", " ").split()] for text in listed]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", st.StateraWarning)
            found = st.changepoints(series.to_numpy()).positions.tolist()
        scores = cover(annotations, found, len(series)), f1(annotations, found)
        rows.append((name, len(found), *scores, *peers.loc[name, ["cover_binseg", "f1_binseg"]]))
    columns = ["Series", "Changes found", "Cover", "F1", "BinSeg's cover", "BinSeg's F1"]
    by_series = pd.DataFrame(rows, columns=columns)
    means = [("statera", *by_series[["Cover", "F1"]].mean())]
    means += [(name, *peers[[f"cover_{x}", f"f1_{x}"]].mean()) for x, name in PEERS.items()]
    publish("job-turing", pd.DataFrame(means, columns=["Method", "Cover", "F1"]))
    publish("job-turing-series", by_series)


if __name__ == "__main__":
    main()
