# This project's literal Laplace approximation for any family and predictors, on R's own
# distribution functions. Derivatives are finite differences.

LARGEST_SIZE <- 1e6  # beyond it, the limiting distribution is more accurate than R's density

log_count <- function(y, mu, size) ifelse(size > LARGEST_SIZE, dpois(y, mu, log = TRUE), dnbinom(y, size = size, mu = mu, log = TRUE))

# The log-density, mean and variance given mu and the dispersion d, before zero-inflation. `shape`
# is the log of the t's degrees of freedom, or the logit of the Tweedie's power less 1.
family_distribution <- function(name, trials, precision, shape = NULL) {
  force(precision)
  size <- function(mu, d) switch(sub("truncated_", "", name), poisson = Inf + mu, negative_binomial = d + 0 * mu, nbinom1 = mu / d)
  binomial <- function(y, mu, d) dbinom(round(y * trials), trials, mu, log = TRUE)
  count_variance <- function(mu, d) mu + mu^2 / size(mu, d)
  distribution <- function(log, variance, mean = function(mu, d) mu) list(log = log, variance = variance, mean = mean)
  if (name == "t") return(distribution(function(y, mu, d) dt((y - mu) / sqrt(d), exp(shape), log = TRUE) - log(d) / 2, function(mu, d) d))
  if (name == "tweedie") return(distribution(
    function(y, mu, d) if (all(is.finite(mu) & mu > 0)) mgcv::ldTweedie(y, mu, rho = log(d), theta = shape + 0 * d, a = 1 + 1e-10, b = 2 - 1e-10)[, 1] else NaN * y,
    function(mu, d) d * mu^(1 + plogis(shape))
  ))
  if (startsWith(name, "truncated")) {
    positive <- function(mu, d) -expm1(log_count(0, mu, size(mu, d)))
    return(distribution(
      function(y, mu, d) log_count(y, mu, size(mu, d)) - log(positive(mu, d)),
      function(mu, d) (count_variance(mu, d) + mu^2) / positive(mu, d) - (mu / positive(mu, d))^2,
      function(mu, d) mu / positive(mu, d)
    ))
  }
  switch(name,
    binomial = distribution(binomial, function(mu, d) mu * (1 - mu) / trials),
    beta_binomial = distribution(function(y, mu, d) {
      won <- round(y * trials)
      mixed <- lchoose(trials, won) + lbeta(won + mu * d, trials - won + (1 - mu) * d) - lbeta(mu * d, (1 - mu) * d)
      ifelse(d > LARGEST_SIZE, binomial(y, mu, d), mixed)
    }, function(mu, d) mu * (1 - mu) * (trials + d) / (1 + d) / trials),
    beta = distribution(function(y, mu, d) dbeta(y, mu * d, (1 - mu) * d, log = TRUE), function(mu, d) mu * (1 - mu) / (1 + d)),
    gamma = distribution(function(y, mu, d) dgamma(y, shape = d, scale = mu / d, log = TRUE), function(mu, d) mu^2 / d),
    inverse_gaussian = distribution(function(y, mu, d) log(d / (2 * pi * y^3)) / 2 - d * (y - mu)^2 / (2 * mu^2 * y), function(mu, d) mu^3 / d),
    gaussian = distribution(function(y, mu, d) dnorm(y, mu, sqrt(d / precision), log = TRUE), function(mu, d) d / precision),
    distribution(function(y, mu, d) log_count(y, mu, size(mu, d)), count_variance)
  )
}

# The logarithms of mu and 1 - mu, for a link that is a quantile function; otherwise NULL. R's own
# inverse links stop 2e-16 short of 0 and 1, and 1 - mu loses its digits long before that.
log_chances <- function(link, eta) {
  cdf <- switch(link, logit = plogis, probit = pnorm, cauchit = pcauchy, cloglog = function(eta, ...) pexp(exp(eta), ...))
  if (!is.null(cdf)) list(success = cdf(eta, log.p = TRUE), failure = cdf(eta, lower.tail = FALSE, log.p = TRUE))
}

# The power of sigma that is the dispersion parameter.
dispersion_power <- function(family) switch(family, gaussian = , t = 2, gamma = , inverse_gaussian = -2, 1)

