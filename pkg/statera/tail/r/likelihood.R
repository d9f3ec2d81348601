# This project's literal transcription of the tail models. R differentiates each survival
# function itself; a and b are the linear predictors, and z is the excess.

LOG_SURVIVAL <- list(
  pareto = quote(-z / exp(a)),
  burr = quote(-log1p(exp(b) * expm1(0.6 * z / exp(a))) / 0.6),
  gpd = quote(-log1p(a * z / exp(b)) / a),
  flat_gpd = do.call(substitute, list(
    quote(-z / exp(b) * (1 - t / 2 + t^2 / 3 - t^3 / 4 + t^4 / 5 - t^5 / 6 + t^6 / 7)), list(t = quote((a * z / exp(b))))
  ))
)
DENSITIES <- lapply(LOG_SURVIVAL, function(s) deriv3(bquote(.(s) + seen * log(-.(D(s, "z")))), c("a", "b"), c("a", "b", "z", "seen")))

# By row: the log-density, its two slopes, and the four entries of its Hessian.
row_terms <- function(distribution, eta, z, seen) {
  b <- if (length(eta) > 1) eta[[2]] else 0 * z
  as_matrix <- function(x) cbind(c(x), attr(x, "gradient"), matrix(attr(x, "hessian"), length(x)))
  terms <- as_matrix(suppressWarnings(DENSITIES[[distribution]](eta[[1]], b, z, seen)))
  flat <- distribution == "gpd" & abs(eta[[1]] * z / exp(b)) < 0.01  # where the closed form cancels
  if (any(flat)) terms[flat, ] <- as_matrix(DENSITIES$flat_gpd(eta[[1]][flat], b[flat], z[flat], seen[flat]))
  terms
}

# Minus the log prior on irregular shapes, laid out as row_terms.
PENALTY <- deriv3(quote(300 * (log1p(exp(-40 * (a + 0.5))) / 40)^3), c("a", "b"), c("a", "b"))
penalty_terms <- function(a) {
  x <- PENALTY(a, 0)
  cbind(c(x), attr(x, "gradient"), matrix(attr(x, "hessian"), length(x)))
}

single_bars <- function(right) findbars(make_formula(quote(.z), do.call(substitute, list(right, list(`||` = quote(`|`))))))

# A field or a smooth comes with its columns, scaled so that its effects are standard normal. It is
# then a grouping with one level and no parameter to estimate.
given_term <- function(term) {
  size <- ncol(term$z)
  list(
    z = term$z, factor = factor(rep("all", nrow(term$z))), whitening = diag(size), root = diag(size),
    start = matrix(term$modes), free = integer(), given = TRUE
  )
}

# A predictor's design on the exceedances, with our estimate of it.
read_part <- function(ours, data) {
  right <- as_language(ours$right)
  design <- covariates(right, data)
  design$x <- cbind(design$x, ours$unpenalised)
  design$x <- design$x[, independent(design$x), drop = FALSE]
  bars <- single_bars(right)
  design$beta <- ours$beta
  design$groups <- lapply(ours$groups, function(g) {
    group <- as_language(g$group)
    own <- Filter(function(b) setequal(all.vars(b[[3]]), all.vars(group)), bars)
    g$z <- do.call(cbind, lapply(own, function(b) covariates(b[[2]], data)$x))
    g$factor <- grouping_factor(group, data)
    together <- outer(g$blocks, g$blocks, "==")
    g$whitening <- backsolve(chol(together * crossprod(g$z) / nrow(data)), diag(ncol(g$z)))
    g$root <- white_root(g$covariance, g$whitening)
    g$free <- which(together & lower.tri(together, TRUE))
    g$start <- MASS::ginv(g$whitening %*% g$root) %*% t(g$effects[match(levels(g$factor), g$levels), , drop = FALSE])
    g
  })
  design$groups <- c(design$groups, lapply(ours$terms, given_term))
  design
}

all_groups <- function(parts) unlist(lapply(parts, `[[`, "groups"), recursive = FALSE)

level_columns <- function(factor, values, first = 0, width = nlevels(factor) * ncol(values)) {
  at <- which(!is.na(factor[row(values)]))
  placed(row(values)[at], (first + (as.integer(factor) - 1) * ncol(values) + col(values))[at], values[at], c(nrow(values), width))
}

