# What follows from an estimate, one row at a time, and the entry points of the literal check.

SIDES <- c(0, -1, 1)

# The excess that the share exp(-hazard) of exceedances pass.
excess_at <- function(distribution, hazard, eta) {
  switch(distribution,
    pareto = exp(eta[1]) * hazard,
    burr = exp(eta[1]) * log1p(expm1(0.6 * hazard) / exp(eta[2])) / 0.6,
    gpd = exp(eta[2]) * expm1(eta[1] * hazard) / eta[1]
  )
}

hazard_at <- function(distribution, z, a, b) {
  hazard <- -suppressWarnings(eval(LOG_SURVIVAL[[distribution]]))
  ifelse(is.nan(hazard), Inf, hazard)
}

# One group's own distribution up to its threshold, by Kaplan and Meier, with Greenwood's errors.
group_body <- function(sample, own, threshold) {
  y <- sample$y[own]
  passed <- y > threshold + 1e-13 * abs(threshold)
  values <- sort(unique(y))
  at <- match(y, values)
  events <- tabulate(at[!sample$censored[own]], length(values))
  at_risk <- rev(cumsum(rev(as.numeric(tabulate(at)))))
  curve <- list(surv = cumprod(1 - events / at_risk), std.err = sqrt(cumsum(events / at_risk / (at_risk - events))))
  inflation <- max(1, unlist(lapply(sample$runs, function(run) {
    sum(run_sums(run[own], passed - mean(passed))^2) / max(sum(passed) * (1 - mean(passed)), 1e-300)
  })))
  chance <- function(value) {
    at <- sum(values <= value) + 1
    c(c(1, curve$surv)[at], c(0, curve$std.err)[at] * sqrt(inflation))
  }
  list(
    chance = chance, rate = chance(max(y[!passed], -Inf)), error = function(p) sqrt(inflation * p * (1 - p) / length(y)),
    quantile = function(p) values[min(which(curve$surv <= p + 1e-10), length(values))],
    mean_between = function(high, low) sum(values * -diff(pmin(pmax(c(1, curve$surv), low), high))) / (high - low)
  )
}

# A row's quantile, shortfall and chance as functions, each giving the estimate and two bounds.
row_tail <- function(distribution, eta, covariances, body, threshold, shift, shift_error, multiplies, critical) {
  moved <- function(value) if (multiplies) value * exp(shift) else value + shift
  start <- moved(threshold)
  value_of <- function(z) if (distribution == "gpd") start + z else start * exp(z)
  trend_error <- shift_error * if (distribution == "gpd" && multiplies) abs(start) else 1
  rate <- body$rate[1]
  slope <- function(hazard) diff(excess_at(distribution, hazard + c(-1e-5, 1e-5), eta)) / 2e-5
  own_bounds <- function(hazard) {
    gradient <- apply(diag(1e-5, length(eta)), 2, function(h) log(excess_at(distribution, hazard, eta + h) / excess_at(distribution, hazard, eta - h)) / 2e-5)
    excess_at(distribution, hazard, eta) * exp(SIDES * critical * sqrt(max(sapply(covariances, function(v) gradient %*% v %*% gradient))))
  }
  others <- function(hazard) critical^2 * ((slope(if (distribution == "burr") 0 else hazard) * body$rate[2])^2 + trend_error^2)
  excess <- function(p) {
    hazard <- max(log(rate / p), 1e-12)
    z <- own_bounds(hazard)
    z[1] + SIDES * sqrt((z - z[1])^2 + others(hazard))
  }
  quantile <- function(p) {
    if (p <= rate) return(value_of(excess(p)))
    own <- moved(pmin(sapply(p - SIDES * critical * body$error(p), body$quantile), c(threshold, Inf, Inf)))
    own[1] + SIDES * sqrt((own - own[1])^2 + (critical * shift_error * if (multiplies) own[1] else 1)^2)
  }
  shortfall <- function(p) {
    firsts <- eta[1] + SIDES * critical * sqrt(max(sapply(covariances, `[`, 1)))
    far <- mapply(function(z, a) {
      if (a >= (distribution == "gpd")) return(Inf)
      if (distribution == "gpd") return(start + z + max(exp(eta[2]) + a * max(z, 0), 0) / (1 - a))
      hazard <- hazard_at(distribution, max(z, 0), a, eta[2])
      spare <- 1 - exp(a)  # in t = spare * hazard, the integrand falls like exp(-t)
      at <- function(t) {
        deep <- pmin(t / spare, 300)
        exp(excess_at(distribution, hazard + deep, c(a, eta[-1])) - exp(a) * deep - t + min(z, 0)) / spare
      }
      start * integrate(at, 0, Inf, rel.tol = 1e-8)$value
    }, excess(p), firsts)
    if (p <= rate) return(far)
    (rate * far + (p - rate) * (moved(body$mean_between(p, rate)) + quantile(p) - quantile(p)[1])) / p
  }
  chance <- function(value) {
    if (value <= start) {
      own <- body$chance(if (multiplies) value / exp(shift) else value - shift)
      return(pmin(max(own[1], rate) * exp(SIDES * critical * own[2]), 1))
    }
    z <- if (distribution == "gpd") value - start else log(value / start)
    hazards <- c(min(hazard_at(distribution, z, eta[1], eta[2]), 600), sapply(2:3, function(side) {
      gap <- function(hazard) own_bounds(hazard)[side] - z
      high <- Find(function(hazard) isTRUE(gap(hazard) >= 0), 2^(-2:9))
      if (is.null(high)) 600 else uniroot(gap, c(if (high > 0.25) high / 2 else 1e-13, high), tol = 1e-9)$root
    }))
    at <- hazards[1] * (hazards[1] < 600)
    pmin((hazards < 600) * rate * exp(-hazards[1] + SIDES * sqrt((hazards - hazards[1])^2 + others(at) / slope(at)^2)), 1)
  }
  list(quantile = quantile, shortfall = shortfall, chance = chance)
}

