# PNAR's formulas, written out from the raw counts and links. Derivatives of the mean are taken
# numerically, by a complex step, so they share nothing with the native ones.

# One weight matrix per stage. Row i holds who influences node i.
stage_matrices <- function(model) {
  n <- ncol(model$y)
  links <- model$links
  reach <- matrix(Inf, n, n)
  reach[cbind(links$node, links$source)] <- links$distance
  seen <- diag(n) == 1
  matrices <- list()
  for (stage in seq_len(model$stages)) {
    if (stage > 1) {
      last <- reach
      reach[] <- Inf
      for (k in seq_along(links$node)) {
        i <- links$node[k]
        reach[i, ] <- pmin(reach[i, ], links$distance[k] + last[links$source[k], ])
      }
    }
    reach[seen] <- Inf
    seen <- seen | is.finite(reach)
    totals <- rowSums(1 / reach)
    matrices[[stage]] <- 1 / reach / ifelse(totals > 0, totals, 1)
  }
  matrices
}

network_mean <- function(y, W) {
  if (!anyNA(y)) {
    return(tcrossprod(y, W))
  }
  seen <- !is.na(y)
  share <- tcrossprod(seen, W)
  share[, rowSums(W) == 0] <- 1
  tcrossprod(ifelse(seen, y, 0), W) / share
}

# The first row of the series is time 0.
harmonic_terms <- function(model, times) season_terms(times - 1, model$periods, model$harmonics)

exposure_at <- function(model, times) {
  if (is.null(model$exposure)) {
    return(matrix(1, length(times), ncol(model$y)))
  }
  model$exposure[pmin(times, nrow(model$exposure)), , drop = FALSE]
}

# What the lags are made of.
lagged_values <- function(model, times) {
  y <- model$y[times, , drop = FALSE]
  e <- exposure_at(model, times)
  if (model$link == "log") log((1 + y) / e) + mean(log(exposure_at(model, 1))) else y / e
}

# The profile, the overall means and the moving averages, from row first + 1 on, as exogenous series
# that go on for one row after the counts. The profile is fitted to the rows up to `last`.
added_terms <- function(model, first, last) {
  added <- model$added
  own <- lagged_values(model, (first + 1):nrow(model$y))
  lagged <- function(x, lag) rbind(matrix(NA, lag, ncol(own)), x)[seq_len(nrow(own) + 1), , drop = FALSE]
  overall <- overall_mean(own)
  averages <- lapply(added$averages, function(window) {
    average <- moving_average(own, window)
    lagged(ifelse(is.na(average), overall, average), 1)
  })
  profile <- NULL
  if (length(added$profile)) {
    fitted <- fit_profile(own[seq_len(last - first), , drop = FALSE], added$profile)
    profile <- sweep(profile_at(fitted, 0:nrow(own)), 2, fitted$level, "+")
    if (model$link != "log") profile <- t(pmax(t(profile), 0.02 * (fitted$level + 0.02 * mean(fitted$level))))
    averages <- Map(function(average, window) {
      covered <- lagged(moving_average(profile, window), 1)
      if (model$link == "log") average + profile - covered else average * profile / covered
    }, averages, added$averages)
  }
  terms <- c(if (!is.null(profile)) list(profile), lapply(seq_len(model$p * added$overall), lagged, x = overall), averages)
  lapply(terms, function(x) rbind(matrix(NA, first, ncol(own)), x))
}

# One row for each node at each of the consecutive `times`, with its first `depth` lags.
lagged_rows <- function(model, W, times, depth = model$p) {
  past <- (times[1] - depth):(max(times) - 1)
  own <- lagged_values(model, past)
  lags <- function(values) {
    do.call(cbind, lapply(seq_len(depth), function(h) c(values[seq_along(times) + depth - h, ])))
  }
  node <- rep(seq_len(ncol(own)), each = length(times))
  time <- rep(seq_along(times), ncol(own))
  exog <- do.call(cbind, lapply(model$exog, function(x) c(x[pmin(times, nrow(x)), ])))
  network <- lapply(W, function(w) lags(network_mean(own, w)))
  # At a lag that stops short of a stage, its own deepest stage stands in.
  for (h in seq_len(min(length(model$depths), depth))) for (r in seq_along(W)) {
    deepest <- model$depths[h]
    if (r > deepest) network[[r]][, h] <- if (deepest) network[[deepest]][, h] else 0
  }
  list(
    node = node, time = time, own = lags(own), exposure = c(exposure_at(model, times)),
    network = network,
    base = cbind(rep(1, length(node)), model$Z[node, , drop = FALSE], exog),
    waves = harmonic_terms(model, times)
  )
}

