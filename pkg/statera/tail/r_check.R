# Tail regression from the raw data: R sets the thresholds itself, then fits.

exponential_glm <- function(x, z, offset) {
  start <- lm.fit(x, log(z) + 0.5772 - offset)
  x <- x[, !is.na(start$coefficients), drop = FALSE]
  beta <- start$coefficients[colnames(x)]
  value <- function(beta) -sum(offset + x %*% beta + z * exp(-offset - x %*% beta))
  for (iteration in 1:200) {  # Newton steps first: glm's scoring can diverge from a rough start
    ratio <- drop(z * exp(-offset - x %*% beta))
    step <- lm.wfit(x, 1 - 1 / ratio, ratio)$coefficients
    while (!isTRUE(value(beta + step) >= value(beta) - 1e-9)) step <- step / 2
    beta <- beta + step
    if (max(abs(x %*% step)) < 1e-9) break
  }
  glm.fit(x, z, start = beta, offset = offset, family = Gamma("log"), intercept = FALSE)
}

covariates <- function(right, data) {
  formula <- fixed_part(right)
  frame <- model.frame(formula, data, drop.unused.levels = TRUE)
  offset <- model.offset(frame)
  list(x = model.matrix(formula, frame), offset = if (is.null(offset)) rep(0, nrow(data)) else offset)
}

by_discrepancy <- function(y, group, right, data, first, last) {
  floor <- tapply(y, group, function(v) {
    deepest <- min(length(v), if (last > 0) last else min(max(length(v) %/% 2, first), 200))
    if (length(v) < first) NA else sort(v, decreasing = TRUE)[deepest]
  })
  rows <- which(y >= floor[group] & y > 0)
  y <- y[rows]
  group <- group[rows]
  design <- covariates(right, data[rows, ])
  x <- design$x
  offset <- design$offset
  if (qr(x)$rank > 3) {
    z <- log(y / ave(y, group, FUN = min))
    pooled <- exponential_glm(x[z > 0, ], z[z > 0], offset[z > 0])$coefficients
    offset <- offset + drop(x[, names(pooled)] %*% pooled)
  }
  own <- qr(x)$rank %in% 1:3 && !identical(colnames(x), "(Intercept)")
  sapply(split(seq_along(y), group), function(i) {
    candidates <- Filter(function(t) sum(y[i] > t) >= first - 1, sort(unique(y[i]), decreasing = TRUE))
    measure <- sapply(candidates, function(t) {
      above <- i[y[i] > t]
      z <- log(y[above] / t)
      index <- if (own) exponential_glm(x[above, , drop = FALSE], z, offset[above])$fitted.values
               else exp(offset[above]) * mean(z * exp(-offset[above]))
      u <- exp(-z / index)
      mean((u - rank(signif(u, 10)) / length(u))^2)
    })
    if (length(candidates)) candidates[which.min(measure)] else NA
  })
}

exceedances <- function(left, right, data, rule) {
  data <- data[complete.cases(data), ]
  y <- rule$sign * as.numeric(eval(as_language(left), data, asNamespace("stats")))
  group <- grouping_factor(as_language(rule$group), data)
  thresholds <- switch(rule$kind,
    given = rule$value[match(levels(group), rule$levels)],
    quantile = tapply(y, group, quantile, rule$value),
    top = tapply(y, group, function(v) sort(v, decreasing = TRUE)[rule$value + 1]),
    auto = by_discrepancy(y, group, right, data, rule$value[1], rule$value[2])
  )
  thresholds <- as.numeric(ifelse(thresholds > 0, thresholds, NA))
  # quantile() can land a rounding error below the value that it should equal.
  rows <- which(y > thresholds[group] * (1 + 1e-13 * (rule$kind == "quantile")))
  data$.z <- log(pmax(y / thresholds[group], 1))
  data$.group <- group
  list(data = data[rows, ], levels = levels(group), thresholds = thresholds)
}

