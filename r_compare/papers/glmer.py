"""How closely glmer agrees with R, in absolute terms, on the data of R's packages."""

import pandas as pd

from r_compare.cases.glmer import CASES
from r_compare.figures import publish
from statera.r import Comparison


def _differences(comparison: Comparison) -> dict[str, float]:
    table = comparison.table.set_index(comparison.table["quantity"].str.removeprefix("Laplace: "))
    names = list(table.index)
    first_covariance = next(k for k, name in enumerate(names) if name.startswith("covariance of"))
    coefficients = table.iloc[names.index("names that differ") + 1 : first_covariance]
    errors, llf = table[table.index.str.startswith("standard errors")], table.loc["log-likelihood"]
    if "drops a constant" in llf["proof"]:
        llf = table.loc["R's log-likelihood at our estimate"]
    return {
        "Coefficient": coefficients["difference"].abs().max(),
        "Log-likelihood": abs(llf["difference"]),
        "Standard error, %": 100 * (errors["difference"] / errors["r"]).abs().max(),
    }


def main() -> None:
    comparisons = [case.run() for case in CASES if not case.recorded]
    for comparison in comparisons:
        comparison.raise_if_failed()
    table = pd.DataFrame(map(_differences, comparisons))
    by_package = table.groupby([comparison.counterpart for comparison in comparisons])
    summary = by_package.max().rename_axis("Against").reset_index()
    summary.insert(1, "Models", by_package.size().to_numpy())
    publish("glmer-agreement", summary)


if __name__ == "__main__":
    main()