# The counts of the rows `times` that are observed with their first `skip` lags.
literal_design <- function(model, W, times = (model$skip + 1):nrow(model$y)) {
  rows <- lagged_rows(model, W, times, model$skip)
  y <- c(model$y[times, ])
  keep <- complete.cases(y, rows$own, rows$base, do.call(cbind, rows$network))
  kept <- function(x) x[keep, seq_len(model$p), drop = FALSE]
  list(
    y = y[keep], node = rows$node[keep], time = rows$time[keep], own = kept(rows$own),
    exposure = rows$exposure[keep], network = lapply(rows$network, kept),
    base = rows$base[keep, , drop = FALSE], waves = rows$waves, n_dropped = sum(!keep)
  )
}

# The positions of each group of parameters.
places <- function(model) {
  p <- model$p
  form <- c(model$nonlinear, "linear")[1]
  waves <- ncol(harmonic_terms(model, 1))
  sizes <- c(
    intercept = 1, network = p, own = p, covariates = sum(ncol(model$Z), length(model$exog)),
    low = switch(form, smooth_transition = p, threshold = 2 * p + 1, 0), gamma = form != "linear",
    decay = model$stages > 1, baseline_season = waves * ("baseline" %in% model$seasonal),
    network_season = waves * ("network" %in% model$seasonal),
    own_season = waves * ("own" %in% model$seasonal), phi = model$family != "poisson"
  )
  at <- split(seq_len(sum(sizes)), factor(rep(names(sizes), sizes), names(sizes)))
  lags <- 1 + seq_len(2 * p)
  summaries <- tail(at$covariates, sum(p * model$added$overall, length(model$added$averages)))
  c(at, list(linear = seq_len(sum(sizes[1:5])), lags = lags, past = c(lags, summaries), form = form))
}

stage_shares <- function(decay, stages) {
  terms <- cumprod(c(1, rep(decay, stages - 1)))
  terms / sum(terms)
}

# The mean, or its logarithm under the log link. `u` holds the log node effects.
predictor <- function(b, u, rows, model) {
  at <- model$at
  season <- function(j) if (length(j)) drop(rows$waves %*% b[j])[rows$time] else 0
  baseline <- drop(rows$base %*% b[c(1, at$covariates)])
  shares <- stage_shares(b[at$decay], model$stages)
  network <- 0
  for (r in seq_along(shares)) network <- network + rows$network[[r]] %*% (shares[r] * b[at$network])
  own <- rows$own %*% b[at$own]
  if (at$form != "linear") {
    X <- rows$network[[1]]
    driver <- X[, model$delay]
    if (at$form == "intercept_drift") {
      baseline <- drop(rows$base %*% c(0, b[at$covariates])) + b[1] * exp(-b[at$gamma] * log1p(driver))
    } else if (at$form == "smooth_transition") {
      network <- network + exp(-b[at$gamma] * driver^2) * X %*% (b[at$low] - b[at$network])
    } else {
      low <- driver <= Re(b[at$gamma]) * (1 + 1e-11)
      a <- b[at$low] - b[c(1, at$lags)]
      baseline <- baseline + low * a[1]
      network <- network + low * X %*% a[at$network]
      own <- own + low * rows$own %*% a[at$own]
    }
  }
  level <- season(at$baseline_season) + if (length(u)) u[rows$node] else 0
  lagged <- drop(network * exp(season(at$network_season)) + own * exp(season(at$own_season)))
  if (model$link == "log") {
    return(log(rows$exposure) + baseline + level + lagged)
  }
  rows$exposure * (baseline * exp(level) + lagged)
}

to_mean <- function(eta, model) if (model$link == "log") exp(eta) else pmax(eta, 1e-100)

# A lag without neighbours has its network coefficient held at zero.
n_estimated <- function(b, model) length(b) - sum(head(model$depths, model$p) == 0)

overdispersion <- function(b, model) sum(b[model$at$phi])

