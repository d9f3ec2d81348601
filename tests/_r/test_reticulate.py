"""statera called from R, in a real R process."""
# ruff: noqa: E501

import os
import subprocess
import sys

import pytest

SCRIPT = """
st <- reticulate::import("statera")
near <- function(a, b, tolerance = 1e-4) isTRUE(all.equal(a, b, tolerance = tolerance, check.attributes = FALSE))

d <- transform(airquality, hot = ifelse(Solar.R > 200, "yes", "no"), calm = Ozone > 40, day = as.Date("1973-05-01") + 0:152)
d$part <- gl(3, 1, 153)
contrasts(d$part) <- "contr.sum"
model <- Temp ~ Ozone + hot + calm + part + (1 | Month)
theirs <- lme4::lmer(model, d)
fit <- st$lmer(model, d)
stopifnot(fit$nobs == 111, near(fit$params, lme4::fixef(theirs)), identical(names(fit$params), names(lme4::fixef(theirs))))
stopifnot(near(fit$predict(na.omit(d)), predict(theirs)), is.data.frame(fit$random_effects$Month))
stopifnot(inherits(fit$to_r(), "merMod"), near(logLik(fit$to_r()), logLik(theirs)))
stopifnot(near(st$r$from_r(lme4::lmer(Temp ~ log(Wind) + (1 | Month), d))$params, st$lmer(Temp ~ log(Wind) + (1 | Month), d)$params))

herds <- st$glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), lme4::cbpp, binomial("probit"), nAGQ = 9)
stopifnot(herds$link == "probit", herds$nAGQ == 9)

net <- st$Network$from_adjacency(matrix(1 - diag(4), 4, dimnames = rep(list(c("FTSE", "DAX", "SMI", "CAC")), 2)))
stocks <- st$gnar(diff(log(EuStockMarkets)), net, stages = c(1, 0), intercept = "node")
stopifnot(identical(names(stocks$forecast(2)), colnames(EuStockMarkets)))

refusal <- tryCatch(st$lmer(Temp ~ absent + (1 | Month), d), error = conditionMessage)
stopifnot(grepl("no column 'absent'", refusal), st$r$status()$available)
stopifnot(identical(reticulate::import("os")$path$basename("a/b"), "b"))
cat(st$lmer(Temp ~ Wind + (1 | Month), airquality)$compare_r()$verdict)
"""


@pytest.mark.live_r("reticulate", "lme4")
def test_from_inside_r():
    env = {name: x for name, x in os.environ.items() if name != "R_SESSION_INITIALIZED"}
    env["RETICULATE_PYTHON"] = sys.executable
    done = subprocess.run(["Rscript", "-"], input=SCRIPT, text=True, capture_output=True, env=env)
    assert done.returncode == 0 and done.stdout.endswith("agrees"), done.stderr
