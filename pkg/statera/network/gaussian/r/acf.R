# Network autocorrelations: those of the package GNAR, and their literal formula.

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
    neighbours <- if (stage > 0) now[[stage]] %*% y[t, ] else 0
    if (paired) above <- above + sum(y[t + lag, ] * (neighbours + y[t, ]))
    below <- below + (1 + lambda * (stage > 0)) * sum(y[t, ]^2)
  }
  above / below
}

# What the calendar and a model of one lag and one stage fewer leave. Lag 1 has no own term.
partial_residuals <- function(lag, stage, model) {
  depth <- max(stage - 1, 0)
  model$stages <- rep(depth, max(lag - 1, depth > 0))
  if (!length(model$stages) && !length(model$periods)) return(model$y)
  design <- design_at(model, fitted_rows(model))
  if (lag == 1) design <- design[, colnames(design) != "alpha1", drop = FALSE]
  fit_lm(model, design)$residuals
}

# Lags by stages: from stage 0 for the literal formula, and from 1 for the package.
autocorrelations <- function(model, max_lag, depth, partial, with_package) {
  model <- prepare(model)
  weights <- dense_weights(model$edges, ncol(model$y), depth)
  over_cells <- function(stages, f) outer(seq_len(max_lag), stages, Vectorize(f))
  plain <- partial_residuals(1, 0, model)
  literal <- over_cells(0:model$stages, function(h, r) {
    literal_nacf(h, r, weights, if (partial) partial_residuals(h, r, model) else plain)
  })
  if (!with_package) return(list(literal = literal))
  total <- Reduce(`+`, weights)
  adjacency <- lapply(weights, function(w) (w > 0) + 0)
  statistic <- if (partial) GNAR::pnacf else GNAR::nacf
  package <- over_cells(seq_len(model$stages), function(h, r) {
    or_missing(statistic(h, r, total, adjacency, model$y))
  })
  list(literal = literal, package = package)
}
