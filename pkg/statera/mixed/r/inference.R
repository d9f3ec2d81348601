# Tests, tables and marginal means at statera's estimate, by lmerTest, pbkrtest, car and emmeans.
# They work on a *carrier*: lmer's own design, with our variances and no search. For other families
# its response is noise, and it is given our coefficients.

# A part that R cannot work out is returned as the reason.
attempt <- function(packages, value) {
  lacking <- Filter(function(name) !suppressMessages(requireNamespace(name, quietly = TRUE)), packages)
  if (length(lacking)) return(list(skipped = paste("R lacks", lacking[1])))
  tryCatch(value, error = function(e) list(skipped = paste("R stops:", trimws(conditionMessage(e)))))
}

plain_bars <- function(x) {
  if (is_call_to(x, "cs") || is_call_to(x, "ar1")) return(call("(", x[[2]]))
  if (is.call(x)) as.call(c(x[[1]], lapply(as.list(x)[-1], plain_bars))) else x
}

make_carrier <- function(left, right, data, contrasts, ours) {
  data$.prior <- replace(rep(NA, nrow(data)), ours$rows, if (ours$by_lmer && !is.null(data$.weights)) data$.weights[ours$rows] else 1)
  if (!ours$by_lmer) {
    data$.noise <- rnorm(nrow(data))
    left <- quote(.noise)
  }
  if (!length(ours$groups)) {
    data$.pair <- seq_len(nrow(data)) %% 2
    right <- call("+", right, bar(1, quote(.pair)))
  }
  expanded <- expand_double_bars(plain_bars(right), data)
  right <- with_offset(expanded$right, data)
  theta <- NULL
  stay <- function(fn, par, lower, upper, control) list(par = theta, fval = fn(theta), conv = 0)
  control <- lme4::lmerControl(
    stay, restart_edge = FALSE, boundary.tol = 0, calc.derivs = FALSE, check.conv.singular = "ignore", check.scaleX = "ignore",
    check.nobs.vs.nlev = "ignore", check.nobs.vs.nRE = "ignore", check.rankX = "silent.drop.cols"
  )
  arguments <- list(
    make_formula(left, right), data = expanded$data, REML = ours$reml, control = control, weights = quote(.prior),
    contrasts = contrast_list(contrasts, right, data)
  )
  terms <- random_terms(do.call(lme4::lFormula, arguments)$reTrms$cnms, expanded$labels)
  covariances <- if (length(ours$groups)) lapply(terms, our_covariance, ours = ours) else list(matrix(0))
  unit <- if (ours$by_lmer) ours$sigma else 1
  theta <- theta_of(list(covariances = covariances), unit)
  fit <- do.call(lme4::lmer, arguments)
  if (!ours$by_lmer) fit@beta <- ours$beta
  a <- lme4::getME(fit, "Z") %*% lme4::getME(fit, "Lambda") * unit
  list(fit = fit, a = a, data = expanded$data[ours$rows, ], terms = terms)
}

chi_square <- function(rows, beta, covariance) {
  statistic <- drop(crossprod(rows %*% beta, solve(rows %*% covariance %*% t(rows), rows %*% beta)))
  c(statistic, nrow(rows), pchisq(statistic, nrow(rows), lower.tail = FALSE))
}

# lmerTest differences the likelihood in steps of a tenth of each parameter, which is too coarse where
# they are strongly correlated. This is the same matrix, from steps that are twenty times as short.
finer_covariance <- function(fit) {
  profiled <- do.call(lme4::lmer, c(as.list(getCall(fit))[-1], devFunOnly = TRUE))
  state <- environment(profiled)
  dof <- nobs(fit) - lme4::isREML(fit) * length(fit@beta)
  deviance <- function(at) {
    value <- profiled(at[-length(at)])
    ratio <- (state$resp$wrss() + state$pp$sqrL(1)) / dof / at[length(at)]^2
    value + dof * (ratio - 1 - log(ratio))
  }
  bends <- eigen(numDeriv::hessian(deviance, c(fit@theta, sigma(fit)), method.args = list(d = 0.005)), TRUE)
  curved <- bends$values > 1e-8
  2 * bends$vectors[, curved] %*% (t(bends$vectors[, curved]) / bends$values[curved])
}

