"""Changes in the mean of one site or one region, against the sites around it."""

from typing import NamedTuple

import numpy as np

from statera._core.errors import ConvergenceWarning, warn
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera.changepoint.calibrated.evidence import (
    Evidence,
    centred,
    clipped,
    site_residuals,
    with_constant,
)
from statera.changepoint.calibrated.placement import step_profile
from statera.changepoint.local.outline import outline
from statera.changepoint.local.regions import Regions, difference
from statera.changepoint.local.scan import LocalScan, flip_replicates, scan_regions, step_rows
from statera.changepoint.resampling import Resampling, block_edges

_MOST_ROWS = 240  # a longer record is scanned in averages of rows
_MOST_PASSES = 60
_UNEQUAL_SCALES = 0.25  # the standard deviation of their logs
_LEAST_HEIGHT = 6.0
_WIDE = 0.1  # the share of the sites from which a region moves the network's mean


@stored("changepoint.step")
class Step(NamedTuple):
    """After `position` rows, `sites` move by `shift` against `ring`, in units of their scales.

    It is measured within rows `start:end`. Every site moves by `offset` as well: the contrast
    cannot tell whether the sites rose or their ring fell.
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


@stored("changepoint.local")
class LocalChanges(NamedTuple):
    """Each of `steps` was measured with the others taken out as they stand in `drafts`."""

    steps: list[Step]
    drafts: list[Step]
    scales: FloatArray

    def surface(self, n_times: int) -> FloatArray:
        """What the steps add to each site, on the data's scale."""
        jumps = np.zeros((n_times, len(self.scales)))
        for step in self.steps:
            jumps[step.position] += step.offset
            jumps[step.position, step.sites] += step.shift
        return jumps.cumsum(axis=0) * self.scales


