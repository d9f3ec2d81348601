"""The outcome of a linearity test."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statera._core.results import Result
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray

if TYPE_CHECKING:
    from statera._r.comparison import Comparison
    from statera.network.poisson.results import PNARResult


@stored("pnar.linearity_test", was="network.poisson.linearity_result.LinearityTest")
class LinearityTest(Result):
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
    """

    def __init__(
        self, fit: "PNARResult", alternative: str, delay: int, statistic: float, df: int
    ) -> None:
        self._fit, self.alternative, self.delay = fit, alternative, int(delay)
        self.statistic, self.df = float(statistic), df
        self.pvalue, self.method = np.nan, "no replicates"
        self.gamma: float | None = None
        self.gamma_range: tuple[float, float] | None = None
        self.davies_bound: float | None = None
        self.profile = pd.Series(dtype=float)
        self.replicates: FloatArray = np.empty(0)
        self.seconds = 0.0
        self._default_range = self._second_derivative = True
        self._multipliers: FloatArray | None = None  # of the first replicates, for R to redo them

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
        if self._fit.active_constraints:
            notes.append("The linear fit is on a bound; the test allows for its non-zero score.")
        if not self._second_derivative:
            notes.append("The information leaves out the intensity's second derivative.")
        title = f"Linear PNAR({self._fit.p}) against {self.alternative}"
        return Summary(title, facts, notes=notes)

    def plot(self, ax: Any = None) -> Any:
        """LM against gamma with the 5% critical value; for the drift test, LM in its null law."""
        from statera.network.poisson import plots

        return plots.chi_square(self, ax) if self.gamma is None else plots.profile(self, ax)

    def compare_r(self) -> "Comparison":
        """Run the test in R's PNAR package at the same coefficients, and compare."""
        from statera.network.poisson.r_linearity import compare_test

        return compare_test(self)