# The fit as lmerTest takes it. `df` are our Satterthwaite degrees of freedom, if there are any.
for_lmer_test <- function(plain, df) {
  fit <- lmerTest::as_lmerModLmerTest(plain)
  gap <- if (is.null(df)) 0 else max(abs(coef(summary(fit))[, "df"] / df - 1))
  if (gap > 2e-4) {
    fit@vcov_varpar <- finer_covariance(plain)
    message(sprintf("lmerTest's degrees of freedom differ by %.2g%%; its Hessian is worked out again in finer steps.", 100 * gap))
  }
  fit
}

recoded <- function(fit, scheme) {
  frame <- model.frame(fit)
  factors <- intersect(names(Filter(Negate(is.numeric), frame)), rownames(attr(terms(fit), "factors")))
  with_intercept <- `attr<-`(terms(fit), "intercept", 1L)
  x <- model.matrix(with_intercept, frame, sapply(factors, function(name) scheme, simplify = FALSE))
  if (ncol(x) != length(fit@beta)) stop("sum contrasts give type III only at full rank, with an intercept or a factor that stands for one")
  x
}

# Type III is the test of a term's own columns when every factor has contrasts that sum to zero.
third_type <- function(fit, term) {
  summed <- recoded(fit, "contr.sum")
  plain <- recoded(fit, "contr.treatment")
  rows <- qr.coef(qr(summed), plain)[attr(summed, "assign") == term, , drop = FALSE]
  solve(rows[, attr(plain, "assign") == term], rows) %*% qr.coef(qr(plain), lme4::getME(fit, "X"))
}

second_type <- function(fit, term, above) {
  x <- lme4::getME(fit, "X")
  place <- (attr(x, "assign") == term) + 2 * attr(x, "assign") %in% above
  root <- chol(crossprod(x[, order(place)]))
  (root / diag(root))[sort(place) == 1, order(order(place)), drop = FALSE]
}

by_lmer_test <- function(carrier, ours, asked) {
  method <- if (ours$ddf == "kenward-roger") "Kenward-Roger" else "Satterthwaite"
  fit <- carrier$fit
  tests <- function(table) {
    found <- unname(as.matrix(table[c("NumDF", "DenDF", "F value", "Pr(>F)")]))
    found[is.na(found[, 1]), 1] <- 0
    found[which(found[, 2] <= 1e-6), 4] <- NaN  # rounding decides the sign of such degrees of freedom
    if (ours$ddf != "normal") return(found)
    cbind(found[, 1] * found[, 3], found[, 1], pchisq(found[, 1] * found[, 3], found[, 1], lower.tail = FALSE))
  }
  joint <- function(rows) tests(lmerTest::contest(fit, rows, joint = TRUE, ddf = method))
  # lmerTest overlooks a factor that has no main effect, as h in f / h, and tests f at h's first level.
  table <- function(type) {
    found <- tests(as.data.frame(anova(fit, type = type, ddf = method))[attr(terms(fit), "term.labels"), ])
    for (each in asked$overlooked) {
      rows <- if (type == 2) second_type(fit, each$term, each$above) else third_type(fit, each$term)
      found[each$term, ] <- joint(rows)
    }
    # Without an intercept, lmerTest tests that a factor's means are zero, not that they are equal.
    if (type == 3) for (term in asked$for_intercept) found[term, ] <- joint(third_type(fit, term))
    found
  }
  each <- unname(coef(summary(fit, ddf = method)))
  if (ours$ddf == "normal") each[, 3] <- Inf
  half <- qt(0.975, each[, 3]) * each[, 2]
  list(
    wald = cbind(each[, c(1, 2, 4), drop = FALSE], 2 * pt(-abs(each[, 4]), each[, 3]), each[, 1] - half, each[, 1] + half),
    df = each[, 3], covariance = as.matrix(if (ours$ddf == "kenward-roger") pbkrtest::vcovAdj(fit) else vcov(fit)),
    type2 = if (ours$terms) attempt(NULL, table(2)),
    type3 = if (ours$terms) attempt(NULL, table(3)),
    drop1 = if (ours$terms) attempt(NULL, tests(drop1(fit, ddf = method))),
    test = joint(asked$hypothesis), joint = joint
  )
}

