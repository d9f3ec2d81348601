# This project's literal adaptive Gauss-Hermite quadrature, for the models where no R package has
# it: several effects per group, or a family with a scale. Derivatives are finite differences.

# The lower Cholesky factors of I + A'WA for all groups at once, as groups x effects x effects.
group_roots <- function(a, weight, group) {
  q <- ncol(a)
  root <- array(0, c(max(group), q, q))
  for (j in 1:q) for (i in j:q) {
    rest <- (i == j) + drop(rowsum(weight * a[, i] * a[, j], group))
    for (k in seq_len(j - 1)) rest <- rest - root[, i, k] * root[, j, k]
    root[, i, j] <- if (i == j) sqrt(rest) else rest / root[, j, j]
  }
  root
}

# Solves root x = right in each group, or the transposed system.
group_solve <- function(root, right, transposed) {
  order <- if (transposed) ncol(right):1 else 1:ncol(right)
  for (n in seq_along(order)) {
    i <- order[n]
    for (k in order[seq_len(n - 1)]) right[, i] <- right[, i] - right[, k] * if (transposed) root[, k, i] else root[, i, k]
    right[, i] <- right[, i] / root[, i, i]
  }
  right
}

literal_llf <- function(density, eta, a, group, sigma, points) {
  q <- ncol(a)
  at <- function(u) eta + rowSums(a * u[group, , drop = FALSE])
  h <- function(u) drop(rowsum(density$log(at(u), sigma), group)) - rowSums(u^2) / 2
  u <- matrix(0, max(group), q)
  for (iteration in 1:200) {
    local <- density$local(at(u), sigma)
    root <- group_roots(a, abs(local$weight), group)
    step <- group_solve(root, group_solve(root, rowsum(a * local$score, group) - u, FALSE), TRUE)
    if (max(abs(step)) < 1e-8) break
    u <- u + step / pmax(1, sqrt(rowSums(step^2)))
  }
  root <- group_roots(a, local$weight, group)
  rule <- if (points > 1) lme4::GHrule(points) else cbind(z = 0, w = 1)
  peak <- h(u)
  mass <- 0
  for (k in asplit(as.matrix(expand.grid(rep(list(seq_len(points)), q))), 1)) {
    z <- rule[k, "z"]
    moved <- u + group_solve(root, matrix(z, nrow(u), q, byrow = TRUE), TRUE)
    mass <- mass + prod(rule[k, "w"]) * exp(h(moved) - peak + sum(z^2) / 2)
  }
  sum(peak + log(mass)) - sum(sapply(1:q, function(j) log(root[, j, j])))
}

# The log-likelihood of an estimate, with a number of nodes per effect.
quadrature_of <- function(model, rows, x, slopes) {
  used <- model$data[match(rownames(rows$frame), rownames(model$data)), ]
  group <- as.integer(grouping_factor(findbars(model$formula)[[1]][[3]], used))
  z <- do.call(cbind, slopes)
  whitening <- as.matrix(Matrix::bdiag(lapply(slopes, whitening_of)))
  function(estimate, points) {  # with few nodes the root matters: it is triangular for orthonormal columns
    a <- z %*% whitening %*% white_root(as.matrix(Matrix::bdiag(estimate$covariances)), whitening)
    literal_llf(rows, rows$offset + drop(x %*% estimate$beta), a, group, estimate$sigma, points)
  }
}

# The same for the families of `row_distribution`, whose predictors without the random effects are `fixed`.
quadrature_of_distribution <- function(model, distribution, fixed, terms, covariances) {
  log_density <- function(eta, sigma) distribution$log(replace(fixed, "mean", list(eta)))
  local <- function(eta, sigma) {
    etas <- replace(fixed, "mean", list(eta))
    step <- distribution$step(etas, "mean")
    up <- log_density(eta + step)
    down <- log_density(eta - step)
    weight <- if (model$expected) distribution$expected_weight(etas) else (2 * log_density(eta) - up - down) / step^2
    list(score = (up - down) / (2 * step), weight = weight)
  }
  slopes <- lapply(terms, `[[`, "z")
  whitening <- as.matrix(Matrix::bdiag(lapply(slopes, whitening_of)))
  a <- do.call(cbind, slopes) %*% whitening %*% white_root(as.matrix(Matrix::bdiag(covariances)), whitening)
  literal_llf(list(log = log_density, local = local), fixed$mean, a, as.integer(terms[[1]]$factor), 1, model$nodes)
}