# The predictor's derivative in each parameter.
jacobian <- function(b, u, design, model, which = seq_along(b)) {
  step <- function(j) Im(predictor(b + 1e-30i * (seq_along(b) == j), u, design, model)) * 1e30
  vapply(which, step, design$y)
}

# The log-likelihood without log(y!); its derivative and minus its second in the predictor; and
# those in the overdispersion.
literal_terms <- function(eta, phi, y, model) {
  mean <- to_mean(eta, model)
  gain <- if (model$link == "log") mean else 1
  spread <- 1 + phi * mean
  slope <- (y - mean) / (mean * spread) * gain
  curvature <- if (model$link == "log") mean * (1 + phi * y) / spread^2 else y / mean^2 - phi * (1 + phi * y) / spread^2
  terms <- list(mean = mean, slope = slope, curvature = curvature, cross = gain * (y - mean) / spread^2)
  if (phi == 0) {
    return(c(terms, list(llf = sum(y * log(mean) - mean), phi_slope = ((y - mean)^2 - y) / 2, phi_curvature = 0)))
  }
  k <- 1 / phi
  first <- digamma(y + k) - digamma(k) - log1p(mean / k) + (mean - y) / (mean + k)
  second <- trigamma(y + k) - trigamma(k) + mean / (k * (mean + k)) - (mean - y) / (mean + k)^2
  c(terms, list(
    llf = sum(dnbinom(y, k, mu = mean, log = TRUE) + lgamma(y + 1)), phi_slope = -k^2 * first,
    phi_curvature = -sum(k^4 * second + 2 * k^3 * first)
  ))
}

# The score by time and minus the Hessian, which for gamma is that of the linearised mean.
literal_derivatives <- function(b, u, design, model, second = TRUE) {
  at <- model$at
  terms <- literal_terms(predictor(b, u, design, model), overdispersion(b, model), design$y, model)
  D <- jacobian(b, u, design, model)
  s <- rowsum(D * terms$slope, design$time)
  H <- crossprod(D, D * terms$curvature)
  bent <- matrix(0, length(b), length(b))
  for (j in if (second) c(at$decay, at$baseline_season, at$network_season, at$own_season)) {
    moved <- function(h) terms$slope %*% jacobian(b + h * (seq_along(b) == j), u, design, model, 1:j)
    bent[j, 1:j] <- bent[1:j, j] <- (moved(1e-5) - moved(-1e-5)) / 2e-5
  }
  H <- H - bent
  if (length(at$phi)) {
    s[, at$phi] <- rowsum(terms$phi_slope, design$time)
    H[at$phi, ] <- H[, at$phi] <- terms$cross %*% D
    H[at$phi, at$phi] <- terms$phi_curvature
  }
  c(terms, list(D = D, s = s, H = H))
}

# The same for the node effects, and the terms of their score as a times x nodes matrix.
literal_nodes <- function(b, u, precision, found, design, model) {
  by_node <- function(x) {
    sums <- matrix(0, length(u), NCOL(x))
    sums[sort(unique(design$node)), ] <- rowsum(x, design$node)
    sums
  }
  share <- Im(predictor(b + 0i, u + 1e-30i, design, model)) * 1e30
  score <- drop(by_node(found$slope * share))
  own <- drop(by_node(found$curvature * share^2)) - score * (model$link != "log")
  # Doubling an effect adds its term once more, and that term is its own derivative.
  bent <- if (model$link == "log") 0 else jacobian(b, u + log(2), design, model) - found$D
  cross <- by_node(found$curvature * share * found$D - found$slope * bent)
  if (length(model$at$phi)) cross[, model$at$phi] <- by_node(found$cross * share)
  terms <- matrix(0, max(design$time), length(u))
  terms[cbind(design$time, design$node)] <- found$slope * share
  list(
    pull = score - precision * u, pivot = pmax(own + precision, 0.05 * precision), cross = cross,
    terms = terms[sort(unique(design$time)), , drop = FALSE]
  )
}

