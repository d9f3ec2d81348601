"""Choosing the order of a PNAR."""

from __future__ import annotations

import copy
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal, Self

import pandas as pd

from statera._core.arguments import check_choice
from statera._core.blas import one_blas_thread
from statera._core.errors import InputError
from statera._core.parallel import parallel_map
from statera._core.results import Result
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._inputs.seasons import Seasons
from statera._inputs.types import Matrix, Vector
from statera._r.exportable import Exportable
from statera.network.exog import Exog
from statera.network.graph.stages import Stages
from statera.network.poisson.api import Trouble, estimate, warn_of_lost_effects, warn_of_trouble
from statera.network.poisson.fit.criteria import CRITERIA, least
from statera.network.poisson.inputs import CountData, read_counts
from statera.network.poisson.results import PNARResult
from statera.network.poisson.specification import (
    PARTS,
    Family,
    Form,
    Link,
    NodeEffects,
    Part,
    Specification,
    specify,
)
from statera.network.season import Harmonics, check_season
from statera.network.series import NetworkLike, as_network

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison


@stored("pnar.selection", was="network.poisson.selection.PNARSelection")
class PNARSelection(Result, Exportable):
    """What `select_pnar` returns.

    Attributes
    ----------
    table : DataFrame
        By order: llf, aic, bic, qic and converged, all on one sample.
    criterion : str
    p : int
        The converged order with the least criterion.
    best : PNARResult
        That order, refitted on all the counts it can use.
    seconds : float
        The time that the search took.
    """

    _data_attributes = ("_data",)

    def __init__(
        self, data: CountData, spec: Specification, fits: list[PNARResult], criterion: str
    ) -> None:
        self._data = data
        self._spec = spec
        self._fits = fits
        self.criterion = criterion
        columns = {c: [getattr(fit, c) for fit in fits] for c in ("llf", *CRITERIA, "converged")}
        self.table = pd.DataFrame(columns, pd.RangeIndex(fits[0].p, spec.p + 1, name="p"))
        candidates = self.table.loc[self.table["converged"], criterion].dropna()
        if candidates.empty:
            raise InputError(f"No order has a converged fit with a {criterion.upper()}.")
        self.p = least(candidates)
        self.best, trouble = estimate(data, spec._replace(p=self.p), skip=self.p)
        if not self.best.converged:
            warn_of_trouble(self.best, trouble)
        warn_of_lost_effects(self.best, trouble, data, spec._replace(p=self.p))
        self.seconds = 0.0

    def remove_data(self) -> Self:
        """Drop the data, in place, from the selection and from its `best`."""
        self.best = copy.copy(self.best).remove_data()
        self._fits = [copy.copy(fit).remove_data() for fit in self._fits]
        return super().remove_data()

    def summary(self) -> Summary:
        """The chosen order, and every order's criteria."""
        first = self._fits[0]
        facts = {
            f"Order by {self.criterion.upper()}": self.p,
            "Link": first.link,
            "Counts in the common sample": first.nobs,
            "Dropped as missing": first.n_dropped,
        }
        at_edge = self.p == self._spec.p and len(self.table) > 1
        notes = ["The largest order tried is the best; a larger max_p may do better."] * at_edge
        return Summary("PNAR order selection", facts, {"Criteria": self.table}, notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each criterion against the order, as the excess over its least value.

        Parameters
        ----------
        ax : Axes, optional
            By default those of a new figure.
        """
        from statera.network.poisson import plots

        return plots.criteria(self.table[list(CRITERIA)], self.criterion, self.p, ax)

    def compare_r(self) -> Comparison:
        """Fit every order on the common sample in R, and compare."""
        from statera.network.poisson.r.check import compare_selection

        return compare_selection(self, self._data, self._spec, self._fits)


@one_blas_thread()
def select_pnar(
    y: Matrix,
    net: NetworkLike,
    max_p: int = 10,
    *,
    link: Link = "identity",
    covariates: Matrix | Vector | None = None,
    constrained: bool = True,
    family: Family = "poisson",
    variance_power: float | None = None,
    season: Seasons = None,
    harmonics: Harmonics = 1,
    seasonal: Part | Iterable[Part] = PARTS,
    exposure: Matrix | Vector | None = None,
    exog: Exog = None,
    node_effects: NodeEffects = False,
    stages: Stages = 1,
    nonlinear: Form | None = None,
    delay: int = 1,
    gamma_range: tuple[float, float] | None = None,
    criterion: Literal["qic", "aic", "bic"] = "qic",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> PNARSelection:
    """Fit orders 1 to `max_p` to the same counts, and pick one.

    Parameters
    ----------
    y, net, link, covariates, constrained, family, season, harmonics, seasonal, exposure, exog
        As in `pnar`.
    variance_power, node_effects, stages, nonlinear, delay, gamma_range
        As in `pnar`. Orders below `delay` are not tried.
    max_p : int
        The largest order, at most 100. Every order is fitted to the counts that this one can use.
    criterion : {"qic", "aic", "bic"}
        Only QIC allows for dependence between nodes and for overdispersion.
    n_jobs, progress
        Orders are fitted in parallel.

    Returns
    -------
    PNARSelection

    Examples
    --------
    >>> import statera as st
    >>> net = st.Network.random_bernoulli(30, 0.15, seed=1)
    >>> y = st.network.simulate_pnar(net, [0.5, 0.2, 0.2, 0.2, 0.2], 300, seed=1)
    >>> st.network.select_pnar(y, net, 4, criterion="bic").p
    2
    """
    started = time.perf_counter()
    data = read_counts(y, as_network(net), covariates, link, exposure, exog)
    spec = specify(
        max_p,
        link,
        constrained,
        family=family,
        variance_power=variance_power,
        season=check_season(season, harmonics, data.times),
        seasonal=seasonal,
        stages=stages,
        node_effects=node_effects,
        nonlinear=nonlinear,
        delay=delay,
        gamma_range=gamma_range,
        order_name="max_p",
    )
    check_choice(criterion, "criterion", CRITERIA)
    spec.season.warn_if_incomplete(len(data.times))
    found = parallel_map(
        _fit_order,
        (data, spec),
        range(spec.delay, spec.p + 1),
        n_jobs=n_jobs,
        progress=progress,
        label="Orders",
        threads=True,
    )
    for fit, trouble in found:
        warn_of_trouble(fit, trouble)
    selection = PNARSelection(data, spec, [fit for fit, _ in found], criterion)
    selection.seconds = time.perf_counter() - started
    return selection


def _fit_order(shared: tuple[CountData, Specification], p: int) -> tuple[PNARResult, Trouble]:
    data, spec = shared
    return estimate(data, spec._replace(p=p), skip=spec.p)
