"""PNAR's parameters, and the coefficient that they give each column at each time.

The linear parameters come first, and each has a column. The network lags of further stages are
the last columns. A column's coefficient is its parameter, times its stage's share, times the
seasonal factor of its part.
"""

from functools import lru_cache

import numpy as np

from statera._core.types import BoolArray, FloatArray
from statera.network.poisson.nonlinear import (
    InterceptDrift,
    Nonlinearity,
    SmoothTransition,
    Threshold,
)
from statera.network.poisson.specification import PARTS, Specification

BASELINE, NETWORK, OWN = range(3)


def stage_shares(decay: float, stages: int) -> FloatArray:
    """Shares that fall by `decay` and sum to 1; then their first and second derivatives."""
    r = np.arange(stages)
    terms = np.array([r**0, r, r * (r - 1)]) * decay ** np.maximum(r - np.arange(3)[:, None], 0)
    total, slope, bend = terms.sum(axis=1)
    shares = terms[0] / total
    first = (terms[1] - shares * slope) / total
    return np.array([shares, first, (terms[2] - 2 * first * slope - shares * bend) / total])


class Layout:
    """The names and places of a model's parameters. Absent ones have the place None."""

    def __init__(self, spec: Specification, n_covariates: int, n_exog: int) -> None:
        self.spec = spec
        p = spec.p
        self.names: list[str] = []
        self.terms: list[str] = []
        self._parts: list[int] = []
        self._add(BASELINE, ["beta0"], ["intercept"])
        for part in (NETWORK, OWN):
            lags = range(1, p + 1)
            terms = [f"{PARTS[part]} lag {lag}" for lag in lags]
            self._add(part, [f"beta{part}{lag}" for lag in lags], terms)
        self.covariates = self._add(BASELINE, [f"delta{j + 1}" for j in range(n_covariates)])
        self.exog = self._add(BASELINE, [f"lambda{j + 1}" for j in range(n_exog)])
        self.extras = self._add(BASELINE, spec.extra_names, spec.extra_names)
        self.summaries = self.extras[bool(spec.extras.profile) :]
        self.past = [*range(1, 2 * p + 1), *self.summaries]  # the coefficients of earlier counts
        split = {"smooth_transition": range(1, p + 1), "threshold": range(2 * p + 1)}
        self.split = list(split.get(spec.nonlinear or "", ()))  # those with a second, low regime
        self.low = [
            self._add(self._parts[j], [f"low{self.names[j][4:]}"], [f"{self.terms[j]}, low X"])[0]
            for j in self.split
        ]
        part = BASELINE if spec.nonlinear == "intercept_drift" else NETWORK
        self.gamma = self._add(part, ["gamma"], ["non-linearity"])[0] if spec.nonlinear else None
        self.n_linear = len(self.names)
        self.decay = self._add(NETWORK, ["decay"], ["per stage"])[0] if spec.stages > 1 else None
        self.seasons = {
            part: self._add(part, [f"{name}.{wave}" for wave in spec.season.names], "season")
            for part, name in enumerate(PARTS)
            if name in spec.seasonal
        }
        self.phi = None
        if spec.family != "poisson":
            self.phi = self._add(-1, ["overdispersion"], ["variance"])[0]
        self.size = len(self.names)
        self.parts = np.array(self._parts)
        self.n_mean = self.size - (self.phi is not None)

        further = np.arange(p * (spec.stages - 1))
        self.owner = np.concatenate([np.arange(self.n_linear), 1 + further % p])
        self.stage = np.concatenate([np.zeros(self.n_linear, int), 1 + further // p])
        self.column_parts = self.parts[self.owner]
        self.linear = np.arange(self.size) < self.n_linear
        if self.gamma is not None:
            self.linear[self.gamma] = False
        # The network coefficients of lags without neighbours, which are held at zero.
        self.absent = np.zeros(self.size, bool)
        self.absent[1 : p + 1] = [spec.depth(lag) == 0 for lag in range(1, p + 1)]

    def _add(self, part: int, names: list[str], terms: list[str] | str = "") -> list[int]:
        self.names += names
        self.terms += [terms] * len(names) if isinstance(terms, str) else terms
        self._parts += [part] * len(names)
        return list(range(len(self.names) - len(names), len(self.names)))

    def non_negative(self) -> BoolArray:
        """The parameters that cannot be below zero."""
        bounded = self.linear & (not self.spec.logarithmic)
        for j in (self.decay, self.phi):
            if j is not None:
                bounded[j] = True
        return bounded

    def shape_of(self, part: int) -> list[int]:
        """The parameters that mean nothing unless some linear one of `part` is not zero."""
        if part == BASELINE and self.spec.logarithmic:
            return []
        decay = [self.decay] if part == NETWORK and self.decay is not None else []
        return self.seasons.get(part, []) + decay

    def shares(self, params: FloatArray) -> FloatArray:
        """`stage_shares` at these parameters."""
        return stage_shares(0.0 if self.decay is None else params[self.decay], self.spec.stages)

    def seasonal_terms(self, params: FloatArray, waves: FloatArray) -> FloatArray:
        """The sum of each part's harmonics (a column each), for each row of `waves`."""
        terms = np.zeros((len(waves), len(PARTS)))
        for part, at in self.seasons.items():
            terms[:, part] = waves @ params[at]
        return terms

    def nonlinearity(self, params: FloatArray) -> Nonlinearity | None:
        """The fitted change to the linear model."""
        if self.gamma is None:
            return None
        gamma = float(params[self.gamma])
        delay = self.spec.delay
        if not self.split:
            return InterceptDrift(gamma, delay=delay)
        kind = Threshold if self.spec.nonlinear == "threshold" else SmoothTransition
        return kind(gamma, tuple((params[self.low] - params[self.split]).tolist()), delay=delay)


layout_of = lru_cache(maxsize=64)(Layout)


class Coefficients:
    """The columns' coefficients at one point, with their derivatives in the parameters.

    `values` is (T or 1) x columns, and `jacobian` (T or 1) x parameters x columns, or None where
    the coefficients are the parameters.
    """

    def __init__(self, layout: Layout, params: FloatArray, waves: FloatArray) -> None:
        self.layout = layout
        self.waves = waves
        self.own = params[layout.owner]
        if layout.gamma is not None:
            self.own[layout.gamma] = 0  # its column is a derivative at the present gamma
        self.values = self.own[None, :]
        self.jacobian = None
        if layout.n_mean == layout.n_linear:
            return
        parts = layout.column_parts
        columns = np.arange(len(layout.owner))
        terms = layout.seasonal_terms(params, waves if layout.seasons else waves[:1])
        factors = np.exp(terms)
        if layout.spec.logarithmic:  # the baseline's season is added, as that is its logarithm
            factors[:, BASELINE] = 1
        shares = np.where(parts == NETWORK, layout.shares(params)[:, layout.stage], [[1], [0], [0]])
        self.factors = factors[:, parts] * shares[:, None, :]  # by derivative in the decay
        self.values = self.own * self.factors[0]
        self.jacobian = np.zeros((len(terms), layout.n_mean, len(columns)))
        self.jacobian[:, layout.owner, columns] = self.factors[0]
        if layout.decay is not None:
            self.jacobian[:, layout.decay] = self.own * self.factors[1]
        for part, at in layout.seasons.items():
            if layout.shape_of(part):
                self.jacobian[:, at] = waves[:, :, None] * (self.values * (parts == part))[:, None]
            else:
                self.jacobian[:, at, 0] = waves
                self.values[:, 0] += terms[:, part]

    def chain(self, by_column: FloatArray, information: FloatArray) -> FloatArray:
        """Each time's score in the parameters. `information` gains the second derivatives."""
        if self.jacobian is None:
            return by_column
        layout = self.layout
        n = len(self.own)
        raw = by_column[:, :n]
        bend = np.zeros(information.shape)
        scores = np.hstack([(self.jacobian @ raw[:, :, None])[:, :, 0], by_column[:, n:]])
        if layout.decay is not None:
            first, second = (raw * self.factors[1:]).sum(axis=1)
            bend[layout.decay] = bend[:, layout.decay] = np.bincount(layout.owner, first, len(bend))
            bend[layout.decay, layout.decay] = second @ self.own
        for part, at in layout.seasons.items():
            if layout.shape_of(part):
                bend[at] = self.waves.T @ scores * (layout.parts == part)
                bend[:, at] = bend[at].T
        information -= bend
        return scores
