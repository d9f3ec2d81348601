"""A whole analysis of a linear mixed model, beside lmerTest, pbkrtest and emmeans.

Each side fits, makes the table of coefficients and the type III table, and gives one factor's
marginal means with Tukey's comparisons.
"""

import warnings
from functools import partial

import pandas as pd

import statera as st
from r_compare.cases.glmer import r_data
from r_compare.figures import publish
from r_compare.timing import median_seconds, peak_bytes
from statera._r import session

CASES = {
    "nlme::Machines": ("score ~ Machine + (1 | Worker / Machine)", "Machine"),
    "lme4::cake": ("angle ~ recipe * temperature + (1 | recipe:replicate)", "temperature"),
    "lmerTest::ham": (
        "Informed.liking ~ Product * Information + (1 | Consumer) + (1 | Consumer:Product)",
        "Product",
    ),
    "lmerTest::carrots": ("Preference ~ sens2 * Age + (sens2 | Consumer)", "Age"),
    "mlmRev::ScotsSec": ("attain ~ verbal * sex + (1 | primary) + (1 | second)", "sex"),
    "mlmRev::Chem97": ("score ~ gender + gcsescore + (1 | lea / school)", "gender"),
}
_MOST_ROWS_FOR_PBKRTEST = 2_000
_LARGE = "y ~ service + studage + (1 | s) + (1 | d) + (1 | dept)"

_IN_R = """seconds <- function(text, data, factor, ddf) {
  method <- if (ddf == "satterthwaite") "Satterthwaite" else "Kenward-Roger"
  once <- function() system.time(gcFirst = FALSE, {
    fit <- do.call(lmerTest::lmer, list(as.formula(text), data))
    coef(summary(fit, ddf = method))
    anova(fit, type = 3, ddf = method)
    means <- emmeans::emmeans(fit, factor, lmer.df = ddf, data = data, lmerTest.limit = Inf)
    summary(means)
    summary(pairs(means), infer = TRUE)
  })[["elapsed"]]
  first <- once()
  if (first > 0.9) first else median(replicate(3, once()))
}"""


def analyse(formula: str, data: pd.DataFrame, factor: str, ddf: str) -> None:
    fit = st.lmer(formula, data, ddf=ddf)  # type: ignore[arg-type]
    fit.coef_table()
    fit.anova()
    fit.emmeans(factor).pairs()


def main() -> None:
    warnings.filterwarnings("ignore", "A slope varies")  # the check behind it is still timed
    rows, packages = [], ["lmerTest", "pbkrtest", "emmeans"]
    session.run_code(
        "load <- function(all) for (name in all) loadNamespace(name)",
        "load",
        {"all": packages},
        packages,
    )
    for name, (formula, factor) in CASES.items():
        data = r_data(name)
        for ddf in ("satterthwaite", "kenward-roger")[: 1 + (len(data) <= _MOST_ROWS_FOR_PBKRTEST)]:
            ours = median_seconds(partial(analyse, formula, data, factor, ddf), budget=0.5)
            arguments = {"text": formula, "data": data, "factor": factor, "ddf": ddf}
            theirs = session.run_code(_IN_R, "seconds", arguments, packages).value.item()
            rows.append(
                (
                    name.partition("::")[2],
                    len(data),
                    ddf.title(),
                    1e3 * ours,
                    1e3 * theirs,
                    theirs / ours,
                )
            )
    columns = ["Data", "Rows", "Method", "statera, ms", "R, ms", "Speed-up"]
    publish("mixed-inference-speed", pd.DataFrame(rows, columns=columns))

    data, large = r_data("lme4::InstEval"), []
    for ddf in ("satterthwaite", "kenward-roger"):
        run = partial(analyse, _LARGE, data, "studage", ddf)
        large.append((ddf.title(), median_seconds(run, budget=0.1), peak_bytes(run) / 1e6))
    publish(
        "mixed-inference-large",
        pd.DataFrame(large, columns=["Method", "Seconds", "Peak memory, MB"]),
    )


if __name__ == "__main__":
    main()
