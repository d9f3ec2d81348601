# PNAR fits and linearity tests in R. The package does the work wherever it can. The functions
# named literal_* transcribe the formulas, for missing counts and to check the package's faults.

# Row i holds who influences node i.
weight_matrix <- function(links, n) {
  W <- matrix(0, n, n)
  W[cbind(links$node, links$source)] <- 1 / links$distance
  W / ifelse(rowSums(W) > 0, rowSums(W), 1)
}

network_mean <- function(y, W) {
  seen <- !is.na(y)
  share <- seen %*% t(W)
  share[, rowSums(W) == 0] <- 1
  (ifelse(seen, y, 0) %*% t(W)) / share
}

# One row per count that is observed with its first `skip` lags.
literal_design <- function(model, W) {
  own <- if (model$link == "log") log1p(model$y) else model$y
  network <- network_mean(own, W)
  times <- (model$skip + 1):nrow(own)
  lags <- function(values, p) sapply(seq_len(p), function(h) c(values[times - h, ]))
  node <- rep(seq_len(ncol(own)), each = length(times))
  x <- cbind(1, lags(network, model$p), lags(own, model$p), model$Z[node, , drop = FALSE])
  y <- c(model$y[times, ])
  keep <- complete.cases(y, lags(network, model$skip), lags(own, model$skip))
  list(x = x[keep, , drop = FALSE], y = y[keep], time = rep(seq_along(times), ncol(own))[keep])
}

# The quasi-likelihood, with its derivative and minus its second derivative in the predictor.
literal_terms <- function(b, design, link) {
  eta <- drop(design$x %*% b)
  y <- design$y
  mean <- if (link == "log") exp(eta) else pmax(eta, 1e-100)
  list(
    llf = sum(y * log(mean) - mean),
    slope = if (link == "log") y - mean else y / mean - 1,
    curvature = if (link == "log") mean else y / mean^2
  )
}

literal_at <- function(b, design, model) {
  terms <- literal_terms(b, design, model$link)
  s <- rowsum(design$x * terms$slope, design$time)
  H <- crossprod(design$x, design$x * terms$curvature)
  inverse <- tryCatch(solve(cov2cor(H)) / sqrt(diag(H) %o% diag(H)), error = function(e) H * NA)
  B <- crossprod(s)
  penalties <- c(2 * length(b), length(b) * log(nrow(model$y)), 2 * sum(inverse * B))
  list(
    coef = b, se = sqrt(diag(inverse %*% B %*% inverse)), score = colSums(s), llf = terms$llf,
    ic = penalties - 2 * terms$llf
  )
}

# SLSQP on non-negative parts of the coefficients, in which the constraint is linear.
literal_fit <- function(design, model) {
  m <- ncol(design$x)
  logarithmic <- model$link == "log"
  parts <- if (logarithmic) cbind(diag(m), -diag(m)) else diag(m)
  cost <- colSums(abs(parts[budgeted(model), , drop = FALSE]))
  start <- c(if (logarithmic) log(mean(design$y)) else mean(design$y), rep(0, m - 1))
  found <- nloptr::nloptr(
    pmax(drop(start %*% parts), 0),
    function(z) {
      terms <- literal_terms(drop(parts %*% z), design, model$link)
      gradient <- drop(terms$slope %*% design$x %*% parts)
      list(objective = -terms$llf / sum(design$y), gradient = -gradient / sum(design$y))
    },
    lb = rep(0, ncol(parts)),
    eval_g_ineq = function(z) list(constraints = sum(cost * z) - 1, jacobian = cost),
    opts = list(algorithm = "NLOPT_LD_SLSQP", xtol_rel = 1e-12, maxeval = 500)
  )
  drop(parts %*% found$solution)
}

budgeted <- function(model) if (model$constrained) 1 + seq_len(2 * model$p) else integer()

# How far b is from the optimality conditions, relative to the size of the score's terms.
optimality <- function(b, score, design, model) {
  linear <- model$link == "identity"
  lags <- budgeted(model)
  if (sum(abs(b[lags])) > 1 + 1e-9 || (linear && min(b) < 0)) {
    return(Inf)
  }
  size <- sqrt(nrow(design$x) * colSums(design$x^2)) * if (linear) 1 else mean(design$y)
  miss <- ifelse(linear & b == 0, pmax(score, 0), abs(score))
  # For the lags: the gain, to first order, from moving to the best corner of their region.
  miss[lags] <- max(0, if (linear) score[lags] else abs(score[lags])) - sum((b * score)[lags])
  size[lags] <- max(0, size[lags])
  max(miss / size)
}

