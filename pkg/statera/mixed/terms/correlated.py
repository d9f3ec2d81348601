"""Terms whose effects are correlated within each group, by time or by distance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.errors import InputError
from statera._core.types import FloatArray, IntArray
from statera.mixed.formula.columns import Columns
from statera.mixed.terms.base import NewRows, Prior, Term, TermCall
from statera.mixed.terms.levels import factor_of, level_codes
from statera.mixed.terms.pattern import SymmetricPattern
from statera.mixed.terms.sites import Sites

# They take the usual start of an autoregression to correlations of -0.9 and 0.9.
_RESTART_MOVES = (-1.4, 0.8)


def distinct_sites(
    call: TermCall, values: Columns, positions: FloatArray
) -> tuple[pd.Index, IntArray, FloatArray]:
    """The groups after the call's bar; then the group and position of each site, sorted."""
    factor, groups = factor_of(values, call.group)
    both = np.column_stack([factor.codes, positions])
    both = both[np.lexsort(both.T[::-1])]
    both = both[np.append(True, (both[1:] != both[:-1]).any(axis=1))]
    if len(both) == len(groups):
        raise InputError(
            f"{call.label} has one time or place in each group, so there is no correlation to "
            f"estimate. Write (1 | {':'.join(call.group)})."
        )
    return groups, both[:, 0].astype(np.int64), both[:, 1:]


@dataclass(eq=False)
class Correlated(Term):
    """One effect for each site, which is a position that occurs in a group.

    The parameters are the effects' standard deviation, then those of the sites' correlation. A
    subclass provides `build`, with the help of `distinct_sites`, and `positions`.
    """

    call: TermCall
    name: str
    groups: pd.Index
    sites: Sites

    takes_bar = True

    def positions(self, values: Columns) -> FloatArray:
        """Rows x coordinates."""
        raise NotImplementedError

    def correlation_parameters(self, parameters: FloatArray) -> FloatArray:
        return parameters[1:]

    def position_labels(self) -> list[np.ndarray]:
        """The sites' positions as the user knows them, one array for each variable."""
        return list(self.sites.positions.T)

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        return len(self.sites.codes)

    @property
    def levels(self) -> pd.Index:
        """The label of each effect."""
        names = [":".join(self.call.group), *self.call.variables]
        arrays = [self.groups[self.sites.codes], *self.position_labels()]
        return pd.MultiIndex.from_arrays(arrays, names=names)

    @cached_property
    def pattern(self) -> SymmetricPattern:
        return self.sites.blocks.pattern

    def _locate(self, codes: IntArray, positions: FloatArray) -> IntArray:
        """Each row's site, or -1."""
        both = np.column_stack(
            [np.append(self.sites.codes, codes), np.vstack([self.sites.positions, positions])]
        )
        order = np.lexsort(both.T[::-1])  # it is stable, so a site comes before its rows
        is_new = np.append(True, (np.diff(both[order], axis=0) != 0).any(axis=1))
        found = np.empty(len(both), dtype=np.int64)
        found[order] = order[is_new][np.cumsum(is_new) - 1]
        return np.where(found < self.size, found, -1)[self.size :]

    def design(self, values: Columns) -> sparse.csr_array:
        codes = level_codes(values, self.call.group, self.groups)
        sites = self._locate(codes, self.positions(values))
        parts = np.ones(len(sites)), sites, np.arange(len(sites) + 1)
        return sparse.csr_array(parts, (len(sites), self.size))

    def _predict(
        self, group: int, positions: FloatArray, parameters: FloatArray
    ) -> tuple[IntArray, FloatArray, FloatArray]:
        """Kriging at new positions in one group: the sites that each rests on, their weights, and
        the share of the variance that they leave."""
        first, stop = np.searchsorted(self.sites.codes, [group, group + 1])
        known = self.sites.positions
        used = np.arange(first, stop)[None]
        if self.sites.correlation.memory == 1 and stop - first > 2:  # the two neighbours suffice
            after = first + np.searchsorted(known[first:stop, 0], positions[:, 0])
            used = after.clip(first + 1, stop - 1)[:, None] + [-1, 0]
        among = self.sites.between(parameters, known[used][:, :, None], known[used][:, None])
        towards = self.sites.between(parameters, known[used], positions[:, None])
        weights = (np.linalg.pinv(among, hermitian=True) @ towards[:, :, None])[:, :, 0]
        left = 1 - (weights * towards).sum(axis=1)
        return np.broadcast_to(used, weights.shape), weights, left.clip(0)

    def new_rows(self, values: Columns, parameters: FloatArray) -> NewRows:
        codes = level_codes(values, self.call.group, self.groups)
        positions = self.positions(values)
        sites = self._locate(codes, positions)
        left = (sites < 0).astype(float)
        rows = [np.flatnonzero(sites >= 0)]
        columns = [sites[rows[0]]]
        entries = [np.ones(len(rows[0]))]
        new = np.flatnonzero((sites < 0) & (codes >= 0))
        new = new[codes[new].argsort(kind="stable")]
        for own in np.split(new, np.flatnonzero(np.diff(codes[new])) + 1) if len(new) else ():
            used, weights, left[own] = self._predict(
                codes[own[0]], positions[own], self.correlation_parameters(parameters)
            )
            rows.append(own.repeat(used.shape[1]))
            columns.append(used.ravel())
            entries.append(weights.ravel())
        places = np.concatenate(rows), np.concatenate(columns)
        z = sparse.csr_array((np.concatenate(entries), places), (len(codes), self.size))
        return NewRows(z, left * parameters[0] ** 2, codes < 0)

    def starts(self, deviation: float) -> list[FloatArray]:
        shapes = self.sites.correlation.starts(self.sites.blocks.separations)
        return [np.append(deviation, shape) for shape in shapes]

    def other_starts(self, parameters: FloatArray, deviation: float) -> list[FloatArray]:
        """Without variance there is no slope in the correlation, though another may suit the data:
        a strong one, or one of the opposite sign."""
        shape = self.correlation_parameters(parameters)
        first = len(parameters) - len(shape)
        if parameters[0]:
            others = self.sites.correlation.other_starts(shape)
            return [np.append(parameters[:first], each) for each in others]
        last = self.starts(deviation / 2)[-1]
        along = np.eye(len(parameters))[first]
        return [last + move * along for move in _RESTART_MOVES]

    def prior(self, parameters: FloatArray) -> Prior:
        return Prior(parameters[0], *self.sites.blocks.precision(parameters[1:]))

    def gradient(
        self, parameters: FloatArray, by_loading: FloatArray, by_precision: FloatArray
    ) -> FloatArray:
        return np.append(by_loading.sum(), self.sites.blocks.gradient(parameters[1:], by_precision))

    def describe(self, parameters: FloatArray) -> dict[str, float]:
        return {"sd": abs(float(parameters[0])), **self.sites.correlation.describe(parameters[1:])}
