# The R package GNAR on raw data. Each function returns what the package gives and, where one of its
# known faults applies, the `corrected` value computed here in plain R.

as_net <- function(edges, n) {
  by_source <- function(column) {
    lapply(seq_len(n), function(i) if (any(edges$from == i)) column[edges$from == i])
  }
  structure(list(edges = by_source(edges$to), dist = by_source(edges$distance)), class = "GNARnet")
}

or_missing <- function(value, like = NA_real_) {
  tryCatch(as.numeric(value), error = function(condition) as.numeric(like) * NA)
}

normalise <- function(m) m / ifelse(rowSums(m) > 0, rowSums(m), 1)

# Dense weights of stages 1 to `depth`, fewer if they run out. Row i holds who influences i.
dense_weights <- function(edges, n, depth) {
  walk <- matrix(Inf, n, n)
  diag(walk) <- 0
  seen <- is.finite(walk)
  weights <- list()
  while (length(weights) < depth) {
    longer <- matrix(Inf, n, n)
    for (k in seq_along(edges$from)) {
      source <- edges$from[k]
      longer[, source] <- pmin(longer[, source], walk[, edges$to[k]] + edges$distance[k])
    }
    longer[seen] <- Inf
    if (!any(is.finite(longer))) break
    walk <- longer
    seen <- seen | is.finite(walk)
    weights <- c(weights, list(normalise(1 / walk)))
  }
  weights
}

package_fit <- function(model, groups = model$groups) {
  arguments <- list(
    vts = model$y, net = as_net(model$edges, ncol(model$y)), alphaOrder = length(model$stages),
    betaOrder = model$stages, fact.var = groups, globalalpha = model$global_alpha,
    ErrorIfNoNei = FALSE
  )
  if (!length(model$exog)) return(do.call(GNAR::GNARfit, arguments))
  do.call(GNAR::GNARXfit, c(arguments, list(xvts = model$exog, lambdaOrder = model$exog_lags)))
}

# The package's ungrouped design, repeated for each group on that group's own rows.
by_group <- function(design, groups) {
  if (is.null(groups)) return(design)
  member <- rep(groups, each = nrow(design) / length(groups))
  do.call(cbind, lapply(unique(groups), function(group) {
    `colnames<-`(design * (member == group), paste0(colnames(design), " '", group, "'"))
  }))
}

log_determinant <- function(residuals, n_times) {
  residuals[is.na(residuals)] <- 0
  if (qr(residuals)$rank < ncol(residuals)) return(NA_real_)
  as.numeric(determinant(crossprod(residuals) / n_times)$modulus)
}

# Coefficients, errors and a digest of the residuals of a regression whose rows are `used`.
describe <- function(regression, used, n, robust) {
  residuals <- matrix(NA_real_, length(used) / n, n)
  residuals[used] <- residuals(regression)
  estimate <- coef(regression)
  se <- sqrt(diag(vcov(regression)))
  df <- regression$df.residual
  if (robust) {
    x <- model.matrix(regression)[, !is.na(estimate), drop = FALSE]
    scores <- rowsum(x * residuals(regression), row(residuals)[used])
    df <- nrow(scores) - 1
    influence <- scores %*% summary(regression)$cov.unscaled
    se[!is.na(estimate)] <- sqrt(colSums(influence^2) * nrow(scores) / df)
  }
  list(
    coef = estimate, se = se, p = 2 * pt(-abs(estimate / se), df), sigma = sigma(regression),
    rows = sum(used), rss = colSums(residuals^2, na.rm = TRUE),
    last = residuals[nrow(residuals), ], residuals = residuals
  )
}

# The model's recursion, which fills in every missing value in turn, future ones included.
recursion <- function(model, estimate, future, steps) {
  n <- ncol(model$y)
  p <- length(model$stages)
  weights <- dense_weights(model$edges, n, max(model$stages))
  suffix <- if (is.null(model$groups)) "" else paste0(" '", model$groups, "'")
  estimate[is.na(estimate)] <- 0
  value <- function(...) unname(estimate[paste0(..., suffix)])
  y <- rbind(model$y, matrix(NA_real_, steps, n))
  y[seq_len(p), ][is.na(y[seq_len(p), ])] <- 0
  x <- Map(function(past, new) rbind(replace(past, is.na(past), 0), new), model$exog, future)
  for (t in which(rowSums(is.na(y)) > 0)) {
    mean <- numeric(n)
    for (j in seq_len(p)) {
      own <- if (model$global_alpha) value("alpha", j) else value("alpha", j, "node", seq_len(n))
      mean <- mean + own * y[t - j, ]
      for (r in seq_len(min(model$stages[j], length(weights)))) {
        mean <- mean + value("beta", j, ".", r) * drop(weights[[r]] %*% y[t - j, ])
      }
    }
    for (h in seq_along(x)) for (l in 0:min(model$exog_lags[h], t - 1)) {
      mean <- mean + value("lambda", h, ".", l) * x[[h]][t - l, ]
    }
    y[t, is.na(y[t, ])] <- mean[is.na(y[t, ])]
  }
  y[nrow(model$y) + seq_len(steps), , drop = FALSE]
}

