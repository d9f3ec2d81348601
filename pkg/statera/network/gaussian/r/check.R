# Fits, searches and rolling forecasts by lm; and by the package GNAR, where the model is its own.

as_net <- function(edges, n) {
  by_source <- function(column) {
    lapply(seq_len(n), function(i) if (any(edges$from == i)) column[edges$from == i])
  }
  structure(list(edges = by_source(edges$to), dist = by_source(edges$distance)), class = "GNARnet")
}

or_missing <- function(value, like = NA_real_) {
  tryCatch(as.numeric(value), error = function(condition) as.numeric(like) * NA)
}

by_package <- function(model) {
  arguments <- list(
    vts = model$y, net = as_net(model$edges, ncol(model$y)), alphaOrder = length(model$stages),
    betaOrder = model$stages, fact.var = model$groups, globalalpha = model$global_alpha,
    ErrorIfNoNei = FALSE
  )
  fit <- if (length(model$exog)) {
    do.call(GNAR::GNARXfit, c(arguments, list(xvts = model$exog, lambdaOrder = model$exog_lags)))
  } else {
    do.call(GNAR::GNARfit, arguments)
  }
  found <- describe(fit$mod, complete.cases(fit$y, fit$dd), colnames(fit$dd), model)
  criteria <- c(or_missing(logLik(fit)), or_missing(AIC(fit)), or_missing(BIC(fit)))
  c(found, list(criteria = criteria, fit = fit))
}

by_lm <- function(model, design = design_at(model, fitted_rows(model))) {
  found <- fit_lm(model, design)
  n_times <- nrow(model$y)
  found$log_det <- log_determinant(found$residuals, n_times)
  found$criteria <- c(
    -n_times / 2 * (ncol(model$y) * (log(2 * pi) + 1) + found$log_det),
    found$log_det + c(2, log(n_times)) * length(found$coef) / n_times
  )
  found
}

BOTH <- c("names", "coef", "se", "p", "sigma", "rows", "criteria", "residuals")

fit_only <- function(model, with_package) {
  (if (with_package) by_package(model) else by_lm(prepare(model)))[BOTH]
}

# `future` holds the exogenous values of the `steps` forecasts.
check_fit <- function(model, future, steps, estimation_error, halves, with_package) {
  model <- prepare(model)
  design <- design_at(model, fitted_rows(model))
  fit <- by_lm(model, design)
  shown <- function(found) replace(found[BOTH], "residuals", list(digest(found$residuals)))
  by_node <- function(names) sapply(names, node_values, model = model, estimate = fit$coef)
  calendar <- colnames(season_terms(0, model$periods, model$harmonics))
  half <- qt(0.975, fit$df) * fit$se
  betas <- sub("[.].*", "", unique(regmatches(fit$names, regexpr("^beta[0-9.]+", fit$names))))
  plain <- c(shown(fit), fit[c("df_resid", "log_det")], list(
    table = cbind(fit$coef, fit$se, fit$coef / fit$se), bounds = fit$coef + cbind(-half, half),
    covariance = digest(fit$covariance / outer(fit$se, fit$se)), design = digest(design),
    fitted = digest(model$y[fitted_rows(model), , drop = FALSE] - fit$residuals),
    stages = sapply(seq_along(model$stages), function(j) sum(betas == paste0("beta", j))),
    alphas = by_node(paste0("alpha", seq_along(model$stages))),
    intercepts = unlist(by_node(c(if (!is.null(model$intercept)) "intercept", calendar))),
    stability = stability(lag_matrices(model, fit$coef)),
    active = digest(active_nodes(model, fit$coef)),
    debiased = if (halves) jackknife(model, fit$coef)
  ))
  if (steps > 0) {
    distributions <- predictive(model, fit, forecast_coef(model, fit$coef), future, steps, estimation_error)
    by_step <- function(f) do.call(rbind, lapply(distributions, f))
    plain$forecast <- by_step(function(distribution) distribution$mean)
    plain$half_width <- by_step(function(distribution) if (!is.null(distribution$df)) distribution$scale * qt(0.975, distribution$df))
  }
  if (!with_package) return(list(lm = plain))
  found <- by_package(model)
  package <- shown(found)
  if (steps > 0) {
    forecast <- or_missing(predict(found$fit, n.ahead = steps, allcoefs = TRUE), plain$forecast)
    package$forecast <- matrix(forecast, steps)
  }
  list(lm = plain, package = package)
}

check_rolling <- function(model, plan, estimation_error) {
  model <- prepare(model)
  known <- function(t) !anyNA(unlist(Map(function(x, l) x[t - 0:l, ], model$exog, model$exog_lags)))
  rolling_report(model$y, plan, function(first, origins) {
    training <- cut_rows(model, (first + 1):origins[1])
    fit <- fit_lm(training)
    coef <- forecast_coef(training, fit$coef)
    lapply(origins, function(origin) {
      rows <- origin + seq_len(min(plan$steps, nrow(model$y) - origin))
      rows <- rows[cumprod(sapply(rows, known)) == 1]
      if (!length(rows)) return(list())
      future <- lapply(model$exog, function(x) x[rows, , drop = FALSE])
      past <- cut_rows(model, (first + 1):origin)
      predictive(past, fit, coef, future, length(rows), estimation_error)
    })
  })
}

# Lags, coefficients, AIC and BIC of each candidate, a subset of the columns of the largest model;
# and the coefficients of the best, on all the rows that it can use.
check_selection <- function(model, candidates, pooled, criterion) {
  model <- prepare(model)
  design <- design_at(model, fitted_rows(model))
  response <- c(model$y[fitted_rows(model), ])
  used <- complete.cases(response, design)
  terms <- sub("node[0-9]+$", "", sub(" '.*", "", colnames(design)))
  n_times <- nrow(model$y)
  table <- t(sapply(candidates, function(stages) {
    lags <- seq_along(stages)
    named <- c(paste0("alpha", lags), sprintf("beta%d.%d", rep(lags, stages), sequence(stages)))
    wanted <- terms %in% named | !grepl("^(alpha|beta)", terms)
    residuals <- matrix(NA_real_, length(used) / ncol(model$y), ncol(model$y))
    residuals[used] <- lm.fit(design[used, wanted, drop = FALSE], response[used])$residuals
    log_det <- if (pooled) {
      ncol(residuals) * log(mean(residuals^2, na.rm = TRUE))
    } else {
      log_determinant(residuals, n_times)
    }
    c(length(lags), sum(wanted), log_det + c(2, log(n_times)) * sum(wanted) / n_times)
  }))
  model$stages <- candidates[[which.min(table[, if (criterion == "aic") 3 else 4])]]
  list(table = table, stages = model$stages, coef = fit_lm(model)$coef)
}
