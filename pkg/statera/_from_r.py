"""R's objects and files as statera's own. It stands above the methods, which it calls."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from statera._core.errors import InputError, listing, warn
from statera._inputs.r_format import RValue, decode
from statera._inputs.r_objects import (
    RGraph,
    RObject,
    describe,
    is_inside_r,
    is_r_object,
    to_python,
    whole_object,
)
from statera.mixed.r.exchange.reading import read_mixed_model
from statera.network.gaussian.r.reading import read_gnar_model
from statera.network.graph.network import Network

_MIXED_MODELS = ("glmmTMB", "lmerMod", "lmerModLmerTest", "glmerMod", "nlmerMod")
_READERS = {"GNARfit": read_gnar_model, **dict.fromkeys(_MIXED_MODELS, read_mixed_model)}
_OTHER_MODELS = ("lm", "lme", "gls", "clmm", "PNAR")


def _with_networks(value: Any) -> Any:
    if isinstance(value, RGraph):
        return Network.from_weights(value)
    if isinstance(value, dict):
        return {name: _with_networks(item) for name, item in value.items()}
    return [_with_networks(item) for item in value] if isinstance(value, list) else value


def _native(value: RValue, name: str) -> Any:
    if value.inherits(*_READERS):
        raise InputError(
            f"{name} is a fitted model, which only R can open. If you trust the file, load "
            "it in R, as with rpy2's readRDS, and pass it to statera.r.from_r."
        )
    if value.inherits(*_OTHER_MODELS):
        raise InputError(
            f"{name} is {describe(value)}. statera reads the models of lme4, glmmTMB and GNAR; "
            "fit any other from its data."
        )
    return _with_networks(to_python(value, name))


def from_r(obj: object) -> object:
    """An R object as statera's own: data as pandas, a network as a `Network`, a model as a fit.

    Every function of statera takes R's data as it is, so this is needed only to look at it, and for
    models. A model is fitted again, which is fast, and a warning says if the estimates differ.

    Parameters
    ----------
    obj : an object of rpy2, or any R object when called from R
        A data frame, vector, factor, matrix, ts, zoo, xts or sts; an igraph, GNARnet, nb or listw;
        a list of those; or a model of lme4, glmmTMB or GNAR.

    Returns
    -------
    DataFrame, Series, array, Network, dict, list, GlmerResult or GNARResult
    """
    if isinstance(obj, RObject) or is_r_object(obj):
        stored, classes = obj if isinstance(obj, RObject) else whole_object(obj)
        reader = next((_READERS[name] for name in classes if name in _READERS), None)
        return reader(stored) if reader else _native(decode(stored, "obj"), "obj")
    if is_inside_r():  # data has been converted on its way here
        return _with_networks(obj)
    raise InputError(
        f"obj must be an R object from rpy2, not {type(obj).__name__}. For a file, use "
        "statera.r.read."
    )


def read(path: str | os.PathLike[str]) -> object:
    """The data in an .rds or .RData file, converted as by `from_r`. It needs no R.

    Nothing in the file is run. That is why it reads no fitted model, which only R can open.

    Parameters
    ----------
    path : path

    Returns
    -------
    The object of an .rds file. For an .RData file, a dict of its objects by name; a warning names
    any that are not data, such as functions, and these are left out.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the path of a file, not {type(path).__name__}.")
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"There is no file {file}.")
    content = decode(file.read_bytes(), file.name)
    if not content.inherits("workspace"):
        return _native(content, file.name)
    found, reasons = {}, {}
    for name, value in zip(content.texts("names"), content.data, strict=True):
        try:
            found[name] = _native(value, name)
        except InputError as error:
            reasons[name] = str(error)
    if reasons:
        warn(f"Left out {listing(reasons)} of {file.name}. {next(iter(reasons.values()))}")
    return found
