"""Real data that the project may not redistribute, found through STATERA_DATA."""

import os
from pathlib import Path

import pandas as pd


class MissingData(Exception):
    """The external data is not on this machine. Tests turn this into a skip."""


def external_path(name: str) -> Path:
    """A file below STATERA_DATA; reference results are in "../reference"."""
    root = os.environ.get("STATERA_DATA")
    if not root or not (Path(root) / name).exists():
        raise MissingData(f"needs {name}: set STATERA_DATA to the folder that holds it")
    return Path(root) / name


def read_external(name: str, **options: object) -> pd.DataFrame:
    """A CSV file below STATERA_DATA."""
    return pd.read_csv(external_path(name), **options)
