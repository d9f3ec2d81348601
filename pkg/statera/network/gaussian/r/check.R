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
    fitted = digest(model$y[fitted_rows(model), , drop = FALSE] - fit$residuals + seasonal_level(model, fitted_rows(model))),
    stages = sapply(seq_along(model$stages), function(j) sum(betas == paste0("beta", j))),
    alphas = by_node(paste0("alpha", seq_along(model$stages))),
    intercepts = unlist(by_node(c(if (!is.null(model$intercept)) "intercept", calendar))),
    stability = stability(lag_matrices(model, fit$coef), ncol(model$y)),
    active = digest(active_nodes(model, fit$coef)),
    profile = if (!is.null(model$cycles)) digest(seasonal_level(model, nrow(model$y) + seq_len(ceiling(max(model$added$profile))))),
    debiased = if (halves) jackknife(model, fit$coef)
  ))
  if (steps > 0) {
    coef <- forecast_coef(model, fit$coef)
    distributions <- if (isTRUE(model$added$adaptive)) {
      longer <- replace(model, "exog", list(Map(rbind, model$exog, future)))
      adaptive_spread(model, fit, coef, steps, estimation_error)(longer, nrow(model$y))[[1]]
    } else {
      predictive(model, model, fit, coef, future, steps, estimation_error)
    }
    by_step <- function(f) do.call(rbind, lapply(distributions, f))
    bound <- function(k) by_step(function(each) if (!is.null(scorer(each))) scorer(each)(each, each$mean, 0.025)[, k])
    plain$forecast <- by_step(function(each) each$mean)
    plain$path <- by_step(function(each) untransformed(model, each$centre))
    plain$lower <- bound(1)
    plain$upper <- bound(2)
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

# Each of `refits` has the `stride` of origins that share one estimation error, and perhaps the
# `edges` that were learned for it.
check_rolling <- function(model, plan, estimation_error, refits) {
  model <- prepare(model)
  known <- function(t) !anyNA(unlist(Map(function(x, l) x[t - 0:l, ], model$exog, model$exog_lags)))
  padded <- lapply(model$exog, function(x) rbind(x, matrix(0, plan$steps, ncol(x))))
  rolling_report(model$raw, plan, function(first, origins) {
    refit <- refits[[(origins[1] - plan$start) %/% plan$refit_every + 1]]
    training <- cut_rows(model, (first + 1):origins[1])
    training <- if (is.null(refit$edges)) trained(training) else prepare(replace(training, "edges", list(refit$edges)))
    fit <- fit_lm(training)
    coef <- forecast_coef(training, fit$coef)
    seen <- following(training, model$raw[(first + 1):max(origins), , drop = FALSE])
    seen$exog <- lapply(padded, function(x) x[(first + 1):nrow(x), , drop = FALSE])
    if (isTRUE(model$added$adaptive)) {
      found <- adaptive_spread(training, fit, coef, plan$steps, estimation_error)(seen, origins - first)
    } else {
      found <- list()
      for (k in seq_along(origins)) {
        future <- lapply(padded, function(x) x[origins[k] + seq_len(plan$steps), , drop = FALSE])
        earlier <- if ((k - 1) %% refit$stride > 0) found[[k - 1]]
        past <- cut_rows(seen, seq_len(origins[k] - first))
        found[[k]] <- predictive(past, training, fit, coef, future, plan$steps, estimation_error, earlier)
      }
    }
    Map(function(distributions, origin) {
      rows <- origin + seq_len(min(plan$steps, nrow(model$y) - origin))
      distributions[seq_len(sum(cumprod(sapply(rows, known))))]
    }, found, origins)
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
