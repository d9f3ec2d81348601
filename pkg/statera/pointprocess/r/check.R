# Every number of a correlogram, from the raw events. Only the random permutations are given.

by_lag <- function(values, lags, size) replace(rep(NA_real_, size), lags, values)

# The plan, less the part periods that R itself finds, and the series' moments under it.
prepare <- function(plan, binned) {
  if (!is.null(binned) && plan$centred) {
    ends <- c(1, length(plan$observed))
    plan$observed[ends] <- plan$observed[ends] & !binned$part
  }
  counts <- if (is.null(binned)) plan$counts else binned$count(plan$group)
  if (!is.null(binned)) plan$intervals <- intervals_of(binned$in_time(plan$group), plan$observed)
  c(moments_of(counts, plan, plan$intervals), list(plan = plan))
}

# The mean product of two series' relative variances, over their pairs of periods.
noise_product <- function(a, b, lag) {
  now <- paired(lag, a$seen, b$seen)
  c(pairs = length(now), inflation = mean(a$noise[now] * b$noise[now + lag]))
}

# A permutation must keep unobserved periods in place, and a large season's levels too.
check_orders <- function(orders, plan) {
  strata <- rep("", length(plan$observed))
  for (levels in if (plan$centred) season_levels(plan)) {
    finer <- paste(strata, levels)
    if (8 * length(unique(finer[plan$observed])) <= sum(plan$observed)) strata <- finer
  }
  strata <- match(ifelse(plan$observed, strata, -seq_along(strata)), c(strata, -seq_along(strata)))
  all(apply(orders, 1, function(order) !anyDuplicated(order) && all(strata[order] == strata)))
}

share_at_least <- function(values) sapply(values, function(x) mean(values >= x * (1 - 1e-12)))

test_lags <- function(m, acf, lags) {
  plan <- m$plan
  pairs <- sapply(lags, noise_product, a = m, b = m)
  size <- unname(pairs["pairs", ] / pairs["inflation", ]) / m$shared_inflation
  joint <- sum(size * acf^2)
  if (plan$method == "asymptotic") {
    values <- eigenvalues(m$r)
    weights <- (if (is.null(m$literal)) c(outer(values, values)) else eigenvalues(m$literal)) / m$trace^2
    pvalue <- tail_chance(joint, weights, length(lags))
    if (m$plain) size <- size * length(m$seen) / (length(m$seen) - lags)
    return(list(
      bounds = sqrt(tail_quantile(plan$level, weights) / size), pvalues = sapply(size * acf^2, tail_chance, weights),
      joint = c(joint, pvalue), all_joint = pvalue, valid = TRUE
    ))
  }
  gammas <- lapply(lags, m$null_at_lag)
  null <- matrix(apply(plan$orders, 1, function(order) {
    series <- m$shuffle(order)
    vapply(gammas, function(gamma) frobenius(gamma(series)), 0)
  }), length(lags)) / m$trace * if (plan$centred) sqrt(m$shared_inflation) else sqrt(pairs["inflation", ])
  total <- ncol(null) + 1
  all_joint <- share_at_least(c(joint, colSums(size * null^2)))
  list(
    bounds = apply(null, 1, function(v) sort(v, TRUE)[floor(plan$level * total + 1e-9)]),
    pvalues = (1 + rowSums(null >= acf * (1 - 1e-12))) / total,
    joint = c(joint, all_joint[1]), all_joint = all_joint,
    valid = check_orders(plan$orders, plan)
  )
}

