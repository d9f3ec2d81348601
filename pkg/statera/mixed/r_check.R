# Mixed models by tightly converged lme4 or glmmTMB. `model` holds the formula, data, family and
# options; `ours`, if given, is statera's estimate, at which R's own objective is evaluated.

r_family <- function(name, link) {
  switch(name,
    negative_binomial = glmmTMB::nbinom2(link = "log"),
    do.call(if (name == "gamma") "Gamma" else name, list(link = link))
  )
}

call_with <- function(fitter, model, ...) {
  arguments <- list(formula = model$formula, data = quote(model$data), ...)
  if (!is.null(model$data$.weights)) arguments$weights <- quote(.weights)
  eval(as.call(c(fitter, arguments)))
}

# Each random term with its grouping factor and its columns' proper names.
random_terms <- function(columns, labels) {
  lapply(seq_along(columns), function(k) {
    effects <- columns[[k]]
    made <- effects %in% names(labels)
    effects[made] <- labels[effects[made]]
    list(group = names(columns)[k], columns = columns[[k]], effects = unname(effects))
  })
}

our_covariance <- function(ours, term) {
  same <- function(g) setequal(strsplit(g$name, ":")[[1]], strsplit(gsub("[()]", "", term$group), ":")[[1]])
  g <- Filter(same, ours$groups)[[1]]
  at <- match(term$effects, g$effects)
  g$covariance[at, at, drop = FALSE]
}

# Cholesky's method for a matrix that may be singular.
lower_root <- function(sigma) {
  root <- 0 * sigma
  for (j in seq_len(nrow(sigma))) {
    rest <- sigma[, j] - root %*% root[j, ]
    if (rest[j] > 1e-14 * sigma[j, j]) root[j:nrow(sigma), j] <- rest[j:nrow(sigma)] / sqrt(rest[j])
  }
  root
}

describe <- function(terms, covariances, modes, beta, covariance) {
  random <- Map(function(term, sigma) {
    table <- modes[[term$group]]
    c(term, list(
      covariance = matrix(sigma, nrow(sigma)), levels = rownames(table),
      modes = unname(as.matrix(table[term$columns]))
    ))
  }, terms, covariances)
  list(names = names(beta), beta = unname(beta), errors = sqrt(diag(as.matrix(covariance))), random = random)
}

# Central differences of the deviance, in steps of 2% of each parameter's error.
careful_errors <- function(deviance, at, fixed) {
  size <- length(at)
  hessian <- function(basis) {
    f <- function(a, b) deviance(at + a + b)
    outer(1:size, 1:size, Vectorize(function(i, j) {
      if (i < j) return(0)
      a <- basis[, i]
      b <- basis[, j]
      (f(a, b) - f(a, -b) - f(-a, b) + f(-a, -b)) / if (i == j) 16 else 8
    }))
  }
  basis <- diag(1e-3, size)
  basis[-seq_len(size - nrow(fixed)), -seq_len(size - nrow(fixed))] <- 0.02 * t(chol(fixed))
  half <- hessian(basis)
  utils::tail(sqrt(diag(basis %*% solve(half + t(half), t(basis)))), nrow(fixed))
}

fit_lme4 <- function(model, ours) {
  search <- list(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9, maxfun = 1e5))
  linear <- model$family == "gaussian"
  run <- function(tolerance, ...) {
    if (linear) {
      control <- do.call(lme4::lmerControl, search)
      return(call_with(quote(lme4::lmer), model, REML = model$reml, control = control, ...))
    }
    control <- do.call(lme4::glmerControl, c(search, tolPwrss = tolerance, check.response.not.const = "ignore"))
    family <- r_family(model$family, model$link)
    call_with(quote(lme4::glmer), model, family = family, nAGQ = model$points, control = control, ...)
  }
  for (tolerance in c(1e-13, 1e-12, 1e-11)) {  # lme4 gives up if it cannot reach the tolerance
    fit <- tryCatch(run(tolerance), error = function(e) if (tolerance < 1e-11) NULL else stop(e))
    if (!is.null(fit)) break
  }
  terms <- random_terms(lme4::getME(fit, "cnms"), model$labels)
  beta <- lme4::fixef(fit)
  out <- describe(terms, lme4::VarCorr(fit), lme4::ranef(fit, condVar = FALSE), beta, vcov(fit))
  out$llf <- as.numeric(logLik(fit))
  out$sigma <- sigma(fit)
  out$rows <- nobs(fit)

  deviance <- run(tolerance, devFunOnly = TRUE)
  theta <- lme4::getME(fit, "theta")
  out$omitted <- 0
  if (model$points > 1) {  # with no variance, the likelihood is that of a plain GLM
    mu <- family(fit)$linkinv(drop(lme4::getME(fit, "X") %*% beta) + lme4::getME(fit, "offset"))
    y <- lme4::getME(fit, "y")
    exact <- family(fit)$aic(y, fit@resp$n, mu, weights(fit), 0)
    out$omitted <- (deviance(c(0 * theta, beta)) - exact) / 2
  }
  if (is.null(ours) || length(ours$beta) != length(beta)) return(out)
  at <- unlist(lapply(terms, function(term) {
    root <- lower_root(our_covariance(ours, term)) / if (linear) ours$sigma else 1
    root[lower.tri(root, diag = TRUE)]
  }))
  out$llf_at_ours <- out$omitted - deviance(if (linear) at else c(at, ours$beta)) / 2
  if (linear) {
    out$beta_at_ours <- environment(deviance)$pp$beta(1)
  } else if (any(abs(out$errors / ours$errors - 1) > 0.01)) {
    rough <- as.matrix(suppressWarnings(vcov(fit, use.hessian = FALSE)))
    out$careful_errors <- careful_errors(deviance, c(at, ours$beta), rough)
  }
  out
}