package_fit <- function(model, W, ...) {
  estimate <- if (model$link == "log") PNAR::log_lin_estimnarpq else PNAR::lin_estimnarpq
  y <- model$y[(model$skip - model$p + 1):nrow(model$y), , drop = FALSE]
  fit <- estimate(y, W, model$p, Z = model$Z, uncons = !model$constrained, ...)
  stopifnot("PNAR's estimate is not finite" = is.finite(c(fit$loglik, fit$coefs[, 1])))
  list(
    coef = fit$coefs[, 1], se = fit$coefs[, 2], score = -drop(fit$score), llf = fit$loglik,
    ic = unname(fit$ic), names = rownames(fit$coefs)
  )
}

fit_alone <- function(model) package_fit(model, weight_matrix(model$links, ncol(model$y)))

# The value of `by_package`, or where the package cannot give one, of `by_formula` and the reason.
either <- function(model, by_package, by_formula) {
  tryCatch(
    if (anyNA(model$y)) stop("it does not accept missing counts") else by_package,
    error = function(e) c(by_formula, list(fallback = conditionMessage(e)))
  )
}

compare_fit <- function(model, ours) {
  W <- weight_matrix(model$links, ncol(model$y))
  design <- literal_design(model, W)
  assess <- function(fit, at) {
    evaluate <- function(b) {
      found <- at(b)
      c(found, list(optimality = optimality(b, found$score, design, model)))
    }
    # An optimiser can gain by overstepping the constraint, so its estimate is pulled back first.
    allowed <- fit$coef
    lags <- budgeted(model)
    allowed[lags] <- allowed[lags] / max(1, sum(abs(allowed[lags])))
    list(own = fit, allowed = evaluate(allowed), ours = evaluate(ours), nobs = length(design$y))
  }
  # One evaluation returns the start. The constraint's gradient is undefined at exactly zero.
  package_at <- function(b) package_fit(model, W, init = ifelse(b == 0, 1e-100, b), maxeval = 1)
  formula_at <- function(b) literal_at(b, design, model)
  either(
    model,
    assess(package_fit(model, W), package_at),
    assess(formula_at(literal_fit(design, model)), formula_at)
  )
}

# LM for added regressors g: as the package has it (`plain`), with the efficient score summed
# (`efficient`), and for each column of multipliers. `extra` is added to H's entry for beta0.
literal_lm <- function(g, null, multipliers = NULL, extra = 0) {
  cross <- crossprod(g * null$curvature, null$x)
  cross[, 1] <- cross[, 1] + extra
  s2 <- rowsum(g * null$slope, null$time)
  v <- s2 - null$s1 %*% solve(null$H, t(cross))
  size <- pmax(sqrt(colSums(s2^2)), 1e-300)
  parts <- svd(sweep(v, 2, size, "/"))
  kept <- parts$d > 1e-7
  form <- function(S) {
    colSums((crossprod(parts$v[, kept, drop = FALSE], S / size) / parts$d[kept])^2)
  }
  z <- cbind(rep(1, nrow(v)), multipliers[sort(unique(null$time)), , drop = FALSE])
  c(form(colSums(s2)), form(crossprod(v, z)))
}

literal_null <- function(model, W, b, delay) {
  null <- literal_design(model, W)
  null <- c(null, literal_terms(b, null, "identity"))
  c(null, list(
    s1 = rowsum(null$x * null$slope, null$time), H = crossprod(null$x, null$x * null$curvature),
    driver = null$x[, 1 + delay]
  ))
}

compare_drift <- function(model, b, delay, second_derivative) {
  W <- weight_matrix(model$links, ncol(model$y))
  null <- literal_null(model, W, b, delay)
  logs <- log1p(null$driver)
  extra <- if (second_derivative) sum(null$slope * logs) else 0
  lm <- literal_lm(cbind(-b[1] * logs), null, extra = extra)
  by_package <- function() {
    stopifnot("it always keeps the second derivative" = second_derivative)
    test <- PNAR::score_test_nonlinpq_h0(b, model$y, W, model$p, delay, model$Z)
    stopifnot("its statistic is not finite" = is.finite(test$statistic))
    list(statistic = test$statistic, pvalue = test$p.value)
  }
  corrected <- list(statistic = lm[2], pvalue = pchisq(lm[2], 1, lower.tail = FALSE))
  list(package = either(model, by_package(), corrected), plain = lm[1], formula = corrected)
}

