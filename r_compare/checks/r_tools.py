"""R's tools on the objects of `to_r()`, beside the same tools on R's own fit of the same call.

Each object is saved and read back first. A cell is the largest difference in what the tool gives,
as a percentage of that column's largest value in R's own fit.
"""

import warnings
from pathlib import Path

import pandas as pd

import statera as st
from r_compare.figures import publish
from statera._r import session

PACKAGES = ["lme4", "lmerTest", "glmmTMB", "emmeans", "car", "performance", "broom.mixed"]
HERDS = "cbind(incidence, size - incidence) ~ period + (1 | herd)"
COUNTS = "count ~ spp + mined + (1 | site)"
# The data set, the factor for marginal means, the formula, the family and other arguments.
MODELS = {
    "Linear, nested": ("lme4::cake", "recipe", "angle ~ recipe * temp + (1 | recipe:replicate)"),
    "Linear, slopes": ("nlme::Orthodont", "Sex", "distance ~ age + Sex + (age | Subject)"),
    "Binomial": ("lme4::cbpp", "period", HERDS, "binomial"),
    "Binomial, nAGQ = 9": ("lme4::cbpp", "period", HERDS, "binomial", {"nAGQ": 9}),
    "Poisson": ("glmmTMB::Salamanders", "spp", COUNTS, "poisson"),
    "Negative binomial": ("glmmTMB::Salamanders", "spp", COUNTS, "nbinom2"),
    "Zero-inflated": ("glmmTMB::Salamanders", "spp", COUNTS, "poisson", {"ziformula": "~ mined"}),
    "Hurdle": (
        "glmmTMB::Salamanders",
        "spp",
        COUNTS,
        "truncated_nbinom2",
        {"ziformula": "~ mined", "dispformula": "~ cover"},
    ),
    "Gamma": (
        "lme4::cake",
        "recipe",
        "angle ~ recipe + temp + (1 | replicate)",
        "gamma",
        {"link": "log"},
    ),
}


def gaps(
    data: str,
    factor: str,
    formula: str,
    family: str = "gaussian",
    more: dict | None = None,
    tight: bool = True,
) -> dict:
    from rpy2.robjects import r

    frame = r(f"as.data.frame({data})")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.DataWarning)
        made = st.glmer(formula, st.r.from_r(frame), family, **(more or {})).to_r()
    found = r["source"](str(Path(__file__).with_suffix(".R")))[0](made, frame, factor, tight)
    cells = (f"{x[0]:.2f}%" if isinstance(x[0], float) else x[0] for x in found)
    return {"Class": made.rclass[0], **dict(zip(found.names, cells, strict=True))}


def main() -> None:
    session.require(PACKAGES)
    rows = [{"Model": name, **gaps(*model)} for name, model in MODELS.items()]
    loose = gaps(*MODELS["Binomial"], tight=False)
    rows.append({"Model": "Binomial, beside glmer at its default tolerance", **loose})
    publish("r-tools", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
