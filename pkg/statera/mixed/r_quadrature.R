# This project's literal adaptive Gauss-Hermite quadrature, for the models where no R package has
# it: several effects per group, or a family with a scale. Derivatives are finite differences.

row_density <- function(model, frame) {
  y <- model.response(frame)
  w <- if (is.null(frame$.weights)) rep(1, nrow(frame)) else frame$.weights
  family <- r_family(model$family, model$link)
  trials <- 1
  if (model$family == "binomial") {
    if (is.factor(y)) y <- y != levels(y)[1]
    if (!is.matrix(y)) {
      y <- round(cbind(y, 1 - y) * w)
      w <- 1 + 0 * w
    }
    trials <- rowSums(y)
  }
  list(
    log = function(eta, sigma) {
      mu <- family$linkinv(eta)
      switch(model$family,
        binomial = w * dbinom(y[, 1], trials, mu, log = TRUE),
        poisson = w * dpois(y, mu, log = TRUE),
        negative_binomial = w * dnbinom(y, size = sigma, mu = mu, log = TRUE),
        gamma = w * dgamma(y, shape = sigma^-2, scale = mu * sigma^2, log = TRUE),
        gaussian = dnorm(y, mu, sigma / sqrt(w), log = TRUE)
      )
    },
    expected = if (model$family %in% c("binomial", "poisson")) {
      function(eta) w * trials * family$mu.eta(eta)^2 / family$variance(family$linkinv(eta))
    }
  )
}

literal_llf <- function(density, eta, a, group, sigma, points) {
  q <- ncol(a)
  rows <- split(seq_along(group), group)
  at <- function(u) eta + rowSums(a * u[group, , drop = FALSE])
  h <- function(u) drop(rowsum(density$log(at(u), sigma), group)) - rowSums(u^2) / 2
  u <- matrix(0, length(rows), q)
  for (iteration in 1:200) {
    near <- sapply(c(-1e-4, 0, 1e-4), function(d) density$log(at(u) + d, sigma))
    weight <- if (is.null(density$expected)) -drop(near %*% c(1, -2, 1)) / 1e-8 else density$expected(at(u))
    hessians <- function(w) lapply(rows, function(i) diag(q) + crossprod(a[i, , drop = FALSE], w[i] * a[i, , drop = FALSE]))
    slope <- rowsum(a * (near[, 3] - near[, 1]) / 2e-4, group) - u
    step <- do.call(rbind, Map(solve, hessians(abs(weight)), asplit(slope, 1)))
    if (max(abs(step)) < 1e-8) break
    u <- u + step / pmax(1, sqrt(rowSums(step^2)))
  }
  spreads <- lapply(hessians(weight), function(m) solve(chol(m)))
  stacked <- do.call(rbind, spreads)
  rule <- lme4::GHrule(points)
  peak <- h(u)
  mass <- 0
  for (k in asplit(as.matrix(expand.grid(rep(list(seq_len(points)), q))), 1)) {
    z <- rule[k, "z"]
    moved <- u + matrix(stacked %*% z, ncol = q, byrow = TRUE)
    mass <- mass + prod(rule[k, "w"]) * exp(h(moved) - peak + sum(z^2) / 2)
  }
  sum(peak + log(mass) + sapply(spreads, function(m) sum(log(diag(m)))))
}

# The log-likelihood at `ours`, and how far each parameter is from its optimum, in standard errors.
check_quadrature <- function(model, ours) {
  whole <- lme4::subbars(model$formula)
  if (!is.null(model$data$.weights)) whole[[3]] <- call("+", whole[[3]], quote(.weights))
  frame <- model.frame(whole, model$data, drop.unused.levels = TRUE)
  bars <- lme4::findbars(model$formula)
  x <- model.matrix(fixed_part(model$formula[[3]]), frame)[, ours$names, drop = FALSE]
  z <- do.call(cbind, lapply(bars, function(b) model.matrix(make_formula(1, b[[2]])[-2], frame)))
  used <- match(rownames(frame), rownames(model$data))
  group <- as.integer(grouping_factor(bars[[1]][[3]], model$data[used, ]))
  offset <- if (is.null(model.offset(frame))) 0 else model.offset(frame)
  density <- row_density(model, frame)
  llf <- function(beta = 0, loading = 0, sigma = 1) {
    eta <- offset + drop(x %*% (ours$beta + beta))
    literal_llf(density, eta, z %*% (ours$loading + loading), group, ours$sigma * sigma, ours$points)
  }
  centre <- llf()
  distance <- function(up, down) if (abs(up - down) < 1e-9) 0 else (up - down) / 2 / sqrt(abs(2 * centre - up - down))
  by_beta <- apply(0.02 * t(chol(ours$cov_beta)), 2, function(d) distance(llf(beta = d), llf(beta = -d)))
  by_loading <- sapply(which(ours$free), function(k) {
    d <- ours$loading %*% replace(0 * ours$loading, k, 0.003)
    distance(llf(loading = d), llf(loading = -d))
  })
  by_sigma <- distance(llf(sigma = exp(1e-3)), llf(sigma = exp(-1e-3)))
  list(llf = centre, distance = c(by_beta, by_loading, by_sigma), covariance = tcrossprod(ours$loading))
}
