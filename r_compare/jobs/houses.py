"""House prices in Lucas County: predict 2,000 sales from 10,000 others, with a spatial term.

The 0/1 response is whether a house sold above the median price. Times are CPU seconds for the fit
and the predictions with their errors. With --slow, mgcv's bam runs too, and so does gpboost on the
0/1 response, where it is slow.
"""

import time
from collections.abc import Callable

import numpy as np
import pandas as pd

import statera as st
from r_compare.data import read_external
from r_compare.figures import publish
from r_compare.options import SLOW, named
from statera._r import session

COVARIATES = "age + I(age^2) + log(TLA) + log(lotsize) + factor(syear)"

# From the training and test rows: the predictions, and for prices the ends of 95% intervals.
Method = Callable[[pd.DataFrame, pd.DataFrame, bool], tuple[np.ndarray, ...]]


def _statera(term: str) -> Method:
    def predict(train: pd.DataFrame, test: pd.DataFrame, binary: bool) -> tuple[np.ndarray, ...]:
        if binary:
            fit = st.glmer(f"dear ~ {COVARIATES} + {term}", train, "binomial")
            return (fit.predict(test, type="response", se=True)["fit"].to_numpy(),)
        fit = st.lmer(f"log(price) ~ {COVARIATES} + {term}", train)
        return tuple(fit.predict(test, interval="prediction")[["fit", "lower", "upper"]].T.values)

    return predict


def _gpboost(train: pd.DataFrame, test: pd.DataFrame, binary: bool) -> tuple[np.ndarray, ...]:
    import gpboost

    def design(d: pd.DataFrame) -> np.ndarray:
        years = [d["syear"] == year for year in np.unique(train["syear"])[1:]]
        powers = np.vander(d["age"], 3)
        return np.column_stack([powers, np.log(d[["TLA", "lotsize"]]), *years])

    model = gpboost.GPModel(
        gp_coords=train[["x", "y"]].to_numpy(),
        cov_function="exponential",
        gp_approx="vecchia",
        likelihood="bernoulli_logit" if binary else "gaussian",
        num_parallel_threads=1,
    )
    model.fit(train["dear"] if binary else np.log(train["price"]), design(train))
    places = test[["x", "y"]].to_numpy()
    found = model.predict(X_pred=design(test), gp_coords_pred=places, predict_var=True)
    half = 1.96 * np.sqrt(found["var"])
    return found["mu"], found["mu"] - half, found["mu"] + half


def _bam(train: pd.DataFrame, test: pd.DataFrame, binary: bool) -> tuple[np.ndarray, ...]:
    code = f"""run <- function(train, test, binary) {{
      right <- ~ {COVARIATES} + s(x, y, k = 400)
      formula <- update(right, if (binary) dear ~ . else log(price) ~ .)
      fit <- mgcv::bam(formula, if (binary) binomial else gaussian, train, discrete = binary)
      found <- predict(fit, test, type = "response", se.fit = TRUE)
      list(mean = as.numeric(found$fit), sd = as.numeric(sqrt(found$se.fit^2 + fit$sig2)))
    }}"""
    arguments = {"train": train, "test": test, "binary": binary}
    found = session.run_code(code, "run", arguments, ["mgcv"]).value
    return found["mean"], found["mean"] - 1.96 * found["sd"], found["mean"] + 1.96 * found["sd"]


def _row(name: str, method: Method, sales: pd.DataFrame, binary: bool) -> dict[str, object]:
    train, test = sales[sales["test"] == 0], sales[sales["test"] == 1]
    started = time.process_time()
    mean, *ends = method(train, test, binary)
    seconds = time.process_time() - started
    if binary:
        dear = test["dear"].to_numpy()
        loss = -np.log(np.where(dear, mean, 1 - mean)).mean()
        scores = {"Log loss": f"{loss:.4f}", "Brier score": f"{np.mean((dear - mean) ** 2):.4f}"}
    else:
        truth = np.log(test["price"].to_numpy())
        covered = (ends[0] <= truth) & (truth <= ends[1])
        scores = {
            "RMSE": f"{np.sqrt(np.mean((truth - mean) ** 2)):.4f}",
            "Coverage, %": 100 * covered.mean(),
        }
    print(name, scores, seconds, flush=True)
    return {"Method": name, **scores, "CPU seconds": seconds}


def main() -> None:
    sales = read_external("../benchmarks/houses/lucas_house.csv.gz")
    sales["dear"] = 1 * (sales["price"] > sales.loc[sales["test"] == 0, "price"].median())
    methods = {
        "statera, `spatial(x, y)`": _statera("spatial(x, y)"),
        "statera, `spatial(x, y, knots = 10000)`": _statera("spatial(x, y, knots = 10000)"),
        "statera, `s(x, y, k = 400)`": _statera("s(x, y, k = 400)"),
        "gpboost, exponential covariance, Vecchia": _gpboost,
    }
    if SLOW:
        methods["mgcv, `bam` with `s(x, y, k = 400)`"] = _bam
    for part in named(["price", "binary"]):
        binary = part == "binary"
        chosen = {k: x for k, x in methods.items() if SLOW or not (binary and x is _gpboost)}
        rows = [_row(name, method, sales, binary) for name, method in chosen.items()]
        publish(f"houses-{part}", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
