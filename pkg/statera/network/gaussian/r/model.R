# The GNAR model in base R: its design from the raw series and edge list, lm on that design, and the
# dense vector autoregression that the fit implies.

normalise <- function(m) m / ifelse(rowSums(m) > 0, rowSums(m), 1)

zero_missing <- function(x) replace(x, is.na(x), 0)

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

# Adds the weights of each stage; one that has run out is all zero.
prepare <- function(model) {
  n <- ncol(model$y)
  found <- dense_weights(model$edges, n, max(model$stages, 0))
  model$weights <- c(found, rep(list(matrix(0, n, n)), max(model$stages, 0) - length(found)))
  model
}

lost_rows <- function(model) max(length(model$stages), model$exog_lags)

fitted_rows <- function(model) (lost_rows(model) + 1):nrow(model$y)

# The same model on some consecutive rows. `shift` keeps the phase of the season.
cut_rows <- function(model, rows) {
  model$y <- model$y[rows, , drop = FALSE]
  model$exog <- lapply(model$exog, function(x) x[rows, , drop = FALSE])
  model$shift <- model$shift + rows[1] - 1
  model
}

node_levels <- function(y) {
  level <- colMeans(y, na.rm = TRUE)
  replace(level, is.na(level), mean(level, na.rm = TRUE))
}

# Over the neighbours present. With an intercept, of their deviations from their own means.
neighbour_means <- function(model, rows, stage) {
  w <- t(model$weights[[stage]])
  y <- model$y[rows, , drop = FALSE]
  if (!anyNA(y)) return(y %*% w)
  level <- node_levels(model$y) * !is.null(model$intercept)
  present <- (!is.na(y)) %*% w
  means <- zero_missing(sweep(y, 2, level)) %*% w / ifelse(present > 0, present, 1)
  sweep(means, 2, drop(level %*% w), "+")
}

# The regressors at these rows, stacked node by node. Exogenous series are 0 before they start.
design_at <- function(model, rows) {
  n <- ncol(model$y)
  node <- rep(seq_len(n), each = length(rows))
  term <- function(name, values, by_node = FALSE) {
    if (!by_node) return(matrix(values, length(node), dimnames = list(NULL, name)))
    columns <- matrix(0, length(node), n, dimnames = list(NULL, paste0(name, "node", seq_len(n))))
    replace(columns, cbind(seq_along(node), node), values)
  }
  calendar <- season_terms(model$shift + rows - 1, model$periods, model$harmonics)
  if (!is.null(model$intercept)) calendar <- cbind(intercept = 1, calendar)
  own_level <- identical(model$intercept, "node")
  leading <- lapply(colnames(calendar), function(name) term(name, calendar[, name], own_level))
  terms <- if (own_level) list() else leading
  for (j in seq_along(model$stages)) {
    terms <- c(terms, list(term(paste0("alpha", j), model$y[rows - j, ], !model$global_alpha)))
    for (r in seq_len(model$stages[j])) {
      terms <- c(terms, list(term(paste0("beta", j, ".", r), neighbour_means(model, rows - j, r))))
    }
  }
  for (h in seq_along(model$exog)) for (l in 0:model$exog_lags[h]) {
    values <- model$exog[[h]][pmax(rows - l, 1), , drop = FALSE] * (rows > l)
    terms <- c(terms, list(term(paste0("lambda", h, ".", l), values)))
  }
  shared <- do.call(cbind, terms)
  if (!is.null(model$groups)) {
    shared <- do.call(cbind, lapply(unique(model$groups), function(group) {
      shared[model$groups[node] != group, ] <- 0
      `colnames<-`(shared, paste0(colnames(shared), " '", group, "'"))
    }))
  }
  do.call(cbind, c(if (own_level) leading, list(shared)))
}

