# What R makes of statera's estimate: is it a maximum of R's likelihood, and what follows from it?

# With trials, y becomes the share of successes, and weights that are trials become 1.
read_response <- function(y, w, has_trials) {
  if (is.null(w)) w <- rep(1, NROW(y))
  if (!has_trials) return(list(y = as.numeric(y), trials = 1, w = w))
  if (is.character(y)) y <- factor(y)
  if (is.factor(y)) y <- y != levels(y)[1]
  if (!is.matrix(y)) {
    y <- round(cbind(y, 1 - y) * w)
    w <- 1 + 0 * w
  }
  list(y = as.numeric(y[, 1] / rowSums(y)), trials = rowSums(y), w = w)
}

# The rows in use, with their log-density and residuals by R's own distribution functions.
model_rows <- function(model) {
  whole <- subbars(model$formula)
  if (!is.null(model$data$.weights)) whole[[3]] <- call("+", whole[[3]], quote(.weights))
  frame <- model.frame(whole, model$data, drop.unused.levels = TRUE)
  response <- read_response(model.response(frame), frame$.weights, model$family == "binomial")
  y <- response$y
  w <- response$w
  trials <- response$trials
  family <- r_family(model$family, model$link)
  log_density <- function(eta, sigma) {
    mu <- family$linkinv(eta)
    switch(model$family,
      binomial = w * dbinom(round(y * trials), trials, mu, log = TRUE),
      poisson = w * dpois(y, mu, log = TRUE),
      negative_binomial = w * if (sigma < POISSON_THETA) dnbinom(y, size = sigma, mu = mu, log = TRUE) else dpois(y, mu, log = TRUE),
      gamma = w * dgamma(y, shape = sigma^-2, scale = mu * sigma^2, log = TRUE),
      gaussian = dnorm(y, mu, sigma / sqrt(w), log = TRUE)
    )
  }
  with_theta <- function(sigma) {
    if (model$family != "negative_binomial") family else if (sigma < POISSON_THETA) MASS::negative.binomial(sigma) else poisson()
  }
  # The score by the predictor, and the weight: expected in lme4, and observed in glmmTMB.
  local <- function(eta, sigma) {
    glm <- with_theta(sigma)
    prior <- w * trials / if (model$family %in% c("gamma", "gaussian")) sigma^2 else 1
    score <- function(eta) prior * (y - glm$linkinv(eta)) * glm$mu.eta(eta) / glm$variance(glm$linkinv(eta))
    step <- 1e-5 * if (model$link == "inverse") eta else 1
    weight <- if (model$package == "lme4") prior * glm$mu.eta(eta)^2 / glm$variance(glm$linkinv(eta))
              else (score(eta - step) - score(eta + step)) / (2 * step)
    list(score = score(eta), weight = weight)
  }
  by_row <- function(eta, sigma) {
    glm <- with_theta(sigma)
    mu <- glm$linkinv(eta)
    found <- list(
      link = eta, mean = mu, response = y - mu, pearson = (y - mu) * sqrt(w * trials / glm$variance(mu)),
      deviance = sign(y - mu) * sqrt(pmax(glm$dev.resids(y, mu, w * trials), 0))
    )
    lapply(found, function(values) signif(unname(values), 7))
  }
  offset <- if (is.null(model.offset(frame))) 0 else model.offset(frame)
  list(frame = frame, offset = offset, log = log_density, local = local, by_row = by_row)
}

whitening_of <- function(z) backsolve(chol(crossprod(z) / nrow(z)), diag(ncol(z)))
white_root <- function(sigma, whitening) lower_root(solve(whitening, t(solve(whitening, sigma))))

