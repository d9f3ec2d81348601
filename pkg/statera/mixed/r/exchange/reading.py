"""A model that lme4 or glmmTMB fitted, as a native fit. reading.R is the other half."""

from pathlib import Path
from typing import Any

import numpy as np

from statera._core.checked_inference import unchecked
from statera._core.errors import InputError, RError, StateraWarning, warn
from statera._inputs.r_format import RValue, Serialised
from statera._inputs.r_objects import to_python
from statera._r import session
from statera.mixed.api import glmer
from statera.mixed.formula.syntax import FormulaError
from statera.mixed.results import GlmerResult

_SCRIPT = Path(__file__).with_name("reading.R")
# R's optimisers stop well within these at their default tolerances, unless they failed.
_MOST_STANDARD_ERRORS = 0.1
_MOST_LLF = 0.05


def _single(value: RValue) -> Any:
    return None if value.data is None else value.data[0]


def _fit(model: RValue, version: RValue) -> GlmerResult:
    """`version` has the formulas and their data."""
    formulas, contrasts = version["formulas"], model["contrasts"]
    codings = {
        name: _single(coding) if coding.kind == "character" else to_python(coding)
        for name, coding in zip(contrasts.texts("names"), contrasts.data or (), strict=True)
    }
    return glmer(
        _single(formulas["formula"]),
        to_python(version["data"]),
        _single(model["family"]),
        int(_single(model["nAGQ"])),
        link=_single(model["link"]),
        weights=model["weights"].data,
        offset=model["offset"].data,
        REML=bool(_single(model["REML"])),
        contrasts=codings or None,
        ziformula=_single(formulas["ziformula"]),
        dispformula=_single(formulas["dispformula"]),
        theta=_single(model["theta"]),
    )


def _fit_either_version(model: RValue) -> GlmerResult:
    reason = "The data that R fitted is gone, or has changed, or was cut after it was transformed."
    if model["as_written"].data is not None:
        try:
            return _fit(model, model["as_written"])
        except FormulaError:
            reason = "The formula uses a function that statera lacks."
    fit = _fit(model, model["evaluated"])
    warn(
        f"{reason} The model was read from R's model frame, as {fit.formula}. New data for "
        "predict() needs columns of those names.",
        StateraWarning,
    )
    return fit


def _warn_if_different(fit: GlmerResult, model: RValue) -> None:
    theirs, llf = model["beta"].data, _single(model["llf"])
    if len(theirs) != len(fit.params):
        raise InputError(
            f"R's model has {len(theirs)} fixed effects, and its formula gives {len(fit.params)} "
            "in statera. Fit it from its data with statera.glmer."
        )
    with unchecked():
        distance = np.abs((fit.params - theirs) / fit.bse).to_numpy().max(initial=0.0)
    if distance > _MOST_STANDARD_ERRORS or (llf is not None and abs(fit.llf - llf) > _MOST_LLF):
        likelihoods = (
            "glmer does not maximise the likelihood of this model, and statera does"
            if llf is None
            else f"the log-likelihood is {llf:.3f} in R and {fit.llf:.3f} here"
        )
        warn(
            f"statera's fit is not R's: the fixed effects differ by up to {distance:.2g} standard "
            f"errors, and {likelihoods}. compare_r() shows which is right.",
            StateraWarning,
        )


def read_mixed_model(stored: Serialised) -> GlmerResult:
    """The same model, fitted again on the same rows."""
    try:
        model = session.examine(_SCRIPT, "describe_model", stored)
    except RError as error:
        if type(error) is not RError:  # R is missing
            raise
        raise InputError(f"This model cannot be read. {error}") from None
    fit = _fit_either_version(model)
    _warn_if_different(fit, model)
    return fit