# `etas` are lists of the predictors mean, disp and, perhaps, zi.
row_distribution <- function(model, y, trials, w) {
  precise <- model$family == "gaussian"
  precision <- if (precise) w else 1
  distribution_at <- function(etas) family_distribution(model$family, trials, precision, if (length(model$constants)) etas[[model$constants]])
  on_the_line <- model$family %in% c("gaussian", "t")
  link <- make.link(model$link)
  if (precise) w <- 1
  mixes <- model$family %in% c("binomial", "beta_binomial", "poisson", "negative_binomial", "nbinom1")
  chances_at <- function(etas) if (model$family == "binomial") log_chances(model$link, etas$mean)
  won <- round(y * trials)
  ways <- lchoose(trials, won)
  log_density <- function(etas) suppressWarnings({
    chances <- chances_at(etas)
    value <- if (is.null(chances)) distribution_at(etas)$log(y, link$linkinv(etas$mean), exp(etas$disp))
             else ways + won * chances$success + (trials - won) * chances$failure
    # As in glmmTMB, the predictor of a square-root link may have either sign.
    if (model$link != "sqrt" && !link$valideta(etas$mean)) return(NaN * y)
    if (is.null(etas$zi)) return(w * value)
    zero <- plogis(etas$zi)
    w * ifelse(y == 0, log(zero + if (mixes) (1 - zero) * exp(value) else 0), plogis(-etas$zi, log.p = TRUE) + value)
  })
  expected_weight <- function(etas) w * link$mu.eta(etas$mean)^2 / distribution_at(etas)$variance(link$linkinv(etas$mean), 1)
  saturated <- function(distribution, d) {  # by golden section in each row
    if (on_the_line) return(w * distribution$log(y, y, d))
    shares <- grepl("^b", model$family)
    mean_at <- function(t) if (shares) plogis(t) else pmax(y, y == 0) * exp(t)
    low <- rep(-30, length(y))
    high <- -low
    for (step in 1:70) suppressWarnings({
      inner <- 0.382 * (high - low)
      rises <- (distribution$log(y, mean_at(low + inner), d) < distribution$log(y, mean_at(high - inner), d)) %in% TRUE
      low <- low + rises * inner
      high <- high - (!rises) * inner
    })
    suppressWarnings(w * distribution$log(y, mean_at(low), d))
  }
  by_row <- function(etas, unit) {
    distribution <- distribution_at(etas)
    chances <- chances_at(etas)
    mu <- if (is.null(chances)) link$linkinv(etas$mean) else exp(chances$success)
    d <- exp(etas$disp)
    variance <- if (is.null(chances)) distribution$variance(mu, d) else pmax(exp(chances$success + chances$failure), 1e-300) / trials
    zero <- if (is.null(etas$zi)) 0 * mu else plogis(etas$zi)
    own <- distribution$mean(mu, d)
    miss <- y - (1 - zero) * own
    best <- ifelse(y == 0 & !is.null(etas$zi), 0, saturated(distribution, d))
    found <- list(
      link = etas$mean, mean = (1 - zero) * own, conditional = own, zprob = zero, response = miss,
      disp = d^(1 / dispersion_power(model$family)),
      pearson = miss * sqrt(w * unit / ((1 - zero) * (variance + zero * own^2))),
      deviance = sign(miss) * sqrt(pmax(2 * unit * (best - log_density(etas)), 0))
    )
    lapply(found, function(values) signif(unname(values), 7))
  }
  step <- function(etas, name) {
    if (name != "mean" || model$link %in% c("log", "logit", "probit", "cloglog", "cauchit")) return(1e-3)
    if (on_the_line && model$link == "identity") (if (precise) 0.01 else 1e-3) * exp(etas$disp / 2) else 3e-4 * abs(etas$mean)
  }
  list(log = log_density, expected_weight = expected_weight, by_row = by_row, step = step)
}

# The slope of the log-likelihood in the columns of `a`, one matrix per predictor, and minus its
# Hessian. With `rough`, a matrix that is sure to be positive semi-definite takes its place.
literal_derivatives <- function(distribution, etas, a, rough = FALSE) {
  at <- function(names, sign) {
    for (name in names) etas[[name]] <- etas[[name]] + sign * steps[[name]]
    distribution$log(etas)
  }
  steps <- sapply(names(a), distribution$step, etas = etas, simplify = FALSE)
  centre <- distribution$log(etas)
  slope <- information <- 0
  bends <- list()
  for (name in names(a)) {
    up <- at(name, 1)
    down <- at(name, -1)
    slope <- slope + as.numeric(Matrix::crossprod(a[[name]], (up - down) / (2 * steps[[name]])))
    bend <- 2 * centre - up - down
    information <- information + Matrix::crossprod(a[[name]], (if (rough) abs(bend) else bend) / steps[[name]]^2 * a[[name]])
    for (other in if (!rough) names(bends)) {
      both <- 2 * centre - at(c(name, other), 1) - at(c(name, other), -1) - bend - bends[[other]]
      cross <- Matrix::crossprod(a[[name]], both / (2 * steps[[name]] * steps[[other]]) * a[[other]])
      information <- information + cross + Matrix::t(cross)
    }
    bends[[name]] <- bend
  }
  list(slope = slope, information = information)
}

