"""The outcome of a linearity test."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from statera._core.results import Result
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray
from statera._r.exportable import Exportable
from statera.network.poisson.fit.fitting import Fitted
from statera.network.poisson.fit.region import Region
from statera.network.poisson.linearity.options import Options

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison


@stored("pnar.linearity_test", was="network.poisson.linearity_result.LinearityTest")
class LinearityTest(Result, Exportable):
    """A score test of a linear PNAR. What does not apply to a test is None or empty.

    Attributes
    ----------
    alternative : str
        "intercept drift", "smooth transition" or "threshold".
    statistic : float
        LM, or its supremum over gamma.
    pvalue : float
        With c of J replicates at or above the data's statistic, (c + 1) / (J + 1).
        NaN for a threshold test without replicates.
    method : str
        Where the p-value comes from.
    df, delay : int
        The number of coefficients tested, and the lag of the network mean in the alternative.
    gamma, gamma_range
        Where the supremum is, and the range searched.
    profile : Series
        LM by gamma. For the threshold test, each value holds until the next gamma.
    davies_bound : float
        An upper bound on the smooth transition test's p-value, which needs no bootstrap.
    replicates : array
        The bootstrap's statistics.
    seconds : float
        The time that the test took.
    """

    _data_attributes = ("_fitted", "profile")

    def __init__(
        self, fit: Fitted, alternative: str, delay: int, statistic: float, df: int, options: Options
    ) -> None:
        self._fitted = fit
        self._options = options
        self._p = fit.spec.p
        region = Region.of(fit.layout)
        self._on_bound = bool(region.on_budget(fit.params) or region.at_zero(fit.params).any())
        self.alternative = alternative
        self.delay = int(delay)
        self.statistic = float(statistic)
        self.df = df
        self.pvalue = np.nan
        self.method = "no replicates"
        self.gamma: float | None = None
        self.gamma_range: tuple[float, float] | None = None
        self.davies_bound: float | None = None
        self.profile = pd.Series(dtype=float)
        self.replicates: FloatArray = np.empty(0)
        self.seconds = 0.0

    def summary(self) -> Summary:
        """The statistic, the p-value and the search over gamma."""
        facts: dict[str, object] = {
            "LM" if self.gamma is None else "sup LM": self.statistic,
            f"p-value ({self.method})": self.pvalue,
            "Coefficients tested": self.df,
            "Delay": self.delay,
        }
        if self.gamma_range is not None:
            facts["gamma"] = self.gamma
            facts["Range of gamma"] = "{:.4g} to {:.4g}".format(*self.gamma_range)
        if len(self.replicates):
            facts["Replicates"] = len(self.replicates)
            if self.davies_bound is not None:
                facts["Davies' bound"] = self.davies_bound
        notes = []
        if self._on_bound:
            notes.append("The linear fit is on a bound; the test allows for its non-zero score.")
        if not self._options.second_derivative:
            notes.append("The information leaves out the intensity's second derivative.")
        title = f"Linear PNAR({self._p}) against {self.alternative}"
        return Summary(title, facts, notes=notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw LM against gamma, or for the drift test against its null distribution.

        Parameters
        ----------
        ax : Axes, optional
            By default those of a new figure.
        """
        from statera.network.poisson import plots

        pvalue = "" if np.isnan(self.pvalue) else f", p = {self.pvalue:.2g}"
        title = f"{self.alternative.capitalize()}{pvalue}"
        if self.gamma is None or self.gamma_range is None:
            return plots.chi_square(self.statistic, self.df, title, ax)
        curve = pd.concat([self.profile, pd.Series({self.gamma_range[1]: self.profile.iloc[-1]})])
        stepped = self.alternative == "threshold"
        supremum = self.gamma, self.statistic
        return plots.profile(curve, stepped, supremum, self.replicates, title, ax)

    def compare_r(self) -> Comparison:
        """Run the test in R's PNAR package at the same coefficients, and compare."""
        from statera.network.poisson.r.linearity import compare_test

        return compare_test(self, self._fitted, self._options)