fit_alone <- function(model) {
  fit <- package_fit(model)
  found <- describe(fit$mod, complete.cases(fit$y, fit$dd), ncol(model$y), model$robust)
  criteria <- c(or_missing(logLik(fit)), or_missing(AIC(fit)), or_missing(BIC(fit)))
  c(found, list(names = colnames(fit$dd), criteria = criteria, fit = fit))
}

fit_only <- function(model) within(fit_alone(model), rm(fit))

fit_and_correct <- function(model, future, steps) {
  n <- ncol(model$y)
  n_times <- nrow(model$y)
  package <- corrected <- fit_alone(model)
  if (!is.null(model$groups)) {
    plain <- package_fit(model, NULL)
    design <- by_group(plain$dd, model$groups)
    regression <- lm(plain$y ~ design + 0)
    corrected <- describe(regression, complete.cases(plain$y, design), n, model$robust)
  }
  estimate <- setNames(corrected$coef, package$names)
  log_det <- log_determinant(corrected$residuals, n_times)
  corrected$criteria <- c(
    -n_times / 2 * (n * log(2 * pi) + log_det + n),
    log_det + c(2, log(n_times)) * length(estimate) / n_times
  )
  corrected$forecast <- recursion(model, estimate, future, steps)
  package$forecast <- or_missing(
    predict(package$fit, n.ahead = steps, allcoefs = TRUE), corrected$forecast
  )
  kept <- c("coef", "se", "p", "sigma", "rows", "rss", "last", "criteria", "forecast")
  list(names = package$names, package = package[kept], corrected = corrected[kept], log_det = log_det)
}

# AIC and BIC of some candidates, each a subset of the columns of the largest model's design.
candidate_criteria <- function(model, candidates, pooled) {
  fit <- package_fit(model, NULL)
  used <- complete.cases(fit$y, fit$dd)
  names <- colnames(fit$dd)
  n_times <- nrow(model$y)
  t(sapply(candidates, function(stages) {
    lags <- seq_along(stages)
    betas <- sprintf("beta%d.%d", rep(lags, stages), sequence(stages))
    wanted <- sub("node.*", "", names) %in% c(paste0("alpha", lags), betas) | grepl("^lambda", names)
    design <- by_group(fit$dd[, wanted, drop = FALSE], model$groups)
    residuals <- matrix(NA_real_, length(used) / ncol(model$y), ncol(model$y))
    residuals[used] <- lm.fit(design[used, , drop = FALSE], fit$y[used])$residuals
    log_det <- if (pooled) {
      ncol(residuals) * log(mean(residuals^2, na.rm = TRUE))
    } else {
      log_determinant(residuals, n_times)
    }
    log_det + c(2, log(n_times)) * ncol(design) / n_times
  }))
}

# The NACF with missing values: centred on observed means, with fresh weights at each time.
literal_nacf <- function(lag, stage, weights, y) {
  y <- sweep(y, 2, colMeans(y, na.rm = TRUE))
  missing <- is.na(y)
  y[missing] <- 0
  above <- below <- 0
  previous <- NULL
  for (t in seq_len(nrow(y))) {
    paired <- t + lag <= nrow(y)
    gone <- missing[t, ] | (paired & missing[min(t + lag, nrow(y)), ])
    if (!identical(gone, previous)) {
      now <- lapply(weights, function(w) normalise(sweep(w, 2, !gone, "*")))
      lambda <- sqrt(max(colSums(Reduce(`+`, now)^2)))
      previous <- gone
    }
    if (paired) above <- above + sum(y[t + lag, ] * (now[[stage]] %*% y[t, ] + y[t, ]))
    below <- below + (1 + lambda) * sum(y[t, ]^2)
  }
  above / below
}

partial_residuals <- function(lag, stage, model) {
  if (lag == 1 && stage == 1) return(model$y)
  model$stages <- rep(stage - 1, max(lag - 1, 1))
  fit <- package_fit(model)
  design <- if (lag == 1) fit$dd[, -1, drop = FALSE] else fit$dd
  matrix(residuals(lm(fit$y ~ design + 0, na.action = na.exclude)), ncol = ncol(model$y))
}

autocorrelations <- function(model, max_lag, depth, partial, correct) {
  weights <- dense_weights(model$edges, ncol(model$y), depth)
  total <- Reduce(`+`, weights)
  adjacency <- lapply(weights, function(w) (w > 0) + 0)
  over_cells <- function(f) outer(seq_len(max_lag), seq_len(model$stages), Vectorize(f))
  statistic <- if (partial) GNAR::pnacf else GNAR::nacf
  package <- over_cells(function(h, r) or_missing(statistic(h, r, total, adjacency, model$y)))
  corrected <- if (correct) over_cells(function(h, r) {
    literal_nacf(h, r, weights, if (partial) partial_residuals(h, r, model) else model$y)
  }) else package
  list(package = package, corrected = corrected)
}