# A function from an estimate to its log-likelihood, modes and predictors. With `model$joint`, beta
# is found along with the modes; `model$expected` puts expected weights in the determinant.
literal_laplace <- function(model, distribution, parts) {
  terms <- unlist(lapply(unname(parts), `[[`, "terms"), recursive = FALSE)
  sizes <- vapply(terms, function(term) nlevels(term$factor) * ncol(term$z), 0)
  columns <- term_columns(terms)
  effects <- seq_len(sum(sizes))
  p <- if (model$joint) ncol(parts$mean$x) else 0
  random <- Filter(function(part) length(part$terms), parts)
  z <- lapply(random, function(part) Reduce(`+`, lapply(part$terms, function(term) {
    places <- columns[[term$number]][as.integer(term$factor), ]
    Matrix::sparseMatrix(c(row(term$z)), c(places), x = c(term$z), dims = c(nrow(term$z), sum(sizes)))
  })))
  prior <- Matrix::Diagonal(x = rep(1:0, c(sum(sizes), p)))
  last <- numeric(sum(sizes) + p)
  log_determinant <- function(m) with(Matrix::determinant(m), if (sign > 0) as.numeric(modulus) else NaN)
  function(estimate) {
    fixed <- lapply(parts, function(part) part$offset + drop(part$x %*% estimate$beta[part$at]))
    if (is.null(fixed$disp)) fixed$disp <- 0 * fixed$mean + dispersion_power(model$family) * log(min(max(estimate$sigma, 1e-100), 1e100))
    if (!length(terms)) return(list(llf = sum(distribution$log(fixed)), etas = fixed))
    loading <- loading_of(estimate$covariances, columns)
    a <- lapply(z, `%*%`, loading)
    if (p) a$mean <- cbind(a$mean, parts$mean$x)
    etas_at <- function(u) replace(fixed, names(a), Map(function(eta, m) eta + as.numeric(m %*% u), fixed[names(a)], a))
    height <- function(u) sum(distribution$log(etas_at(u))) - sum(u[effects]^2) / 2
    u <- if (isTRUE(height(last) > height(0 * last)) || !is.finite(height(0 * last))) last else 0 * last
    if (!is.finite(height(u))) return(list(llf = NaN))
    for (iteration in 1:100) {
      for (rough in c(FALSE, TRUE)) {
        local <- literal_derivatives(distribution, etas_at(u), a, rough)
        precision <- Matrix::forceSymmetric(local$information + prior)
        root <- tryCatch(Matrix::Cholesky(precision, LDL = FALSE), condition = function(e) NULL)
        if (!is.null(root)) break
      }
      if (is.null(root)) return(list(llf = NaN))
      slope <- local$slope - as.numeric(prior %*% u)
      step <- as.numeric(Matrix::solve(root, slope))
      converged <- sum(slope * step) < if (iteration > 6) 1e-10 else 1e-15
      while (sum(slope * step) > 1e-6 && !isTRUE(height(u + step) > height(u))) step <- step / 2
      u <- u + step
      if (converged) break
    }
    last <<- u
    etas <- etas_at(u)
    if (model$expected) precision <- Matrix::forceSymmetric(Matrix::crossprod(a$mean, distribution$expected_weight(etas) * a$mean) + prior)
    inner <- precision[effects, effects]
    integrated <- if (model$reml) log_determinant(precision) - p * log(2 * pi) else log_determinant(inner)
    llf <- height(u) - integrated / 2
    if (!is.null(model$nodes)) llf <- quadrature_of_distribution(model, distribution, fixed, terms, estimate$covariances)
    list(llf = llf, etas = etas, u = u, loading = loading, columns = columns, precision = precision, inner = inner)
  }
}