# The distance from 0 to the maximum of f in standard errors, and the inverse information. Each step
# is scaled to a tenth of its parameter's error, up to `most`. Central differences at the steps and
# at half of them are extrapolated, as the likelihood is quartic near a variance of zero.
curvature <- function(f, steps, most) {
  size <- length(steps)
  centre <- f(0 * steps)
  both_ways <- function(k, share = 1) {
    step <- replace(0 * steps, k, share * steps[k])
    c(f(step), f(-step)) - centre
  }
  ends <- matrix(0, 2, size)
  for (k in seq_len(size)) for (attempt in 1:8) {
    ends[, k] <- both_ways(k)
    ratio <- if (is.finite(sum(ends[, k]))) min(max(0.1 / sqrt(abs(sum(ends[, k]))), 0.05), 10) else 0.1
    if (attempt == 8 || abs(log(ratio)) < 0.4 || (ratio > 1 && steps[k] == most[k])) break
    steps[k] <- min(steps[k] * ratio, most[k])
  }
  differences <- function(ends, share) {
    bends <- diag(-colSums(ends), size)
    for (i in seq_len(size)) for (j in seq_len(i - 1)) {
      bends[i, j] <- bends[j, i] <- (sum(ends[, c(i, j)]) - sum(both_ways(c(i, j), share))) / 2
    }
    cbind((ends[1, ] - ends[2, ]) / (2 * share), bends / share^2)
  }
  found <- (4 * differences(sapply(seq_len(size), both_ways, 0.5), 0.5) - differences(ends, 1)) / 3
  if (!all(is.finite(found))) return(list(distance = NaN, covariance = matrix(NaN, size, size)))
  bends <- eigen(found[, -1, drop = FALSE] / 0.1^2, symmetric = TRUE)
  root <- bends$vectors %*% diag(pmax(abs(bends$values), 1e-3)^-0.5, size) / 0.1  # a singular fit has flat directions
  saddle <- min(bends$values) < -0.05
  list(distance = if (saddle) Inf else sqrt(sum(crossprod(root, found[, 1])^2)), covariance = tcrossprod(steps * root))
}

# Unconstrained parameters for a term's covariance matrix, and the way back from them.
covariance_form <- function(sigma, z, structure) {
  q <- nrow(sigma)
  if (structure == "us") {
    whitening <- whitening_of(z)
    root <- white_root(sigma, whitening)
    lower <- lower.tri(root, TRUE)
    return(list(at = root[lower], covariance = function(at) tcrossprod(whitening %*% replace(root, lower, at))))
  }
  size <- sqrt(colMeans(z^2))
  sd <- sqrt(diag(sigma))
  live <- which(sd > 0)
  rho <- if (length(live) > 1) sigma[live[1], live[2]] / prod(sd[live[1:2]]) else 0
  least <- if (structure == "cs") -1 / (q - 1) else -1
  angle <- asin(sqrt(min(max((rho - least) / (1 - least), 0), 1)))
  correlation <- function(at) least + (1 - least) * sin(at[length(at)])^2
  switch(structure,
    diag = list(at = sd * size, covariance = function(at) diag((at / size)^2)),
    ar1 = list(at = c(sd[1], angle), covariance = function(at) at[1]^2 * correlation(at)^abs(outer(1:q, 1:q, "-"))),
    cs = list(at = c(sqrt(sd * size), angle), covariance = function(at) tcrossprod(at[1:q]^2 / size) * correlation(at)^(1 - diag(q)))
  )
}

# `curvature` around an estimate. Our own covariance of beta sets only the directions of the steps,
# unless `moves` gives them, with the longest step along each.
around <- function(llf, estimate, slopes, cov_beta, with_scale, structures = rep("us", length(slopes)), moves = NULL) {
  p <- if (is.null(cov_beta)) 0 else length(estimate$beta)
  directions <- if (!is.null(moves)) moves$directions else if (p) t(chol(cov_beta))
  forms <- Map(covariance_form, estimate$covariances, slopes, structures)
  roots <- lapply(forms, `[[`, "at")
  owner <- c(rep(0, p), rep(seq_along(roots), lengths(roots)), rep(-1, with_scale))
  moved <- function(step) {
    if (p) estimate$beta <- estimate$beta + drop(directions %*% step[owner == 0])
    if (with_scale) estimate$sigma <- estimate$sigma * exp(step[owner < 0])
    estimate$covariances <- lapply(seq_along(forms), function(k) forms[[k]]$covariance(roots[[k]] + step[owner == k]))
    estimate
  }
  spread <- sqrt(sum(unlist(roots)^2))
  unit <- if (is.null(cov_beta)) max(spread, min(estimate$sigma, 1e100)) else if (spread > 0) spread else 1
  most <- ifelse(owner < 0, 0.3, ifelse(owner > 0, max(unit, 1), 1))
  most[seq_along(moves$most)] <- as.numeric(moves$most)
  most[cumsum(lengths(roots))[structures %in% c("cs", "ar1")] + p] <- 0.1
  steps <- pmin(ifelse(owner == 0, 0.1, ifelse(owner < 0, 0.01, 0.02 * unit)), most)
  found <- curvature(function(step) llf(moved(step)), steps, most)
  entries <- function(step) as.numeric(unlist(moved(step)$covariances))
  jacobian <- matrix(apply(diag(steps, length(steps)), 2, function(d) (entries(d) - entries(-d)) / 2 / sum(d)), ncol = length(steps))
  errors <- sqrt(rowSums((jacobian %*% found$covariance) * jacobian))
  list(
    distance = found$distance, errors = split(errors, rep(seq_along(roots), lengths(estimate$covariances))), n_variances = sum(owner > 0),
    cov_beta = if (p) directions %*% found$covariance[1:p, 1:p] %*% t(directions) else matrix(0, 0, 0)
  )
}

