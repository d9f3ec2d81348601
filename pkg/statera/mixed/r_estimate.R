# What R makes of statera's estimate: is it a maximum of R's likelihood, and what follows from it?

# The rows in use, with their log-density and residuals by R's own distribution functions.
model_rows <- function(model) {
  whole <- subbars(model$formula)
  if (!is.null(model$data$.weights)) whole[[3]] <- call("+", whole[[3]], quote(.weights))
  frame <- model.frame(whole, model$data, drop.unused.levels = TRUE)
  y <- model.response(frame)
  w <- if (is.null(frame$.weights)) rep(1, nrow(frame)) else frame$.weights
  trials <- 1
  if (model$family == "binomial") {
    if (is.character(y)) y <- factor(y)
    if (is.factor(y)) y <- y != levels(y)[1]
    if (!is.matrix(y)) {
      y <- round(cbind(y, 1 - y) * w)
      w <- 1 + 0 * w
    }
    trials <- rowSums(y)
    y <- y[, 1] / trials
  }
  y <- as.numeric(y)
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

# `curvature` around an estimate. Our own covariance of beta sets only the directions of the steps.
around <- function(llf, estimate, slopes, cov_beta, with_scale) {
  p <- if (is.null(cov_beta)) 0 else length(estimate$beta)
  directions <- if (p) t(chol(cov_beta))
  whitenings <- lapply(slopes, whitening_of)
  roots <- Map(white_root, estimate$covariances, whitenings)
  owner <- c(rep(0, p), rep(seq_along(roots), sapply(roots, function(m) choose(nrow(m) + 1, 2))), rep(-1, with_scale))
  moved <- function(step) {
    if (p) estimate$beta <- estimate$beta + drop(directions %*% step[owner == 0])
    if (with_scale) estimate$sigma <- estimate$sigma * exp(step[owner < 0])
    estimate$covariances <- lapply(seq_along(roots), function(k) {
      root <- roots[[k]]
      root[lower.tri(root, TRUE)] <- root[lower.tri(root, TRUE)] + step[owner == k]
      tcrossprod(whitenings[[k]] %*% root)
    })
    estimate
  }
  spread <- sqrt(sum(unlist(roots)^2))
  unit <- if (is.null(cov_beta)) max(spread, estimate$sigma) else if (spread > 0) spread else 1
  steps <- ifelse(owner == 0, 0.1, ifelse(owner < 0, 0.01, 0.02 * unit))
  found <- curvature(function(step) llf(moved(step)), steps, ifelse(owner < 0, 0.3, ifelse(owner > 0, max(unit, 1), 1)))
  entries <- function(step) unlist(moved(step)$covariances)
  jacobian <- matrix(apply(diag(steps, length(steps)), 2, function(d) (entries(d) - entries(-d)) / 2 / sum(d)), ncol = length(steps))
  errors <- sqrt(rowSums((jacobian %*% found$covariance) * jacobian))
  list(
    distance = found$distance, errors = split(errors, rep(seq_along(roots), lengths(roots))),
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
    between <- function(i) apply(all, 2, function(j) Matrix::colSums(half[, i] * half[, j]))
    out$random[[k]]$modes <- signif(matrix(given$effects[columns[[k]]], nrow(all)), 7)
    out$random[[k]]$at_ours <- list(
      covariance = estimate$covariances[[k]], errors = matrix(near$errors[[k]], ncol(columns[[k]])),
      partners = unlist(lapply(out$random[partners], `[[`, "effects")),
      conditional = signif(array(apply(columns[[k]], 2, between), c(dim(all), ncol(columns[[k]]))), 7)
    )
  }
  out
}
