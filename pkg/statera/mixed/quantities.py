"""The parameters that intervals are given for, under lme4's names."""

from typing import NamedTuple

import numpy as np

from statera.mixed.engine.fit import Estimate
from statera.mixed.families import Family
from statera.mixed.model import MixedModel


class Quantity(NamedTuple):
    """`kind` is "beta", "sd", "cor" or "scale". `effects` are positions among the fixed effects,
    or among the random effects of grouping number `grouping`."""

    name: str
    kind: str
    grouping: int = 0
    effects: tuple[int, ...] = ()

    def value(self, fit: Estimate, family: Family) -> float:
        if self.kind == "beta":
            return float(fit.beta[self.effects[0]])
        if self.kind == "scale":
            return family.sigma(fit.scale)
        rows = fit.loadings[self.grouping][list(self.effects)]
        sd = np.linalg.norm(rows, axis=1)
        if self.kind == "sd":
            return float(sd[0])
        return float(np.clip(rows[0] @ rows[1] / sd.prod(), -1, 1)) if sd.all() else np.nan


def list_quantities(model: MixedModel) -> list[Quantity]:
    """Deviations and correlations, the scale, then the fixed effects."""
    fixed = [Quantity(name, "beta", 0, (k,)) for k, name in enumerate(model.matrices.columns)]
    found = []
    for k, g in enumerate(model.matrices.groupings):
        for block in g.blocks:
            for a in range(block.start, block.stop):
                found.append(Quantity(f"sd_{g.columns[a]}|{g.name}", "sd", k, (a,)))
                for b in range(a + 1, block.stop):
                    name = f"cor_{g.columns[b]}.{g.columns[a]}|{g.name}"
                    found.append(Quantity(name, "cor", k, (a, b)))
    family = model.response.family
    if family.has_scale:
        name = "theta" if family.name == "negative_binomial" else "sigma"
        found.append(Quantity(f".{name}" if name in model.matrices.columns else name, "scale"))
    return found + fixed