# The designs of groups at their exceedances' means, followed by some exceedances themselves.
target_parts <- function(parts, data, groups, rows) {
  stacked <- function(x) rbind(group_means(x, data$.group)[groups, , drop = FALSE], as.matrix(x)[rows, , drop = FALSE])
  lapply(parts, function(part) {
    part$x <- stacked(part$x)
    part$offset <- drop(stacked(part$offset))
    part$groups <- lapply(part$groups, function(g) {
      if (isTRUE(g$given)) return(modifyList(g, list(z = stacked(g$z), factor = factor(rep("all", length(groups) + length(rows))))))
      g$z <- stacked(g$z) * rep(c(g$sets_thresholds, TRUE), c(length(groups), length(rows)))
      g$factor <- factor(c(levels(data$.group)[groups], as.character(g$factor[rows])), levels(g$factor))
      g
    })
    part
  })
}

# Automatic thresholds shrink toward their mean on the log scale, by DerSimonian and Laird's rule.
pooled_anchors <- function(fit, distribution, found, clustered) {
  out <- list(value = found$groups$thresholds, left = rep(1, length(found$bodies)))
  used <- which(found$groups$counts > 0)
  if (distribution != "burr" || length(used) < 3) return(out)
  rates <- sapply(found$bodies[used], `[[`, "rate")
  slope <- exp(group_means(fit$mode$eta[[1]] - fit$mode$eta[[2]], found$data$.group))[used]
  level <- log(out$value[used]) + slope * (log(rates[1, ]) - mean(log(rates[1, ])))
  v <- (slope * rates[2, ])^2
  between <- max(sum((level - weighted.mean(level, 1 / v))^2 / v) - length(v) + 1, 0) / (sum(1 / v) - sum(v^-2) / sum(1 / v))
  move <- (weighted.mean(level, 1 / (v + between)) - level) * v / (v + between)
  out$value[used] <- out$value[used] * exp(sign(move) * pmin(abs(move), 2 * sqrt(v)))
  total <- v + between + sqrt(2 / sum((v + between)^-2))
  if (!clustered) out$left[used] <- 1 - v / total + v / total^2 / sum(1 / total)
  out
}

