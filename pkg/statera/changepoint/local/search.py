"""Changes in the mean of one site or one region, against the sites around it.

The breaks of single sites come from the search that `homogenise` uses. A change of a region shows
either among those breaks or, if it is weak, in the contrast of a disc or band with its
surroundings. Each such step is outlined site by site. If several sites moved, they are taken out
as one change, and the search is repeated.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera._kernels.changepoint_partition import optimal_partitions
from statera.changepoint.calibrated.scan import CLEAR, Profile
from statera.changepoint.calibrated.steps import Series, StepModel
from statera.changepoint.local.neighbours import neighbour_links
from statera.changepoint.local.outline import outline
from statera.changepoint.local.regions import Regions, build_regions, difference, marked
from statera.changepoint.local.stations import Break, StationSearch, gain_of_drift, search_stations
from statera.changepoint.local.thresholds import Searched, contrast_noise
from statera.changepoint.sites import comparable, independent_columns, site_residuals

_NEARLY_HALF = 0.4  # of two parts so alike in size, the one that moved more is named
# Each pass takes out regional changes that do not overlap. Any that are left after the last are
# reported site by site.
_MOST_PASSES = 6


@stored("changepoint.step")
class Step(NamedTuple):
    """After `position` rows, `sites` move by `shift` against `ring`, in units of their scales.

    Every site moves by `offset` as well: a contrast cannot tell whether the sites rose or their
    ring fell. `heights` is twice the log-likelihood of the step at the rows `start` to `end`, and
    comes from `profile`. That is None in results of release 0.2.0.
    """

    position: int
    shift: float
    sites: IntArray
    ring: IntArray
    start: int
    end: int
    pvalue: float
    offset: float = 0.0
    heights: FloatArray = np.zeros(0)
    profile: Profile | None = None


@stored("changepoint.local")
class LocalChanges(NamedTuple):
    """The steps in order of time, and the scales of the sites used."""

    steps: list[Step]
    scales: FloatArray

    def surface(self, n_times: int) -> FloatArray:
        """What the steps add to each site, on the data's scale."""
        return _surface(self.steps, n_times, len(self.scales)) * self.scales


def _surface(steps: list[Step], n_times: int, n_sites: int) -> FloatArray:
    jumps = np.zeros((n_times, n_sites))
    for step in steps:
        jumps[step.position] += step.offset
        jumps[step.position, step.sites] += step.shift
    return np.cumsum(jumps, axis=0, out=jumps)


def _step(profile: Profile, position: int, shift: float, pvalue: float, *groups: IntArray) -> Step:
    """`groups` are the sites and their ring."""
    sites, ring = groups
    return Step(
        position,
        shift,
        sites,
        ring,
        profile.start,
        profile.end,
        pvalue,
        0.0,
        profile.heights(),
        profile,
    )


class _Lead(NamedTuple):
    """A step of `disc` within rows start:end, which may be part of a region's.

    `height` is twice its log-likelihood, and has the sign of the step.
    """

    pvalue: float
    height: float
    start: int
    row: int
    end: int
    disc: IntArray