# For each predictor, its derivative by all standardised random effects.
random_columns <- function(parts) {
  width <- sum(unlist(lapply(all_groups(parts), function(g) length(g$start))))
  first <- 0
  lapply(parts, function(part) {
    a <- placed(integer(), integer(), 0, c(nrow(part$x), width))
    for (g in part$groups) {
      a <- a + level_columns(g$factor, g$z %*% g$whitening %*% g$root, first, width)
      first <<- first + length(g$start)
    }
    a
  })
}

fixed_columns <- function(parts) {
  lapply(seq_along(parts), function(k) do.call(cbind, Map(function(part, own) own * part$x, parts, seq_along(parts) == k)))
}

predictors_at <- function(parts, a, u) Map(function(part, a) part$offset + drop(part$x %*% part$beta) + as.numeric(a %*% u), parts, a)

# Minus the second derivatives of the log-likelihood, between two sets of columns by predictor.
information <- function(terms, left, right = left) {
  pairs <- expand.grid(k = seq_along(left), l = seq_along(right))
  Reduce(`+`, Map(function(k, l) -Matrix::crossprod(left[[k]], terms[, 1 + k + 2 * l] * right[[l]]), pairs$k, pairs$l))
}

row_scores <- function(terms, columns) Reduce(`+`, lapply(seq_along(columns), function(k) terms[, 1 + k] * columns[[k]]))

plus_identity <- function(m, at = seq_len(nrow(m))) m + placed(at, at, 1, dim(m))

# The modes of the random effects, and the log-likelihood by Laplace's approximation.
laplace <- function(parts, distribution, data) {
  a <- random_columns(parts)
  state <- function(u) {
    eta <- predictors_at(parts, a, u)
    terms <- data$.weight * row_terms(distribution, eta, data$.z, data$.seen)
    if (!is.null(data$.share)) terms <- terms - data$.share * penalty_terms(eta[[1]])
    list(a = a, u = u, eta = eta, terms = terms, llf = sum(terms[, 1]) - sum(u^2) / 2)
  }
  now <- state(as.numeric(unlist(lapply(all_groups(parts), `[[`, "start"))))
  if (!length(now$u) || !is.finite(now$llf)) return(now)
  for (iteration in 1:100) {
    now$precision <- plus_identity(information(now$terms, a))
    step <- as.numeric(Matrix::solve(now$precision, Matrix::colSums(row_scores(now$terms, a)) - now$u))
    if (max(abs(step)) < 1e-10 || iteration == 100) break
    for (halving in 0:30) if (isTRUE((moved <- state(now$u + step / 2^halving))$llf > now$llf - 1e-8)) break
    now <- moved
  }
  now$llf <- now$llf - c(Matrix::determinant(now$precision)$modulus) / 2
  now
}

log_likelihood <- function(parts, distribution, data, points) {
  if (points == 1) return(laplace(parts, distribution, data)$llf)
  g <- parts[[1]]$groups[[1]]
  density <- list(
    log = function(eta, sigma) dexp(data$.z, exp(-eta), log = TRUE),
    local = function(eta, sigma) list(score = data$.z / exp(eta) - 1, weight = data$.z / exp(eta))
  )
  eta <- parts[[1]]$offset + drop(parts[[1]]$x %*% parts[[1]]$beta)
  literal_llf(density, eta, g$z %*% g$whitening %*% g$root, as.integer(g$factor), 1, points)
}

