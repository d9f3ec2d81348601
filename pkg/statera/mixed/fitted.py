"""A fit as tests, tables and the R check take it."""

import pandas as pd

from statera.mixed.conditional import Conditional
from statera.mixed.engine.fit import Estimate
from statera.mixed.model import MixedModel


class Fitted:
    """The model, its estimate, and the user's columns with all their rows."""

    def __init__(
        self, model: MixedModel, estimate: Estimate, raw: dict[str, pd.Series], reml: bool
    ) -> None:
        self.model, self.estimate, self.raw, self.reml = model, estimate, raw, reml

    def conditional(self) -> Conditional:
        """The distribution of the random effects given the data."""
        return self.model.conditional(self.estimate)
