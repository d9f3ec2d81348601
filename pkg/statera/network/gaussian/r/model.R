# The GNAR model in base R: its design from the raw series and edge list, lm on that design, and the
# dense vector autoregression that the fit implies.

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

# Adds the weights of each stage; one that has run out is all zero.
prepare <- function(model) {
  n <- ncol(model$y)
  found <- dense_weights(model$edges, n, max(model$stages, 0))
  model$weights <- c(found, rep(list(matrix(0, n, n)), max(model$stages, 0) - length(found)))
  if (is.null(model$raw)) model$raw <- model$y
  trained(model)
}

transformed <- function(model, y) {
  added <- model$added
  if (is.null(added)) return(y)
  if (added$power > 0) sign(y) * abs(y)^added$power else if (added$plus > 0) sign(y) * log1p(abs(y)) else log(y)
}

untransformed <- function(model, z) {
  added <- model$added
  if (is.null(added) || added$power == 1) return(z)
  if (added$power > 0) pmax(z, 0)^(1 / added$power) else pmax(exp(pmin(z, 300)) - added$plus, 0)
}

# What is taken from the transformed values at these rows: the profile with its level.
seasonal_level <- function(model, rows) {
  if (is.null(model$cycles)) return(matrix(0, length(rows), ncol(model$y)))
  sweep(profile_at(model$cycles, rows - 1 + model$shift - model$cycles$shift), 2, model$cycles$level, "+")
}

# The model with its profile fitted to its own rows.
trained <- function(model) {
  if (length(model$added$profile)) {
    model$cycles <- c(fit_profile(transformed(model, model$raw), model$added$profile), shift = model$shift)
  }
  following(model, model$raw)
}

# The model on other values from the same first row. `y` is what the regression describes.
following <- function(model, raw) {
  model$raw <- raw
  model$y <- transformed(model, raw) - seasonal_level(model, seq_len(nrow(raw)))
  windows <- setNames(model$added$averages, if (length(model$added$averages)) sprintf("average%g", model$added$averages))
  overall <- if (isTRUE(model$added$overall)) list(overall = overall_mean(model$y))
  model$summaries <- c(overall, lapply(windows, moving_average, y = model$y))
  model
}

lost_rows <- function(model) max(length(model$stages), model$exog_lags)

fitted_rows <- function(model) (lost_rows(model) + 1):nrow(model$y)

