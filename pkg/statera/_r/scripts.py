"""The script refit.R, and the folder around it. Writing them needs neither R nor rpy2."""

import gzip
import textwrap
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from statera._core.errors import InputError
from statera._r.convert import encode
from statera._r.counterpart import Counterpart
from statera._r.language import statement
from statera._r.tables import with_labels

SCRIPT, RESULTS = "refit.R", "statera.rds"
_FIRST_LINE = "# Written by statera's export_r(). Run it with: Rscript refit.R"
_FIND_FOLDER = [
    'script <- grep("^--file=.*refit[.]R$", commandArgs(), value = TRUE)  # the data is beside it',
    'if (length(script)) setwd(dirname(gsub("~+~", " ", substring(script, 8), fixed = TRUE)))',
]
# Some packages turn a formula into text and back, which garbles its accents in other locales.
_USE_UTF8 = (
    'for (name in c("C.UTF-8", "en_US.UTF-8")) if (!l10n_info()[["UTF-8"]]) '
    'Sys.setlocale("LC_CTYPE", name)'
)
_FAST_COMPRESSION = 1  # higher levels take several times as long, and save little on numbers


def _comments(paragraphs: Iterable[str]) -> list[str]:
    return [f"# {line}" for text in paragraphs for line in textwrap.wrap(text, 94)]


def refit_script(model: Counterpart) -> str:
    """R code that reads the data, fits the model with its R package, and prints both results."""
    purpose = f"It refits the model with {model.packages[0]}, and prints both results."
    lines = [_FIRST_LINE, *_comments([purpose, *model.notes]), *_FIND_FOLDER, ""]
    lines += [f'{name} <- readRDS("{name}.rds")' for name in model.inputs]
    fit = statement("fit <- ", model.call)
    lines += [_USE_UTF8] * ("\\U{" in fit)
    lines += [*model.setup, fit, ""]
    lines += [
        f'statera <- readRDS("{RESULTS}")',
        "both <- statera$estimates",
        f"both$R <- unname({model.same_in_r})",
        "both$difference <- signif(both$statera - both$R, 2)",
        "print(both, row.names = FALSE)",
    ]
    for k, code in enumerate(model.further, 1):
        lines += [
            f'cat("\\nIn statera:\\n"); print(statera$further[[{k}]], row.names = FALSE)',
            f'cat("\\nIn R:\\n"); print({code})',
        ]
    return "\n".join([*lines, ""])


def tables_script(reason: str) -> str:
    """R code that prints the first rows of statera's tables."""
    purpose = "This script therefore refits nothing. It reads statera's results and prints them."
    lines = [_FIRST_LINE, *_comments([f"{reason} {purpose}"]), *_FIND_FOLDER, ""]
    lines += [
        f'statera <- readRDS("{RESULTS}")',
        "first_rows <- function(x) if (is.data.frame(x)) head(x, 12) else lapply(x, first_rows)",
        "print(first_rows(statera))",
    ]
    return "\n".join([*lines, ""])


def _write(folder: Path, script: str, objects: Mapping[str, Any]) -> Path:
    """An earlier export is replaced, but no other file."""
    target = folder / SCRIPT
    is_export = target.is_file() and target.read_bytes().startswith(_FIRST_LINE.encode())
    taken = [name for name in (SCRIPT, *objects) if (folder / name).exists()]
    if taken and not is_export:
        raise InputError(
            f"{folder} already has a file {taken[0]} that export_r() did not write. Choose another "
            "folder."
        )
    if folder.is_file():
        raise InputError(f"{folder} is a file; export_r() needs the name of a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    target.write_text(script, "ascii", "backslashreplace")
    for name, value in objects.items():
        (folder / name).write_bytes(gzip.compress(encode(value), _FAST_COMPRESSION, mtime=0))
    return target


def write_refit(folder: Path, model: Counterpart) -> Path:
    """Write the data, statera's estimates and the script; returns the script's path."""
    ours = pd.DataFrame({"quantity": model.estimates.index, "statera": model.estimates.to_numpy()})
    results = {"estimates": ours, "further": [with_labels(x) for x in model.further.values()]}
    inputs = {f"{name}.rds": value for name, value in model.inputs.items()}
    return _write(folder, refit_script(model), {**inputs, RESULTS: results})


def write_tables(folder: Path, tables: Mapping[str, Any], reason: str) -> Path:
    """Write statera's results and a script that prints them; returns the script's path."""
    return _write(folder, tables_script(reason), {RESULTS: tables})
