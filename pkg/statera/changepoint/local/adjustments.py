"""What belongs to single sites, and is taken out before the segments are fitted."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from statera._core.storage import stored
from statera._core.types import FloatArray
from statera.changepoint.inputs import Record
from statera.changepoint.local.search import LocalChanges
from statera.changepoint.sites import roughness, site_scales

# Levels plainly differ when their variance is this share of that within sites. One level for all
# would then overstate the variance by half.
_UNEQUAL_LEVELS = 0.5
_PASSES = 100  # of matching sites with gaps to the network


@stored("changepoint.adjustments")
class Adjustments(NamedTuple):
    """For the sites used, y = local steps + levels + scales * (what the segments describe)."""

    local: LocalChanges | None = None
    levels: FloatArray | None = None
    scales: FloatArray | None = None

    def removed_from(self, record: Record) -> Record:
        if self.levels is None and not (self.local and self.local.steps):
            return record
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
    rough = roughness(values)
    values = values - rough.excess
    between = np.nanmean(values, axis=0).var()
    within = np.nanvar(values, axis=0).mean()
    return bool(between > _UNEQUAL_LEVELS * within or np.ptp(site_scales(values, rough)) > 0)


def fit_site_effects(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Levels that average 0 and scales whose logs do.

    They give each site the mean and variance that the network has at the times it reports. So a
    station that opens after a change does not take the change for its own level.
    """
    seen = 1.0 * ~np.isnan(values)
    means = np.nanmean(values, axis=0)
    spreads = np.nanstd(values, axis=0)
    spreads = np.maximum(spreads, 1e-12 * spreads.max())
    z = np.nan_to_num((values - means) / spreads)
    squares = z**2
    by_row = np.maximum(seen.sum(axis=1), 1)
    by_site = seen.sum(axis=0)
    # The network's mean and spread over each site's own rows.
    mean = np.zeros(len(means))
    spread = np.ones(len(means))
    for _ in range(0 if seen.all() else _PASSES):
        first = (seen @ mean + z @ spread) / by_row
        second = (seen @ mean**2 + z @ (2 * mean * spread) + squares @ spread**2) / by_row
        mean = first @ seen / by_site
        spread = np.sqrt(np.maximum(second @ seen / by_site - mean**2, 1e-12))
    scales = spreads / spread
    levels = means - scales * mean
    scales /= np.exp(np.log(scales).mean())
    return levels - scales * levels.mean() / scales.mean(), scales
