# GNAR's adaptive spread in base R: a penalised gamma regression of the absolute errors, and the
# empirical quantiles of the standardised ones.

typical_error <- function(errors) {
  by_node <- node_levels(abs(errors))
  by_node + if (mean(by_node) > 0) 0.02 * mean(by_node) else 1
}

one_step_errors <- function(model, filled, coef) {
  rows <- fitted_rows(model)
  errors <- model$y * NA
  errors[rows, ] <- model$y[rows, ] - drop(design_at(filled, rows) %*% coef)
  errors
}

# `x` has a row for each error. The result gives the quantiles of the errors of new forecasts.
error_model <- function(forecasts, x, errors) {
  knots <- quantile(forecasts, c(0, 0.05, 0.2, 0.5, 0.8, 0.95, 1))
  with_spline <- function(forecasts, x) {
    cbind(x, outer(forecasts, 1:6, function(f, k) pmin(pmax(f, knots[k]), knots[k + 1])))
  }
  x <- with_spline(forecasts, x)
  limits <- apply(x, 2, range)
  means <- colMeans(x)
  deviations <- sqrt(colMeans(sweep(x, 2, means)^2))
  deviations[deviations <= 1e-9 * apply(abs(limits), 2, max)] <- Inf
  design <- function(x) cbind(1, t((pmin(pmax(t(x), limits[1, ]), limits[2, ]) - means) / deviations))
  z <- design(x)
  unit <- max(mean(abs(errors)), .Machine$double.xmin)
  size <- abs(errors) / unit + 0.01
  penalty <- c(0, rep(20, ncol(x)))
  ratios <- function(b) size * exp(-drop(z %*% b))
  b <- nlminb(
    0 * penalty, function(b) sum(z %*% b + ratios(b)) + sum(penalty * b^2) / 2,
    function(b) drop((1 - ratios(b)) %*% z) + penalty * b,
    function(b) crossprod(z, z * ratios(b)) + diag(penalty), control = list(rel.tol = 1e-14)
  )$par
  scales <- unit * exp(drop(z %*% b))
  count <- min(max(length(errors) %/% 400, 1), 16)
  groups <- split(order(forecasts), rep(seq_len(count), diff((0:count * length(errors)) %/% count)))
  centres <- sapply(groups, function(group) median(forecasts[group]))
  shapes <- sapply(groups, function(group) quantile((errors / scales)[group], LEVELS, type = 6))
  function(forecasts, x) {
    scale <- pmin(unit * exp(drop(design(with_spline(forecasts, x)) %*% b)), max(scales))
    position <- if (count > 1) approx(centres, seq_len(count), forecasts, rule = 2, ties = "ordered")$y else 1 + 0 * forecasts
    shapes %*% (pmax(1 - abs(outer(seq_len(count), position, "-")), 0) * rep(scale, each = count))
  }
}

# Learns from the errors on the `training` rows. The result is a function of a longer model, whose
# exog goes on for `steps` rows, and of origins; it gives each origin's distributions.
adaptive_spread <- function(training, fit, coef, steps, estimation_error) {
  n <- ncol(training$y)
  unknown <- starting_values(training)
  errors <- one_step_errors(training, filled_in(training, coef, unknown), coef)
  usual <- typical_error(errors)
  cycles <- if (!is.null(training$cycles)) fit_profile(sweep(abs(errors), 2, usual, "/"), training$added$profile)
  values <- transformed(training, training$raw)
  means <- node_levels(values)
  deviations <- sqrt(node_levels(sweep(values, 2, means)^2))
  deviations <- deviations + if (mean(deviations) > 0) 0.02 * mean(deviations) else 1

  # For each origin: the forecasts of each step, and the features that do not need its typical error.
  outlooks <- function(model, origins) {
    filled <- filled_in(model, coef, unknown)
    sizes <- sweep(abs(one_step_errors(model, filled, coef)), 2, usual, "/")
    overall <- moving_average(cbind(rowMeans(sizes, na.rm = TRUE)), 3)[, rep(1, n), drop = FALSE]
    recent <- c(lapply(c(2, 8, 32), moving_average, y = sizes), list(overall))
    unseen <- by_column(model$y, function(x) seq_along(x) - cummax(seq_along(x) * !is.na(x)))
    lapply(origins, function(origin) {
      rows <- origin + 0:steps
      path <- continued(filled, coef, origin, steps)$y[rows, , drop = FALSE] + seasonal_level(model, rows)
      volatility <- vapply(recent, function(x) log(replace(x[origin, ], is.na(x[origin, ]), 1) + 0.1), numeric(n))
      seasonal <- if (is.null(cycles)) 0 * path else log(pmax(sweep(profile_at(cycles, rows - 1), 2, cycles$level, "+"), 0.1))
      list(path = path, seasonal = seasonal, known = cbind(matrix(volatility, n), log1p(unseen[origin, ])))
    })
  }
  features <- function(outlook, step, typical) {
    forecast <- outlook$path[step + 1, ]
    height <- (forecast - means) / deviations
    move <- log(abs(forecast - outlook$path[1, ]) / typical + 0.3)
    cbind(log(typical), pmin(pmax(height, -3), 0), pmin(pmax(height, 0), 3), move, outlook$seasonal[step + 1, ], outlook$known)
  }

  origins <- lost_rows(training):(nrow(training$y) - 1)
  count <- max(300, 60000 %/% n)
  if (count < length(origins)) {
    origins <- sort(unique(origins[1] + floor(((seq_len(count) - 1) * ((sqrt(5) - 1) / 2)) %% 1 * length(origins))))
  }
  padded <- replace(training, "exog", list(lapply(training$exog, function(x) rbind(x, matrix(NA, steps, n)))))
  past <- outlooks(padded, origins)
  learned <- lapply(seq_len(steps), function(step) {
    inside <- origins + step <= nrow(training$y)
    forecasts <- do.call(rbind, lapply(past[inside], function(each) each$path[step + 1, ]))
    errors <- values[origins[inside] + step, , drop = FALSE] - forecasts
    typical <- typical_error(errors)
    x <- do.call(rbind, lapply(past[inside], features, step = step, typical = typical))
    known <- !is.na(c(t(errors)))
    list(typical = typical, quantiles = error_model(c(t(forecasts))[known], x[known, ], c(t(errors))[known]))
  })
  inflation <- if (estimation_error) sqrt((2 * fit$rows - fit$df_resid) / fit$df_resid) else 1
  raw <- training$raw[!is.na(training$raw)]
  support <- list(non_negative = mean(raw < 0) <= 1e-3, whole = all(raw == floor(raw)))
  function(model, origins) lapply(outlooks(model, origins), function(outlook) lapply(seq_len(steps), function(step) {
    centre <- outlook$path[step + 1, ]
    errors <- learned[[step]]$quantiles(centre, features(outlook, step, learned[[step]]$typical))
    c(tabulated(untransformed(model, sweep(inflation * errors, 2, centre, "+")), support), list(centre = centre))
  }))
}
