# The objects of lme4 and glmmTMB at statera's estimate. Each package builds its own design from the
# call, and evaluates its own likelihood; only the search is left out.

need_columns <- function(x, beta) {
  if (NCOL(x) != length(beta)) {
    no_counterpart("R makes ", NCOL(x), " columns of the fixed effects, and statera ", length(beta), ".")
  }
}

# lme4 ---------------------------------------------------------------------------------------------

# The design, by lFormula or glFormula. statera has made its own checks of the data already.
lme4_design <- function(call, home, reader, control) {
  call[[1]] <- reader
  call$control <- control(
    check.nobs.vs.nlev = "ignore", check.nobs.vs.nRE = "ignore", check.scaleX = "ignore",
    check.rankX = "silent.drop.cols"
  )
  call$nAGQ <- NULL
  eval(call, home)
}

# lme4's theta: the lower triangles of the roots, in units of sigma. lme4 sorts the terms by size.
lme4_theta <- function(design, part, sigma) {
  bars <- lme4::findbars(design$formula)
  texts <- make.unique(vapply(bars, deparse1, ""))
  place <- match(texts, make.unique(names(design$reTrms$Ztlist)))
  found <- term_covariances(lapply(bars, `[[`, 3), lengths(design$reTrms$cnms)[place], part)
  roots <- lapply(found[order(place)], lower_root)
  unname(unlist(lapply(roots, function(root) root[lower.tri(root, diag = TRUE)]))) / sigma
}

lme4_finish <- function(call, home, design, deviance, parameters, derivatives = NULL) {
  found <- list(par = parameters, fval = deviance(parameters), conv = 0, feval = 1)
  # profile() and refit() go on with the optimiser that is named here.
  found <- structure(found, optimizer = "bobyqa", control = list(), warnings = list(), derivs = derivatives)
  call <- self_contained(call, home)
  call$formula <- design$formula
  lme4::mkMerMod(environment(deviance), found, design$reTrms, design$fr, call)
}

lmer_object <- function(call, home, ours) {
  design <- lme4_design(call, home, quote(lme4::lFormula), lme4::lmerControl)
  need_columns(design$X, ours$parts$mean$beta)
  theta <- lme4_theta(design, ours$parts$mean, ours$sigma)
  deviance <- lme4::mkLmerDevfun(design$fr, design$X, design$reTrms, design$REML, start = theta)
  fit <- lme4_finish(call, home, design, deviance, theta)
  if (requireNamespace("lmerTest", quietly = TRUE)) {
    # Satterthwaite's formula is the same in any parameters. Ours have the identity as covariance.
    fit <- methods::as(fit, methods::getClass("lmerModLmerTest", where = asNamespace("lmerTest")))
    fit@call[[1]] <- quote(lmerTest::lmer)
    fit@sigma <- sigma(fit)
    fit@vcov_beta <- as.matrix(vcov(fit))
    fit@vcov_varpar <- diag(length(ours$slopes))
    fit@Jac_list <- ours$slopes
  }
  confirm(fit, logLik(fit), ours)
}

# The Hessian of the deviance in (theta, beta), from which glmer's vcov() comes. Only the rows of
# theta need differences: the block of beta follows from them and our covariance matrix of beta.
glmer_derivatives <- function(deviance, theta, beta, cov_beta) {
  point <- c(theta, beta)
  steps <- c(0.01 * pmax(abs(theta), 0.1), 0.05 * sqrt(diag(cov_beta)))
  moved <- function(at) {
    step <- replace(0 * point, at, steps[at])
    c(deviance(point + step), deviance(point - step)) - centre
  }
  centre <- deviance(point)
  singles <- vapply(seq_along(point), moved, numeric(2))
  bends <- colSums(singles)
  hessian <- diag(bends / steps^2, length(point))
  for (i in seq_along(theta)) for (j in seq_along(point)[-seq_len(i)]) {
    hessian[i, j] <- hessian[j, i] <- (sum(moved(c(i, j))) - bends[i] - bends[j]) / (2 * steps[i] * steps[j])
  }
  first <- seq_along(theta)
  across <- hessian[first, -first, drop = FALSE]
  hessian[-first, -first] <- 2 * solve(cov_beta) + crossprod(across, solve(hessian[first, first], across))
  list(gradient = (singles[1, ] - singles[2, ]) / (2 * steps), Hessian = hessian)
}

lme4_object <- function(call, home, ours) {
  design <- lme4_design(call, home, quote(lme4::glFormula), lme4::glmerControl)
  beta <- ours$parts$mean$beta
  need_columns(design$X, beta)
  theta <- lme4_theta(design, ours$parts$mean, 1)
  points <- if (is.null(call$nAGQ)) 1L else as.integer(call$nAGQ)
  at_tolerance <- function(tolerance) {
    control <- lme4::glmerControl(tolPwrss = tolerance)
    # The deviance function looks for lme4's own functions in the environment that made it.
    parts <- list(design$fr, design$X, design$reTrms, design$family, nAGQ = 0L, control = control)
    deviance <- do.call(lme4::mkGlmerDevfun, parts, envir = asNamespace("lme4"))
    environment(deviance)$nAGQ <- points
    if (points == 0) return(lme4_finish(call, home, design, deviance, theta))
    deviance(theta)  # finds the modes, from which the second stage starts
    deviance <- lme4::updateGlmerDevfun(deviance, design$reTrms, nAGQ = points)
    derivatives <- if (length(beta)) tryCatch(glmer_derivatives(deviance, theta, beta, ours$cov_beta), error = function(e) NULL)
    lme4_finish(call, home, design, deviance, c(theta, beta), derivatives)
  }
  # lme4's usual tolerance leaves an error of 1e-3 in the deviance, but it may not reach a tight one.
  for (tolerance in c(1e-13, 1e-11, 1e-9)) {
    fit <- tryCatch(at_tolerance(tolerance), error = conditionMessage)
    if (!is.character(fit)) return(confirm(fit, logLik(fit), ours))
  }
  stop(fit)
}

