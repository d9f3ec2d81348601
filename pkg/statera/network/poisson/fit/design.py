"""PNAR's regressors and likelihood. Lags are views, so no design matrix is built."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.types import BoolArray, FloatArray
from statera._kernels.pnar_likelihood import Likelihood, Loss, Pass
from statera._kernels.pnar_recursion import network_sums
from statera.network.poisson.fit.parameters import BASELINE, Coefficients, layout_of
from statera.network.poisson.fit.terms import extra_columns, lagged_values
from statera.network.poisson.inputs import CountData
from statera.network.poisson.nonlinear import InterceptDrift
from statera.network.poisson.specification import Specification

_TERMS_PER_CALL = 5e7  # keeps each kernel call short enough for Ctrl-C
LEAST_MEAN = 1e-100  # as in the kernel


class NodeSums(NamedTuple):
    """Derivatives in the log node effects: minus the Hessian's block with the parameters (a row
    each), minus its diagonal, and the score. `by_count` is that score's terms, if asked for."""

    cross: FloatArray
    information: FloatArray
    score: FloatArray
    by_count: FloatArray | None


class Evaluation(NamedTuple):
    """The log-likelihood without log(y!), each time's score (a row each), and minus the Hessian."""

    llf: float
    scores: FloatArray
    information: FloatArray
    nodes: NodeSums | None = None


def network_means(weights: sparse.csr_array, values: FloatArray) -> FloatArray:
    """Each node's weighted mean of its observed neighbours; NaN if all of them are missing."""
    missing = np.isnan(values)
    if not missing.any():
        return _weighted_sums(weights, np.ascontiguousarray(values))
    sums = _weighted_sums(weights, np.ascontiguousarray(np.where(missing, 0.0, values)))
    shares = _weighted_sums(weights, (~missing).astype(float, order="C"))
    shares[:, np.diff(weights.indptr) == 0] = 1.0
    with np.errstate(invalid="ignore"):
        return sums / shares


def _weighted_sums(weights: sparse.csr_array, values: FloatArray) -> FloatArray:
    links = weights.indptr.astype(np.int64), weights.indices.astype(np.int64), weights.data
    out = np.empty(values.shape)
    step = max(4, int(_TERMS_PER_CALL / (weights.nnz + 1)))
    for start in range(0, len(values), step):
        network_sums(*links, values[start : start + step], out[start : start + step])
    return out