# R's view of our estimate: its likelihood, its distance from the maximum, and its errors.
examine <- function(ours, data, weight = 1) {
  parts <- lapply(ours$parts, read_part, data)
  data$.weight <- weight
  if (ours$penalised) data$.share <- 1 / ave(data$.z, data$.group, FUN = length)
  p <- nrow(ours$cov_fixed)
  if (sum(sapply(parts, function(part) ncol(part$x))) != p) stop("R's design has other columns than ours.")
  directions <- if (p) t(chol(ours$cov_fixed)) else ours$cov_fixed  # they set only the steps
  moved <- function(step) {
    step[seq_len(p)] <- directions %*% step[seq_len(p)]
    take <- function(n) {
      taken <- step[seq_len(n)]
      step <<- step[seq_along(step) > n]
      taken
    }
    for (k in seq_along(parts)) parts[[k]]$beta <- parts[[k]]$beta + take(ncol(parts[[k]]$x))
    for (k in seq_along(parts)) parts[[k]]$groups <- lapply(parts[[k]]$groups, function(g) {
      g$root[g$free] <- g$root[g$free] + take(length(g$free))
      g
    })
    parts
  }
  size <- p + length(unlist(lapply(all_groups(parts), `[[`, "free")))
  steps <- ifelse(seq_len(size) > p, 0.002, 0.05)
  near <- curvature(function(step) log_likelihood(moved(step), ours$distribution, data, ours$points), steps, rep(1, size))
  # Steps are a tenth of an error. Those that reach across a small deviation are too long for the
  # little curvature that it has, so they are halved until the answer has settled.
  roots <- abs(as.numeric(unlist(lapply(all_groups(parts), function(g) g$root[g$free]))))
  reach <- 0.1 * sqrt(diag(near$covariance))[p + seq_along(roots)]
  if (isTRUE(any(roots > 0 & reach > roots / 2))) near <- settled(near, identity)
  errors <- lapply(seq_along(ours$parts[[1]]$groups), function(k) {
    entries <- function(step) with(moved(step)[[1]]$groups[[k]], tcrossprod(whitening %*% root))
    jacobian <- matrix(apply(diag(steps, size), 2, function(d) (entries(d) - entries(-d)) / 2 / sum(d)), ncol = size)
    sqrt(rowSums((jacobian %*% near$covariance) * jacobian))
  })
  list(
    parts = parts, mode = laplace(parts, ours$distribution, data),
    found = list(
      llf = log_likelihood(parts, ours$distribution, data, ours$points), distance = near$distance, size = size, errors = errors,
      cov_fixed = directions %*% near$covariance[seq_len(p), seq_len(p), drop = FALSE] %*% t(directions)
    )
  )
}

# Each grouping's conditional modes and covariances.
random_effects <- function(fit) {
  first <- 0
  lapply(fit$parts, function(part) Filter(length, lapply(part$groups, function(g) {
    at <- first + seq_along(g$start)
    first <<- first + length(at)
    if (isTRUE(g$given)) return(NULL)
    loading <- g$whitening %*% g$root
    inverse <- Matrix::solve(fit$mode$precision, placed(at, seq_along(at), 1, c(length(fit$mode$u), length(at))))[at, , drop = FALSE]
    places <- asplit(matrix(seq_along(at), ncol(g$z)), 2)
    list(
      levels = levels(g$factor), covariance = tcrossprod(loading),
      modes = signif(t(loading %*% matrix(fit$mode$u[at], ncol(g$z))), 8),
      conditional = signif(matrix(sapply(places, function(i) loading %*% as.matrix(inverse[i, i, drop = FALSE]) %*% t(loading)), nlevels(g$factor), byrow = TRUE), 8)
    )
  })))
}

# The fit with each variance a standard error higher, for the intervals of predictions.
cautious <- function(fit) {
  terms <- fit$mode$terms
  fit$parts <- Map(function(part, k) {
    part$groups <- lapply(part$groups, function(g) {
      if (isTRUE(g$given)) return(g)
      share <- sqrt(2 / nlevels(g$factor))
      bend <- outer(g$blocks, g$blocks, "==") * crossprod(g$z, -terms[, 1 + 3 * k] * g$z) / nlevels(g$factor)
      noise <- with(eigen(bend, symmetric = TRUE), vectors %*% (t(vectors) / abs(values)))
      g$root <- white_root((1 + share) * tcrossprod(g$whitening %*% g$root) + share * noise, g$whitening)
      g
    })
    part
  }, fit$parts, seq_along(fit$parts))
  fit$mode$a <- random_columns(fit$parts)
  if (length(fit$mode$u)) fit$mode$precision <- plus_identity(information(terms, fit$mode$a))
  fit
}

# The pieces of the sandwich, in all fixed effects and then all random ones.
joint <- function(fit) {
  columns <- Map(cbind, fixed_columns(fit$parts), fit$mode$a)
  random <- ncol(columns[[1]]) - length(fit$mode$u) + seq_along(fit$mode$u)
  bread <- plus_identity(information(fit$mode$terms, columns), random)
  list(columns = columns, random = random, bread = bread, scores = row_scores(fit$mode$terms, columns))
}