compare_smooth <- function(model, b, delay, range, n_grid, multipliers) {
  W <- weight_matrix(model$links, ncol(model$y))
  null <- literal_null(model, W, b, delay)
  p <- model$p
  ends <- range
  if (is.null(ends)) ends <- -log(c(0.9, 0.1)) / mean(network_mean(model$y, W), na.rm = TRUE)^2
  at <- function(gamma) {
    literal_lm(exp(-gamma * null$driver^2) * null$x[, 1 + 1:p, drop = FALSE], null, multipliers)
  }
  grid <- seq(ends[1], ends[2], length.out = n_grid)
  lm <- sapply(grid, at)
  top <- max(lm[2, ])
  bound <- pchisq(top, p, lower.tail = FALSE) +
    sum(abs(diff(sqrt(lm[2, ])))) * top^((p - 1) / 2) * exp(-top / 2) / 2^(p / 2) / gamma(p / 2)
  around <- grid[pmin(pmax(which.max(lm[2, ]) + c(-1, 1), 1), n_grid)] * c(1, 1 + 1e-12)
  peak <- optimise(function(g) at(g)[2], around, maximum = TRUE, tol = 1e-7 * around[1])$objective
  corrected <- list(statistic = max(top, peak), on_grid = top, bound = bound)
  by_package <- function() {
    y <- model$y
    davies <- PNAR::score_test_stnarpq_DV(b, y, W, p, delay, model$Z, range[1], range[2], n_grid)
    best <- PNAR::global_optimise_LM_stnarpq(range[1], range[2], 10, b, y, W, p, delay, model$Z)
    stopifnot("its statistic is not finite" = is.finite(c(best$supLM, davies$statistic)))
    list(statistic = best$supLM, on_grid = davies$statistic, bound = davies$p.value)
  }
  list(
    package = either(model, by_package(), corrected), plain = max(lm[1, ]), formula = corrected,
    range = ends, replicates = apply(lm, 1, max)[-(1:2)]
  )
}

# `gamma` is the native maximiser. With more than `most` thresholds, only it is recomputed.
compare_threshold <- function(model, b, delay, range, gamma, multipliers, most) {
  W <- weight_matrix(model$links, ncol(model$y))
  null <- literal_null(model, W, b, delay)
  if (is.null(range)) {
    quantiles <- apply(network_mean(model$y, W), 2, quantile, c(0.2, 0.8), na.rm = TRUE)
    range <- pmax(rowMeans(quantiles, na.rm = TRUE), 0.01)
  }
  above <- 1 + 1e-11 # takes in network means that equal a threshold but for rounding
  g <- null$x[, seq_len(2 * model$p + 1)]
  at <- function(gamma) literal_lm((null$driver <= gamma * above) * g, null, multipliers)
  inside <- null$driver[null$driver > range[1] & null$driver <= range[2] * above]
  steps <- c(range[1], inside[!duplicated(signif(inside, 13))])
  complete <- length(steps) <= most
  lm <- sapply(if (complete) steps else gamma, at)
  corrected <- list(statistic = max(lm[2, ]), at_gamma = at(gamma)[2])
  search <- function(ends, len) {
    # It reports the least gamma that it tried as a warning.
    suppressWarnings(
      PNAR::global_optimise_LM_tnarpq(ends[1], ends[2], len, b, model$y, W, model$p, delay, model$Z)
    )
  }
  by_package <- function() {
    at_gamma <- search(gamma * above + c(0, 1e-10), 2)$supLM
    found <- list(statistic = search(range, 10)$supLM, at_gamma = at_gamma)
    stopifnot("its statistic is not finite" = is.finite(unlist(found)))
    found
  }
  list(
    package = either(model, by_package(), corrected), plain = at(gamma)[1], formula = corrected,
    range = unname(range), complete = complete, replicates = apply(lm, 1, max)[-(1:2)]
  )
}
