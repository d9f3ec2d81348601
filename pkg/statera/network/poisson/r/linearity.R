# The linearity tests in R, by the package PNAR where it can run, and by the formulas.

# The value of `by_package`, or where the package cannot give one, of `by_formula` and the reason.
either <- function(model, by_package, by_formula) {
  tryCatch(
    c(need_pnar(model), by_package),
    error = function(e) {
      c(by_formula, list(reasons = paste0("PNAR could not be used: ", conditionMessage(e), ".")))
    }
  )
}

# LM for added regressors g: as the package has it (`plain`), with the efficient score summed
# (`efficient`), and for each column of multipliers. `extra` is added to H's entry for beta0.
literal_lm <- function(g, null, multipliers = NULL, extra = 0) {
  cross <- crossprod(g * null$curvature, null$x)
  cross[, 1] <- cross[, 1] + extra
  lm_of_sums(rowsum(g * null$slope, null$time), cross, null, multipliers)
}

lm_of_sums <- function(s2, cross, null, multipliers) {
  v <- s2 - tcrossprod(null$influence, cross)
  size <- pmax(sqrt(colSums(s2^2)), 1e-300)
  parts <- La.svd(v / rep(size, each = nrow(v)))
  kept <- parts$d > 1e-7
  u <- parts$u[, kept, drop = FALSE]
  plain <- sum((parts$vt[kept, , drop = FALSE] %*% (colSums(s2) / size) / parts$d[kept])^2)
  c(plain, sum(colSums(u)^2), if (length(multipliers)) colSums(crossprod(u, multipliers)^2))
}

# The linear model at b. PNAR's statistic assumes a score of exactly zero, and magnifies what is
# left of it when counts are large; so it gets b after one more Newton step, unless b is on a bound.
literal_null <- function(model, b, delay, multipliers = NULL) {
  model <- prepared(model)
  W <- stage_matrices(model)
  design <- literal_design(model, W)
  found <- literal_derivatives(b, NULL, design, model)
  influence <- found$s %*% scaled_inverse(found$H)
  polished <- b + colSums(influence)
  inside <- all(b > 0) && (!model$constrained || sum(b[model$at$lags]) < 1 - 1e-12)
  list(
    x = found$D, slope = found$slope, curvature = found$curvature, time = design$time,
    influence = influence, driver = found$D[, 1 + delay], W = W[[1]], b = if (inside) polished else b,
    on_bound = !inside, multipliers = multipliers[sort(unique(design$time)), , drop = FALSE],
    optimality = optimality(b, colSums(found$s), found, model, logical(length(b)))
  )
}

compare_drift <- function(model, b, delay, second_derivative) {
  null <- literal_null(model, b, delay)
  W <- null$W
  logs <- log1p(null$driver)
  extra <- if (second_derivative) sum(null$slope * logs) else 0
  lm <- literal_lm(cbind(-b[1] * logs), null, extra = extra)
  cross <- colSums(-b[1] * logs * null$curvature * null$x) + extra * (seq_along(b) == 1)
  rising <- sum(-b[1] * logs * null$slope) > sum(colSums(null$influence) * cross)
  by_package <- function() {
    stopifnot("it always keeps the second derivative" = second_derivative)
    test <- PNAR::score_test_nonlinpq_h0(null$b, model$y, W, model$p, delay, model$Z)
    stopifnot("its statistic is not finite" = is.finite(test$statistic))
    list(statistic = test$statistic, pvalue = test$p.value)
  }
  corrected <- list(statistic = lm[2], pvalue = pchisq(lm[2], 1, lower.tail = FALSE))
  list(package = either(model, by_package(), corrected), plain = lm[1], formula = corrected, one_sided = pnorm(sqrt(lm[2]), lower.tail = !rising), optimality = null$optimality, on_bound = null$on_bound)
}

