"""What arguments may be. Optional packages are described by shape, so that none is imported."""

import datetime
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse


class Frame(Protocol):
    """A polars frame, eager or lazy, a pyarrow table or a duckdb relation."""

    @property
    def columns(self) -> Iterable[object]: ...


class LabelledArray(Protocol):
    """An xarray DataArray or Dataset."""

    @property
    def dims(self) -> Iterable[Hashable]: ...

    @property
    def coords(self) -> Iterable[Hashable]: ...


# Named columns.
Table: TypeAlias = pd.DataFrame | Frame | LabelledArray | Mapping[Any, ArrayLike] | np.ndarray
# Numbers in rows and columns, with or without labels.
Matrix: TypeAlias = Table | ArrayLike | sparse.sparray | sparse.spmatrix
# One value per row, site or node; a Series or a mapping gives them by label.
Vector: TypeAlias = pd.Series | pd.Index | LabelledArray | Mapping[Any, Hashable] | ArrayLike
Labels: TypeAlias = pd.Index | Iterable[Hashable]
Date: TypeAlias = str | datetime.date | np.datetime64
TimeZone: TypeAlias = str | datetime.tzinfo | None
Metric: TypeAlias = Literal["euclidean", "geodesic"]
