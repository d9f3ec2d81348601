"""Candidate models for a segment, as users state them and as the search needs them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

from statera._core.arguments import check_choice, check_flag, check_float, check_int
from statera._core.errors import InputError, listing
from statera._core.storage import stored

CovarianceName: TypeAlias = Literal["exponential", "matern", "cressie-huang"]
Mean: TypeAlias = Literal["constant", "zero"]

COVARIANCES = ("exponential", "matern", "cressie-huang")
MOST_AR_ORDER = 8
MOST_CANDIDATES = 32
NU_RANGE = (0.01, 50.0)  # beyond these the correlation is, numerically, a step or a Gaussian


@stored("changepoint.model", was="changepoint.models.Model")
@dataclass(frozen=True)
class Model:
    """One candidate for a segment. What is left as None is taken from `changepoints`.

    Parameters
    ----------
    covariance : {"exponential", "matern", "cressie-huang"}
    mean : {"constant", "zero"}, optional
    ar_order : int, optional
        Order of the autoregression in time; not for "cressie-huang".
    nu : float or "free", optional
        Smoothness; not for "exponential".
    fixed : dict, optional
        Parameters to hold at the given values, by name.
    name : str, optional
        What results call this candidate.
    nugget : bool, optional
        Whether a share of each value's variance is white noise.
    """

    covariance: CovarianceName = "exponential"
    mean: Mean | None = field(default=None, kw_only=True)
    ar_order: int | None = field(default=None, kw_only=True)
    nu: float | Literal["free"] | None = field(default=None, kw_only=True)
    fixed: Mapping[str, float] | None = field(default=None, kw_only=True)
    name: str | None = field(default=None, kw_only=True)
    nugget: bool | None = field(default=None, kw_only=True)


@stored("changepoint.candidate", was="changepoint.models.Candidate")
@dataclass(frozen=True)
class Candidate:
    """A checked model. `fixed` includes `nu` unless that is estimated.

    Series without coordinates are not `spatial`: the likelihood takes them as independent.
    """

    name: str
    covariance: str
    mean: str
    ar_order: int
    mean_names: tuple[str, ...]
    fixed: dict[str, float]
    nugget: bool = False
    spatial: bool = True

    @property
    def ar_names(self) -> tuple[str, ...]:
        return (
            ("phi",) if self.ar_order == 1 else tuple(f"phi{i + 1}" for i in range(self.ar_order))
        )

    @property
    def covariance_names(self) -> tuple[str, ...]:
        last = (*["nugget"] * self.nugget, "sigma2")
        if self.covariance == "cressie-huang":
            return ("a", "b", "c", "nu", *last)
        in_space = ["rho"] * self.spatial + ["nu"] * (self.covariance == "matern")
        return (*self.ar_names, *in_space, *last)

    @property
    def names(self) -> tuple[str, ...]:
        return self.mean_names + self.covariance_names

    @property
    def free_names(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.fixed)


def check_parameters(values: Any, what: str, covariates: Sequence[str] = ()) -> dict[str, float]:
    """Parameter values by name, each within its range."""
    if values is None:
        return {}
    if not hasattr(values, "items"):
        raise InputError(f"{what} must map parameter names to values, such as {{'phi': 0.5}}.")
    checked = {}
    for name, value in values.items():
        positive = name in ("rho", "nu", "sigma2", "a", "b", "c") and name not in covariates
        label = f"{what}[{name!r}]"
        checked[name] = check_float(value, label, 0) if positive else check_float(value, label)
    if "nugget" not in covariates and not 0 <= checked.get("nugget", 0) < 1:
        raise InputError("nugget is a share of the variance: it must be at least 0 and below 1.")
    if not NU_RANGE[0] <= checked.get("nu", 0.5) <= NU_RANGE[1]:
        raise InputError(f"nu must lie between {NU_RANGE[0]} and {NU_RANGE[1]:g}.")
    return checked


def _resolve(model: Model, shared: Model, covariates: tuple[str, ...], spatial: bool) -> Candidate:
    covariance = check_choice(model.covariance, "model", COVARIANCES)
    mean = check_choice(shared.mean if model.mean is None else model.mean, "mean", _MEANS)
    if not spatial and covariance != "exponential":
        raise InputError(f"The model {covariance!r} describes correlation in space: give coords.")
    nugget = shared.nugget if model.nugget is None else model.nugget
    if nugget is None:
        held = [*check_parameters(model.fixed, "fixed", covariates), *(shared.fixed or {})]
        nugget = "nugget" in held and "nugget" not in covariates
    nugget = check_flag(nugget, "nugget")
    order = 0
    if covariance != "cressie-huang":
        asked = shared.ar_order if model.ar_order is None else model.ar_order
        order = check_int(asked, "ar_order", 0, MOST_AR_ORDER)
    elif model.ar_order is not None:
        raise InputError('ar_order does not apply to the "cressie-huang" model.')
    if covariance == "exponential" and model.nu is not None:
        raise InputError('nu does not apply to the "exponential" model; use "matern".')
    name = (covariance if spatial else "series") + (
        f" AR({order})" if model.ar_order is not None else ""
    )
    name += (f" nu={model.nu}" if model.nu is not None else "") + (
        f", {mean} mean" if model.mean is not None else ""
    )
    name += ", nugget" * bool(model.nugget)
    mean_names = ("mu",) * (mean == "constant") + covariates
    candidate = Candidate(
        str(model.name or name), covariance, mean, order, mean_names, {}, nugget, spatial
    )
    if clash := set(covariates) & {"mu", *candidate.covariance_names, *_COLUMNS}:
        raise InputError(f"Rename the covariate {listing(sorted(clash))}: results use that name.")

    own = check_parameters(model.fixed, "fixed", covariates)
    if unknown := [key for key in own if key not in candidate.names]:
        raise InputError(
            f"fixed names {listing(unknown)}; the model has {listing(candidate.names, 20)}."
        )
    fixed = {key: value for key, value in (shared.fixed or {}).items() if key in candidate.names}
    fixed |= own
    nu = shared.nu if model.nu is None else model.nu
    if covariance == "exponential":
        fixed["nu"] = 0.5
    elif nu is not None and "nu" in fixed:
        raise InputError("Give nu either as nu= or in fixed=, not both.")
    elif isinstance(nu, str):
        check_choice(nu, "nu, if not a number,", ["free"])
    elif nu is not None:
        fixed |= check_parameters({"nu": nu}, "model")
    elif covariance == "cressie-huang":
        fixed.setdefault("nu", 0.5)
    return replace(candidate, fixed=fixed)


_MEANS = ("constant", "zero")
_COLUMNS = ("start", "end", "model", "cl", "range")


def resolve_models(
    model: Any, shared: Model, covariates: tuple[str, ...], spatial: bool = True
) -> list[Candidate]:
    """The candidates that `model` lists, with `shared` filling in what each leaves open."""
    listed = list(model) if isinstance(model, list | tuple) else [model]
    check_int(len(listed), "The number of candidate models", 1, MOST_CANDIDATES)
    shared = replace(shared, fixed=check_parameters(shared.fixed, "fixed", covariates))
    candidates = [
        _resolve(each if isinstance(each, Model) else Model(each), shared, covariates, spatial)
        for each in listed
    ]
    known = list(dict.fromkeys(name for each in candidates for name in each.names))
    if unknown := [name for name in shared.fixed or {} if name not in known]:
        raise InputError(f"fixed names {listing(unknown)}; the model has {listing(known, 20)}.")
    covariances = {each.covariance for each in candidates}
    if shared.nu is not None and covariances == {"exponential"}:
        raise InputError('nu does not apply to the "exponential" model; use "matern".')
    if shared.ar_order != 1 and covariances == {"cressie-huang"}:
        raise InputError('ar_order does not apply to the "cressie-huang" model.')
    names = [each.name for each in candidates]
    return [
        replace(each, name=f"{each.name} ({place})") if names.count(each.name) > 1 else each
        for place, each in enumerate(candidates, 1)
    ]