by_chi_square <- function(carrier, ours, asked) {
  joint <- function(rows) rbind(chi_square(rows, ours$beta, ours$cov_beta))
  second <- function() {
    if (length(attr(lme4::getME(carrier$fit, "X"), "col.dropped"))) stop("car tests the columns that happen to be kept")
    unname(as.matrix(suppressMessages(car::Anova(carrier$fit, type = 2, vcov. = ours$cov_beta))))
  }
  list(
    wald = wald_tests(ours$params, ours$cov_params), df = Inf + 0 * ours$params, covariance = ours$cov_params,
    type2 = if (ours$terms) attempt("car", second()),
    type3 = if (ours$terms) attempt(NULL, t(sapply(seq_len(ours$terms), function(k) chi_square(third_type(carrier$fit, k), ours$beta, ours$cov_beta)))),
    test = rbind(chi_square(asked$hypothesis, ours$params, ours$cov_params)), joint = joint
  )
}

# `tests$joint` tests that the rows of a matrix, times the coefficients, are all zero. Where lmerTest
# does not give the degrees of freedom, `tests$df_of` does.
by_emmeans <- function(carrier, ours, asked, tests) {
  joint <- tests$joint
  make_grid <- function(settings) {
    grid <- do.call(emmeans::ref_grid, settings)
    if (!is.null(tests$df_of)) grid@dffun <- function(k, dfargs) tests$df_of(k)
    grid
  }
  settings <- list(
    carrier$fit, data = carrier$data, at = list(), nesting = NULL, lmerTest.limit = Inf, pbkrtest.limit = Inf,
    lmer.df = if (ours$ddf == "normal" || !is.null(tests$df_of)) "asymptotic" else ours$ddf
  )
  if (!ours$by_lmer) settings$vcov. <- ours$cov_beta
  if (!is.null(tests$df_of)) settings$vcov. <- tests$covariance
  if (!is.null(carrier$data$.offset)) settings$at$.offset <- mean(carrier$data$.offset)
  numbers <- function(grid, ...) {
    table <- as.data.frame(summary(grid, ...))
    unname(as.matrix(table[seq(max(which(names(table) == "SE")) - 1, ncol(table))]))
  }
  grid <- make_grid(settings)
  if (ours$link != "identity") grid <- update(grid, tran = make.link(ours$link))
  each <- lapply(asked$factors, function(name) {
    means <- emmeans::emmeans(grid, name, offset = asked$offset)
    adjust <- if (anyNA(predict(means))) "none" else "tukey"  # versions differ in whether such means count
    list(
      link = numbers(means), response = numbers(means, type = "response"), pairs = numbers(pairs(means, adjust = adjust), infer = TRUE),
      poly = numbers(emmeans::contrast(means, "poly"), infer = TRUE), dunnett = dunnett(emmeans::contrast(means, "trt.vs.ctrl"))
    )
  })
  interaction <- if (asked$interact) {
    means <- emmeans::emmeans(grid, rev(unlist(asked$factors[1:2])), offset = asked$offset)  # its first factor varies fastest
    numbers(emmeans::contrast(means, interaction = "consec"), infer = TRUE)
  }
  # emmeans::joint_tests() rounds its statistics, so its steps are taken here.
  effect_test <- function(effect) {
    for (name in intersect(effect, asked$covariates)) {
      settings$at[[name]] <- grid@levels[[name]] + c(-0.01, 0.01) * sd(carrier$data[[name]])
    }
    own <- if (any(effect %in% asked$covariates)) make_grid(settings) else grid
    joint(emmeans::contrast(emmeans::emmeans(own, effect), interaction = "trt.vs.ctrl")@linfct)
  }
  effects <- if (length(asked$effects)) attempt(NULL, do.call(rbind, lapply(asked$effects, effect_test)))
  trend <- if (!is.null(asked$trend)) {
    step <- 1e-5 * sd(carrier$data[[asked$trend]])  # emtrends() differences one way only, and stops at some offsets
    around <- grid@levels[[asked$trend]]
    settings$at[[asked$trend]] <- c(around - step, around + step)
    ends <- emmeans::emmeans(make_grid(settings), asked$trend)
    numbers(emmeans::contrast(ends, list(slope = rep(c(-1, 1), each = length(around)) / (2 * step * length(around)))), infer = c(TRUE, FALSE))
  }
  list(overall = numbers(emmeans::emmeans(grid, "1", offset = asked$offset)), factors = each, trend = trend, interaction = interaction, effects = effects)
}

