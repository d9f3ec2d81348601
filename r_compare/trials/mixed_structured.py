"""Models of nlme, mgcv, glmmTMB and metafor: does statera find the same fit, and how much faster?

"corpus" runs the external corpus (see `r_compare.data`), and "examples" models on the data of those
packages' help pages. R fits each model again in this run, where it has the package, so that both
times are CPU seconds of one machine. A model's name on the command line runs only that model.
"""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.data import external_path
from r_compare.figures import publish
from r_compare.options import named
from r_compare.trials._structured_models import CORPUS, EXAMPLES, Example
from statera._r import session

Record = dict[str, Any]

_SCRIPT = Path(__file__).with_name("_structured_models.R")
_PACKAGES = ["nlme", "mgcv", "glmmTMB", "metafor"]
_WITHOUT_CALL = ("sitka-gamm4", "gryphon-animal")  # these are held against the stored results


def _read(name: str, **options: Any) -> pd.DataFrame:
    return pd.read_csv(external_path(f"../structured-corpus/{name}"), **options)


def corpus_entries() -> dict[str, Record]:
    lines = external_path("../structured-corpus/models.jsonl").read_text("utf-8").splitlines()
    return {entry["id"]: entry for entry in map(json.loads, lines)}


def corpus_inputs(entry: Record) -> tuple[pd.DataFrame, Any]:
    """The data, and the graph, pedigree or covariance if there is one."""
    factors, extra = entry["factors"] or {}, entry["extra"] or {}
    data = _read(entry["data"], dtype=dict.fromkeys(factors, str))
    for name, factor in factors.items():
        data[name] = pd.Categorical(data[name], np.atleast_1d(factor["levels"]), factor["ordered"])
    if "nb" in extra:
        links = _read(extra["nb"], dtype=str).to_numpy()
        areas = data[CORPUS[entry["id"]][1]["structures"]].cat.categories
        return data, st.Network.from_edges(links.tolist(), nodes=areas)
    if "Aphy" in extra:
        return data, _read(extra["Aphy"], index_col=0)
    return data, _read(extra["pedigree"]) if extra else None


def fit_natively(formula: str, data: pd.DataFrame, options: Record, structure: Any) -> Any:
    options = {"family": "gaussian"} | options
    if "structures" in options:
        options["structures"] = {options["structures"]: structure}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.DataWarning)
        return st.glmer(formula, data, **options)


def _in_r(setup: str, call: str, given: Record) -> Record:
    arguments = {"setup": setup, "call": call, "given": given}
    return dict(session.run_script(_SCRIPT, "run_model", arguments, _PACKAGES).value)


def _row(model: Example, data: pd.DataFrame, structure: Any, r: Record) -> Record:
    times = []
    while len(times) < 3 and sum(times) < 1:  # the first run also loads modules
        started = time.process_time()
        fit = fit_natively(model.formula, data, model.options, structure)
        times.append(time.process_time() - started)
    row = {"Model": model.name, "R function": model.call.partition("(")[0]}
    row["Log-likelihood less R's"] = round(fit.llf - float(np.squeeze(r["llf"])), 5) + 0.0
    if "edf" in r:
        # mgcv stops short of a variance of zero, so an edf below 1 is measured against 1.
        gaps = np.abs(fit.smooths["edf"].to_numpy() - r["edf"]) / np.maximum(r["edf"], 1)
        row["edf, % off"] = round(100 * gaps.max(), 2)
    if "fitted" in r:
        ours = fit.predict(se=True, group_effects=row["R function"] != "rma.mv")
        errors = np.maximum(ours["se"], 1e-3 * ours["fit"].std())  # without noise they are zero
        row["Fitted values, SEs off"] = round((np.abs(ours["fit"] - r["fitted"]) / errors).max(), 4)
    r_seconds = float(np.squeeze(r.get("seconds", np.nan)))
    row |= {"R, s": r_seconds, "statera, s": min(times), "Ratio": r_seconds / min(times)}
    print(*row.values(), "" if fit.converged else "NOT CONVERGED", flush=True)
    return row


def _corpus_row(entry: Record) -> Record:
    data, structure = corpus_inputs(entry)
    call = entry["call"].removeprefix("gamm4::")
    model = Example(entry["id"], "", call, *CORPUS[entry["id"]])
    if model.name in _WITHOUT_CALL:
        stored = entry["reference"]
        r = {"llf": stored["logLik"]} | ({"edf": stored["edf"]} if "edf" in stored else {})
        return _row(model, data, structure, r)
    given: Record = {"d": data}
    setup = ""
    if isinstance(structure, st.Network):
        given["nb"] = {x: np.array(structure.neighbours(x).index) for x in structure.nodes}
    elif structure is not None:
        given["Aphy"] = structure
        setup = "Aphy <- as.matrix(Aphy); rownames(Aphy) <- colnames(Aphy)"
    return _row(model, data, structure, _in_r(setup, call, given))


def _example_row(model: Example) -> Record:
    r = _in_r(model.setup, model.call, {})
    structure = r["structure"]
    if isinstance(structure, pd.DataFrame):
        structure = structure.set_axis(structure.columns)
    return _row(model, r["data"], structure, r)


def _publish(name: str, rows: list[Record]) -> None:
    measures = ["Log-likelihood less R's", "edf, % off", "Fitted values, SEs off"]
    columns = ["Model", "R function", *measures, "R, s", "statera, s", "Ratio"]
    publish(name, pd.DataFrame(rows, columns=columns))


def main() -> None:
    every = [*CORPUS, *(model.name for model in EXAMPLES)]
    wanted = [name for name in every if name in sys.argv] or every
    parts = named(["corpus", "examples"])
    if "corpus" in parts and (names := [name for name in CORPUS if name in wanted]):
        entries = corpus_entries()
        _publish("structured-corpus", [_corpus_row(entries[name]) for name in names])
    if "examples" in parts:
        _publish("structured-examples", [_example_row(x) for x in EXAMPLES if x.name in wanted])


if __name__ == "__main__":
    main()
