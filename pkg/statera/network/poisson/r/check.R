# A fit in R: by the package PNAR or by surveillance's hhh4 where the model is theirs, and every
# number again from the formulas in model.R.

package_fit <- function(model, W, ...) {
  estimate <- if (model$link == "log") PNAR::log_lin_estimnarpq else PNAR::lin_estimnarpq
  y <- model$y[(model$skip - model$p + 1):nrow(model$y), , drop = FALSE]
  fit <- estimate(y, W, model$p, Z = model$Z, uncons = !model$constrained, ...)
  stopifnot("its estimate is not finite" = is.finite(c(fit$loglik, fit$coefs[, 1])))
  list(
    coef = fit$coefs[, 1], se = fit$coefs[, 2], score = -drop(fit$score), llf = fit$loglik,
    ic = unname(fit$ic), names = rownames(fit$coefs)
  )
}

fit_alone <- function(model) package_fit(model, stage_matrices(model)[[1]])

need <- function(package) {
  if (!requireNamespace(package, quietly = TRUE)) stop("it is not installed")
  list(package = package, version = as.character(utils::packageVersion(package)))
}

need_pnar <- function(model) {
  stopifnot("it does not accept missing counts" = !anyNA(model$y))
  need("PNAR")
}

by_pnar <- function(model, W, ours) {
  used <- need_pnar(model)
  # One evaluation returns the start. The constraint's gradient is undefined at exactly zero.
  start <- ifelse(ours$params == 0, 1e-100, ours$params)
  at_ours <- package_fit(model, W[[1]], init = start, maxeval = 1)
  c(used, package_fit(model, W[[1]]), list(at_ours = at_ours))
}

# The weights of hhh4, whose entry [j, i] carries counts from j to i, with the log of the decay as
# their parameter.
hhh4_weights <- function(model, W, decay, held) {
  e <- drop(exposure_at(model, 1))
  mix <- function(shares) t(Reduce(`+`, Map(`*`, W, shares))) / e
  if (!length(decay) || held) {
    return(mix(stage_shares(decay, model$stages)))
  }
  r <- seq_along(W)
  shares <- function(d) stage_shares(exp(d), model$stages)
  centred <- function(d) r - sum(r * shares(d))
  list(
    w = function(d, stages, data) mix(shares(d)),
    dw = function(d, stages, data) mix(shares(d) * centred(d)),
    d2w = function(d, stages, data) mix(shares(d) * (centred(d)^2 - sum(shares(d) * centred(d)^2))),
    initial = c(decay = log(0.5))
  )
}

# hhh4 has the logarithms of our linear parameters. What the native fit holds is left out.
by_hhh4 <- function(model, W, ours) {
  at <- model$at
  b <- ours$params
  stopifnot(
    "it does not accept missing counts in this way" = !anyNA(model$y),
    "it has no bounds" = b[1:3] > 0 & (!model$constrained | sum(b[2:3]) < 1 - 1e-9)
  )
  used <- need("surveillance")
  waves <- as.list(as.data.frame(unname(harmonic_terms(model, seq_len(nrow(model$y))))))
  seasons <- list(end = at$baseline_season, ne = at$network_season, ar = at$own_season)
  seasons <- lapply(seasons, function(j) j[!ours$held[j]])
  formula <- function(part, intercept = "1") {
    reformulate(c(intercept, if (length(seasons[[part]])) names(waves)))
  }
  random <- ours$node_sd > 0
  e <- exposure_at(model, seq_len(nrow(model$y)))
  free_decay <- length(at$decay) && !ours$held[at$decay]
  control <- list(
    end = list(f = formula("end", if (random) "-1 + ri(type = 'iid')" else "1"), offset = e),
    ne = list(f = formula("ne"), offset = e, weights = hhh4_weights(model, W, b[at$decay], !free_decay)),
    ar = list(f = formula("ar")),
    family = if (overdispersion(b, model) > 0) "NegBin1" else "Poisson",
    subset = (model$skip + 1):nrow(model$y),
    data = waves,
    optimizer = list(stop = list(tol = 1e-7, niter = 100))
  )
  set.seed(1) # its random effects start at random
  counts <- surveillance::sts(unname(model$y), neighbourhood = 1 * (W[[1]] > 0))
  fit <- surveillance::hhh4(counts, control)
  stopifnot("it did not converge" = fit$convergence)
  theirs <- fit$coefficients
  b[1:3] <- exp(theirs[c(if (random) "end.ri(iid)" else "end.1", "ne.1", "ar.1")])
  for (part in names(seasons)[lengths(seasons) > 0]) {
    b[seasons[[part]]] <- theirs[paste(part, names(waves), sep = ".")]
  }
  if (free_decay) b[at$decay] <- exp(theirs["neweights.decay"])
  if (control$family != "Poisson") b[at$phi] <- exp(-theirs["-log(overdisp)"])
  y <- model$y[control$subset, ]
  out <- list(coef = b, llf = fit$loglikelihood + sum(lgamma(y + 1)), seconds = fit$runtime[[3]])
  if (random) {
    out$effects <- unname(utils::tail(theirs, ncol(y)))
    out$node_sd <- sqrt(drop(fit$Sigma))
    out$llf <- out$llf + sum(out$effects^2) / (2 * drop(fit$Sigma))
  }
  c(used, out)
}

