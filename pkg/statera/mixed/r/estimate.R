# What R makes of statera's estimate: the likelihood there, and all that follows from it.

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
  own <- list(beta = out$beta, covariances = lapply(out$random, `[[`, "covariance"), sigma = out$sigma)
  out$llf <- without_rounding(out$llf, own, llf, model$family)
  if (!is.null(model$nodes)) {
    literal <- quadrature_of(model, rows, fitted$x, slopes)
    llf <- function(estimate) literal(estimate, model$nodes)
    out$laplace_gap <- literal(estimate, 1) - given$llf
    out$llf <- llf(own)
  }
  out$llf_at_ours <- llf(estimate)
  with_scale <- model$package != "lme4" && !(model$family == "negative_binomial" && ours$sigma >= POISSON_THETA)
  near <- around(llf, estimate, slopes, if (!linear) ours$cov_beta, with_scale)
  out$distance <- near$distance
  out$unsettled <- near$unsettled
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
      covariance = estimate$covariances[[k]],
      partners = unlist(lapply(out$random[partners], `[[`, "effects")),
      conditional = conditional_blocks(half, columns[[k]], all)
    )
  }
  out
}
