# The levels of all segments of a network, given its breaks.

# One row for each stretch in which two neighbours both keep their level: their mean difference,
# and its weight. A regression on these equals that on the single rows.
overlaps <- function(z, segment, links, row_weights) {
  do.call(rbind, Map(function(i, j, weight) {
    both <- !is.na(z[, i] - z[, j])
    cell <- (segment[, i] + segment[, j])[both]
    sums <- rowsum(row_weights[both] * cbind(1, z[both, i] - z[both, j]), cell)
    starts <- which(both)[!duplicated(cell)]
    cbind(own = segment[starts, i], other = segment[starts, j], mean = sums[, 2] / sums[, 1], weight = weight * sums[, 1])
  }, links$first, links$second, links$weight))
}

check_homogenisation <- function(y, used, ratio, time, seasons, offsets, scales, links, row_weights, breaks, profiles) {
  rescaled <- function(x) if (ratio) log(replace(x, x <= 0, NA)) else x
  values <- rescaled(y[, used, drop = FALSE])
  z <- sweep(values - offsets, 2, scales, "/")
  column <- match(breaks$site, used)
  starts <- row(z) == 1
  starts[cbind(breaks$position + 1, column)] <- TRUE
  segment <- matrix(cumsum(starts), nrow(z))

  cells <- as.data.frame(overlaps(z, segment, links, row_weights))
  n <- nrow(cells)
  design <- Matrix::sparseMatrix(rep(seq_len(n), 2), c(cells$own, cells$other), x = rep(c(1, -1), each = n), dims = c(n, max(segment)))
  sparse <- prod(dim(design)) > 1e7
  if (sparse) {
    normal <- Matrix::crossprod(design * sqrt(cells$weight))
    normal <- normal + Matrix::Diagonal(x = 1e-12 * Matrix::diag(normal) + 1e-100)
    levels <- as.vector(Matrix::solve(normal, Matrix::crossprod(design, cells$weight * cells$mean)))
  } else {
    levels <- coef(lm(mean ~ 0 + as.matrix(design), cells, weights = weight))
    levels[is.na(levels)] <- 0  # only differences are determined
  }
  levels <- sweep(matrix(levels[segment], nrow(z)), 2, scales, "*")
  added <- -sweep(levels, 2, levels[nrow(z), ])
  adjusted <- y
  adjusted[, used] <- if (ratio) y[, used] * exp(added) else y[, used] + added

  terms <- cbind(time, seasons)
  slopes <- function(x) apply(x, 2, function(series) coef(lm(series ~ terms))[[2]])
  ends <- Map(function(profile, position) interval(heights(profile), position - profile$start) + profile$start, profiles, breaks$position)
  list(
    shifts = levels[cbind(breaks$position + 1, column)] - levels[cbind(breaks$position, column)],
    adjusted = adjusted, trends = cbind(slopes(values), slopes(values + added)),
    intervals = as.numeric(unlist(ends)), counts = c(sum(!is.na(z)), sum(is.na(z) & !is.na(values))),
    sparse = sparse
  )
}