# glmmTMB ------------------------------------------------------------------------------------------

# glmmTMB's parameters cannot reach a variance of 0, a correlation of 1 or the Poisson limit. These
# stand in for them, and move the log-likelihood by less than 1e-5.
LEAST_VARIANCE <- 1e-14
LEAST_ANGLE <- 1e-8
LARGEST_SIZE <- 1e8

# One term's parameters; see glmmTMB's vignette "Covariance structures".
glmmTMB_theta <- function(sigma, structure) {
  deviations <- sqrt(diag(sigma) + LEAST_VARIANCE)
  live <- which(diag(sigma) > 0)
  correlation <- diag(nrow(sigma))
  correlation[live, live] <- (1 - LEAST_ANGLE) * sigma[live, live] / tcrossprod(deviations[live])
  diag(correlation) <- 1
  rho <- if (length(live) > 1) correlation[live[1], live[2]] else 0
  least <- -1 / max(nrow(sigma) - 1, 1)
  root <- t(chol(correlation))
  switch(structure,
    us = c(log(deviations), t(root / diag(root))[upper.tri(root)]),
    diag = log(deviations),
    cs = c(log(deviations), qlogis((rho - least) / (1 - least))),
    ar1 = c(log(deviations[1]), rho / sqrt(1 - rho^2))
  )
}

# The log of glmmTMB's dispersion parameter, from R's sigma() or from our dispersion predictor.
glmmTMB_dispersion <- function(ours, unit) {
  if (is.null(ours$sigma)) return(unit * ours$parts$disp$beta)
  switch(ours$family,
    gaussian = , t = unit * 2 * log(ours$sigma),
    gamma = -2 * log(ours$sigma),
    log(min(max(ours$sigma, 1 / LARGEST_SIZE), LARGEST_SIZE))
  )
}

# One predictor's theta. Terms over time or space come with theirs; the others are groupings.
glmmTMB_thetas <- function(terms, part, unit) {
  groups <- lapply(names(terms$reTrms$cnms), str2lang)
  thetas <- vector("list", length(groups))
  for (own in part$terms) {
    matches <- terms$ss == own$structure & vapply(groups, function(group) setequal(all.vars(group), own$columns), NA)
    thetas[[which(matches & !lengths(thetas))[1]]] <- own$theta
  }
  rest <- !lengths(thetas)
  found <- term_covariances(groups[rest], lengths(terms$reTrms$cnms)[rest], part)
  thetas[rest] <- Map(function(sigma, structure) glmmTMB_theta(unit^2 * sigma, structure), found, terms$ss[rest])
  unlist(thetas)
}

glmmTMB_object <- function(call, home, ours) {
  if (length(ours$parts$disp$groups) && utils::packageVersion("glmmTMB") < "1.1.10") {
    no_counterpart("This version of glmmTMB has no random effects in dispformula.")
  }
  stay <- function(par, fn, gr, ...) list(par = par, objective = c(fn(par)), convergence = 0, message = "fitted by statera")
  prepare <- call
  prepare$doFit <- FALSE
  prepare$control <- glmmTMB::glmmTMBControl(optimizer = stay, optCtrl = list(), rank_check = "adjust")
  model <- eval(prepare, home)
  model$call <- self_contained(call, home)
  for (name in c("formula", "ziformula", "dispformula")) model$call[[name]] <- model$allForm[[name]]

  unit <- if (ours$family == "t") 0.5 else 1  # see _GAUSSIAN_UNIT in grouped.py
  if (ours$family == "gaussian") unit <- round(glmmTMB::glmmTMB(y ~ 1, data.frame(y = c(-3, 3, -3, 3)))$fit$par[[2]] / log(9), 1)
  # Some versions drop collinear columns only later, so `kept` gives the places of the others.
  set <- function(names, value, kept = NULL) {
    name <- intersect(names, names(model$parameters))
    all <- model$parameters[[name]]
    if (length(kept) && length(all) > length(value)) value <- replace(all, kept, value)
    need_columns(rbind(all), value)
    model$parameters[[name]] <<- as.numeric(value)
  }
  for (name in names(ours$parts)) {
    suffix <- switch(name, mean = "", zi = "zi", disp = "disp")
    if (name != "disp") set(paste0("beta", suffix), ours$parts[[name]]$beta, ours$parts[[name]]$kept)
    terms <- model[[paste0(sub("mean", "cond", name), "List")]]
    if (length(terms$ss)) set(paste0("theta", suffix), glmmTMB_thetas(terms, ours$parts[[name]], if (name == "disp") unit else 1))
  }
  if (length(ours$shape)) set(c("psi", "thetaf"), ours$shape)
  dispersion <- glmmTMB_dispersion(ours, unit)
  if (length(dispersion)) set(c("betad", "betadisp"), dispersion, ours$parts$disp$kept)

  fit <- glmmTMB::fitTMB(model)
  if (!isTRUE(fit$sdr$pdHess)) {
    tell("glmmTMB finds the likelihood flat in some direction at this estimate, as it is where a ",
         "variance is zero. It then gives no logLik() and may give no standard errors.")
  }
  confirm(fit, -fit$fit$objective, ours)
}