hhh4_alone <- function(model, ours) by_hhh4(prepared(model), stage_matrices(model), ours)

# The first counterpart that can fit this model, with the reasons why those before it could not.
refit <- function(model, W, design, ours) {
  reasons <- character()
  for (name in model$counterparts) {
    fit <- tryCatch(
      switch(name, PNAR = by_pnar, hhh4 = by_hhh4)(model, W, ours),
      error = function(e) paste0(name, " could not be used: ", conditionMessage(e), ".")
    )
    if (is.list(fit)) {
      return(c(fit, list(reasons = reasons)))
    }
    reasons <- c(reasons, fit)
  }
  if (ours$node_sd > 0) {
    return(list(reasons = reasons))
  }
  b <- literal_fit(ours$params, design, model)
  list(coef = b, llf = llf_at(b, design, model), reasons = reasons)
}

llf_at <- function(b, design, model) {
  literal_terms(predictor(b, NULL, design, model), overdispersion(b, model), design$y, model)$llf
}

# The native estimate and R's, each judged by the formulas.
compare_estimates <- function(model, W, design, ours) {
  own <- refit(model, W, design, ours)
  out <- list(ours = literal_at(ours, design, model), own = own)
  if (!is.null(own$coef)) {
    theirs <- utils::modifyList(ours, list(params = allowed(own$coef, model)))
    if (!is.null(own$effects)) theirs$effects <- own$effects
    out$allowed <- literal_at(theirs, design, model, second = FALSE)[c("coef", "objective", "optimality")]
  }
  c(out, list(nobs = length(design$y), n_dropped = design$n_dropped))
}

compare_order <- function(model, ours) {
  model <- prepared(model)
  W <- stage_matrices(model)
  out <- compare_estimates(model, W, literal_design(model, W), ours)
  out$ours$mean <- NULL
  out
}

literal_pit <- function(cdf, y, bins) {
  below <- cdf(y - 1)
  width <- pmax(cdf(y) - below, 1e-300)
  share <- function(edge) mean(pmin(pmax((edge - below) / width, 0), 1))
  bins * diff(c(0, vapply(seq_len(bins - 1) / bins, share, 0), 1))
}

# c(scale, power, shared) of the forecasts. The power is 2 unless its score, by time, rejects that.
literal_variance <- function(y, mean, time, phi, power) {
  if (phi == 0) {
    return(c(0, 2, 0))
  }
  terms <- function(v) dnbinom(y, size_at(mean, v), mu = pmax(mean, 1e-10), log = TRUE)
  slope <- (terms(c(phi / exp(1e-4), 2)) - terms(c(phi * exp(1e-4), 2))) / 2e-4
  logs <- log(pmax(mean, 1e-10))
  centre <- weighted.mean(logs, slope^2)
  score <- rowsum(slope * (logs - centre), time)
  if (is.null(power) && sum(score) <= 3 * sqrt(sum(score^2))) power <- 2
  scale_at <- function(power) {
    near <- log(phi) + (2 - power) * centre + c(-10, 10)
    optimise(function(s) sum(terms(c(exp(s), power))), near, maximum = TRUE, tol = 1e-6)
  }
  if (is.null(power)) {
    power <- optimise(function(k) scale_at(k)$objective, c(1, 2), maximum = TRUE, tol = 1e-5)$maximum
  }
  v <- c(if (power == 2) phi else exp(scale_at(power)$maximum), power)
  sd <- sqrt(mean + mean^2 / size_at(mean, v))
  products <- function(x) sum(rowsum(x / sd, time)^2) - sum((x / sd)^2)
  c(v, min(max(products(y - mean) / products(mean), 0), phi))
}

size_at <- function(mean, variance) pmax(mean, 1e-10)^(2 - variance[2]) / variance[1]

# The profile over the longest cycle after the counts.
next_cycle <- function(model) {
  if (!length(model$added$profile)) return(NULL)
  rows <- nrow(model$y) + seq_len(ceiling(max(model$added$profile)))
  last <- nrow(model$y)
  model$y <- rbind(model$y, matrix(NA, length(rows), ncol(model$y)))
  digest(added_terms(model, 0, last)[[1]][rows, , drop = FALSE])
}