intervals <- function(m, acf, signed) {
  errors <- jackknife(m, signed)
  pacf <- partials(signed)
  q <- qt(0.975, errors$df)
  ends <- function(lower, upper, value, least = -1) {
    both <- pmin(pmax(cbind(lower, upper), least), 1)
    both[is.na(value), ] <- NA
    if (m$poisson_like) cbind(ifelse(both[, 1] < 0, -1, both[, 1]), ifelse(both[, 2] > 0, 1, both[, 2])) else both
  }
  norm_end <- function(side) with(errors, sqrt(pmax(acf^2 - across + side * q * across_sd, 0, na.rm = TRUE)) + side * q * along)
  k <- seq_along(pacf)
  list(
    acf = ends(norm_end(-1), norm_end(1), acf, 0), signed = ends(signed - q * errors$signed, signed + q * errors$signed, signed),
    partial = ends(pacf - q * errors$partial, pacf + q * errors$partial, pacf),
    pacf = pacf, pacf_bounds = qt(1 - m$plan$level / 2, errors$df) * errors$partial,
    order = max(0, which(2 * pt(-abs(pacf) / errors$partial, errors$df) < m$plan$level / (k * (k + 1))))
  )
}

own_products <- function(series) lapply(0:floor(sqrt(nrow(series))), function(h) {
  now <- seq_len(nrow(series) - h)
  length(now) * lagged_mean(series, series, h, now)
})

bartlett <- function(a, b) {
  both <- lapply(list(a, b), function(series) sapply(own_products(series), function(p) sum(diag(p))))
  max(1, 2 * sum(both[[1]] * both[[2]]) / (both[[1]][1] * both[[2]][1]) - 1)
}

# A covariate as the second series of a cross-correlogram.
covariate_side <- function(values, m) {
  seen <- m$seen & !is.na(values)
  rest <- lm.fit(design_of(m$plan, seen), values[seen] - mean(values[seen]))$residuals
  x <- spread(rest / sqrt(mean(rest^2)), seen)
  list(residuals = x, seen = seen, noise = c(x)^2, trace = 1, covariate = TRUE)
}

cross_table <- function(a, b, lags, by_component = FALSE, orders = NULL) {
  weights <- white <- c(outer(eigenvalues(a$r), if (is.null(b$covariate)) eigenvalues(b$r) else 1))
  if (is.null(b$covariate)) {
    if (by_component) {
      own <- lapply(list(a, b), function(m) lapply(own_products(m$residuals %*% eigen(m$r, TRUE)$vectors), diag))
      terms <- Map(outer, own[[1]], own[[2]])
      weights <- pmax(c(terms[[1]] + 2 * Reduce(`+`, terms[-1])), 0)
    }
    lowest <- if (a$plan$centred && b$plan$centred) lowest_gamma(a$r, b$r) else -Inf
    link <- function(products) pmax(safe_log(1 + products), lowest)
  } else {
    own <- own_products(a$residuals)
    r <- unlist(own_products(b$residuals))
    weights <- eigenvalues(Reduce(`+`, Map(function(p, w) w * (p + t(p)), own[-1], r[-1] / r[1]), own[[1]]))
    link <- identity
  }
  weights <- if (any(weights > 0)) weights / sum(weights) * sum(white) else white
  inflation <- bartlett(a$residuals, b$residuals)
  scale <- sqrt(a$trace * b$trace)
  now <- lapply(lags, paired, a$seen, b$seen)
  gammas_of <- function(series) Map(function(k, now) link(lagged_mean(series, b$residuals, k, now)), lags, now)
  gammas <- gammas_of(a$residuals)
  ccf <- sapply(gammas, frobenius) / scale
  pairs <- sapply(lags, noise_product, a = a, b = b)
  size <- unname(pairs["pairs", ] / pairs["inflation", ]) / inflation
  at <- which(is.finite(ccf * size))
  pvalues <- sapply((size * ccf^2)[at], tail_chance, weights / scale^2)
  columns <- list(
    ccf = ccf[at], pvalues = pvalues, bounds = sqrt(tail_quantile(a$plan$level, weights) / size[at]) / scale,
    signed = sapply(gammas[at], function(gamma) sum(gamma) / sqrt(length(gamma))) / scale
  )
  joint <- list(pvalue = min(p.adjust(pvalues, "bonferroni")))
  if (!is.null(orders)) {
    largest <- function(gammas) max((size * sapply(gammas, frobenius)^2)[at])
    widening <- inflation * tail_quantile(a$plan$level / length(at), weights) / tail_quantile(a$plan$level / length(at), white)
    null <- widening * apply(orders, 1, function(order) largest(gammas_of(a$shuffle(order))))
    reached <- sum(null >= largest(gammas) * (1 - 1e-12))
    joint <- list(pvalue = min((1 + reached) / (1 + length(null)), if (!reached) joint$pvalue), valid = check_orders(orders, a$plan))
  }
  c(lapply(columns, by_lag, at, length(lags)), joint, list(gammas = gammas[at], inflation = inflation, level = a$plan$level))
}