# lm on the design. The residuals are time by node, with NA in dropped rows.
fit_lm <- function(model, design = design_at(model, fitted_rows(model))) {
  response <- c(model$y[fitted_rows(model), ])
  used <- complete.cases(response, design)
  describe(lm(response ~ design + 0, subset = used), used, colnames(design), model)
}

describe <- function(regression, used, names, model) {
  residuals <- matrix(NA_real_, length(used) / ncol(model$y), ncol(model$y))
  residuals[used] <- residuals(regression)
  estimate <- setNames(coef(regression), names)
  kept <- !is.na(estimate)
  covariance <- sandwich <- unname(vcov(regression))
  x <- model.matrix(regression)[, kept, drop = FALSE]
  scores <- rowsum(x * residuals(regression), row(residuals)[used])
  sandwich[kept, kept] <- crossprod(scores %*% summary(regression)$cov.unscaled)
  df <- if (model$robust) nrow(scores) - 1 else regression$df.residual
  if (model$robust) covariance <- sandwich * nrow(scores) / df
  se <- sqrt(diag(covariance))
  list(
    names = names, coef = estimate, se = se, p = 2 * pt(-abs(estimate / se), df), df = df,
    sigma = sigma(regression), rows = sum(used), df_resid = regression$df.residual,
    residuals = residuals, covariance = covariance, sandwich = sandwich
  )
}

log_determinant <- function(residuals, n_times) {
  residuals <- zero_missing(residuals)
  if (qr(residuals)$rank < ncol(residuals)) return(NA_real_)
  as.numeric(determinant(crossprod(residuals) / n_times)$modulus)
}

# Each node's coefficient of a term, whether it is the node's own, its group's or common.
node_values <- function(model, estimate, name) {
  own <- paste0(name, "node", seq_len(ncol(model$y)))
  shared <- if (is.null(model$groups)) name else paste0(name, " '", model$groups, "'")
  rep_len(unname(estimate[if (own[1] %in% names(estimate)) own else shared]), length(own))
}

lag_matrices <- function(model, estimate) {
  value <- function(...) zero_missing(node_values(model, estimate, paste0(...)))
  lapply(seq_along(model$stages), function(j) {
    a <- diag(value("alpha", j), ncol(model$y))
    for (r in seq_len(model$stages[j])) a <- a + value("beta", j, ".", r) * model$weights[[r]]
    a
  })
}

# The coefficients to forecast with. A node without an intercept is held at its level.
forecast_coef <- function(model, estimate) {
  unknown <- which(is.na(estimate) & startsWith(names(estimate), "interceptnode"))
  flat <- function(x) matrix(node_levels(x), lost_rows(model) + 1, ncol(x), byrow = TRUE)
  still <- replace(model, c("y", "exog"), list(flat(model$y), lapply(model$exog, flat)))
  gap <- still$y[1, ] - design_at(still, nrow(still$y)) %*% zero_missing(estimate)
  replace(zero_missing(estimate), unknown, gap[unknown])
}

# The next errors, each a matrix with a row per node, from the `past` ones (latest first).
propagate <- function(lags, past, push) {
  c(list(Reduce(`+`, Map(`%*%`, lags, past)) + push), past)[seq_along(lags)]
}

