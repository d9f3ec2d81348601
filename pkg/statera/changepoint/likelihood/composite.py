"""One candidate's composite likelihood on a stretch of the record.

This is the edge-corrected pairwise likelihood of Zhao, Ma, Ng and Yau (arXiv:1904.06340, equation
5). Equation and table numbers throughout this folder are theirs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statera._core.types import BoolArray, FloatArray, IntArray
from statera._kernels.changepoint_fit import SegmentFitter
from statera.changepoint.inputs import Record
from statera.changepoint.likelihood.covariances import Covariance, covariance_of
from statera.changepoint.likelihood.means import MeanDesign, build_design
from statera.changepoint.likelihood.moments import Moments, build_moments
from statera.changepoint.likelihood.pairs import PairSet
from statera.changepoint.models import Candidate

# A fit stops when its next step promises less than this, per use of a value. The search
# only compares segments; a reported fit goes on to the limit of double precision.
_SEARCH_TOLERANCE, _FINAL_TOLERANCE = 1e-10, 1e-15
_SEARCH_STEPS, _FINAL_STEPS = 1000, 2000


class Optimum(NamedTuple):
    """`coef` and `variance` are on the design's scale, `cl` on the data's."""

    cl: float
    theta: FloatArray
    coef: FloatArray
    variance: float
    converged: bool


@dataclass(frozen=True)
class Likelihood:
    """Rows count from the start of the stretch."""

    covariance: Covariance
    design: MeanDesign
    moments: Moments
    nodes: FloatArray

    @classmethod
    def of(
        cls, record: Record, pairs: PairSet, candidate: Candidate, start: int, end: int
    ) -> "Likelihood":
        design = build_design(record, candidate, start, end)
        covariance = covariance_of(candidate, pairs.typical_distance)
        return cls(covariance, design, build_moments(design, pairs), pairs.nodes)

    @property
    def candidate(self) -> Candidate:
        return self.covariance.candidate

    @property
    def seconds_per_fit(self) -> float:
        """A rough guess, which only decides how work is cut up."""
        n_lags, n_sums, n_nodes = self.moments.pairs.shape[1:]
        closed_form = self.candidate.fixed.get("nu") in (0.5, 1.5, 2.5)
        rates = n_lags if self.candidate.covariance == "cressie-huang" else 1
        quadrature = 0 if closed_form else 5e-6 * rates
        return 5e-7 + n_nodes * (n_lags * (1e-7 + 1e-9 * n_sums) + quadrature)

    def _fitter(self, theta: FloatArray, tolerance: float, steps: int) -> SegmentFitter:
        covariance = self.covariance
        design = self.design
        return SegmentFitter(
            *self.moments,
            self.nodes / covariance.unit,
            covariance.family,
            theta,
            covariance.free.view(np.uint8),
            covariance.limits,
            design.n_coef,
            design.is_constant,
            self.candidate.fixed.get("sigma2", 0.0) / design.scale**2,
            tolerance,
            steps,
        )

    def _log_jacobian(self, starts: IntArray | int, ends: IntArray | int) -> FloatArray:
        uses = self.moments.pairs[:, 0, 0, 0]
        return (uses[ends] - uses[starts]) * np.log(self.design.scale)

    def maximise(self, start: int = 0, end: int | None = None) -> Optimum:
        """The best of the fits from every starting point; `cl` is -inf if nothing varies."""
        end = len(self.design.values) if end is None else end
        jacobian = float(self._log_jacobian(start, end))
        found = []
        for theta in self.covariance.starts():
            fitter = self._fitter(theta, _FINAL_TOLERANCE, _FINAL_STEPS)
            cl, point, coef, variance = fitter.fit(start, end)
            found.append(Optimum(cl - jacobian, point, coef, variance, fitter.converged))
        return max(found, key=lambda optimum: optimum.cl)

    def table(
        self, starts: IntArray, ends: IntArray, wanted: BoolArray, theta: FloatArray
    ) -> tuple[FloatArray, int]:
        """Likelihoods by (end, start), -inf where not wanted; and how many did not converge."""
        out = np.full(wanted.shape, -np.inf)
        fitter = self._fitter(theta, _SEARCH_TOLERANCE, _SEARCH_STEPS)
        unconverged = fitter.fill(starts, ends, wanted.view(np.uint8), out)
        out -= self._log_jacobian(starts, ends[:, None])
        return out, unconverged
