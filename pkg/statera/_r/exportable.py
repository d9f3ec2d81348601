"""`to_r` and `export_r`, which every result inherits."""

from __future__ import annotations

import os
from pathlib import Path

from statera._core.checked_inference import unchecked
from statera._core.errors import InputError, RError, RUnavailableError, StateraWarning, warn
from statera._core.results import Reported
from statera._inputs.r_format import Serialised
from statera._inputs.r_objects import is_inside_r
from statera._r import scripts, session
from statera._r.comparison import Comparison
from statera._r.convert import encode, with_attributes
from statera._r.counterpart import Counterpart, NoCounterpart
from statera._r.tables import result_tables

_BUILD = Path(__file__).with_name("build.R")
_TOLD, _GAVE_UP = "statera: ", "no counterpart: "  # as tell() and no_counterpart() write them


def _as_path(path: object, name: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{name} must be a path, not {type(path).__name__}.")
    return Path(path).expanduser()


def _own_object(model: Counterpart, live: bool) -> object:
    if model.builder is None:
        raise NoCounterpart(
            f"statera cannot build an object of {model.packages[0]} without refitting, which the "
            "script of export_r() does."
        )
    files, function, ours = model.builder
    arguments = {"builder": function, "call": model.call, "inputs": model.inputs, "ours": ours}
    arguments["setup"] = list(model.setup)
    try:
        run = session.make_object([_BUILD, *files], "build", arguments, model.packages, live)
    except RUnavailableError:
        raise
    except RError as error:
        _, gave_up, reason = str(error).partition(_GAVE_UP)
        failure = f"{model.packages[0]} cannot evaluate this model. {str(error).rstrip('.')}."
        raise NoCounterpart(reason if gave_up else failure) from None
    for text in run.warnings:
        if text.startswith(_TOLD):
            warn(text.removeprefix(_TOLD), StateraWarning)
    return run.value


class Exportable(Reported):
    """A result that can be taken to R.

    It goes as data frames unless its class overrides `_counterpart`.
    """

    def _counterpart(self, portable: bool) -> Counterpart:
        """The same model in an R package, or else raise `NoCounterpart`.

        With `portable`, the call is written out as code, so all its names must be plain ones.
        """
        raise NoCounterpart("No R package has a class for this kind of result.")

    def _with_script(self, comparison: Comparison) -> Comparison:
        """The comparison, with the script of `export_r` as its `r_code` where there is one."""
        try:
            with unchecked():
                comparison.r_code = scripts.refit_script(self._counterpart(portable=True))
        except NoCounterpart:
            pass
        return comparison

    def _as_data_frames(self, reason: NoCounterpart, live: bool) -> object:
        warn(f"{reason} to_r() gives the results as a list of data frames.", StateraWarning)
        tables = with_attributes(result_tables(self), {"note": str(reason)})
        if not live:
            return Serialised(encode(tables))
        return session.make_object(_BUILD, "as_it_is", {"value": tables}).value

    def to_r(self, path: str | os.PathLike[str] | None = None) -> object:
        """R's own object for this fit, at statera's estimate and without a second optimisation.

        It is an lmerModLmerTest, glmerMod, glmmTMB, GNARfit or PNAR object, on which R's tools
        work as usual. Where R has no class for the result, it is a named list of data frames, and
        a warning says so.

        Parameters
        ----------
        path : path, optional
            Save the object in this file for R's readRDS(), which needs R but not rpy2.

        Returns
        -------
        An object of rpy2 or, when called from R, the object itself. With `path`, the path.
        """
        target = None if path is None else _as_path(path, "path")
        live = target is None and not is_inside_r()
        with unchecked():
            try:
                made = _own_object(self._counterpart(portable=False), live)
            except NoCounterpart as reason:
                made = self._as_data_frames(reason, live)
        if target is None:
            return made
        assert isinstance(made, Serialised)
        target.write_bytes(made)
        return target

    def export_r(self, folder: str | os.PathLike[str]) -> Path:
        """Write the data, the estimates and a short script that refits the model in R.

        A reader runs `Rscript refit.R`, which prints both results. Writing needs neither R nor
        rpy2. Where no R package has the model, the script only prints statera's tables, and a
        warning says so.

        Parameters
        ----------
        folder : path
            It is made if it does not exist. An earlier export in it is replaced.

        Returns
        -------
        Path
            That of the script.
        """
        target = _as_path(folder, "folder")
        with unchecked():
            try:
                return scripts.write_refit(target, self._counterpart(portable=True))
            except NoCounterpart as reason:
                warn(f"{reason} The script prints the results and refits nothing.", StateraWarning)
                return scripts.write_tables(target, result_tables(self), str(reason))
