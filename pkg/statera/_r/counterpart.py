"""What a method says about the same model in an established R package."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from statera._r.language import Call


class NoCounterpart(Exception):
    """No R package has this model. The message says why, as a whole sentence."""


class Builder(NamedTuple):
    """An R function that makes the package's own object at statera's estimate.

    It is called as `function(call, home, ours)`. `call` is the counterpart's, `home` is an
    environment with its inputs and helpers, and `ours` is a list of what is given here. Whatever
    it says with `tell()` becomes a warning in Python. It may give up with `no_counterpart()`.
    """

    scripts: Sequence[Path]
    function: str
    ours: Mapping[str, Any]


@dataclass(frozen=True)
class Counterpart:
    """The same model in R. `export_r`, `to_r` and `Comparison.r_code` all follow from it.

    Attributes
    ----------
    packages : sequence of str
        What the call needs, with the package that fits the model first.
    inputs : dict
        The data, by the name of its R variable. Each is stored in a file of that name.
    call : Call
        The package's fit of the model, in terms of those variables.
    estimates : Series
        statera's main numbers.
    same_in_r : str
        R code that gives those numbers, in that order, from the package's `fit`.
    setup : sequence of str
        Lines of R code that run before the call, such as helper functions. Like all code here,
        they never hold a name or a level from the data.
    further : dict
        Tables of statera's, by the R code that prints their like from `fit`.
    notes : sequence of str
        Where R's definitions differ from statera's.
    builder : Builder, optional
        Without one, `to_r` gives data frames.
    """

    packages: Sequence[str]
    inputs: Mapping[str, Any]
    call: Call
    estimates: pd.Series
    same_in_r: str
    setup: Sequence[str] = ()
    further: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    notes: Sequence[str] = ()
    builder: Builder | None = None