predict_tails <- function(fit, ours, sample, found, runs, critical, asked) {
  groups <- match(asked$groups, found$groups$levels)
  codes <- c(groups, as.integer(found$data$.group[asked$rows]))
  parts <- target_parts(fit$parts, found$data, groups, asked$rows)
  eta <- do.call(cbind, predictors_at(parts, random_columns(parts), fit$mode$u))
  errors <- function(fit, runs) {
    parts <- target_parts(fit$parts, found$data, groups, asked$rows)
    weights <- t(do.call(rbind, Map(function(x, a) cbind(x, as.matrix(a)), fixed_columns(parts), random_columns(parts))))
    unseen <- unlist(lapply(parts, function(part) {
      Reduce(`+`, lapply(part$groups, function(g) is.na(g$factor) * rowSums((g$z %*% g$whitening %*% g$root)^2)), 0 * codes)
    }))
    lapply(combination_covariances(fit, ours$cov_fixed, runs, weights), `+`, diag(unseen, length(unseen)))
  }
  papers_model <- ours$distribution == "pareto" && all(found$data$.seen)
  covariances <- c(errors(if (papers_model) fit else cautious(fit), list()), errors(fit, runs)[-1])
  trend <- sample$trend
  shift <- shift_error <- 0 * codes
  if (!is.null(trend)) {
    part <- list(x = trend$x[found$rows, , drop = FALSE], offset = trend$shift[found$rows])
    part <- target_parts(list(part), found$data, groups, asked$rows)[[1]]
    away <- part$x - trend$means[codes, , drop = FALSE]
    shift <- part$offset
    shift_error <- sqrt(rowSums((away %*% trend$covariance) * away))
  }
  bodies <- found$bodies
  anchors <- pooled_anchors(fit, ours$distribution, found, length(runs) > 0)
  rows <- signif(t(sapply(seq_along(codes), function(i) {
    at <- i + length(codes) * (seq_along(parts) - 1)
    own <- lapply(covariances, function(v) v[at, at, drop = FALSE])
    index <- eta[i, 1] + SIDES * critical * sqrt(max(sapply(own, `[`, 1)))
    if (ours$distribution != "gpd") index <- exp(index)
    if (found$groups$counts[codes[i]] == 0) return(c(index, rep(NA, 18)))
    body <- bodies[[codes[i]]]
    body$rate[2] <- body$rate[2] * sqrt(anchors$left[codes[i]])
    threshold <- anchors$value[codes[i]]
    tail <- row_tail(ours$distribution, unname(eta[i, ]), lapply(own, `*`, 1 + asked$bias_left^2), body, threshold, shift[i], shift_error[i], !isFALSE(trend$multiplies), critical)
    c(index, sapply(asked$beyond, tail$quantile), sapply(asked$beyond, tail$shortfall), sapply(asked$values, tail$chance))
  })), 8)
  # A whole record passes a level with the mean probability of its exceedances' rows.
  records <- mapply(function(code, level) {
    own <- which(as.integer(found$data$.group) == code)
    if (!length(own)) return(NA)
    shift <- if (is.null(trend)) 0 * own else trend$shift[found$rows[own]]
    at_average <- if (isFALSE(trend$multiplies)) level - shift else level / exp(shift)
    z <- if (ours$distribution == "gpd") (at_average - anchors$value[code]) * exp(shift * isTRUE(trend$multiplies))
         else log(pmax(at_average, 0) / anchors$value[code])
    etas <- lapply(fit$mode$eta, `[`, own)
    rate <- bodies[[code]]$rate[1]
    chances <- rate * exp(-hazard_at(ours$distribution, pmax(z, 0), etas[[1]], etas[[length(etas)]]))
    chances[z <= 0] <- vapply(at_average[z <= 0], function(v) max(bodies[[code]]$chance(v)[1], rate), 0)
    mean(chances)
  }, groups, asked$record_levels)
  list(rows = rows, records = records)
}

# The runs estimator, on the sqrt(n) rarest exceedances of each group.
extremal_index <- function(times, group, rows, rarities) {
  if (is.null(times) || anyDuplicated(data.frame(times, group))) return(1)
  rarity <- replace(rep(-Inf, length(group)), rows, rarities)
  counts <- sapply(split(seq_along(group), group), function(own) {
    own <- own[order(times[own])]
    n <- length(own)
    places <- which(rarity[own] > -Inf & rank(-rarity[own], ties.method = "min") <= sqrt(n))
    run <- ceiling(0.04 * sqrt(n))
    c(sum(diff(c(-Inf, places)) > run), length(places) * (1 - max(length(places) - 1, 0) / n)^run)
  })
  min(sum(counts[1, ]) / sum(counts[2, ]), 1)
}

rows_per_year <- function(days, group) {
  rates <- tapply(days, group, function(own) {
    gaps <- diff(sort(own))
    gaps <- gaps[gaps <= max(366, 20 * median(gaps[gaps > 0]), na.rm = TRUE)]
    if (sum(gaps) > 0) 365.25 / mean(gaps) else NA
  })
  replace(rates, is.na(rates), median(rates, na.rm = TRUE))
}

runs_df <- function(runs) if (length(runs)) nlevels(runs[[2]]) - 1 else Inf

