"""A fit as tests, tables and the R check take it."""

import pandas as pd

from statera._core.types import FloatArray
from statera.mixed.engine.fit import Estimate
from statera.mixed.engine.solvers.system import System
from statera.mixed.model import MixedModel
from statera.mixed.prediction.conditional import Conditional


class Fitted:
    """The model, its estimate, and the user's columns with all their rows."""

    def __init__(
        self, model: MixedModel, estimate: Estimate, raw: dict[str, pd.Series], reml: bool
    ) -> None:
        self.model, self.estimate, self.raw, self.reml = model, estimate, raw, reml

    def conditional(self) -> Conditional:
        """The distribution of the random effects given the data."""
        return self.model.conditional(self.estimate)

    def mean_system(self, weight: FloatArray) -> System:
        """The system of the mean's random effects alone, ready to solve with these row weights."""
        system = System(self.model.matrices.groupings, solver=self.model.solver)
        system.load(self.estimate.loadings)
        system.prepare(weight)
        return system