# An exponential z with log-mean eta has the likelihood of a Poisson count of 1 with log-mean
# log z - eta, up to the factor z. So every sign is reversed, the formula's offsets included.
fit_tail <- function(left, right, data, rule, options, ours) {
  right <- as_language(right)
  found <- exceedances(left, right, data, rule)
  data <- found$data
  data$.one <- 1
  data$.offset <- log(data$.z) - 2 * covariates(right, data)$offset
  ours$beta <- -ours$beta
  if (!is.null(options$quadrature)) options$quadrature$beta <- -options$quadrature$beta
  out <- fit_model(quote(.one), right, data, options, ours)
  out$beta <- -out$beta
  for (k in seq_along(out$random)) out$random[[k]]$modes <- -out$random[[k]]$modes
  shift <- sum(log(data$.z))
  out$llf <- out$llf + out$omitted - shift
  out$omitted <- 0
  if (!is.null(out$llf_at_ours)) out$llf_at_ours <- out$llf_at_ours - shift
  if (!is.null(out$quadrature)) out$quadrature$llf <- out$quadrature$llf - shift
  c(out, found[c("levels", "thresholds")])
}

# The call in the paper's supplement, with lme4's defaults.
gamma_recipe <- function(left, right, data, rule) {
  right <- as_language(right)
  data <- exceedances(left, right, data, rule)$data
  formula <- make_formula(quote(.z), right)
  seconds <- system.time(fit <- lme4::glmer(formula, data, family = Gamma("log")))[["elapsed"]]
  list(beta = unname(lme4::fixef(fit)), variance = lme4::VarCorr(fit)[[1]][1, 1],
       dispersion = sigma(fit)^2, seconds = seconds)
}

fit_groupwise <- function(left, right, data, rule, method) {
  right <- as_language(right)
  found <- exceedances(left, right, data, rule)
  data <- found$data
  group <- droplevels(data$.group)
  design <- covariates(right, data)
  bars <- lme4::findbars(make_formula(quote(.z), expand_double_bars(right, data)$right))
  expanded <- expand_double_bars(right, data)
  own <- do.call(cbind, lapply(bars, function(b) covariates(b[[2]], expanded$data)$x))
  made <- colnames(own) %in% names(expanded$labels)
  colnames(own)[made] <- expanded$labels[colnames(own)[made]]
  x <- cbind(design$x, own[, !colnames(own) %in% colnames(design$x), drop = FALSE])
  estimates <- function(columns, rows) {
    fit <- exponential_glm(columns[rows, , drop = FALSE], data$.z[rows], design$offset[rows])
    errors <- sqrt(diag(chol2inv(qr.R(fit$qr))))
    at <- match(colnames(columns), names(fit$coefficients))
    list(beta = fit$coefficients[at], errors = errors[at], llf = sum(dexp(data$.z[rows], 1 / fit$fitted.values, log = TRUE)))
  }
  if (method == "direct") {
    fits <- lapply(split(seq_along(group), group), estimates, columns = x)
    table <- function(part) do.call(rbind, lapply(fits, `[[`, part))
    out <- list(beta = table("beta"), errors = table("errors"), llf = sum(table("llf")))
  } else {
    varies <- colnames(x) %in% colnames(own)
    member <- outer(as.integer(group), seq_len(nlevels(group)), "==")
    wide <- cbind(do.call(cbind, lapply(which(varies), function(k) member * x[, k])), x[, !varies, drop = FALSE])
    colnames(wide) <- seq_len(ncol(wide))
    fit <- estimates(wide, seq_along(group))
    table <- function(values) {
      out <- matrix(NA_real_, nlevels(group), ncol(x))
      out[, varies] <- utils::head(values, nlevels(group) * sum(varies))
      out[!complete.cases(out[, varies]), ] <- NA
      out[, !varies] <- rep(utils::tail(values, sum(!varies)), each = nlevels(group))
      out
    }
    out <- list(beta = table(fit$beta), errors = table(fit$errors), llf = fit$llf)
  }
  c(out, list(used = levels(group), rows = nrow(data)), found[c("levels", "thresholds")])
}
