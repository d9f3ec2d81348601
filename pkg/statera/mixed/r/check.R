# Mixed models by tightly converged lme4 or glmmTMB. `model` holds the formula, data, family and
# options. Each fitter also returns its likelihood as a function of an *estimate*: a list of beta,
# one covariance matrix per random term, and sigma.

POISSON_THETA <- 1e7  # beyond it, glmmTMB's density loses more digits than it gains

# Past POISSON_THETA, glmmTMB's search climbs its own rounding errors. The log-likelihood of such an
# estimate is worked out again by `llf`, which holds the dispersion at that limit.
without_rounding <- function(reported, own, llf, family) {
  has_limit <- grepl("negative_binomial|nbinom1|beta_binomial", family)
  if (!has_limit || abs(log(own$sigma)) <= log(POISSON_THETA)) return(reported)
  found <- llf(own)
  if (abs(found - reported) > 1e-3) message(sprintf("glmmTMB reports a log-likelihood of %.3f at a dispersion of %.2g, where its density is mostly rounding error.", reported, own$sigma))
  found
}

r_family <- function(name, link) {
  switch(name,
    negative_binomial = glmmTMB::nbinom2(link = "log"),
    do.call(if (name == "gamma") "Gamma" else name, list(link = link))
  )
}

call_with <- function(fitter, model, ...) {
  arguments <- list(formula = model$formula, data = quote(model$data), ...)
  arguments$contrasts <- model$contrasts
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

# R may write a:b as b:a, or in parentheses.
same_group <- function(ours, theirs) setequal(strsplit(ours, ":")[[1]], strsplit(gsub("[()]", "", theirs), ":")[[1]])

our_covariance <- function(ours, term) {
  g <- Filter(function(g) same_group(g$name, term$group), ours$groups)[[1]]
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

theta_of <- function(estimate, unit) {
  unlist(lapply(estimate$covariances, function(sigma) lower_root(sigma)[lower.tri(sigma, diag = TRUE)])) / unit
}

fit_lme4 <- function(model) {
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
  out <- c(out, list(llf = as.numeric(logLik(fit)), sigma = sigma(fit), rows = nobs(fit), size = attr(logLik(fit), "df"), omitted = 0))
  x <- lme4::getME(fit, "X")

  deviance <- run(tolerance, devFunOnly = TRUE)
  state <- environment(deviance)
  if (model$points > 1) {  # with no variance, the likelihood is that of a plain GLM
    mu <- family(fit)$linkinv(drop(x %*% beta) + lme4::getME(fit, "offset"))
    exact <- family(fit)$aic(lme4::getME(fit, "y"), fit@resp$n, mu, weights(fit), 0)
    out$omitted <- (deviance(c(0 * lme4::getME(fit, "theta"), beta)) - exact) / 2
  }
  llf <- function(estimate) {
    if (linear) return(-deviance(theta_of(estimate, estimate$sigma)) / 2)
    for (each in tolerance * c(1, 10, 100, 1000)) {
      state$tolPwrss <- each
      value <- try(deviance(c(theta_of(estimate, 1), estimate$beta)), silent = TRUE)
      if (is.numeric(value)) return(out$omitted - value / 2)
    }
    stop(value)
  }
  given <- function(estimate) {
    found <- list(llf = llf(estimate), effects = state$pp$b(1))
    if (!linear) return(found)
    variance <- (state$resp$wrss() + state$pp$sqrL(1)) / (nobs(fit) - model$reml * ncol(x))
    c(found, list(beta = state$pp$beta(1), sigma = sqrt(variance), cov_beta = variance * state$pp$unsc()))
  }
  list(out = out, terms = terms, x = x, z = lme4::getME(fit, "Z"), llf = llf, given = given)
}

# The power of sigma whose logarithm is glmmTMB's parameter. The Gaussian's depends on the version.
scale_power <- function(family) {
  if (family != "gaussian") return(switch(family, negative_binomial = 1, gamma = -2))
  round(glmmTMB::glmmTMB(y ~ 1, data.frame(y = c(-3, 3, -3, 3)))$fit$par[[2]] / log(3))
}

tmb_control <- function() glmmTMB::glmmTMBControl(optCtrl = list(iter.max = 1e3, eval.max = 2e3), rank_check = "adjust")

tmb_free_theta <- function(sigma) {
  root <- t(chol(sigma + diag(1e-8 * diag(sigma) + 1e-20, nrow(sigma))))
  c(log(rowSums(root^2)) / 2, t(root / diag(root))[upper.tri(root)])
}

fit_tmb <- function(model) {
  power <- scale_power(model$family)
  extra <- list()
  if (model$family == "gaussian" && !is.null(model$data$.weights)) {  # precisions, as in lme4
    model$data$.spread <- -power / 2 * log(model$data$.weights)
    model$data$.weights <- NULL
    extra$dispformula <- make_formula(1, quote(offset(.spread)))[-2]
  }
  if (model$link == "inverse" || model$family == "gaussian") {  # its default start of 0 is invalid or far off
    without <- model
    without$formula <- make_formula(model$formula[[2]], fixed_part(model$formula[[3]])[[2]])
    y <- eval(model$formula[[2]], model$data, environment(model$formula))
    without$data$.start <- pmax(y, mean(abs(y), na.rm = TRUE) / 10)
    plain <- call_with(quote(glm), without, family = r_family(model$family, model$link), mustart = quote(.start))
    extra$start <- list(beta = as.numeric(na.omit(coef(plain))))
  }
  fit <- do.call(call_with, c(list(quote(glmmTMB::glmmTMB), model, family = r_family(model$family, model$link), control = tmb_control()), extra), quote = TRUE)
  terms <- random_terms(fit$modelInfo$reTrms$cond$cnms, model$labels)
  beta <- glmmTMB::fixef(fit)$cond
  kept <- names(beta)[!is.na(beta)]
  modes <- glmmTMB::ranef(fit, condVar = FALSE)$cond
  out <- describe(terms, glmmTMB::VarCorr(fit)$cond, modes, beta[kept], vcov(fit)$cond[kept, kept, drop = FALSE])
  at <- fit$fit$par
  is_scale <- startsWith(names(at), "betad")
  out <- c(out, list(llf = -fit$fit$objective, sigma = unname(exp(at[is_scale] / power)), rows = nobs(fit), size = length(at), omitted = 0))
  llf <- function(estimate) {
    at[names(at) == "beta"] <- estimate$beta
    at[is_scale] <- power * log(if (model$family == "negative_binomial") min(estimate$sigma, POISSON_THETA) else estimate$sigma)
    at[names(at) == "theta"] <- unlist(lapply(estimate$covariances, tmb_free_theta))
    -as.numeric(fit$obj$fn(at))
  }
  given <- function(estimate) {
    value <- llf(estimate)
    list(llf = value, effects = unname(fit$obj$env$last.par[fit$obj$env$random]))
  }
  list(out = out, terms = terms, x = glmmTMB::getME(fit, "X")[, kept, drop = FALSE], z = glmmTMB::getME(fit, "Z"), llf = llf, given = given)
}

# `ours`, if given, is statera's estimate, at which R then works out everything afresh.
fit_model <- function(left, right, data, options, ours) {
  expanded <- expand_double_bars(right, data)
  options["contrasts"] <- list(contrast_list(options$contrasts, right, data))
  right <- with_offset(expanded$right, data)
  model <- c(list(formula = make_formula(left, right), data = expanded$data, labels = expanded$labels), options)
  fitted <- if (options$package == "lme4") fit_lme4(model) else fit_tmb(model)
  if (is.null(ours) || length(ours$beta) != ncol(fitted$x)) fitted$out else at_our_estimate(model, fitted, ours)
}

# Rows without trials or weight carry no information.
without_empty_rows <- function(left, data) {
  if (is_call_to(left, "cbind")) data[which(rowSums(eval(left, data, baseenv())) == 0), all.vars(left)] <- NA
  if (!is.null(data$.weights)) data$.weights[data$.weights == 0] <- NA
  data
}

fit_glmer <- function(left, right, data, options, ours) {
  left <- as_language(left)
  fit_model(left, as_language(right), without_empty_rows(left, data), options, ours)
}