# Covariances of the errors in the combinations `weights` (effects x combinations): by the model,
# and then for each length of run.
combination_covariances <- function(fit, cov_fixed, runs, weights) {
  pieces <- joint(fit)
  random <- pieces$random
  fixed <- seq_len(nrow(cov_fixed))
  x <- weights[fixed, , drop = FALSE]
  given_beta <- 0
  if (length(random)) {
    through <- as.matrix(Matrix::solve(fit$mode$precision, weights[random, , drop = FALSE]))
    x <- x - as.matrix(pieces$bread[fixed, random, drop = FALSE] %*% through)
    given_beta <- crossprod(weights[random, , drop = FALSE], through)
  }
  solved <- function(right) as.matrix(Matrix::solve(pieces$bread, right, tol = 0))
  sandwiches <- lapply(seq_along(runs), function(k) {
    sums <- as.matrix(run_sums(runs[[k]], pieces$scores))
    for (j in seq_len(nrow(sums) * (k == 3))) {  # two steps toward the jackknife
      own <- information((as.integer(runs[[k]]) == j) * fit$mode$terms, pieces$columns)
      sums[j, ] <- sums[j, ] + as.numeric(own %*% solved(sums[j, ] + as.numeric(own %*% solved(sums[j, ]))))
    }
    inverse <- solved(weights)
    crossprod(sums %*% inverse) + crossprod(inverse[random, , drop = FALSE])
  })
  c(list(given_beta + t(x) %*% cov_fixed %*% x), sandwiches)
}

fixed_covariance <- function(fit, cov_fixed, runs) {
  weights <- diag(1, nrow(cov_fixed) + length(fit$mode$u), nrow(cov_fixed))
  envelope(combination_covariances(fit, cov_fixed, runs, weights))
}

theorem_1 <- function(part) {
  g <- part$groups[[1]]
  sigma <- tcrossprod(g$whitening %*% g$root)
  varying <- match(colnames(g$z), colnames(part$x))
  common <- setdiff(seq_len(ncol(part$x)), varying)
  covariance <- diag(0, ncol(part$x))
  covariance[varying, varying] <- sigma / nlevels(g$factor)
  if (length(common)) {
    within <- lapply(split(seq_along(g$factor), g$factor), function(i) {
      crossprod(qr.resid(qr(g$z[i, , drop = FALSE]), part$x[i, common, drop = FALSE])) / length(i)
    })
    covariance[common, common] <- solve(Reduce(`+`, within) / nlevels(g$factor)) / length(g$factor)
  }
  list(covariance = covariance, errors = sqrt((outer(diag(sigma), diag(sigma)) + sigma^2) / nlevels(g$factor)))
}

# The p-value that groups' scores under the null fit agree between runs of clusters.
score_test <- function(null, groups, run, noise) {
  pieces <- joint(null)
  added <- do.call(cbind, lapply(groups, function(g) level_columns(g$factor, g$z %*% whitening_of(g$z))))
  explained <- Matrix::solve(pieces$bread, information(null$mode$terms, pieces$columns, list(added)), tol = 0)
  scores <- rbind(
    as.matrix(run_sums(run, null$mode$terms[, 2] * added) - run_sums(run, pieces$scores) %*% explained),
    null$mode$u %*% as.matrix(explained[pieces$random, , drop = FALSE])
  )
  products <- tcrossprod(scores)
  widening <- 1 + noise / sum(diag(products))
  near <- abs(row(products) - col(products)) <= nlevels(run) %/% 10 & pmax(row(products), col(products)) <= nlevels(run)
  products[near | row(products) == col(products)] <- 0
  total <- (sum(products) - noise * (1 - sum(near) / nlevels(run)^2)) / widening
  roots <- eigen(products, symmetric = TRUE, only.values = TRUE)$values
  variance <- 2 * sum(roots^2)
  df <- 8 / max(8 * sum(roots^3) / variance^1.5, 1e-3)^2
  pchisq(df + total * sqrt(2 * df / variance), df, lower.tail = FALSE)
}