# The p-values of contrasts with a control, by mvtnorm. emmeans' adjust = "mvt" asks it for only
# three digits. It takes whole degrees of freedom, so the answer is interpolated in 1 / df.
dunnett <- function(contrasts) {
  table <- summary(contrasts, adjust = "none")
  statistic <- abs(table$estimate / table$SE)
  if (anyNA(statistic) || !length(statistic) %in% 2:6 || any(table$df < 1) || !isTRUE(all(table$SE > 1e-8 * max(table$SE)))) return(NULL)
  set.seed(1)
  correlation <- cov2cor(vcov(contrasts))
  tail <- function(t, df) {
    edge <- rep(t, length(statistic))
    1 - c(mvtnorm::pmvt(-edge, edge, df = if (df > 1e5) 0 else df, corr = correlation, algorithm = mvtnorm::GenzBretz(2e5, 2e-4)))
  }
  mapply(function(t, df) {
    if (df > 1000) return(tail(t, round(df)))
    whole <- floor(df) + 0:1
    ratios <- sapply(whole, tail, t = t) / (2 * pt(-t, whole))
    min(1, 2 * pt(-t, df) * min(approx(1 / whole, ratios, 1 / df)$y, length(statistic)))
  }, statistic, table$df)
}

explained <- function(carrier, ours) {
  fit <- carrier$fit
  by_term <- tapply(Matrix::colSums(carrier$a^2), rep(seq_along(carrier$terms), diff(fit@Gp)), sum) / nobs(fit)
  by_row <- sapply(carrier$terms, function(term) nlevels(fit@flist[[term$group]]) == nobs(fit))
  mu <- ours$mean
  residual <- sum(by_term[by_row]) + switch(ours$law,
    "gaussian identity" = mean(ours$sigma^2 / ours$weights),
    "binomial logit" = , "ordinal logit" = pi^2 / 3, "binomial probit" = , "ordinal probit" = 1, "binomial cloglog" = , "ordinal cloglog" = pi^2 / 6,
    "poisson log" = log1p(1 / mu), "negative_binomial log" = log1p(1 / mu + 1 / ours$sigma),
    "gamma log" = log1p(ours$sigma^2), "gamma inverse" = (ours$sigma / mu)^2,
    "gaussian log" = log1p(mean(ours$sigma^2 / ours$weights) / mu^2),
    stop("Nakagawa's papers give no variance for this family")
  )
  fixed <- var(drop(lme4::getME(fit, "X") %*% ours$beta))
  random <- sum(by_term[!by_row])
  list(r2 = c(fixed, fixed + random) / (fixed + random + residual), icc = random / (random + residual))
}

