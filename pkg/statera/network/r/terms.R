# The terms that both network models compute from the series. Tables are time by node.

by_column <- function(y, f) matrix(apply(y, 2, f), nrow(y))

zero_missing <- function(x) replace(x, is.na(x), 0)

# Each node's mean; for a node that was never seen, the others' average.
node_levels <- function(y) {
  level <- colMeans(y, na.rm = TRUE)
  replace(level, is.na(level), mean(level, na.rm = TRUE))
}

# The same at every node. A missing value counts as its node's last one.
overall_mean <- function(y) matrix(rowMeans(matrix(carry_forward(y), nrow(y)), na.rm = TRUE), nrow(y), ncol(y))

moving_average <- function(y, window) {
  discounted <- function(x) c(stats::filter(x, 1 - 1 / window, "recursive"))
  by_column(y, function(x) discounted(zero_missing(x)) / discounted(1 * !is.na(x)))
}

gaussian_smooth <- function(y, bandwidth) {
  if (bandwidth == 0) return(y)
  kernel <- dnorm((-4 * bandwidth):(4 * bandwidth), sd = bandwidth)
  padding <- numeric(4 * bandwidth)
  by_column(y, function(x) stats::filter(c(padding, x, padding), kernel / sum(kernel))[length(padding) + seq_along(x)])
}

# Rows count from 0, and places from 1.
place_in_cycle <- function(rows, period) floor(rows %% period * floor(period) / period + 1e-9) %% floor(period) + 1

# Lawson and Hanson's active-set method, on the cross-products.
non_negative_solve <- function(gram, cross) {
  x <- 0 * cross
  free <- x > 0
  for (round in seq_len(10 * length(x))) {
    slope <- replace(drop(cross - gram %*% x), free, 0)
    if (max(slope) < 1e-14) break
    free[which.max(slope)] <- TRUE
    repeat {
      target <- replace(0 * x, free, solve(gram[free, free], cross[free]))
      if (all(target[free] > 0)) break
      x <- x + min((x / (x - target))[free & target <= 0]) * (target - x)
      free <- free & x > 1e-14
    }
    x <- target
  }
  x
}

# Own and common profiles at each bandwidth, weighted by how well they predict held-out cycles.
fit_profile <- function(y, periods) {
  level <- node_levels(y)
  seen <- 1 * !is.na(y)
  centred <- zero_missing(sweep(y, 2, level))
  spread <- sqrt(colSums(centred^2) / pmax(colSums(seen), 1))
  rows <- seq_len(nrow(y)) - 1
  estimates <- list()
  for (period in periods) for (bandwidth in Filter(function(b) 8 * b <= period, c(0, 1, 3, 9, 27))) {
    place <- place_in_cycle(rows, period)
    cell <- as.integer(factor(rows %/% period * floor(period) + place))
    # Sums at each place, and then for each row the sums at its place in the other cycles.
    sums <- function(x) {
      x <- gaussian_smooth(x, bandwidth)
      totals <- rowsum(x, place)
      unname(rbind(totals, totals[place, , drop = FALSE] - rowsum(x, cell)[cell, , drop = FALSE]))
    }
    totals <- sums(centred)
    counts <- sums(seen)
    common <- drop(totals %*% ifelse(spread > 0, 1 / spread, 0)) / pmax(rowSums(counts), 1e-3)
    held_out <- tail(common, nrow(y))
    loadings <- pmax(zero_missing(colSums(held_out * centred) / colSums(held_out^2 * seen)), 0)
    for (x in list(totals / pmax(counts, 1e-3), outer(common, loadings))) {
      places <- seq_len(floor(period))
      parts <- list(period = period, table = x[places, , drop = FALSE], held_out = x[-places, , drop = FALSE])
      estimates <- c(estimates, list(parts))
    }
  }
  x <- sapply(estimates, function(each) c(each$held_out * seen))
  size <- max(sum(x^2), 1e-300)
  weights <- non_negative_solve(crossprod(x) / size + diag(1e-9, ncol(x)), drop(c(centred) %*% x) / size)
  list(level = level, estimates = estimates, weights = weights, n_rows = nrow(y))
}

# Deviations from the level. The rows that the profile was fitted to have their held-out values.
profile_at <- function(profile, rows) {
  fitted <- rows >= 0 & rows < profile$n_rows
  Reduce(`+`, Map(function(each, weight) {
    values <- each$table[place_in_cycle(rows, each$period), , drop = FALSE]
    values[fitted, ] <- each$held_out[rows[fitted] + 1, ]
    weight * values
  }, profile$estimates, profile$weights))
}