check_tail <- function(left, right, data, rule, ours, others, asked) {
  sample <- read_sample(left, data, rule)
  found <- exceedances(sample, as_language(right), rule)
  out <- list(groups = found$groups, rows = nrow(found$data))
  if (out$rows != length(asked$uniform)) return(out)
  found$bodies <- Map(function(own, threshold) if (!is.na(threshold)) group_body(sample, own, threshold),
                      split(seq_along(sample$y), sample$group), found$groups$thresholds)
  fit <- examine(ours, found$data)
  runs <- lapply(sample$runs, `[`, found$rows)
  df <- runs_df(runs)
  out <- c(out, fit$found, list(names = colnames(fit$parts[[1]]$x), random = random_effects(fit)))
  out$covariance <- if (length(runs)) fixed_covariance(fit, ours$cov_fixed, runs) else ours$cov_fixed
  out$beta <- unlist(lapply(fit$parts, `[[`, "beta"))
  if (asked$theorem) out$theorem <- theorem_1(fit$parts[[1]])
  first <- seq_along(fit$parts[[1]]$beta)
  error <- sqrt(diag(if (asked$theorem) out$theorem$covariance else out$covariance))[first]
  beta <- out$beta[first]
  out$wald <- unname(cbind(beta, error, beta / error, 2 * pt(-abs(beta / error), df), beta + outer(error, qt(c(0.025, 0.975), df))))
  if (!is.null(sample$trend)) out$trend <- cbind(sample$trend$beta, sqrt(diag(sample$trend$covariance)))
  eta <- fit$mode$eta
  uniform <- exp(-hazard_at(ours$distribution, found$data$.z, eta[[1]], eta[[length(eta)]]))
  out$uniform_gap <- max(abs(uniform - asked$uniform))
  out$predictions <- predict_tails(fit, ours, sample, found, runs, qt(0.975, df), asked)
  out$extremal_index <- extremal_index(asked$times, sample$group, found$rows, -asked$uniform)
  if (!is.null(asked$days)) out$per_year <- as.numeric(rows_per_year(asked$days, sample$group)[asked$groups])
  if (length(others)) out$test <- test_groups(fit, ours, others, found, runs)
  out
}

# The statistic, its degrees of freedom, both p-values, and the refits' distance from their maxima.
test_groups <- function(fit, ours, others, found, runs) {
  null <- examine(others$null, found$data)
  size <- fit$found$size - null$found$size
  tails <- function(statistic) if (statistic > 2e-8) pchisq(statistic, size - 0:1, lower.tail = FALSE) else c(1, 1)
  statistic <- max(2 * (ours$llf - null$found$llf), 0)
  pvalue <- mean(tails(statistic))
  distance <- null$found$distance
  noise <- 0
  if (ours$distribution == "burr") {
    errors <- sapply(found$bodies[found$groups$counts > 0], function(body) body$rate[2])
    noise <- sum((0.6 * expm1(-null$parts[[2]]$beta) * rowsum(null$mode$terms[, 5], found$data$.group) * errors)^2)
  }
  if (length(runs)) {
    pvalue <- score_test(null, fit$parts[[1]]$groups, runs[[2]], noise)
  } else if (!is.null(others$discounted)) {
    weight <- 1 / (1 - noise / sum(null$mode$terms[, 4]))
    refit <- examine(others$discounted, found$data, weight)$found
    pvalue <- mean(tails(2 * (refit$llf - weight * null$found$llf)))
    distance <- max(distance, refit$distance)
  }
  c(statistic, size, pvalue, tails(statistic)[1], distance)
}

# One row of stability() for each refit, and then its distance from R's maximum.
check_stability <- function(left, right, data, rule, refits) {
  sample <- read_sample(left, data, rule)
  list(table = t(sapply(refits, function(ours) {
    found <- exceedances(sample, as_language(right), modifyList(rule, list(kind = "quantile", value = ours$quantile)))
    if (is.null(ours$parts)) return(c(NA, NA, NA, NA, nrow(found$data), 0))
    fit <- examine(ours, found$data)
    part <- fit$parts[[1]]
    runs <- lapply(sample$runs, `[`, found$rows)
    x <- colMeans(part$x)
    covariance <- fixed_covariance(fit, fit$found$cov_fixed, runs)[seq_along(x), seq_along(x)]
    index <- sum(x * part$beta) + mean(part$offset) + SIDES * qt(0.975, runs_df(runs)) * sqrt(sum(x * covariance %*% x))
    spread <- if (length(part$groups)) with(part$groups[[1]], sqrt(mean(rowSums((z %*% whitening %*% root)^2)))) else 0
    c(if (ours$distribution == "gpd") index else exp(index), spread, nrow(found$data), fit$found$distance)
  })))
}
