"""Mixed models that other people wrote, from the examples and tests of six R packages.

The corpus is external: see `r_compare.data`. Each fit is held against R's log-likelihood. With
--confirm, R also says of each that differs whether it is a maximum of the likelihood as R has it.
"""

import json
import sys
import warnings
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.data import external_path
from r_compare.figures import publish
from statera.mixed.building import specify
from statera.mixed.r.check import compare_fit
from statera.mixed.r.rows import DISTANCE, LLF_AT_OURS

Entry = dict[str, Any]


def entries() -> list[Entry]:
    lines = external_path("../mixed-corpus/models.jsonl").read_text("utf-8").splitlines()
    return [json.loads(line) for line in lines]


def load(entry: Entry) -> pd.DataFrame:
    factors = entry["factors"] or {}
    text = dict.fromkeys([*factors, *np.atleast_1d(entry["text"]).tolist()], str)
    path = external_path(f"../mixed-corpus/{entry['data']}")
    data = pd.read_csv(path, keep_default_na=False, na_values=["NA"], dtype=text)
    for name, factor in factors.items():
        data[name] = pd.Categorical(data[name], np.atleast_1d(factor["levels"]), factor["ordered"])
    return data


def arguments(entry: Entry) -> dict[str, Any]:
    """The call as it was written."""
    return {name: entry[name] for name in ("formula", "family", "nAGQ", "link", "REML")} | {
        "data": load(entry),
        "weights": ".w" if entry["weights"] else None,
        "offset": ".o" if entry["offset"] else None,
        "ziformula": entry["zi"],
        "dispformula": entry["disp"],
    }


def cause(entry: Entry, result: st.mixed.GlmerResult) -> str:
    """Why the log-likelihoods differ."""
    family, by_lme4 = result.record().model.response.family, entry["reference"] != "glmmTMB"
    if by_lme4 and family.distribution.has_sigma and not family.is_linear:
        return "glmer's figure is not the likelihood when there is a scale"
    if by_lme4 and family.theta is not None:
        return "glmer's determinant has expected weights, ours and glmmTMB's observed"
    if not by_lme4 and family.name == "binomial" and family.link != "logit":
        return "glmmTMB's determinant has observed weights, ours and glmer's expected"
    return "R's fit, at its default tolerances, is lower"


def _confirmed(entry: Entry, result: st.mixed.GlmerResult) -> bool:
    """By the part of `compare_r()` that weighs the fit itself."""
    try:
        rows = compare_fit(result, specify(**arguments(entry))).rows
    except st.RError as error:
        print(result.formula, error)
        return False
    verdicts = {row.quantity: row.verdict for row in rows}
    return verdicts.get(LLF_AT_OURS) == verdicts.get(DISTANCE) == "agrees"


def main() -> None:
    outcomes, gaps = Counter[str](), []
    for entry in entries():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", st.StateraWarning)
            try:
                result = st.glmer(**arguments(entry))
            except st.InputError:
                outcomes[f"Refused: `{entry['formula']}`"] += 1
                continue
            if abs(gap := result.llf - entry["logLik"]) <= 1e-3:
                outcomes["Within 0.001 of R"] += 1
            else:
                side = "Above R" if gap > 0 else "Below R"
                gaps.append((f"{side}: {cause(entry, result)}", abs(gap)))
                confirmed = [_confirmed(entry, result)] if "--confirm" in sys.argv else []
                print(entry["id"], f"{gap:.3g}", result.converged, *confirmed, flush=True)
    rows = [(name, count, np.nan) for name, count in outcomes.items()]
    for name, same in pd.DataFrame(gaps, columns=["name", "gap"]).groupby("name"):
        rows.append((name, len(same), same["gap"].max()))
    columns = ["Outcome", "Models", "Largest gap"]
    publish("mixed-corpus", pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    main()
