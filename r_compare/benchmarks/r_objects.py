"""A fit and `to_r()`, beside R's own fit of the same model. Both are timed in CPU seconds."""

import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish
from statera._r import session


def zero_inflated(n_rows: int = 20_000, n_groups: int = 500) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    g, x, z = rng.integers(n_groups, size=n_rows), *rng.normal(size=(2, n_rows))
    mean = np.exp(1 + 0.4 * x - 0.2 * z + rng.normal(0, 0.5, n_groups)[g])
    kept = rng.random(n_rows) > 1 / (1 + np.exp(1 - 0.5 * z))
    y = rng.negative_binomial(2, 2 / (2 + mean)) * kept
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g})


def race(name: str, fit: Callable[[], st.mixed.GlmerResult]) -> dict[str, object]:
    from rpy2.robjects import r

    started = time.process_time()
    result = fit()
    fitted = time.process_time()
    made = result.to_r()
    converted = time.process_time()
    # Plain lme4::lmer, without the further time that lmerTest takes.
    own = r("""function(m) {
      call <- getCall(m)
      if (isS4(m)) call[[1]] <- quote(lme4::lmer)
      logLik(eval(call, environment(formula(m))))
    }""")(made)[0]
    in_r = time.process_time() - converted
    return {
        "Model": name,
        "statera's fit": fitted - started,
        "to_r()": converted - fitted,
        "R's own fit": in_r,
        "Times as fast": in_r / (converted - started),
        "Log-likelihood, less R's own": f"{r('logLik')(made)[0] - own:.1e}",
    }


def main() -> None:
    from rpy2.robjects import r

    session.require(["lme4", "lmerTest", "glmmTMB"])
    warnings.simplefilter("ignore", st.StateraWarning)
    ratings, counts = st.r.from_r(r("lme4::InstEval")), zero_inflated()
    formula = "y ~ service + (1 | s) + (1 | d) + (1 | dept)"
    rows = [
        race("InstEval, 73,421 rows (lmer)", lambda: st.lmer(formula, ratings)),
        race(
            "Zero-inflated negative binomial, 20,000 rows (glmmTMB)",
            lambda: st.glmer("y ~ x + z + (1 | g)", counts, "nbinom2", ziformula="~ z"),
        ),
    ]
    publish("r-objects-speed", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
