"""What belongs to single sites, and is taken out before the segments are fitted."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from statera._core.storage import stored
from statera._core.types import FloatArray
from statera.changepoint.calibrated.evidence import clipped
from statera.changepoint.inputs import Record
from statera.changepoint.local.search import LocalChanges, site_scales

_UNEQUAL_LEVELS = 0.5  # their variance, over that within sites
_PASSES = 100


@stored("changepoint.adjustments")
class Adjustments(NamedTuple):
    """For the sites used, y = local steps + levels + scales * (what the segments describe)."""

    local: LocalChanges | None = None
    levels: FloatArray | None = None
    scales: FloatArray | None = None

    def removed_from(self, record: Record) -> Record:
        values = record.values.copy()
        if self.local is not None and self.local.steps:
            values[:, record.used] -= self.local.surface(len(values))
        if self.levels is not None and self.scales is not None:
            values[:, record.used] = (values[:, record.used] - self.levels) / self.scales
        return replace(record, values=values)

    def added_to(self, fitted: FloatArray) -> FloatArray:
        if self.levels is not None and self.scales is not None:
            fitted = self.levels + self.scales * fitted
        return fitted if self.local is None else fitted + self.local.surface(len(fitted))


def sites_differ(values: FloatArray) -> bool:
    """Whether one mean and one variance would plainly misdescribe the sites."""
    values = clipped(values)
    between, within = np.nanmean(values, axis=0).var(), np.nanvar(values, axis=0).mean()
    return bool(between > _UNEQUAL_LEVELS * within or np.ptp(site_scales(values)) > 0)


def fit_site_effects(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Levels that average 0 and scales whose logs do.

    They give each site the mean and variance that the network has at the times it reports. So a
    station that opens after a change does not take the change for its own level.
    """
    seen, means, spreads = 1.0 * ~np.isnan(values), np.nanmean(values, 0), np.nanstd(values, 0)
    spreads = np.maximum(spreads, 1e-12 * spreads.max())
    z = np.nan_to_num((values - means) / spreads)
    by_row, by_site = np.maximum(seen.sum(axis=1), 1), seen.sum(axis=0)
    mean, spread, squares = np.zeros(len(means)), np.ones(len(means)), z**2
    for _ in range(0 if seen.all() else _PASSES):
        first = (seen @ mean + z @ spread) / by_row
        second = (seen @ mean**2 + z @ (2 * mean * spread) + squares @ spread**2) / by_row
        mean = first @ seen / by_site
        spread = np.sqrt(np.maximum(second @ seen / by_site - mean**2, 1e-12))
    scales = spreads / spread
    levels, scales = means - scales * mean, scales / np.exp(np.log(scales).mean())
    return levels - scales * levels.mean() / scales.mean(), scales