# How far b is from the optimality conditions, relative to the size of the score's terms.
optimality <- function(b, score, found, model, held) {
  at <- model$at
  linear <- model$link == "identity"
  lags <- if (model$constrained) at$past
  bounded <- seq_along(b) %in% c(if (linear) at$linear, at$decay, at$phi)
  if (sum(abs(b[lags])) > 1 + 1e-9 || any(b[bounded] < 0)) {
    return(Inf)
  }
  n <- length(found$mean)
  size <- sqrt(n * colSums(found$D^2)) * if (linear) 1 else mean(found$mean)
  size[at$phi] <- sqrt(n * sum(found$phi_slope^2))
  miss <- ifelse(bounded & b == 0, pmax(score, 0), abs(score))
  miss[setdiff(which(held), c(at$phi, at$decay))] <- 0
  if (any(b[at$decay] == 1)) miss[at$decay] <- max(-score[at$decay], 0)
  # For the lags: the gain, to first order, from moving to the best corner of their region.
  miss[lags] <- max(0, if (linear) score[lags] else abs(score[lags])) - sum((b * score)[lags])
  size[lags] <- max(0, size[lags])
  max(miss / pmax(size, 1e-300))
}

# The term for integrating the node effects out, from their summed leverage on each parameter.
adjustment <- function(b, leverage, at) {
  gradient <- 0 * b
  hessian <- outer(gradient, gradient)
  for (part in list(list(at$network, c(at$decay, at$network_season)), list(at$own, at$own_season))) {
    lags <- part[[1]]
    shape <- part[[2]]
    gradient[c(lags, shape)] <- leverage[c(lags, shape)]
    size <- sum(b[lags] * leverage[lags])
    rates <- if (size != 0) pmin(pmax(leverage[shape] / size, -2), 2) else 0 * shape
    hessian[lags, shape] <- outer(leverage[lags], rates)
    hessian[shape, lags] <- outer(rates, leverage[lags])
    hessian[shape, shape] <- size * outer(rates, rates)
  }
  list(gradient = gradient, hessian = hessian)
}

scaled_inverse <- function(H) {
  scale <- 1 / sqrt(pmax(abs(diag(H)), 1e-300))
  scaled <- H * outer(scale, scale)
  if (min(eigen(scaled, TRUE, TRUE)$values) < 1e-13 * nrow(H)) H * NA else solve(scaled) * outer(scale, scale)
}

# Everything at one estimate: list(params, effects, node_sd, held), where `held` was not estimated.
literal_at <- function(estimate, design, model, second = TRUE) {
  b <- estimate$params
  u <- if (estimate$node_sd > 0) estimate$effects
  found <- literal_derivatives(b, u, design, model, second)
  score <- colSums(found$s)
  out <- list(
    coef = b, score = score, llf = found$llf, objective = found$llf, edf = 0, mean = found$mean,
    optimality = optimality(b, score, found, model, estimate$held), node_sd = 0,
    effects = 0 * estimate$effects
  )
  s <- found$s
  H <- found$H
  prior <- 0 * H
  zero <- b == 0 & (model$link == "identity" | sum(abs(b[model$at$past])) > 1 - 1e-12 & model$constrained) & seq_along(b) %in% model$at$linear
  kept <- !estimate$held & (colSums(abs(found$D)) > 0 | seq_along(b) %in% model$at$phi)
  if (length(u)) {
    precision <- estimate$node_sd^-2
    nodes <- literal_nodes(b, u, precision, found, design, model)
    A <- nodes$cross / nodes$pivot
    s <- scale(s - nodes$terms %*% A, scale = FALSE) * sqrt(nrow(s) / max(nrow(s) - 1, 1))
    H <- H - crossprod(A, nodes$cross)
    prior <- precision * crossprod(A)
    if (model$adjusted) {
      added <- adjustment(b, colSums(A), model$at)
      H <- H - added$hessian
      out$optimality <- optimality(b, score + added$gradient, found, model, estimate$held)
    }
    free <- kept & !zero
    out$edf <- sum(1 - precision / nodes$pivot) - sum(scaled_inverse(H[free, free, drop = FALSE]) * prior[free, free])
    out$node_sd <- sqrt(sum(u^2) / out$edf)
    out$effects <- u + nodes$pull / nodes$pivot
    out$objective <- found$llf - precision * sum(u^2) / 2
  }
  inverse <- scaled_inverse(H[kept, kept, drop = FALSE])
  if (anyNA(inverse) && !model$concave) {
    kept <- kept & !zero
    inverse <- scaled_inverse(H[kept, kept, drop = FALSE])
  }
  B <- crossprod(s[, kept, drop = FALSE])
  out$cov <- H * NA
  out$cov[kept, kept] <- inverse %*% B %*% inverse
  if (length(u)) {
    w <- pmax(1 - precision / nodes$pivot, 0)
    lagged <- with(model$at, c(lags, decay, network_season, own_season))
    C <- crossprod(sqrt(w) * A %*% diag(model$adjusted * (seq_along(b) %in% lagged)))[kept, kept]
    J <- inverse + inverse %*% C %*% inverse
    g <- J %*% colSums(precision * w * u * A)[kept]
    out$cov[kept, kept] <- J %*% (B + prior[kept, kept] + C) %*% J + tcrossprod(g) / (sum(w^2) / 2 + 1e-300)
  }
  out$se <- sqrt(diag(out$cov))
  m <- n_estimated(b, model) + out$edf
  out$ic <- c(2 * m, m * log(nrow(model$y)), 2 * (sum(inverse * B) + out$edf)) - 2 * found$llf
  out
}

