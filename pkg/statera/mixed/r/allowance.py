"""What the R check adds to its bounds for a fit on the iterative path. R is always exact."""

from typing import NamedTuple

import numpy as np

from statera.mixed.engine.estimates import Estimate
from statera.mixed.engine.search.monte_carlo import DEVIATIONS
from statera.mixed.fitted import Fitted


class Allowance(NamedTuple):
    """For the log-likelihood, and for estimates in standard errors. The latter also serves as a
    share of a variance or scale, whose standard error is less than itself."""

    llf: float = 0.0
    errors: float = 0.0

    def notes(self) -> list[str]:
        text = (
            f"The fit is iterative and R's is exact, so bounds are wider by {DEVIATIONS} Monte "
            f"Carlo errors: {self.llf:.2g} in the log-likelihood and {self.errors:.2g} standard "
            "errors in the estimates, and likewise for the conditional variances."
        )
        return [text] if any(self) else []


def allowance(fit: Estimate) -> Allowance:
    """Nothing for an exact fit, or for one whose iterations failed."""
    if fit.monte_carlo is None or not np.isfinite(fit.monte_carlo.estimate_error):
        return Allowance()
    return Allowance(DEVIATIONS * fit.llf_error, DEVIATIONS * fit.monte_carlo.estimate_error)


def conditional_allowance(record: Fitted) -> float:
    """As a share of a conditional variance."""
    if record.estimate.monte_carlo is None:
        return 0.0
    conditional = record.conditional()
    conditional.effect_covariances()
    return DEVIATIONS * conditional.system.factor.inverse_error