# The distributions of the `steps` rows after those of `past`, whose exogenous values go on in `future`. The
# recursion fills in every missing value since the last p complete rows.
predictive <- function(past, fit, coef, future, steps, estimation_error) {
  n <- ncol(past$y)
  p <- length(past$stages)
  ahead <- nrow(past$y) + seq_len(steps)
  missing <- is.na(past$y)
  from <- max(1, which(stats::filter(rowSums(missing), rep(1, p), sides = 1) == 0) - p + 1)
  past$y <- rbind(past$y, matrix(NA_real_, steps, n))
  past$y[from - 1 + seq_len(p), ] <- zero_missing(past$y[from - 1 + seq_len(p), ])
  past$exog <- Map(function(old, new) rbind(zero_missing(old), new), past$exog, future)
  for (t in (from + p):max(ahead)) {
    gaps <- is.na(past$y[t, ])
    if (any(gaps)) past$y[t, gaps] <- (design_at(past, t) %*% coef)[gaps]
  }
  counts <- colSums(!is.na(fit$residuals))
  df <- counts * fit$df_resid / fit$rows
  if (any(df < 1)) return(lapply(ahead, function(t) list(mean = past$y[t, ])))
  lags <- lag_matrices(past, fit$coef)
  shocks <- t(zero_missing(fit$residuals)) / sqrt(df)
  noise <- tcrossprod(shocks)
  at_rest <- function(columns) rep(list(matrix(0, n, columns)), p)
  carried <- NULL
  if (any(missing[nrow(missing) + 1 - seq_len(p), ])) {
    carried <- at_rest(ncol(shocks))
    rows <- max(from, nrow(missing) - past$carried_rows - p + 1):nrow(missing)
    for (t in rows) {
      shifted <- (seq_len(ncol(shocks)) - 1 + t - rows[1]) %% ncol(shocks) + 1
      carried <- propagate(lags, carried, shocks[, shifted, drop = FALSE])
      carried[[1]] <- carried[[1]] * missing[t, ]
    }
  }
  error <- zero_missing(fit$sandwich) * fit$rows / fit$df_resid * estimation_error
  impulse <- at_rest(n)
  slope <- at_rest(length(fit$coef))
  fresh <- 0
  lapply(ahead, function(t) {
    impulse <<- propagate(lags, impulse, diag(n) * (t == ahead[1]))
    slope <<- propagate(lags, slope, design_at(past, t))
    fresh <<- fresh + rowSums(impulse[[1]] %*% noise * impulse[[1]])
    variance <- fresh + rowSums(slope[[1]] %*% error * slope[[1]])
    if (!is.null(carried)) {
      carried <<- propagate(lags, carried, 0)
      variance <- variance + rowSums(carried[[1]]^2)
    }
    list(mean = past$y[t, ], scale = sqrt(variance), df = df)
  })
}

# The companion matrix's spectral radius, part by strongly connected part, and the row-sum bound.
stability <- function(lags) {
  n <- nrow(lags[[1]])
  total <- Reduce(`+`, lapply(lags, abs))
  reach <- total + diag(n) > 0
  for (k in seq_len(ceiling(log2(n)))) reach <- reach %*% reach > 0
  radii <- sapply(split(seq_len(n), max.col(reach & t(reach), "first")), function(part) {
    top <- do.call(cbind, lapply(lags, function(a) a[part, part, drop = FALSE]))
    max(Mod(eigen(rbind(top, diag(1, ncol(top) - nrow(top), ncol(top))), only.values = TRUE)$values))
  })
  c(max(radii), max(rowSums(total)))
}

active_nodes <- function(model, estimate) {
  effects <- matrix(0, ncol(model$y), ncol(model$y))
  for (j in seq_along(model$stages)) for (r in seq_len(model$stages[j])) {
    beta <- zero_missing(node_values(model, estimate, paste0("beta", j, ".", r)))
    effects <- effects + abs(beta) * model$weights[[r]]
  }
  normalise(effects)
}

jackknife <- function(model, estimate) {
  lost <- lost_rows(model)
  middle <- (lost + nrow(model$y)) %/% 2
  halves <- sapply(list(1:middle, (middle - lost + 1):nrow(model$y)), function(rows) {
    half <- cut_rows(model, rows)
    x <- design_at(half, fitted_rows(half))
    response <- c(half$y[fitted_rows(half), ])
    used <- complete.cases(response, x)
    if (any(used)) lm.fit(x[used, , drop = FALSE], response[used])$coefficients else estimate * NA
  })
  (2 * estimate - rowMeans(rbind(halves)))[!grepl("^[^ ]+node[0-9]+$", names(estimate))]
}