fit_tmb <- function(model, ours) {
  control <- glmmTMB::glmmTMBControl(optCtrl = list(iter.max = 1e3, eval.max = 2e3), rank_check = "adjust")
  extra <- list()
  if (model$family == "gaussian" && !is.null(model$data$.weights)) {  # precisions, as in lme4
    power <- if (utils::packageVersion("glmmTMB") < "1.1.10") 1 else 0.5
    model$data$.spread <- -power * log(model$data$.weights)
    model$data$.weights <- NULL
    extra$dispformula <- make_formula(1, quote(offset(.spread)))[-2]
  }
  if (model$link == "inverse" || model$family == "gaussian") {  # its default start of 0 is invalid or far off
    without <- model
    without$formula <- make_formula(model$formula[[2]], fixed_part(model$formula[[3]])[[2]])
    plain <- call_with(quote(glm), without, family = r_family(model$family, model$link))
    extra$start <- list(beta = as.numeric(na.omit(coef(plain))))
  }
  fit <- do.call(call_with, c(list(quote(glmmTMB::glmmTMB), model, family = r_family(model$family, model$link), control = control), extra), quote = TRUE)
  terms <- random_terms(fit$modelInfo$reTrms$cond$cnms, model$labels)
  beta <- glmmTMB::fixef(fit)$cond
  covariance <- vcov(fit)$cond
  kept <- names(beta)[!is.na(beta)]
  modes <- glmmTMB::ranef(fit, condVar = FALSE)$cond
  out <- describe(terms, glmmTMB::VarCorr(fit)$cond, modes, beta[kept], covariance[kept, kept, drop = FALSE])
  at <- fit$fit$par
  is_scale <- startsWith(names(at), "betad")
  power <- switch(model$family, negative_binomial = 1, gamma = -2,
    if (utils::packageVersion("glmmTMB") < "1.1.10") 2 else 1)
  out <- c(out, list(llf = -fit$fit$objective, sigma = unname(exp(at[is_scale] / power)), rows = nobs(fit), omitted = 0))
  if (is.null(ours) || length(ours$beta) != length(kept)) return(out)
  at[names(at) == "beta"] <- ours$beta
  at[is_scale] <- power * log(min(ours$sigma, 1e7))
  at[names(at) == "theta"] <- unlist(lapply(terms, function(term) {
    sigma <- our_covariance(ours, term)
    root <- t(chol(sigma + diag(1e-10 * diag(sigma) + 1e-24, nrow(sigma))))
    c(log(rowSums(root^2)) / 2, t(root / diag(root))[upper.tri(root)])
  }))
  out$llf_at_ours <- -as.numeric(fit$obj$fn(at))
  out
}

fit_model <- function(left, right, data, options, ours) {
  expanded <- expand_double_bars(right, data)
  right <- if (is.null(data$.offset)) expanded$right else call("+", expanded$right, quote(offset(.offset)))
  model <- c(list(formula = make_formula(left, right), data = expanded$data, labels = expanded$labels), options)
  out <- if (options$package == "lme4") fit_lme4(model, ours) else fit_tmb(model, ours)
  if (!is.null(options$quadrature)) out$quadrature <- check_quadrature(model, options$quadrature)
  out
}

fit_glmer <- function(left, right, data, options, ours) {
  left <- as_language(left)
  if (is_call_to(left, "cbind")) {  # rows without trials or weight carry no information
    data[which(rowSums(eval(left, data, baseenv())) == 0), all.vars(left)] <- NA
  }
  if (!is.null(data$.weights)) data$.weights[data$.weights == 0] <- NA
  fit_model(left, as_language(right), data, options, ours)
}
