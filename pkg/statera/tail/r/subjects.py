"""What the R check reads from a result. It reads the public numbers, as a user would."""

from collections.abc import Callable
from typing import Protocol

import pandas as pd

from statera.mixed.inference.lrtest import LRTest
from statera.mixed.r.subject import SharedFit
from statera.tail.fitted import FittedTail
from statera.tail.maxima.fitted import FittedMaxima


class TailFit(SharedFit, Protocol):
    """A `TailResult`. The check calls its predictions by name."""

    model: str
    cov_type: str
    groups: pd.DataFrame
    curvature: float | None
    curvature_se: float | None
    threshold_params: pd.Series | None
    threshold_bse: pd.Series | None
    scale_params: pd.Series | None
    scale_bse: pd.Series | None
    scale_cov_re: dict[str, pd.DataFrame] | None
    scale_random_effects: dict[str, pd.DataFrame] | None

    @property
    def thresholds(self) -> pd.Series: ...
    @property
    def cov_re_errors(self) -> dict[str, pd.DataFrame]: ...
    @property
    def extremal_index(self) -> float: ...
    @property
    def per_year(self) -> pd.Series | None: ...
    @property
    def return_level(self) -> Callable[..., pd.DataFrame]: ...
    @property
    def return_period(self) -> Callable[..., pd.DataFrame]: ...
    def record(self) -> FittedTail: ...
    def lr_test(self) -> LRTest: ...
    def stability(self) -> pd.DataFrame: ...
    def uniform_residuals(self) -> pd.Series: ...


class GevFit(Protocol):
    """A `GevResult`. The check calls its predictions by name."""

    link: str
    tail: str
    params: pd.Series
    scale_params: pd.Series
    scale_bse: pd.Series
    shape_params: pd.Series
    shape_bse: pd.Series
    nobs: int
    n_parameters: int
    seconds: float

    @property
    def llf(self) -> float: ...
    @property
    def aic(self) -> float: ...
    @property
    def bic(self) -> float: ...
    @property
    def bse(self) -> pd.Series: ...
    def record(self) -> FittedMaxima: ...
    def cov_params(self) -> pd.DataFrame: ...
    def variance_components(self) -> pd.DataFrame: ...


class GroupwiseFit(Protocol):
    """A `GroupwiseResult`."""

    method: str
    groups: pd.DataFrame
    coefficients: pd.DataFrame
    std_errors: pd.DataFrame
    llf: float
    aic: float
    nobs: int
    seconds: float

    def tail_index(self) -> pd.DataFrame: ...


class BacktestScores(Protocol):
    """A `Backtest`."""

    table: pd.DataFrame
    forecasts: pd.DataFrame
    p: float
    seconds: float