# Henderson's equations: prediction errors, and the Newton step on leaving out each of some groups.
by_equations <- function(carrier, ours, asked) {
  fit <- carrier$fit
  x <- lme4::getME(fit, "X")
  weight <- if (ours$by_lmer) weights(fit) / ours$sigma^2 else asked$weight
  score <- if (ours$by_lmer) weight * residuals(fit, "response") else asked$score
  both <- cbind(x %*% t(chol(ours$cov_beta)), carrier$a)
  fixed <- seq_len(ncol(x))
  prior <- Matrix::Diagonal(x = rep(0:1, c(ncol(x), ncol(carrier$a))))
  information <- function(rows) Matrix::forceSymmetric(Matrix::crossprod(both[rows, ], weight[rows] * both[rows, ]) + prior)
  group <- fit@flist[[Find(function(name) same_group(asked$group, name), names(fit@flist))]]
  steps <- sapply(asked$levels, function(level) {
    rows <- which(group == level)
    as.numeric(Matrix::solve(information(-rows), Matrix::crossprod(both[rows, , drop = FALSE], score[rows])))[fixed]
  })
  steps <- matrix(steps, ncol(x))
  whole <- information(seq_along(weight))
  a <- Matrix::t(carrier$a[asked$rows, , drop = FALSE])
  solved <- Matrix::solve(whole[-fixed, -fixed], a)
  moved <- Matrix::t(both[asked$rows, fixed, drop = FALSE]) - whole[fixed, -fixed, drop = FALSE] %*% solved
  list(
    influence = unname(cbind(c(table(group)[asked$levels]), colMeans(steps^2), t(t(chol(ours$cov_beta)) %*% steps / sqrt(diag(ours$cov_beta))))),
    errors = sqrt(Matrix::colSums(a * solved) + Matrix::colSums(moved^2))
  )
}

# lmerTest and emmeans ask pbkrtest for the same adjustment once per coefficient, term and grid, and
# each time it works on matrices of rows by rows. Until the returned function is called, pbkrtest
# repeats its last answer for the same estimate.
remember_adjustment <- function() {
  adjust <- pbkrtest::vcovAdj.lmerMod
  put <- function(f) do.call(utils::assignInNamespace, list("vcovAdj.lmerMod", f, "pbkrtest"), envir = asNamespace("pbkrtest"))
  last <- NULL
  put(function(object, ...) {
    estimate <- lme4::getME(object, c("theta", "beta", "sigma"))
    if (!identical(estimate, last$estimate)) last <<- list(estimate = estimate, answer = adjust(object, ...))
    last$answer
  })
  function() put(adjust)
}

infer <- function(left, right, data, contrasts, ours, asked) {
  carrier <- make_carrier(as_language(left), as_language(right), data, contrasts, ours)
  if (ours$ddf == "kenward-roger" && requireNamespace("pbkrtest", quietly = TRUE)) {
    restore <- remember_adjustment()
    on.exit(suspendInterrupts(restore()))
  }
  needed <- if (ours$by_lmer) c("lmerTest", if (ours$ddf == "kenward-roger") "pbkrtest")
  tests <- if (!is.null(asked$untestable)) list(skipped = asked$untestable) else if (!is.null(asked$cluster)) {
    attempt("clubSandwich", by_joint_test(carrier, ours, asked, by_club_sandwich(carrier, ours, asked)))
  } else if (!is.null(asked$restricted)) attempt("pbkrtest", {
    restricted <- make_carrier(as_language(left), as_language(right), data, contrasts, replace(ours, "groups", asked$restricted["groups"]))
    by_joint_test(carrier, ours, asked, by_pbkrtest(restricted, ours, asked))
  }) else attempt(needed, {
    if (ours$by_lmer) carrier$fit <- for_lmer_test(carrier$fit, asked$df)
    (if (ours$by_lmer) by_lmer_test else by_chi_square)(carrier, ours, asked)
  })
  list(
    tests = Filter(Negate(is.function), tests),
    means = if (!is.null(tests$skipped)) tests else attempt("emmeans", by_emmeans(carrier, ours, asked, tests)),
    ratings = if (!is.null(asked$ratings)) attempt(c("emmeans", "ordinal"), rating_means(carrier$data, as_language(right), contrasts, asked)),
    explained = attempt(NULL, explained(carrier, ours)),
    equations = if (!is.null(asked$group)) attempt(NULL, by_equations(carrier, ours, asked))
  )
}