# The same model on some consecutive rows. `shift` keeps the phase of the season.
cut_rows <- function(model, rows) {
  model$y <- model$y[rows, , drop = FALSE]
  model$raw <- model$raw[rows, , drop = FALSE]
  model$summaries <- lapply(model$summaries, function(x) x[rows, , drop = FALSE])
  model$exog <- lapply(model$exog, function(x) x[rows, , drop = FALSE])
  model$shift <- model$shift + rows[1] - 1
  model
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
  for (l in if (!is.null(model$cycles)) 0:min(length(model$stages), (min(model$added$profile) - 1) %/% 4)) {
    values <- sweep(seasonal_level(model, rows - l), 2, model$cycles$level)
    terms <- c(terms, list(term(paste0("profile", l), values)))
  }
  for (name in names(model$summaries)) for (l in if (name == "overall") seq_along(model$stages) else 1) {
    terms <- c(terms, list(term(paste0(name, if (name == "overall") l), model$summaries[[name]][rows - l, ])))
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

# A state holds the nodes' values, then a copy of the overall mean for each node, then the averages.
# This is its change for a change in the nodes' values.
lift <- function(model) {
  n <- ncol(model$y)
  overall <- if (isTRUE(model$added$overall)) list(matrix(1 / n, n, n))
  do.call(rbind, c(list(diag(n)), overall, lapply(model$added$averages, function(w) diag(1 / w, n))))
}

# The matrices that multiply the state at each lag.
lag_matrices <- function(model, estimate) {
  n <- ncol(model$y)
  value <- function(...) zero_missing(node_values(model, estimate, paste0(...)))
  kept <- c(0, if (isTRUE(model$added$overall)) 0, 1 - 1 / model$added$averages)
  lapply(seq_along(model$stages), function(j) {
    a <- diag(value("alpha", j), n)
    for (r in seq_len(model$stages[j])) a <- a + value("beta", j, ".", r) * model$weights[[r]]
    for (name in names(model$summaries)) {
      a <- cbind(a, diag(if (name == "overall") value(name, j) else value(name) * (j == 1), n))
    }
    lift(model) %*% a + diag(rep(kept, each = n) * (j == 1), ncol(a))
  })
}

# The coefficients to forecast with. A node without an intercept is held at its level.
forecast_coef <- function(model, estimate) {
  unknown <- which(is.na(estimate) & startsWith(names(estimate), "interceptnode"))
  flat <- function(x) matrix(node_levels(x), lost_rows(model) + 1, ncol(x), byrow = TRUE)
  still <- replace(model, c("y", "exog"), list(flat(model$y), lapply(model$exog, flat)))
  still$summaries <- lapply(model$summaries, function(x) still$y)
  if (!is.null(still$summaries$overall)) still$summaries$overall[] <- mean(still$y)
  gap <- still$y[1, ] - design_at(still, nrow(still$y)) %*% zero_missing(estimate)
  replace(zero_missing(estimate), unknown, gap[unknown])
}

# The next errors, each a matrix with a row per node, from the `past` ones (latest first).
propagate <- function(lags, past, push) {
  c(list(Reduce(`+`, Map(`%*%`, lags, past)) + push), past)[seq_along(lags)]
}

# The model with each missing value from row `from` on replaced by its prediction. What has no
# prediction takes the values `unknown`.
filled_in <- function(model, coef, unknown, from = 1) {
  p <- length(model$stages)
  or_else <- function(x, values) ifelse(is.na(x), rep(values, each = nrow(x)), x)
  for (name in names(model$summaries)) {
    model$summaries[[name]] <- or_else(model$summaries[[name]], if (name == "overall") mean(unknown) else unknown)
  }
  leading <- from - 1 + seq_len(p)
  model$y[leading, ] <- or_else(model$y[leading, , drop = FALSE], unknown)
  exog <- model$exog
  model$exog <- lapply(exog, zero_missing)
  for (t in setdiff(from:nrow(model$y), leading)) {
    gaps <- is.na(model$y[t, ])
    if (any(gaps)) model$y[t, gaps] <- (design_at(model, t) %*% coef)[gaps]
  }
  replace(model, "exog", list(exog))
}

# The first `origin` rows of a filled model, and then `steps` forecasts. Its exog must cover them.
continued <- function(model, coef, origin, steps) {
  longer <- function(x) rbind(x[seq_len(origin), , drop = FALSE], matrix(0, steps, ncol(x)))
  model$y <- longer(model$y)
  model$summaries <- lapply(model$summaries, longer)
  windows <- c(if (isTRUE(model$added$overall)) NA, model$added$averages)
  for (t in origin + seq_len(steps)) {
    model$y[t, ] <- now <- drop(design_at(model, t) %*% coef)
    for (k in seq_along(windows)) {
      last <- model$summaries[[k]][t - 1, ]
      model$summaries[[k]][t, ] <- if (is.na(windows[k])) mean(now) else last + (now - last) / windows[k]
    }
  }
  model
}

# Where a series is taken to start from, if its first values are missing.
starting_values <- function(training) {
  added <- training$added
  long_memory <- !is.null(added) && (added$extras || added$adaptive)
  node_levels(training$y) * long_memory
}

# Student's distribution on the model's scale, as one on the scale of the data.
on_data_scale <- function(model, centre, scale, df) {
  added <- model$added
  if (is.null(added) || added$power == 1) return(list(mean = centre, scale = scale, df = df))
  by_quantiles(
    function(p) untransformed(model, t(centre + scale * outer(df, p, function(df, p) qt(p, df)))),
    function(y) {
      y[y <= 0] <- NA
      slope <- if (added$power > 0) added$power * y^(added$power - 1) else 1 / (y + added$plus)
      log(scale / slope) - dt((transformed(model, y) - centre) / scale, df, log = TRUE)
    }
  )
}

# The distributions of the `steps` rows after those of `past`, whose exogenous values go on in
# `future`, with a constant spread. Each has its `centre`, and the part of its variance that is due
# to `estimation`. That part is taken from the distributions `earlier`, if they are given.
predictive <- function(past, training, fit, coef, future, steps, estimation_error, earlier = NULL) {
  n <- ncol(past$y)
  p <- length(past$stages)
  origin <- nrow(past$y)
  missing <- is.na(past$y)
  from <- max(1, which(stats::filter(rowSums(missing), rep(1, p), sides = 1) == 0) - p + 1)
  past <- filled_in(past, coef, starting_values(training), from)
  past$exog <- Map(function(old, new) zero_missing(rbind(old, new)), past$exog, future)
  past <- continued(past, coef, origin, steps)
  ahead <- origin + seq_len(steps)
  centre <- function(t) past$y[t, ] + drop(seasonal_level(past, t))
  counts <- colSums(!is.na(fit$residuals))
  df <- counts * fit$df_resid / fit$rows
  if (any(df < 1)) {
    exact <- is.null(past$added) || past$added$power == 1
    return(lapply(ahead, function(t) list(centre = centre(t), mean = if (exact) centre(t))))
  }
  lags <- lag_matrices(past, fit$coef)
  up <- lift(past)
  shocks <- t(zero_missing(fit$residuals)) / sqrt(df)
  noise <- tcrossprod(shocks)
  at_rest <- function(columns) rep(list(matrix(0, nrow(up), columns)), p)
  nodes <- function(errors) errors[[1]][seq_len(n), , drop = FALSE]
  carried <- NULL
  if (any(missing[origin + 1 - seq_len(p), ])) {
    carried <- at_rest(ncol(shocks))
    rows <- max(from, origin - past$carried_rows - p + 1):origin
    for (t in rows) {
      shifted <- (seq_len(ncol(shocks)) - 1 + t - rows[1]) %% ncol(shocks) + 1
      carried <- propagate(lags, carried, up %*% shocks[, shifted, drop = FALSE])
      carried[[1]] <- carried[[1]] * c(missing[t, ], logical(nrow(up) - n))
    }
  }
  error <- zero_missing(fit$sandwich) * fit$rows / fit$df_resid * estimation_error
  impulse <- at_rest(n)
  slope <- at_rest(length(fit$coef))
  fresh <- 0
  lapply(ahead, function(t) {
    impulse <<- propagate(lags, impulse, up * (t == ahead[1]))
    slope <<- propagate(lags, slope, up %*% design_at(past, t))
    fresh <<- fresh + rowSums(nodes(impulse) %*% noise * nodes(impulse))
    estimation <- earlier[[t - origin]]$estimation
    if (is.null(estimation)) estimation <- rowSums(nodes(slope) %*% error * nodes(slope))
    variance <- fresh + estimation
    if (!is.null(carried)) {
      carried <<- propagate(lags, carried, 0)
      variance <- variance + rowSums(nodes(carried)^2)
    }
    c(on_data_scale(past, centre(t), sqrt(variance), df), list(centre = centre(t), estimation = estimation))
  })
}

# The companion matrix's spectral radius, part by strongly connected part, and the row-sum bound.
stability <- function(lags, n_nodes) {
  n <- nrow(lags[[1]])
  total <- Reduce(`+`, lapply(lags, abs))
  reach <- total + diag(n) > 0
  for (k in seq_len(ceiling(log2(n)))) reach <- reach %*% reach > 0
  radii <- sapply(split(seq_len(n), max.col(reach & t(reach), "first")), function(part) {
    top <- do.call(cbind, lapply(lags, function(a) a[part, part, drop = FALSE]))
    max(Mod(eigen(rbind(top, diag(1, ncol(top) - nrow(top), ncol(top))), only.values = TRUE)$values))
  })
  c(max(radii), max(rowSums(total)[seq_len(n_nodes)]))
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
