# What the builders of all packages share.

LLF_TOLERANCE <- 1e-3  # ten times the usual gap, so that only a real difference is reported

# R's log-likelihood at our estimate proves that the object holds the same model.
confirm <- function(fit, llf, ours) {
  gap <- llf - ours$llf
  for (caveat in ours$caveats) tell(caveat)
  if (!ours$converged) tell("This fit did not converge, and R's object holds that same estimate.")
  if (!isTRUE(abs(gap) <= LLF_TOLERANCE + 5 * ours$llf_error)) {
    why <- if (length(ours$differences)) ours$differences else "compare_r() shows which is right."
    tell(sprintf("At the same estimate, R's log-likelihood is %.4f and statera's %.4f. ", llf, ours$llf), why)
  }
  fit
}

# The covariance matrix of each random term. `groups` are the terms' grouping factors and `sizes`
# their numbers of effects, in the formula's order, which is that of the blocks in our matrices.
term_covariances <- function(groups, sizes, part) {
  used <- numeric(length(part$groups))
  Map(function(group, size) {
    k <- which(vapply(part$groups, function(ours) setequal(ours$columns, all.vars(group)), NA))
    at <- used[k] + seq_len(size)
    if (length(k) != 1 || max(at) > nrow(part$groups[[k]]$covariance)) {
      no_counterpart("R reads the random terms of this formula differently.")
    }
    used[k] <<- max(at)
    part$groups[[k]]$covariance[at, at, drop = FALSE]
  }, groups, sizes)
}

# Cholesky's method for a matrix that may be singular.
lower_root <- function(sigma) {
  root <- 0 * sigma
  for (j in seq_len(nrow(sigma))) {
    rest <- sigma[, j] - root %*% root[j, ]
    below <- j:nrow(sigma)
    if (rest[j] > 1e-14 * sigma[j, j]) root[below, j] <- rest[below] / sqrt(rest[j])
  }
  root
}