class CountDesign:
    """The responses after the first `skip` times, and the columns of `Layout` beside them.

    A response is `used` if it, its exogenous values and its first `skip` lags are observed. `skip`
    exceeds p only to give several orders one sample. Missing entries are stored as 0.
    """

    def __init__(self, data: CountData, spec: Specification, skip: int) -> None:
        n_times, n_nodes = data.counts.shape
        if n_times < skip + 2:
            raise InputError(f"y has {n_times} times, but order {skip} needs at least {skip + 2}.")
        self.spec = spec
        self.p = spec.p
        self.logarithmic = spec.logarithmic
        self.layout = layout = layout_of(spec, data.covariates.shape[1], len(data.exog))
        tables = 7 + spec.stages + len(data.exog) + 2 * len(layout.low + layout.extras)
        jacobians = 2 * bool(spec.seasonal) * layout.size * len(layout.owner)
        size = 8.0 * n_times * (tables * n_nodes + jacobians)
        require_memory(size, "This fit", "Use fewer nodes or times.")

        own = lagged_values(data, self.logarithmic)
        stages = [network_means(weights, own) for weights in data.weights(spec.stages)]
        exog = [x[skip:] for x in data.exog] + extra_columns(data, spec, own, skip)
        self.response = data.counts[skip:]
        missing = np.isnan(own)
        self.used: BoolArray = ~missing[skip:]
        if missing.any() or any(np.isnan(x).any() for x in exog):
            known = ~np.isnan(sum(stages, own))
            for lag in range(1, skip + 1):
                self.used &= known[skip - lag : -lag]
            for x in exog:
                self.used &= ~np.isnan(x)
            self.response = np.where(self.used, self.response, 0.0)
            own = np.nan_to_num(own)
            stages = [np.nan_to_num(x) for x in stages]
            exog = [np.nan_to_num(x) for x in exog]
        self.nobs = int(np.count_nonzero(self.used))
        self.total = float(self.response.sum())
        self.n_times = int(self.used.any(axis=1).sum())
        self.waves = spec.season.columns(data.first_row + skip, data.first_row + n_times)
        self.exposure = (
            data.window(skip, n_times).exposure if data.varying_exposure else data.exposure
        )
        self.level = self.total / max(1e-300, self._total_exposure())

        def lags(values: FloatArray) -> list[FloatArray]:
            return [values[skip - lag : -lag] for lag in range(1, spec.p + 1)]

        def network_lags(stage: int) -> list[FloatArray]:
            """At a lag that stops short of this stage, its own deepest stage stands in."""
            reached = [min(stage, spec.depth(lag)) for lag in range(1, spec.p + 1)]
            nothing = np.zeros((1, n_nodes))
            return [lags(stages[r - 1])[h] if r else nothing for h, r in enumerate(reached)]

        covariates = np.ascontiguousarray(data.covariates.T)[:, None]
        self._plain = [np.ones((1, n_nodes)), *network_lags(1), *lags(own), *covariates, *exog]
        self._further = [column for r in range(2, spec.stages + 1) for column in network_lags(r)]
        self._scaled = (layout.column_parts == BASELINE).view(np.uint8)
        self._scaled_rows = (layout.parts == BASELINE).view(np.uint8)
        self._bind(self._plain + self._further)

    def _total_exposure(self) -> float:
        return self.nobs if self.exposure is None else float((self.exposure * self.used).sum())

    def _bind(self, columns: list[FloatArray]) -> None:
        offset = self.exposure
        if offset is not None and self.logarithmic:
            offset = np.log(offset)
        used = self.used.view(np.uint8)
        self._likelihood = Likelihood(self.response, used, columns, offset, self.logarithmic)

    def network_lag(self, lag: int) -> FloatArray:
        """The mean of the direct neighbours `lag` steps before each response."""
        return self._plain[lag]

    def regressors(self) -> list[FloatArray]:
        """One view per coefficient of a linear model, each shaped like the response."""
        return [np.broadcast_to(column, self.response.shape) for column in self._plain]

    def bend(self, params: FloatArray) -> None:
        """Give a non-linear model the columns of this gamma, and the derivative in it."""
        layout = self.layout
        change = self.layout.nonlinearity(params)
        assert change is not None
        driver = self.network_lag(change.delay)
        columns = list(self._plain)
        weight = change.weight(driver)
        shifts = change.shifts(params[: 2 * self.p + 1])
        for j in layout.split:
            columns.append(self._plain[j] * weight)
            columns[j] = self._plain[j] - columns[-1]
        if isinstance(change, InterceptDrift):
            columns[0] = change.share(driver)
            slope = -shifts[0] * np.log1p(driver) * columns[0]
        elif self.spec.nonlinear == "smooth_transition":
            pairs = zip(layout.split, layout.low, strict=True)
            slope = -(driver**2) * sum(shifts[j] * columns[low] for j, low in pairs)
        else:
            slope = 0 * columns[0][:1]
        self._bind([*columns, slope])

    def means(self, params: FloatArray, effects: FloatArray | None = None) -> FloatArray:
        """The intensity of each response; NaN where it is not used."""
        predictor = np.empty(self.response.shape)
        self._accumulate(Loss.PREDICTOR, params, effects, predictor)
        predictor[~self.used] = np.nan
        return np.exp(predictor) if self.logarithmic else predictor

    def evaluate(
        self, params: FloatArray, effects: FloatArray | None = None, by_count: bool = False
    ) -> Evaluation:
        """The likelihood with its derivatives. `effects` are logarithms."""
        terms = np.empty(self.response.shape) if by_count else None
        return self._accumulate(Loss.LIKELIHOOD, params, effects, terms)

    def moments(self, guess: FloatArray) -> tuple[FloatArray, FloatArray]:
        """X'WX and X'Wy. W is one over the linear mean at `guess`; for the log link it is 1."""
        at = self._accumulate(Loss.SQUARES, guess, None, None)
        return at.information, at.scores.sum(axis=0)

    def _accumulate(
        self,
        loss: Loss,
        params: FloatArray,
        effects: FloatArray | None,
        by_count: FloatArray | None,
    ) -> Evaluation:
        layout = self.layout
        n_times, n_nodes = self.response.shape
        m = len(params)
        coefficients = Coefficients(layout, params, self.waves)
        phi = params[layout.phi] if layout.phi is not None and loss == Loss.LIKELIHOOD else -1.0
        width = len(layout.owner) + m - layout.n_mean
        by_column = np.zeros((n_times, width))
        lower = np.zeros((m, m))
        by_node = None if effects is None else np.zeros((m + 2, n_nodes))
        sums = Pass(
            self._likelihood,
            loss,
            np.ascontiguousarray(coefficients.values),
            coefficients.jacobian,
            phi,
            effects if effects is None or self.logarithmic else np.exp(effects),
            self._scaled,
            self._scaled_rows,
            by_column,
            lower,
            by_node,
            by_count,
        )
        step = max(1, int(_TERMS_PER_CALL / (n_nodes * m * (width + 8))))
        for start in range(0, n_times, step):
            sums.run(start, start + step)
        information = lower + lower.T
        information.flat[:: m + 1] /= 2
        unbent = information if loss == Loss.LIKELIHOOD else information.copy()
        scores = coefficients.chain(by_column, unbent)
        if by_node is None:
            return Evaluation(sums.llf, scores, information)
        nodes = NodeSums(by_node[:m], by_node[m], by_node[m + 1], by_count)
        return Evaluation(sums.llf, scores, information, nodes)
