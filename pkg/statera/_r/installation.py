"""What is installed on the R side, and how to get the rest."""

from __future__ import annotations

from importlib import metadata

import pandas as pd

from statera._core.errors import RError
from statera._core.results import Reported
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._r import session

PACKAGES = {
    "lme4": "tail regression, glmer",
    "glmmTMB": "glmer with a scale parameter",
    "lmerTest": "tests in linear mixed models",
    "pbkrtest": "Kenward-Roger tests",
    "emmeans": "marginal means",
    "car": "type II and III tables of other mixed models",
    "nlme": "correlated residuals",
    "mgcv": "smooths",
    "ordinal": "ordinal responses",
    "clubSandwich": "cluster-robust standard errors",
    "evd": "block maxima",
    "mvtnorm": "change points",
    "spatstat.geom": "spatial autocorrelograms",
    "GNAR": "GNAR",
    "PNAR": "PNAR",
    "surveillance": "count models on a network, beyond PNAR's",
}


@stored("r.status", was="r.installation.Status")
class Status(Reported):
    """`available` says whether R starts; `versions` holds None for what is missing."""

    def __init__(self, versions: dict[str, str | None], advice: list[str]) -> None:
        self.versions = versions
        self.advice = advice
        self.available = versions["R"] is not None

    def summary(self) -> Summary:
        """Each component with its version and use, then what to install."""
        uses = {"R": "every comparison", "rpy2": "to_r() without a file", **PACKAGES}
        rows = {
            name: (version or "missing", uses.get(name, ""))
            for name, version in self.versions.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["version", "needed for"])
        return Summary("R cross-check", {"R starts": self.available}, {"Parts": table}, self.advice)


def status() -> Status:
    """Say which of R, rpy2 and the R packages are installed, and how to get the others."""
    versions: dict[str, str | None] = dict.fromkeys(["R", "rpy2", *PACKAGES])
    advice = []
    try:
        versions["rpy2"] = metadata.version("rpy2")
    except metadata.PackageNotFoundError:
        advice.append('For rpy2, run pip install ".[r]" in the statera checkout.')
    try:
        versions |= session.installed_versions(list(PACKAGES))
    except RError as error:
        return Status(versions, [str(error)])
    if missing := [name for name in PACKAGES if versions[name] is None]:
        advice.append(session.how_to_install(missing))
    if session.uses_child():
        advice.append("Comparisons run in a separate R process.")
    return Status(versions, advice)
