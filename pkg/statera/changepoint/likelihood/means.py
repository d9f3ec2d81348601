"""The mean of a segment: an intercept, site covariates and time covariates."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from statera._core.types import FloatArray
from statera.changepoint.inputs import Record
from statera.changepoint.models import Candidate

_ALIASED = 1e-7  # as in R's lm()


@dataclass(frozen=True)
class MeanDesign:
    """Standardised values and orthonormal regressors, so that sums of products lose few digits.

    `site` starts with the intercept, if there is one. The coefficients of `names` are
    `origin + to_natural @ coef`; an aliased one is NaN.
    """

    values: FloatArray
    site: FloatArray
    time: FloatArray
    has_intercept: bool
    scale: float
    names: tuple[str, ...]
    origin: FloatArray
    to_natural: FloatArray

    @property
    def n_coef(self) -> int:
        return self.site.shape[1] + self.time.shape[1]

    @property
    def is_constant(self) -> bool:
        """A constant mean is fitted with the covariance; any other before it."""
        return self.has_intercept and len(self.names) == 1

    def surface(self, coef: FloatArray) -> FloatArray:
        """The mean by row and site."""
        n_site = self.site.shape[1]
        return np.asarray(self.site @ coef[:n_site] + (self.time @ coef[n_site:])[:, None], float)

    def least_squares(self) -> FloatArray:
        rows, sites = np.nonzero(~np.isnan(self.values))
        columns = np.hstack([self.site[sites], self.time[rows]])
        return np.asarray(np.linalg.lstsq(columns, self.values[rows, sites], rcond=None)[0], float)


def mean_surface(record: Record, params: Mapping[str, float], rows: slice) -> FloatArray:
    """The mean at the given rows and every site used. Absent and aliased terms are zero."""

    def coefficients(names: tuple[str, ...]) -> FloatArray:
        return np.nan_to_num(np.array([params.get(name, 0.0) for name in names], dtype=float))

    by_site = record.covariates[record.used] @ coefficients(record.covariate_names)
    by_time = record.time_covariates[rows] @ coefficients(record.time_covariate_names)
    return coefficients(("mu",)) + by_time[:, None] + by_site


def _orthonormalise(columns: FloatArray, centre: bool) -> tuple[FloatArray, FloatArray, FloatArray]:
    """basis = (columns - means) @ transform, by Gram-Schmidt; aliased columns are passed over."""
    n_rows, size = columns.shape
    means = columns.mean(axis=0) if centre else np.zeros(size)
    basis = np.zeros((n_rows, 0))
    transform = np.zeros((size, 0))
    for column, mean, recipe in zip(columns.T, means, np.eye(size), strict=True):
        rest = column - mean
        floor = max(_ALIASED * np.sqrt(np.mean(rest**2)), 1e-13 * abs(mean))
        for _ in range(2):
            shares = rest @ basis / n_rows
            rest = rest - basis @ shares
            recipe = recipe - transform @ shares
        length = np.sqrt(np.mean(rest**2))
        if length > floor:
            basis = np.column_stack([basis, rest / length])
            transform = np.column_stack([transform, recipe / length])
    return basis, transform, means


def build_design(record: Record, candidate: Candidate, start: int, end: int) -> MeanDesign:
    """The design of the candidate's free mean terms on rows `start` to `end`."""
    rows = slice(start, end)
    fixed = candidate.fixed
    values = record.values[rows][:, record.used] - mean_surface(record, fixed, rows)
    intercept = candidate.mean == "constant" and "mu" not in fixed
    observed = values[~np.isnan(values)]
    centre = float(observed.mean()) if intercept and observed.size else 0.0
    scale = float(np.abs(observed - centre).max(initial=0.0)) or 1.0

    site_names = record.covariate_names
    time_names = record.time_covariate_names
    free_site, free_time = ([n not in fixed for n in names] for names in (site_names, time_names))
    site, site_map, site_means = _orthonormalise(
        record.covariates[record.used][:, free_site], intercept
    )
    time, time_map, time_means = _orthonormalise(
        record.time_covariates[rows][:, free_time], intercept
    )
    to_natural = np.zeros((len(site_map) + len(time_map), site.shape[1] + time.shape[1]))
    to_natural[: len(site_map), : site.shape[1]] = site_map
    to_natural[len(site_map) :, site.shape[1] :] = time_map
    origin = np.zeros(len(to_natural))
    names = tuple(name for name in site_names + time_names if name not in fixed)
    if intercept:
        site = np.column_stack([np.ones(len(site)), site])
        names = ("mu", *names)
        first_row = np.append(1.0, -np.append(site_means, time_means) @ to_natural)
        to_natural = np.vstack([first_row, np.column_stack([origin, to_natural])])
        origin = np.append(centre, origin)
    origin[~to_natural.any(axis=1)] = np.nan
    values = (values - centre) / scale
    return MeanDesign(values, site, time, intercept, scale, names, origin, scale * to_natural)