effects <- function(m) {
  plan <- m$plan
  if (!length(plan$covariates)) return(matrix(0, 0, 4))
  x <- design_of(plan)
  totals <- rowSums(m$y)[m$seen]
  fit <- poisson_fit(totals, x, plan)
  mu <- fit$fitted.values
  live <- !(totals == 0 & mu < 1e-8 * mean(totals))
  e <- live * (totals / mu - 1)
  latent <- max(0, (sum(e^2) / (1 - ncol(x) / nrow(x)) - sum(live / mu)) / sum(live))
  t(sapply(seq_along(plan$covariates), function(j) {
    column <- ncol(x) - length(plan$covariates) + j
    rest <- lm.wfit(x[, -column, drop = FALSE], x[, column], mu * live)$residuals
    influence <- live * mu * rest / sum(live * mu * rest^2)
    variance <- sum(influence^2 * (latent + 1 / mu)) * bartlett(spread(influence, m$seen), spread(e, m$seen))
    slope <- c(fit$coefficients[[column]], sqrt(variance))
    if (sum(live * mu * rest^2) <= 1e-12 * sum(mu * x[, column]^2)) slope <- c(NA, NA)
    reduced <- prepare(`[[<-`(`[[<-`(plan, "covariates", plan$covariates[-j]), "counts", m$counts), NULL)
    test <- cross_table(reduced, covariate_side(plan$covariates[[j]], reduced), 0)
    c(slope, test$ccf, test$pvalues)
  }))
}

correlogram <- function(m) {
  size <- m$plan$max_lag
  gammas <- lapply(seq_len(size), function(k) m$at_lag(k)())
  lags <- which(is.finite(sapply(gammas, frobenius)))
  acf <- by_lag(sapply(gammas[lags], frobenius), lags, size) / m$trace
  signed <- by_lag(sapply(gammas[lags], function(gamma) sum(diag(gamma))), lags, size) / m$trace
  tests <- test_lags(m, acf[lags], lags)
  capped <- without_outbursts(m)
  if (!is.null(capped)) {
    again <- test_lags(capped, sapply(lags, function(k) frobenius(capped$at_lag(k)())), lags)
    harmonic <- 2 / (1 / tests$all_joint + 1 / again$all_joint)
    tests$joint[2] <- if (length(harmonic) == 1) harmonic else share_at_least(1 / harmonic)[1]
  }
  list(
    counts = m$counts, members = m$members, observed = m$seen, expected = m$expected[m$seen, , drop = FALSE],
    gammas = c(list(m$gamma0), gammas[lags]), acf = acf, signed = signed, level = m$plan$level,
    bounds = by_lag(tests$bounds, lags, size), pvalues = by_lag(tests$pvalues, lags, size), joint = tests$joint,
    valid = tests$valid, intervals = intervals(m, acf, signed), effects = effects(m),
    dispersion = c(m$counting$dispersion, 1)[1], time_scale = time_scale(m, signed)
  )
}

correlograms <- function(raw, series) {
  binned <- bin_events(raw)
  fits <- lapply(series, function(plan) correlogram(prepare(plan, binned)))
  list(fits = fits, dropped = c(binned$dropped, sum(binned$totals[!fits[[1]]$observed])))
}

cross_correlogram <- function(raws, series, covariate, lags, by_component, orders = NULL) {
  both <- Map(function(raw, plan) prepare(plan, bin_events(raw)), raws, series)
  cross_table(both[[1]], if (is.null(covariate)) both[[2]] else covariate_side(covariate, both[[1]]), lags, by_component, orders)
}
