"""The models that `auto_forecast` tries.

The first round finds the scale: it fits one rich GNAR under each transform. The second changes one
thing at a time in the best of those, and adds PNAR models for counts. The lags, the windows and
the list itself were set by trials on the six benchmark data sets and four others.
"""

from typing import Any, NamedTuple

from statera.network.auto.members import Candidate
from statera.network.forecasting.distributions import Support
from statera.network.terms.profile import LEAST_CYCLES

_LAGS = 3
_MANY_LAGS = 8  # reaches past a week of days, for a cycle that the user did not name
_WINDOWS = (4, 16, 64)
_ROWS_PER_LAG = 10
_ROWS_PER_COEFFICIENT = 5  # of a node's own; with fewer, one node can make the whole fit explode
_HARMONICS = 2


class Setting(NamedTuple):
    """What the candidates depend on.

    `n_rows` is the number that they are first fitted to. `fewest_values` is the least number that
    any node has there, unless it has none at all. `observed_share` is that of a typical node.
    """

    n_rows: int
    fewest_values: int
    observed_share: float
    n_nodes: int
    linked: bool
    periods: tuple[float, ...]
    support: Support

    @property
    def profiled(self) -> list[float]:
        """The cycles that repeat often enough for a profile."""
        return [period for period in self.periods if self.n_rows >= LEAST_CYCLES * period]

    def waves(self, periods: list[float]) -> dict[str, Any]:
        """The options for harmonics of these cycles."""
        harmonics = [min(_HARMONICS, int(period // 2)) for period in periods]
        return {"season": periods or None, "harmonics": harmonics or None}

    def lags(self, wanted: int) -> int:
        """As many of the wanted lags as the rows can support. A gap costs a row for each lag."""
        for lags in range(wanted, 1, -1):
            if self.n_rows * self.observed_share ** (lags + 1) >= _ROWS_PER_LAG * lags:
                return lags
        return 1

    def allows_by_node(self, n_coefficients: int) -> bool:
        """Whether every node has the values for so many coefficients besides its intercept."""
        return self.fewest_values >= _ROWS_PER_COEFFICIENT * n_coefficients

    def rich_terms(self) -> dict[str, Any]:
        """The terms that both kinds of model start from."""
        return {
            "profile": self.profiled or None,
            "overall": self.n_nodes > 2 or None,
            "averages": [window for window in _WINDOWS if 2 * window <= self.n_rows] or None,
        }


def _stages(n_lags: int) -> list[int]:
    """Neighbours count at the first two lags."""
    return [int(lag < 2) for lag in range(n_lags)]


def scales(setting: Setting) -> list[Candidate]:
    """The first round."""
    unprofiled = [period for period in setting.periods if period not in setting.profiled]
    rich = Candidate("", "gnar", "given" if setting.linked else "none", {}).varied(
        "y",
        stages=_stages(setting.lags(_LAGS)),
        intercept="node" if setting.allows_by_node(2 * _HARMONICS * len(unprofiled)) else "common",
        **setting.waves(unprofiled),
        **setting.rich_terms(),
        spread="adaptive",
        singular="drop",
    )
    if not setting.support.non_negative:
        return [rich]
    # The logarithm would fail on a later 0, and log(1 + y) depends on the units of y.
    strongest = rich.varied("fourth root", transform=0.25)
    if setting.support.whole:
        strongest = rich.varied("log", transform="log1p")
    return [rich, rich.varied("sqrt", transform="sqrt"), strongest]


def variations(best: Candidate, setting: Setting) -> list[Candidate]:
    """The second round. If a network was given, the first is `best` without it."""

    def varied(change: str, network: str | None = None, **options: Any) -> Candidate:
        return best.varied(f"{best.name}, {change}", network, **options)

    harmonics = {"profile": None, **setting.waves([*setting.periods])}
    out = [varied("no network", "none")] if setting.linked else []
    if setting.n_nodes > 2:
        out.append(varied("learned network", "learned"))
    if setting.n_nodes > 1:
        if setting.allows_by_node(setting.lags(_LAGS)):
            out.append(varied("own lags by node", global_alpha=False))
        # Each node's level then comes from its moving averages, which suits levels that drift.
        out.append(varied("common intercept", intercept="common", **harmonics))
    if setting.profiled and setting.allows_by_node(2 * _HARMONICS * len(setting.periods)):
        out.append(varied("harmonics", **harmonics))
    if setting.lags(_MANY_LAGS) > _LAGS:
        out.append(varied("more lags", stages=_stages(setting.lags(_MANY_LAGS))))
    out.append(varied("one lag", stages=[1], overall=None, averages=None))
    if setting.support.non_negative and setting.support.whole:
        counts = Candidate("", "pnar", best.network, {"family": "negative_binomial"})
        out.append(counts.varied("counts", p=setting.lags(2), **setting.rich_terms()))
        seasonal = "baseline" if setting.periods else None
        out.append(
            counts.varied("counts, node effects", node_effects=True, seasonal=seasonal, **harmonics)
        )
    return out
