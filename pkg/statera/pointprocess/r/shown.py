"""What the R check reads from each result: the numbers that a user sees, under the same names."""

from collections.abc import Hashable, Mapping
from typing import Any, Protocol

import pandas as pd

from statera.pointprocess.fit.inference import Portmanteau
from statera.pointprocess.fit.time_scale import TimeScale


class Correlogram(Protocol):
    acf: pd.Series
    signed: pd.Series
    pvalues: pd.Series
    bounds: pd.Series
    bound: float
    portmanteau: Portmanteau
    dispersion: float
    effects: pd.DataFrame
    counts: pd.DataFrame
    observed: pd.Series
    bins: pd.Index
    nobs: int
    level: float
    part_periods: list[str]
    dropped: dict[str, int]
    seconds: float

    @property
    def pacf(self) -> pd.Series: ...
    @property
    def pacf_bounds(self) -> pd.Series: ...
    @property
    def order(self) -> int: ...
    @property
    def merged_into(self) -> pd.Series: ...
    @property
    def expected(self) -> pd.DataFrame: ...
    def gamma(self, lag: int) -> pd.DataFrame: ...
    def conf_int(self, *, kind: Any) -> pd.DataFrame: ...
    def time_scale(self) -> TimeScale: ...


class GroupedCorrelograms(Protocol):
    acf: pd.DataFrame
    signed: pd.DataFrame
    pvalues: pd.DataFrame
    bounds: pd.DataFrame
    bound: pd.Series
    dropped: dict[str, int]
    seconds: float

    @property
    def fits(self) -> Mapping[Hashable, Correlogram]: ...
    @property
    def counts(self) -> pd.DataFrame: ...
    def time_scale(self) -> pd.DataFrame: ...


class CrossCorrelogram(Protocol):
    ccf: pd.Series
    signed: pd.Series
    pvalues: pd.Series
    bounds: pd.Series
    pvalue: float
    method: str
    inflation: float
    level: float
    seconds: float

    def gamma(self, lag: int) -> pd.DataFrame: ...