# SLSQP over the linear parameters, the others staying as in b. It works on their non-negative
# parts, in which the constraint is linear.
literal_fit <- function(b, design, model) {
  linear <- model$at$linear
  m <- length(linear)
  logarithmic <- model$link == "log"
  x <- jacobian(b, NULL, design, model, linear)
  offset <- if (logarithmic) predictor(replace(b, linear, 0), NULL, design, model) else 0
  scale <- replace(1 / pmax(sqrt(colMeans(x^2)), 1e-100), if (logarithmic) model$at$past, 1)
  parts <- scale * if (logarithmic) cbind(diag(m), -diag(m)) else diag(m)
  cost <- model$constrained * colSums(abs(parts[model$at$past, , drop = FALSE]))
  level <- sum(design$y) / sum(design$exposure)
  start <- replace(0 * linear, c(1, if (model$at$form == "threshold") model$at$low[1]), if (logarithmic) log(level) else level)
  found <- nloptr::nloptr(
    pmax(drop((start / scale^2) %*% parts), 0),
    function(z) {
      eta <- offset + drop(x %*% (parts %*% z))
      terms <- literal_terms(eta, overdispersion(b, model), design$y, model)
      gradient <- drop(terms$slope %*% x %*% parts)
      list(objective = -terms$llf / sum(design$y), gradient = -gradient / sum(design$y))
    },
    lb = rep(0, ncol(parts)),
    eval_g_ineq = function(z) list(constraints = sum(cost * z) - 1, jacobian = cost),
    opts = list(algorithm = "NLOPT_LD_SLSQP", xtol_rel = 1e-12, maxeval = 500)
  )
  replace(b, linear, drop(parts %*% found$solution))
}

# An optimiser can gain by overstepping the constraint, so its estimate is pulled back first.
allowed <- function(b, model) {
  lags <- if (model$constrained) model$at$past
  replace(b, lags, b[lags] / max(1, sum(abs(b[lags]))))
}

# The means of the `steps` rows after row `origin`, each fed back as if it were the count. A
# missing count on the way is replaced by its own forecast, or by `level` if it has none.
literal_forecast <- function(estimate, model, W, origin, steps, level) {
  p <- model$p
  model$y <- rbind(model$y[seq_len(origin), , drop = FALSE], matrix(NA, steps, ncol(model$y)))
  model$y[seq_len(p), ][is.na(model$y[seq_len(p), ])] <- level
  gaps <- which(rowSums(is.na(model$y)) > 0)
  if (!any(gaps %in% (origin + 1 - seq_len(p)))) gaps <- gaps[gaps > origin]
  for (t in gaps) {
    eta <- predictor(estimate$params, estimate$effects, lagged_rows(model, W, t), model)
    mean <- to_mean(eta, model)
    model$y[t, ] <- ifelse(is.na(model$y[t, ]), ifelse(is.na(mean), level, mean), model$y[t, ])
  }
  model$y[origin + seq_len(steps), , drop = FALSE]
}

prepared <- function(model, first = 0, last = nrow(model$y)) {
  if (!is.null(model$added)) model$exog <- c(model$exog, added_terms(model, first, last))
  c(model, list(at = places(model)))
}
