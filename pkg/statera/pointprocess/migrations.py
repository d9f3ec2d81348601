"""Opening correlograms that earlier releases stored.

All those of format 1 used the paper's estimator. Those of format 2 took the counting noise for
Poisson noise, and did not cap outbursts.
"""

import numpy as np
import pandas as pd

from statera._core.storage import State, migration
from statera.pointprocess.cross_results import CrossCorrelogram
from statera.pointprocess.events.durations import TICKS_PER_SECOND
from statera.pointprocess.fit.covariates import effects
from statera.pointprocess.fit.cross import correlate
from statera.pointprocess.fit.fitting import liberal_notes
from statera.pointprocess.fit.merging import number_bins
from statera.pointprocess.fit.moments import Moments
from statera.pointprocess.fit.plan import Plan
from statera.pointprocess.fit.records import Source
from statera.pointprocess.grouped_results import GroupedCorrelograms
from statera.pointprocess.results import Correlogram


@migration(Plan, 1)
def _plan(state: State) -> State:
    added: State = {"centred": False, "cycles": [None] * len(state["seasons"]), "grid": ()}
    return state | added | {"covariates": None, "exposure": None, "automatic_bins": False}


@migration(Moments, 1)
def _moments(state: State) -> State:
    return state | {"centred": False, "poisson_like": False}


@migration(Plan, 2)
def _plan_without_robustness(state: State) -> State:
    return state | {"robust": False}


@migration(Moments, 2)
def _poisson_noise(state: State) -> State:
    return state | {"counting": None, "excess": None, "stretch": 1.0}


@migration(Correlogram, 2)
def _correlogram_without_time_scale(state: State) -> State:
    return state | {"dispersion": 1.0, "_time_scales": {}}


def _in_ticks(events: State | None) -> State | None:
    """Times were dates and the rules were in seconds. Groups share this record, so it changes
    in place, once."""
    if events is None or "trim" in events["rules"]:
        return events
    rules = events["rules"]
    rules["trim"] = False
    if "time" in events:
        months = rules.pop("months")
        time = events["time"].astype("M8[s]") if months else events["time"]
        scale = TICKS_PER_SECOND[np.datetime_data(time.dtype)[0]]
        rules |= {key: rules[key] * scale for key in ("length", "opens", "closes")}
        rules |= {
            "kind": "months" if months else "clock",
            "scale": scale,
            "whole": np.ones(2, bool),
        }
        events["time"] = time.astype(np.int64)
        events["ends"] = {key: tick and tick * scale for key, tick in events["ends"].items()}
    return events


@migration(Correlogram, 1)
def _correlogram(state: State) -> State:
    state = dict(state)
    moments, plan, events, group = map(state.pop, ("_moments", "_plan", "_raw", "_group"))
    counts = state["counts"]
    acf = state["acf"]
    members = number_bins(counts.to_numpy()[plan.observed].any(axis=0))
    source = Source(counts, members, state["bins"], moments, plan, None, _in_ticks(events), group)
    traces = {lag: np.trace(moments.gamma(lag)) / moments.trace for lag in acf.dropna().index}
    return state | {
        "signed": pd.Series(traces, acf.index, name="signed"),
        "effects": effects(source),
        "estimator": "paper",
        "part_periods": [],
        "_source": source,
        "_outline": source.outline,
        "_remarks": liberal_notes(moments, plan),
        "_errors": None,
        "_kept": {},
    }


def _source_of(fit: Correlogram) -> Source:
    """A nested result has been migrated already, and a migration deals in stored states."""
    source: Source = vars(fit)["_source"]
    return source


@migration(GroupedCorrelograms, 1)
def _groups(state: State) -> State:
    fits = state["fits"].values()
    signed = pd.concat([fit.signed for fit in fits], axis=1).set_axis(state["acf"].columns, axis=1)
    return state | {"signed": signed, "_sources": list(map(_source_of, fits))}


@migration(CrossCorrelogram, 1)
def _cross(state: State) -> State:
    state = dict(state)
    first, second = map(_source_of, state.pop("_fits"))
    signed = correlate(first, second, state["ccf"].index[-1])[0]["signed"]
    return state | {"signed": signed, "_sides": (first, second), "_covariate": None, "_kept": {}}
