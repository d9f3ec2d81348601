# The place of a change, by weighted least squares at every row.

# Twice the log-likelihood of a change after 0, 1, ... rows of a series.
heights <- function(profile) {
  rows <- which(profile$weights > 0)
  root <- sqrt(profile$weights[rows])
  design <- if (profile$slopes) cbind(root, root * (rows - mean(rows))) else cbind(root)
  values <- root * profile$values[rows]
  left <- function(kept) sum(.lm.fit(design[kept, , drop = FALSE], values[kept])$residuals^2)
  whole <- left(TRUE)
  vapply(0:length(profile$values), function(at) {
    before <- rows <= at
    if (min(sum(before), sum(!before)) < ncol(design)) -Inf else whole - left(before) - left(!before)
  }, 0)
}

# The rows that a likelihood-ratio test against row `at` does not reject at 5%. Rows count from 0.
interval <- function(heights, at) range(which(heights >= heights[at + 1] + 2 * log(1 - sqrt(0.95)))) - 1

# The best row of a change that one or more series show, and its interval about our position.
place <- function(change) {
  start <- max(sapply(change$profiles, `[[`, "start"))
  end <- min(sapply(change$profiles, function(profile) profile$start + length(profile$values)))
  total <- Reduce(`+`, lapply(change$profiles, function(profile) heights(profile)[start:end - profile$start + 1]))
  allowed <- change$first:change$last
  best <- allowed[which(total[allowed - start + 1] >= max(total[allowed - start + 1]) * (1 - 1e-12))[1]]
  c(best, interval(total, change$position - start) + start)
}