# For each term, the columns of Z that belong to each level (rows) and effect (columns).
term_columns <- function(random) {
  sizes <- sapply(random, function(term) length(term$levels) * length(term$effects))
  Map(function(term, end, size) matrix(end - size + seq_len(size), ncol = length(term$effects), byrow = TRUE), random, cumsum(sizes), sizes)
}

# Lambda, for which the effects are Lambda times standard normal values.
loading_of <- function(covariances, columns) {
  Matrix::bdiag(Map(function(sigma, at) Matrix::kronecker(Matrix::Diagonal(nrow(at)), lower_root(sigma)), covariances, columns))
}

# The parts of crossprod(half) between each level's columns `all` and `own`.
conditional_blocks <- function(half, own, all) {
  between <- function(i) apply(all, 2, function(j) Matrix::colSums(half[, i] * half[, j]))
  signif(array(apply(own, 2, between), c(dim(all), ncol(own))), 7)
}

wald_tests <- function(beta, covariance) {
  error <- sqrt(diag(covariance))
  half <- qnorm(0.975) * error
  unname(cbind(beta, error, beta / error, 2 * pnorm(-abs(beta / error)), beta - half, beta + half))
}

at_our_estimate <- function(model, fitted, ours) {
  out <- fitted$out
  rows <- model_rows(model)
  linear <- model$package == "lme4" && model$family == "gaussian"
  estimate <- list(beta = ours$beta, covariances = lapply(fitted$terms, our_covariance, ours = ours), sigma = ours$sigma)
  columns <- term_columns(out$random)
  slopes <- lapply(columns, function(at) matrix(apply(at, 2, function(k) Matrix::rowSums(fitted$z[, k, drop = FALSE])), ncol = ncol(at)))
  given <- fitted$given(estimate)
  llf <- fitted$llf
  if (!is.null(model$nodes)) {
    literal <- quadrature_of(model, rows, fitted$x, slopes)
    llf <- function(estimate) literal(estimate, model$nodes)
    out$laplace_gap <- literal(estimate, 1) - given$llf
    out$llf <- llf(list(beta = out$beta, covariances = lapply(out$random, `[[`, "covariance"), sigma = out$sigma))
  }
  out$llf_at_ours <- llf(estimate)
  with_scale <- model$package != "lme4" && !(model$family == "negative_binomial" && ours$sigma >= POISSON_THETA)
  near <- around(llf, estimate, slopes, if (!linear) ours$cov_beta, with_scale)
  out$distance <- near$distance
  out$cov_beta <- as.matrix(if (linear) given$cov_beta else near$cov_beta)
  out$beta_at_ours <- given$beta
  out$sigma_at_ours <- if (linear) given$sigma else ours$sigma
  out$wald <- wald_tests(ours$shown, ours$cov_beta)

  eta <- rows$offset + drop(fitted$x %*% ours$beta) + as.numeric(fitted$z %*% given$effects)
  if (isTRUE(model$by_row)) out$by_row <- rows$by_row(eta, ours$sigma)
  loading <- loading_of(estimate$covariances, columns)
  a <- fitted$z %*% loading
  precision <- Matrix::forceSymmetric(Matrix::crossprod(a, rows$local(eta, ours$sigma)$weight * a)) + Matrix::Diagonal(ncol(a))
  factor <- Matrix::Cholesky(precision, LDL = FALSE)
  half <- Matrix::solve(factor, Matrix::solve(factor, Matrix::t(loading), system = "P"), system = "L")
  for (k in seq_along(columns)) {
    partners <- which(sapply(out$random, `[[`, "group") == out$random[[k]]$group)
    all <- do.call(cbind, columns[partners])
    out$random[[k]]$modes <- signif(matrix(given$effects[columns[[k]]], nrow(all)), 7)
    out$random[[k]]$at_ours <- list(
      covariance = estimate$covariances[[k]], errors = matrix(near$errors[[k]], ncol(columns[[k]])),
      partners = unlist(lapply(out$random[partners], `[[`, "effects")),
      conditional = conditional_blocks(half, columns[[k]], all)
    )
  }
  out
}
