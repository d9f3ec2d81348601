"""How closely glmer agrees with R, in absolute terms, on the data of R's packages."""

import pandas as pd

from r_compare.cases.glmer import CASES
from r_compare.figures import publish
from statera.r import Comparison


def _differences(comparison: Comparison) -> dict[str, float]:
    """Against R's own fit, which quadrature with slopes lacks, and R's errors at our estimate."""
    table = comparison.table.set_index(
        comparison.table["quantity"].str.split(" (worst", regex=False).str[0]
    )
    names, covariance = list(table.index), table.loc["covariance of the coefficients"]
    allowed = 1e-4 if "R's coefficients at our variances" in names else 5e-3  # of a variance
    found = {
        "Standard error, %": 50 * allowed * abs(covariance["difference"]) / covariance["tolerance"]
    }
    if "log-likelihood" not in names:
        return found
    first_covariance = next(k for k, name in enumerate(names) if name.startswith("covariance of"))
    coefficients = table.iloc[names.index("coefficient names that differ") + 1 : first_covariance]
    return {
        "Coefficient": coefficients["difference"].abs().max(),
        "Log-likelihood": abs(table.loc["log-likelihood", "difference"]),
        **found,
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