compare_smooth <- function(model, b, delay, range, n_grid, gamma, multipliers) {
  null <- literal_null(model, b, delay, multipliers)
  W <- null$W
  p <- model$p
  ends <- range
  if (is.null(ends)) ends <- -log(c(0.9, 0.1)) / mean(network_mean(model$y, W), na.rm = TRUE)^2
  at <- function(gamma) {
    literal_lm(exp(-gamma * null$driver^2) * null$x[, 1 + 1:p, drop = FALSE], null, null$multipliers)
  }
  grid <- seq(ends[1], ends[2], length.out = n_grid)
  lm <- sapply(grid, at)
  top <- max(lm[2, ])
  bound <- pchisq(top, p, lower.tail = FALSE) +
    sum(abs(diff(sqrt(lm[2, ])))) * top^((p - 1) / 2) * exp(-top / 2) / 2^(p / 2) / base::gamma(p / 2)
  near <- function(k) grid[pmin(pmax(k + c(-1, 1), 1), n_grid)] * c(1, 1 + 1e-12)
  refine <- function(k) optimise(function(g) at(g)[2], near(k), maximum = TRUE, tol = 1e-7 * grid[k])
  peaks <- which(lm[2, ] >= pmax(c(0, lm[2, -n_grid]), c(lm[2, -1], 0)))
  highest <- vapply(utils::head(peaks[order(-lm[2, peaks])], 3), function(k) refine(k)$objective, 0)
  corrected <- list(statistic = max(top, highest), on_grid = top, bound = bound)
  by_package <- function() {
    y <- model$y
    davies <- PNAR::score_test_stnarpq_DV(null$b, y, W, p, delay, model$Z, range[1], range[2], n_grid)
    best <- PNAR::global_optimise_LM_stnarpq(range[1], range[2], 10, null$b, y, W, p, delay, model$Z)
    stopifnot("its statistic is not finite" = is.finite(c(best$supLM, davies$statistic)))
    list(statistic = best$supLM, on_grid = davies$statistic, bound = davies$p.value)
  }
  list(
    package = either(model, by_package(), corrected), plain = max(lm[1, ]), formula = corrected,
    range = ends, replicates = apply(lm, 1, max)[-(1:2)], gammas = grid, profile = lm[2, ],
    at_gamma = if (gamma >= ends[1] * (1 - 1e-9) && gamma <= ends[2] * (1 + 1e-9)) at(gamma)[2] else NA,
    optimality = null$optimality, on_bound = null$on_bound
  )
}

# LM at every threshold in the range, from sums that grow as observations fall below it.
every_threshold <- function(null, range, k) {
  above <- 1 + 1e-11 # takes in network means that equal a threshold but for rounding
  rows <- which(null$driver <= range[2] * above)
  rows <- rows[order(null$driver[rows])]
  values <- pmax(null$driver[rows], range[1])
  step <- cumsum(values > c(-1, utils::head(values, -1) * above))
  time <- match(null$time, sort(unique(null$time)))
  s2 <- matrix(0, nrow(null$influence), k)
  cross <- matrix(0, k, ncol(null$x))
  profile <- plain <- numeric(max(step))
  replicates <- 0
  groups <- split(rows, step)
  for (j in seq_along(groups)) {
    at <- groups[[j]]
    x <- null$x[at, , drop = FALSE]
    g <- x[, 1:k, drop = FALSE]
    times <- sort(unique(time[at]))
    s2[times, ] <- s2[times, ] + rowsum(g * null$slope[at], time[at])
    cross <- cross + crossprod(g * null$curvature[at], x)
    lm <- lm_of_sums(s2, cross, null, null$multipliers)
    plain[j] <- lm[1]
    profile[j] <- lm[2]
    replicates <- pmax(replicates, lm[-(1:2)])
  }
  list(gammas = values[!duplicated(step)], profile = profile, plain = plain, replicates = replicates)
}

compare_threshold <- function(model, b, delay, range, multipliers) {
  null <- literal_null(model, b, delay, multipliers)
  W <- null$W
  if (is.null(range)) {
    quantiles <- apply(network_mean(model$y, W), 2, quantile, c(0.2, 0.8), na.rm = TRUE)
    range <- pmax(rowMeans(quantiles, na.rm = TRUE), 0.01)
  }
  found <- every_threshold(null, range, 2 * model$p + 1)
  best <- which.max(found$profile)
  gamma <- found$gammas[best]
  corrected <- list(statistic = found$profile[best], at_gamma = found$profile[best])
  search <- function(ends, len) {
    # It reports the least gamma that it tried as a warning.
    suppressWarnings(
      PNAR::global_optimise_LM_tnarpq(ends[1], ends[2], len, null$b, model$y, W, model$p, delay, model$Z)
    )
  }
  by_package <- function() {
    at_gamma <- search(gamma * (1 + 1e-11) + c(0, 1e-10), 2)$supLM
    found <- list(statistic = search(range, 10)$supLM, at_gamma = at_gamma)
    stopifnot("its statistic is not finite" = is.finite(unlist(found)))
    found
  }
  list(
    package = either(model, by_package(), corrected), plain = found$plain[best],
    formula = corrected, range = unname(range), gammas = found$gammas, profile = found$profile,
    replicates = found$replicates, gamma = gamma, optimality = null$optimality, on_bound = null$on_bound
  )
}
