"""A fit as statsmodels' tables and the marginaleffects package expect it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from statera._core.errors import InputError
from statera._core.types import FloatArray, IntArray
from statera._inputs.types import Table
from statera.mixed.fitted import Fitted
from statera.mixed.formula.columns import Factor, as_factor, level_text, read_column
from statera.mixed.formula.syntax import is_plain_name
from statera.mixed.inputs import Specification
from statera.mixed.prediction.conditional import linear_predictors
from statera.mixed.prediction.intervals import PredictedRows
from statera.mixed.prediction.moments import RowDistributions


class ModelNames(NamedTuple):
    """What `statsmodels.iolib.summary2.summary_col` reads from a result's `model`."""

    endog_names: str
    exog_names: list[str]


def _plain_column(column: pd.Series, name: str, is_id: bool) -> object:
    found = read_column(column, name)
    found = as_factor(found) if is_id else found
    if not isinstance(found, Factor):
        return found.values
    if found.kind == "logical":
        return found.codes > 0
    found = found.without_unused()
    return pd.Categorical.from_codes(found.codes, [level_text(x) for x in found.levels])


def _variable_type(column: pd.Series) -> str:
    if column.dtype.kind != "f":
        return "boolean" if column.dtype.kind == "b" else "character"
    return "binary" if column.isin([0, 1]).all() else "numeric"


def marginaleffects_model(
    fitted: Fitted,
    spec: Specification,
    rows: IntArray,
    groups: list[str],
    cov: FloatArray,
    kind: str,
) -> object:
    """A subclass of that package's adapter. Predictions hold the random effects fixed."""
    try:
        from marginaleffects.classes import ModelAbstract, ModelVault
        from marginaleffects.utils import ingest
    except ImportError as error:
        raise ImportError(
            "This needs the marginaleffects package, version 0.6 or later."
        ) from error

    def start() -> PredictedRows:
        return PredictedRows(fitted, pd.RangeIndex(len(rows)), groups, for_new_groups=False)

    names = start().columns()
    if odd := [name for name in names if not (is_plain_name(name) and name.isidentifier())]:
        raise InputError(f"marginaleffects cannot read the column name {odd[0]!r}; rename it.")
    designs = [part.design for part in fitted.model.parts.values()]
    fixed = [name for name in names if any(name in d.column_names(False) for d in designs)]
    ids = {label for d in designs for bar in d.formula.bars for label in bar.group} - set(fixed)
    frame = pd.DataFrame({x: _plain_column(fitted.raw[x].iloc[rows], x, x in ids) for x in names})
    frame["statera_response"] = fitted.model.response.y
    offset = None if spec.offset is None else "statera_offset"
    if spec.offset is not None:
        frame[offset] = spec.offset[rows]
    parts = fitted.estimate.parts
    ends = np.cumsum([len(part.beta) for part in parts.values()])[:-1]

    class Adapter(ModelAbstract):
        def validation(self) -> None:
            """Without the package's own guess at the variables' types, which polars 2 refuses."""
            self.validate_coef()
            self.validate_response_name()
            self.validate_formula()
            self.validate_modeldata()

        def get_exog(self, newdata: Table) -> FloatArray:
            """The columns of every predictor, then each predictor at the estimate."""
            new = start()
            new.read(newdata, spec, False, offset, None)
            etas = linear_predictors(fitted.estimate, new.matrices)
            out = np.full((len(new.index), len(labels) + len(etas)), np.nan)
            out[new.complete] = np.column_stack(
                [*(m.x for m in new.matrices.values()), *etas.values()]
            )
            return out

        def get_predict(self, params: FloatArray, newdata: FloatArray) -> object:
            x, etas = np.hsplit(newdata, [len(labels)])
            moves = np.hsplit(x * (params - fitted.estimate.all_beta), ends)
            moved = {name: etas[:, k] + moves[k].sum(axis=1) for k, name in enumerate(parts)}
            values = RowDistributions(spec.family, moved, fitted.estimate.scale).predict(kind)
            table = pd.DataFrame({"rowid": np.arange(len(x), dtype=np.int32), "estimate": values})
            return ingest(table).select(list(table))

        def get_vcov(self, vcov: object = True) -> FloatArray | None:
            if not isinstance(vcov, bool):
                raise InputError("vcov must be True, False or a matrix for a mixed model.")
            return cov if vcov else None

        def get_df(self) -> float:
            return np.inf

    labels = [
        column if name == "mean" else f"{name}~{column}"
        for name, each in fitted.model.all_matrices.items()
        for column in each.columns
    ]
    categorical = frame.select_dtypes("category")
    vault = ModelVault(
        coef=fitted.estimate.all_beta,
        coefnames=np.array(labels),
        formula=f"statera_response ~ {' + '.join(names) or 1}",
        modeldata=ingest(frame).select(list(frame)),
        variables_type={name: _variable_type(column) for name, column in frame.items()},
        package="statera",
        variable_names=["statera_response", *fixed],
        pandas_categorical_orders={k: list(v.cat.categories) for k, v in categorical.items()},
    )
    return Adapter(None, vault)