def _without_shared_step(
    contrasts: FloatArray, weights: FloatArray, basis: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The contrasts less a step at the row where they step most in all, and the basis with it.

    One regional change shows in many contrasts at once, and would pass for slow noise in them.
    """
    n_rows = contrasts.shape[1]
    levels = np.einsum("rt,rt->r", contrasts, weights) / np.maximum(weights.sum(axis=1), 1e-300)
    rest = contrasts - levels[:, None]
    sums = rest * weights
    np.cumsum(sums, axis=1, out=sums)
    rows = np.arange(1, n_rows)
    row = rows[np.argmax(np.einsum("rt,rt->t", sums, sums)[:-1] / (rows * (n_rows - rows)))]
    step = site_residuals(1.0 * (np.arange(n_rows) >= row)[:, None], basis)[:, 0]
    sizes = np.einsum("rt,rt,t->r", rest, weights, step) / np.maximum(weights @ step**2, 1e-12)
    rest -= np.outer(sizes, step, out=sums)
    return rest, independent_columns(np.column_stack([basis, step]))


class _RegionSearch:
    """Works on what a search of single sites has left. Arrays are sites x rows."""

    def __init__(self, search: StationSearch, regions: Regions) -> None:
        self.regions = regions
        self.basis = search.basis
        self.min_length = search.min_length
        self.breaks = search.breaks()
        self.rest = search.values - search.levels
        self.seen = ~np.isnan(self.rest)
        self.row_weights = search.row_weights
        np.nan_to_num(self.rest, copy=False)
        self.rest -= self.rest.sum(axis=0) / np.maximum(self.seen.sum(axis=0), 1)
        self.rest *= self.seen
        # The rows at which each break may really lie.
        spans = [each.profile.interval(each.position, CLEAR) for each in self.breaks]
        self.spans = np.reshape(spans, (-1, 2))

    def leads(self, alpha: float) -> tuple[list[_Lead], float]:
        """The significant steps, clearest first; and `gain_of_drift` summed over the regions."""
        found = []
        for site, row, shift, pvalue, profile in self.breaks:
            height = np.copysign(profile.heights().max(), shift)
            found.append(_Lead(pvalue, height, profile.start, row, profile.end, np.array([site])))
        discs, rings, _ = self.regions
        seen = 1.0 * (self.seen[:, :1] if self.seen.all() else self.seen)
        contrasts, weights = difference(
            discs @ self.rest, discs @ seen, rings @ self.rest, rings @ seen
        )
        weights = weights * self.row_weights
        searched = Searched(len(contrasts), int(np.count_nonzero(weights)), self.min_length)
        judged, basis = _without_shared_step(contrasts, weights, self.basis)
        noise = contrast_noise(judged, weights, basis, searched)
        del judged
        penalties = noise.gain_at(searched.pointwise_for(alpha))
        levels, steps = optimal_partitions(contrasts, weights, penalties, self.min_length)
        drift = 0.0
        for region in np.flatnonzero(steps.any(axis=1)).tolist():
            rows = np.flatnonzero(steps[region])
            drift += gain_of_drift(
                contrasts[region], weights[region], self.basis, rows, penalties[region]
            )
            bounds = [0, *rows.tolist(), steps.shape[1]]
            for start, row, end in zip(bounds, bounds[1:], bounds[2:], strict=False):
                gain = (
                    Profile(start, contrasts[region, start:end], weights[region, start:end])
                    .heights()
                    .max()
                )
                pvalue = float(searched.false_steps(noise.pointwise(region, gain)))
                height = np.copysign(
                    gain / noise.variance[region], levels[region, row] - levels[region, start]
                )
                found.append(_Lead(pvalue, height, start, row, end, marked(discs, region)))
        return sorted(found, key=lambda lead: -abs(lead.height)), drift

    def _breaks_at(self, row: int) -> list[Break]:
        near = (self.spans[:, 0] <= row) & (row <= self.spans[:, 1])
        return [self.breaks[j] for j in np.flatnonzero(near)]

    def outlined(self, lead: _Lead) -> tuple[IntArray, IntArray]:
        """The sites that moved with a lead, and those around them."""
        after = slice(lead.row, lead.end)
        before = slice(lead.start, lead.row)
        sums = (x[:, rows].sum(axis=1) for rows in (after, before) for x in (self.rest, self.seen))
        moves, weights = difference(*sums)
        for each in self._breaks_at(lead.row):
            moves[each.site] += each.shift
        # A site with few values on one side has a move too uncertain to compare with the disc's.
        known = (weights > 0) & (weights >= np.median(weights[lead.disc]) / 4)
        links = self.regions.links
        inside = outline(links, np.where(known, np.sign(lead.height) * moves, np.nan), lead.disc)
        outside = known & ~inside
        if outside.any() and inside.sum() > outside.sum():
            inside = outside
        ring = (links @ (links @ inside + inside) > 0) & ~inside
        return np.flatnonzero(inside), np.flatnonzero(ring)

    def measured(self, step: Step, restored: list[Break]) -> Step:
        """The step placed and sized by its sites' contrast with its ring, within its rows.

        Its own shift has been taken out, and so have the `restored` breaks: both are put back.
        """
        index = np.arange(step.start, step.end)
        sums = []
        for group in (step.sites, step.ring):
            total = self.rest[group, step.start : step.end].sum(axis=0)
            for each in restored:
                if each.site in group:
                    total += each.shift * (index >= each.position) * self.seen[each.site, index]
            sums += [total, self.seen[group, step.start : step.end].sum(axis=0)]
        contrast, weights = difference(*sums)
        contrast += step.shift * (index >= step.position)
        series = Series("region", contrast, weights * self.row_weights[index], self.basis[index])
        if np.count_nonzero(weights) < max(2 * self.min_length, self.basis.shape[1] + 4):
            return step
        model = StepModel(series, False, self.min_length)
        row = np.searchsorted(model.observed, [step.position - step.start])
        rows = model.relocated(np.clip(row, 1, model.n_rows - 1))
        tests = model.test(rows, model.judge_noise(rows))
        (profile,) = model.profiles(rows, tests.variances)
        position = step.start + int(model.positions(rows)[0])
        profile = profile._replace(start=step.start)
        shift = float(model.coefficients(rows)[-1])
        return _step(profile, position, shift, step.pvalue, step.sites, step.ring)

    def new_steps(self, leads: list[_Lead]) -> list[Step]:
        """The regional changes that the leads point to, as far as they do not overlap."""
        found = []
        busy = np.zeros(len(self.rest), bool)
        for lead in leads:
            if busy[lead.disc].any():
                continue
            sites, ring = self.outlined(lead)
            if len(sites) < 2 or len(ring) == 0 or busy[sites].any():
                continue
            draft = Step(lead.row, 0.0, sites, ring, lead.start, lead.end, lead.pvalue)
            step = self.measured(draft, self._breaks_at(lead.row))
            if step.profile is not None and special.chdtrc(1, step.heights.max()) < CLEAR:
                found.append(step)
                busy[sites] = busy[ring] = True
        return found


def _with_offset(step: Step, network: FloatArray, n_sites: int) -> Step:
    """A region's step accounts for as much of the network's own step as it can, and no more."""
    after = np.nanmean(network[step.position : step.end])
    before = np.nanmean(network[step.start : step.position])
    share = len(step.sites) / n_sites
    # The network steps by share * shift if the sites moved, and (share - 1) * shift if others did.
    if share > _NEARLY_HALF and (after - before) / step.shift < share - 0.5:
        rest = np.setdiff1d(np.arange(n_sites), step.sites)
        step = step._replace(sites=rest, ring=step.sites, shift=-step.shift)
        share = 1 - share
    whole = share * step.shift
    accounted = float(np.median([0.0, after - before, whole]))
    return step._replace(offset=accounted - whole)


def find_local_changes(
    values: FloatArray,
    coords: FloatArray,
    metric: str,
    site_terms: FloatArray,
    time_terms: FloatArray,
    min_length: int,
    alpha: float,
    drift: bool | None,
) -> LocalChanges:
    """`values` is rows x sites. With `drift`, each site may drift steadily from its neighbours."""
    z, scales = comparable(values)
    if site_terms.size:  # a change in the slope on these is one of the whole network
        z = site_residuals(z.T, site_terms).T
    counts = np.sum(~np.isnan(z), axis=1)
    network = np.nansum(z, axis=1) / np.where(counts, counts, np.nan)
    links = neighbour_links(z.T, coords, metric)
    regions = build_regions(coords, metric)
    if regions is not None:
        alpha /= 2  # for sites, and for regions

    regional: list[Step] = []
    for passes_left in reversed(range(_MOST_PASSES)):
        search, has_drift = search_stations(z.T, links, min_length, alpha, time_terms, drift)
        if regions is None:
            breaks = search.breaks()
            break
        rest = _RegionSearch(search, regions)
        del search
        breaks = rest.breaks
        leads, gain = rest.leads(alpha)
        if passes_left and drift is None and not has_drift and gain > 0:
            drift = True
        elif passes_left and (new := rest.new_steps(leads)):
            regional += new
            z -= _surface(new, *z.shape)
        else:
            regional = [rest.measured(step._replace(start=0, end=len(z)), []) for step in regional]
            break
        del rest
    steps = [_with_offset(step, network, len(scales)) for step in regional]
    for site, position, shift, pvalue, profile in breaks:
        ring = marked(links, site)
        steps.append(_step(profile, position, shift, pvalue, np.array([site]), ring))
    share = 1 if regions is None else 2
    steps = [step._replace(pvalue=min(share * step.pvalue, 1.0)) for step in steps]
    return LocalChanges(sorted(steps, key=lambda step: step.position), scales)
