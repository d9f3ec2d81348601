"""Recorded R results, which let the comparisons run on a machine without R.

Rewrite them with `python -m r_compare.record [PREFIX]`.
"""

import json
import sys
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from r_compare.cases import Case, all_cases
from r_compare.fingerprint import changes, fingerprint
from statera._r import session
from statera.r import Comparison

FOLDER = Path(__file__).parent / "recorded"


def _encode(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return {"$frame": {name: np.asarray(column) for name, column in value.items()}}
    array = np.asarray(value)
    return {"$array": array.ravel().tolist(), "dtype": array.dtype.name, "shape": array.shape}


def _decode(value: dict[str, Any]) -> Any:
    if "$array" in value:
        return np.array(value["$array"], dtype=value["dtype"]).reshape(value["shape"])
    return pd.DataFrame(value["$frame"]) if "$frame" in value else value


def record(case: Case) -> Comparison:
    """Run a case live and store what R returned."""
    runs, run_live = [], session.run_code

    def run_and_keep(code: str, function: str, arguments: Any, *rest: Any) -> session.RRun:
        run = run_live(code, function, arguments, *rest)
        kept = {"function": function, "versions": run.versions, "warnings": run.warnings}
        kept["arguments"] = fingerprint(arguments)
        runs.append(json.loads(json.dumps(kept | {"value": run.value}, default=_encode)))
        return run

    with mock.patch.object(session, "run_code", run_and_keep):
        comparison = case.run()
    comparison.raise_if_failed()
    excused = comparison.table[comparison.table["verdict"] == "R differs"]
    stored = {"runs": runs, "proved": dict(zip(excused["quantity"], excused["ours"], strict=True))}
    (FOLDER / f"{case.name}.json").write_text(json.dumps(stored) + "\n")
    return comparison


def replay(case: Case) -> tuple[Comparison, dict[str, float]]:
    """Fit natively and compare with the stored R results.

    A stored proof that R is at fault holds only for the native values it was made for, so those
    are returned as well.
    """
    stored = json.loads((FOLDER / f"{case.name}.json").read_text(), object_hook=_decode)
    runs = iter(stored["runs"])

    def run_stored(code: str, function: str, arguments: Any, *rest: Any) -> session.RRun:
        run: dict[str, Any] = next(runs, {"function": None})
        other = run["function"] != function
        if changed := [function] if other else changes(run["arguments"], fingerprint(arguments)):
            raise LookupError(
                f"The recording of {case.name} is out of date, as R is now asked something else "
                f"({', '.join(changed[:5])}); record it again."
            )
        return session.RRun(run["value"], code, tuple(run["warnings"]), run["versions"], 0.0)

    with mock.patch.object(session, "run_code", run_stored):
        return case.run(), stored["proved"]


if __name__ == "__main__":
    for each in all_cases(*sys.argv[1:2]):
        if each.recorded:
            print(f"{each.name}: {record(each).verdict}", flush=True)