# `variance` is the native one, which R checks and then uses. `gammas` are other values of a
# non-linear model's gamma, at which R looks for a better fit.
compare_fit <- function(model, ours, steps, gammas, variance) {
  model <- prepared(model)
  at <- model$at
  W <- stage_matrices(model)
  design <- literal_design(model, W)
  out <- compare_estimates(model, W, design, ours)
  b <- ours$params
  y <- design$y
  mean <- out$ours$mean
  out$ours$mean <- NULL
  phi <- overdispersion(b, model)
  sd <- sqrt(mean * (1 + phi * mean))
  by_time <- function(values) {
    table <- matrix(NA, ncol(model$y), nrow(model$y) - model$skip)
    digest(replace(table, cbind(design$node, design$time), values))
  }
  cdf <- function(q) if (phi > 0) pnbinom(q, size_at(mean, variance), mu = mean) else ppois(q, mean)
  ahead <- literal_forecast(ours, model, W, nrow(model$y), steps, mean(model$y, na.rm = TRUE))
  bound <- function(q) if (phi > 0) qnbinom(q, size_at(ahead[1, ], variance), mu = ahead[1, ]) else qpois(q, ahead[1, ])
  rival <- function(gamma) {
    llf_at(allowed(literal_fit(replace(b, at$gamma, gamma), design, model), model), design, model)
  }
  z <- b / out$ours$se
  typical <- colSums(design$waves[design$time, , drop = FALSE] * y) / sum(y)
  lag_effect <- function(lags, season) {
    factor <- exp(sum(typical[seq_along(season)] * b[season]))
    slope <- factor * c(rep(1, length(lags)), sum(b[lags]) * typical[seq_along(season)])
    cov <- out$ours$cov[c(lags, season), c(lags, season), drop = FALSE]
    c(factor * sum(b[lags]), if (all(is.na(cov))) NA else sqrt(sum(cov * outer(slope, slope), na.rm = TRUE)))
  }
  c(out, list(
    z = z, p = 2 * pnorm(-abs(z)), interval = b + outer(out$ours$se, qnorm(c(0.025, 0.975))),
    lag_effects = rbind(lag_effect(at$network, at$network_season), lag_effect(at$own, at$own_season)),
    persistence = sum(abs(b[at$past])), shares = stage_shares(b[at$decay], model$stages),
    nonlinear = c(b[at$gamma], b[at$low] - b[if (at$form == "threshold") c(1, at$lags) else at$network][seq_along(at$low)]),
    fittedvalues = by_time(mean), resid = by_time(y - mean), resid_pearson = by_time((y - mean) / sd),
    dispersion = sum(((y - mean) / sd)^2) / (length(y) - n_estimated(b, model) - out$ours$edf),
    variance = literal_variance(y, mean, design$time, phi, model$variance_power),
    profile = next_cycle(model), pit = literal_pit(cdf, y, 10), forecast = digest(t(ahead)),
    bounds = digest(cbind(bound(0.025), bound(0.975))), rival = max(-Inf, vapply(gammas, rival, 0))
  ))
}

# `refits` holds the native estimate of each fit, in order. R checks that each is optimal.
compare_rolling <- function(model, plan, refits) {
  given <- model
  linear <- model$link == "identity" && is.null(model$nonlinear) && is.null(model$added)
  exact <- if (linear) plan$steps else 1
  W <- stage_matrices(model)
  misses <- variances <- NULL
  report <- rolling_report(model$y, plan, function(first, origins) {
    ours <- refits[[length(misses) + 1]]
    model <- prepared(given, first, origins[1])
    if (!is.null(ours$links)) W <- stage_matrices(replace(model, "links", list(ours$links)))
    design <- literal_design(model, W, (first + model$p + 1):origins[1])
    at <- literal_at(ours, design, model, second = FALSE)
    misses <<- c(misses, max(at$optimality, abs(at$effects - ours$effects) / 100))
    phi <- overdispersion(ours$params, model)
    variance <- literal_variance(design$y, at$mean, design$time, phi, model$variance_power)
    variances <<- rbind(variances, variance)
    level <- mean(model$y[(first + 1):origins[1], ], na.rm = TRUE)
    lapply(origins, function(origin) {
      rows <- origin + seq_len(min(plan$steps, nrow(model$y) - origin))
      gaps <- Reduce(`|`, lapply(model$exog, function(x) is.na(rowSums(x))[rows]), rows < 0)
      means <- literal_forecast(ours, model, W, origin, exact, level)
      lapply(seq_len(sum(cumprod(!gaps))), function(step) {
        list(
          mean = if (step <= exact) means[step, ],
          size = if (step == 1) size_at(means[1, ], ours$variance)
        )
      })
    })
  })
  c(report, list(optimality = misses, variances = variances))
}