def site_scales(values: FloatArray) -> FloatArray:
    """Each site's mean move from row to row, if those plainly differ; otherwise one for all.

    A change of the whole network cancels exactly between sites that share a scale.
    """
    moves = np.sort(np.abs(np.diff(values, axis=0)), axis=0)
    counts = np.sum(~np.isnan(moves), axis=0)
    # Capped at their 90th percentile, so that a change does not count as a move.
    cap = moves[np.maximum(counts - 1, 0) * 9 // 10, np.arange(len(counts))]
    totals = np.nansum(np.minimum(moves, cap), axis=0)
    known = (totals > 0) & (counts >= 10)
    if not known.any():
        return np.full(len(totals), np.nanstd(values) or 1.0)
    logs = np.log(totals[known] / counts[known])
    scales = np.full(len(totals), np.exp(logs.mean()))
    if logs.var() > _UNEQUAL_SCALES**2 + np.mean(1 / counts[known]):
        scales[known] = np.exp(logs)
    return scales


def without_levels(values: FloatArray, seen: FloatArray) -> FloatArray:
    """Less each site's level, which is fitted beside an effect for every row.

    A site's own mean would depend on the years in which it happens to report.
    """
    values = centred(values, seen)
    if seen.all():
        return values
    by_row, by_site = np.maximum(seen.sum(axis=1), 1), np.maximum(seen.sum(axis=0), 1)
    totals, levels = values.sum(axis=1), np.zeros(len(by_site))
    for _ in range(50):
        levels = -((totals - seen @ levels) / by_row) @ seen / by_site
    return (values - levels) * seen


class LocalSearch:
    """Takes out the clearest changes that do not overlap, and scans again until none is left."""

    def __init__(self, evidence: Evidence, regions: Regions, min_length: int) -> None:
        values, time_covariates = clipped(evidence.values), evidence.time_covariates
        self.slopes = list(evidence.slopes.values())
        self.scales, self.seen = site_scales(values), 1.0 * ~np.isnan(values)
        self.scaled = centred(np.where(self.seen > 0, values / self.scales, 0.0), self.seen)
        self.covariates, self.regions, self.min_length = time_covariates, regions, min_length
        self.links = regions.links()
        self.edges = block_edges(len(values), _MOST_ROWS)
        self.steps: list[Step] = []
        self.scanned = self.rest = without_levels(self.scaled, self.seen)

    def _take_out(self, steps: list[Step]) -> None:
        surface = LocalChanges(steps, [], np.ones(len(self.scales))).surface(len(self.seen))
        self.steps, self.rest = steps, without_levels(self.scaled - surface * self.seen, self.seen)

    def _scan(self) -> LocalScan:
        values, seen = self.rest, self.seen
        if self.slopes:  # a change in these is one of the whole network
            values = site_residuals(values.T, seen.T, with_constant(np.transpose(self.slopes))).T
        design = with_constant(self.covariates)
        if self.covariates.size:
            values = site_residuals(values, seen, design)
        self.scanned = values
        if len(seen) > _MOST_ROWS:
            values, seen, design = (
                np.add.reduceat(x, self.edges[:-1]) for x in (values, seen, design)
            )
            values, seen = values / np.maximum(seen, 1), np.sign(seen)
            design = design / design[:, :1]
        basis = np.linalg.qr(design)[0][:, 1:]
        return scan_regions(values, seen, basis, self.regions, self.min_length / len(self.seen))

    def _measured(self, step: Step, others: list[Step]) -> Step:
        """The step placed and sized afresh, between the `others` that touch its sites."""
        rows = [x.position for x in others if not set(x.sites).isdisjoint(step.sites)]
        n_times = len(self.seen)
        gap = min(max(self.min_length // 2, 3), n_times // 2)
        near = min(max(step.position, gap), n_times - gap)
        start = max([0, *(row for row in rows if row <= near - gap)])
        end = min([n_times, *(row for row in rows if row >= near + gap)])
        rest, seen = self.rest[start:end], self.seen[start:end]
        groups = (
            x[:, group].sum(axis=1) for group in (step.sites, step.ring) for x in (rest, seen)
        )
        contrast, weights = difference(*groups)
        index, design = np.arange(start, end), with_constant(self.covariates[start:end])
        own = step.shift * (index >= step.position)
        allowed = slice(gap, end - start - gap + 1)
        heights = step_profile(contrast + own, weights, design, 1, allowed).heights
        at = gap + int(heights[allowed].argmax())
        columns = np.column_stack([index >= start + at, design])

        def jump(series: FloatArray, weights: FloatArray) -> float:
            root = np.sqrt(weights)
            return float(np.linalg.lstsq(columns * root[:, None], series * root, 1e-9)[0][0])

        shift, offset, share = jump(contrast + own, weights), 0.0, len(step.sites) / seen.shape[1]
        if share >= _WIDE:  # it accounts for as much of the network's own step as it can
            counts, taken = seen.sum(axis=1), share * own + step.offset * (index >= step.position)
            network = jump(rest.sum(axis=1) / np.maximum(counts, 1) + taken, counts)
            offset = float(np.clip(network, *sorted([0.0, share * shift]))) - share * shift
        return Step(
            start + at, shift, step.sites, step.ring, start, end, step.pvalue, offset, heights
        )

    def _outline(self, region: int, start: int, row: int, end: int) -> tuple[IntArray, IntArray]:
        """The sites that moved at `row`, near a disc that stood out, and those around them."""
        parts = [
            (self.scanned[a:b].sum(0), self.seen[a:b].sum(0)) for a, b in ((row, end), (start, row))
        ]
        moves, weights = difference(*parts[0], *parts[1])
        (disc, ring), links = self.regions.members(region), self.links
        known = (weights > 0) & (weights >= np.median(weights[disc]) / 4)
        inside = outline(links, np.where(known, moves, np.nan), disc, ring)
        outside = known & ~inside
        if inside.any() and outside.any():
            # Of two parts of like size, the one that changed is the one that moved more.
            is_alike = 2 / 3 < inside.sum() / outside.sum() < 3 / 2
            sizes = [abs(moves[x].mean()) if is_alike else -x.sum() for x in (inside, outside)]
            inside = inside if sizes[0] >= sizes[1] else outside
        near = links @ inside > 0
        near = near if inside.sum() < 3 else links @ (near | inside) > 0
        return np.flatnonzero(inside), np.flatnonzero(near & ~inside)

    def _new_steps(self, scan: LocalScan, pvalues: FloatArray, alpha: float) -> list[Step]:
        found: list[Step] = []
        busy, significant = np.zeros(len(self.scales), bool), pvalues <= alpha
        for region in np.flatnonzero(significant)[np.argsort(-scan.strength[significant])]:
            if busy[np.concatenate(self.regions.members(region))].any():
                continue
            bounds = [0, *self.edges[step_rows(scan, region)].tolist(), len(self.seen)]
            drafts = [
                Step(span[1], 0.0, *self._outline(region, *span), 0, 0, float(pvalues[region]))
                for span in zip(bounds, bounds[1:], bounds[2:], strict=False)
            ]
            if any(busy[x.sites].any() or not len(x.sites) * len(x.ring) for x in drafts):
                continue
            for draft in drafts:
                step = self._measured(draft, self.steps + drafts)
                if _stands(step) and not any(_repeats(step, x) for x in self.steps + found):
                    found.append(step)
                    busy[step.sites] = busy[step.ring] = True
        return found

    def run(self, alpha: float, resampling: Resampling) -> LocalChanges:
        scan = self._scan()
        maxima = resampling.replicates(
            flip_replicates, scan.flips, scan.flips.blocks.size, lambda x: scan.pvalues(x).min()
        )
        for _ in range(_MOST_PASSES):
            limit = alpha / 2 if self.steps else alpha  # each scan is another chance of an error
            if not (new := self._new_steps(scan, scan.pvalues(maxima), limit)):
                break
            earlier, touched = self.steps, {site for step in new for site in step.sites}
            self._take_out(earlier + new)
            if any(stale := [not touched.isdisjoint(step.sites) for step in earlier]):
                pairs = zip(earlier, stale, strict=True)
                self._take_out([self._measured(x, self.steps) if s else x for x, s in pairs] + new)
            scan = self._scan()
        else:
            warn(
                f"The search for local changes stopped after {len(self.steps):,} of them, with "
                "more to find. Raise min_length, or pass local=False.",
                ConvergenceWarning,
            )
        while True:
            steps = [self._measured(step, self.steps) for step in self.steps]
            if all(stand := [_stands(step) for step in steps]):
                break
            self._take_out([step for step, ok in zip(self.steps, stand, strict=True) if ok])
        order = np.argsort([step.position for step in steps], kind="stable")
        drafts = [self.steps[j]._replace(heights=np.zeros(0)) for j in order]
        return LocalChanges([steps[j] for j in order], drafts, self.scales)


def _stands(step: Step) -> bool:
    return bool(step.heights[step.position - step.start] >= _LEAST_HEIGHT)


def _repeats(step: Step, other: Step) -> bool:
    return abs(step.position - other.position) < 3 and np.array_equal(step.sites, other.sites)
