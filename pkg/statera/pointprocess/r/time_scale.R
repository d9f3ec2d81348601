# The time scale: the same weighted fit and profile, on the same grid of time scales.

# The expected correlogram for each time scale (rows), once the mean has been fitted.
bent_curves <- function(m, lags, pairs, scales) {
  n <- length(m$seen)
  steps <- seq_len(min(n, 2000) - 1)
  hat_diagonal <- sapply(0:(max(steps) + max(lags)), function(k) {
    if (k >= n) 0 else sum(m$basis[seq_len(n - k), ] * m$basis[k + seq_len(n - k), ])
  })
  lost <- outer(steps, lags, function(j, k) hat_diagonal[1 + k + j] + hat_diagonal[1 + abs(k - j)])
  decay <- function(at) exp(-outer(1 / scales, at))
  (decay(lags) - sweep(decay(steps) %*% lost, 2, pairs, "/")) / c(decay(1))
}

bartlett_covariance <- function(m, lags, pairs, first_lag, scale) {
  size <- 2 * max(lags) + min(floor(10 * scale), 2000)
  rho <- function(h) ifelse(h == 0, 1, (abs(h) <= size) * min(first_lag, exp(-1 / scale)) * exp((1 - abs(h)) / scale))
  products <- sapply(0:(2 * max(lags)), function(k) sum(rho(-size:size) * rho(-size:size + k)))
  sums <- outer(lags, lags, function(k, l) products[1 + abs(k - l)] + products[1 + k + l])
  white_noise_variance(m) * sums / sqrt(outer(pairs, pairs))
}

block_errors <- function(m, lags) {
  block <- blocks_of(m$seen)
  errors <- sapply(lags, function(k) {
    now <- paired(k, m$seen)
    a <- m$residuals[now, , drop = FALSE]
    b <- m$residuals[now + k, , drop = FALSE]
    product <- colMeans(a * b)
    influence <- colSums((t(a * b) - product - product * t(a + b)) / pmax(1 + product, exp(diag(lowest_gamma(m$r)))))
    tapply(influence, factor(block[now], seq_len(max(block))), sum, default = 0) / length(now)
  })
  scale(errors, scale = FALSE) * sqrt(max(block) / (max(block) - 1))
}

time_scale <- function(m, signed) {
  lags <- which(is.finite(utils::head(signed, 500)))
  if (!m$plan$centred || length(lags) < 3) return(NULL)
  traces <- signed[lags] * m$trace
  pairs <- sapply(lags, function(k) length(paired(k, m$seen)))
  log_scales <- seq(log(0.1), log(min(length(m$seen), 2000) / 4), length.out = 400)
  weighted <- curves <- bent_curves(m, lags, pairs, exp(log_scales))
  best <- function() which.max(weighted %*% traces / sqrt(rowSums(weighted * curves)))
  for (round in 1:2) {
    at <- best()
    height <- sum(weighted[at, ] * traces) / sum(weighted[at, ] * curves[at, ])
    covariance <- bartlett_covariance(m, lags, pairs, max(height, 0) / sum(log(1 + diag(m$r))), exp(log_scales[at]))
    weighted <- t(solve(covariance, t(curves)))
  }
  at <- best()
  errors <- block_errors(m, lags)
  gaussian <- function(w) c(w %*% covariance %*% w)
  variance <- function(w) max(sum((errors %*% w)^2), gaussian(w))
  statistic <- function(w) sum(w * traces) / sqrt(variance(w))
  critical <- qt(0.975, nrow(errors) - 1)
  own <- statistic(weighted[at, ])
  against_white <- sum(curves[at, ] * traces) / sqrt(white_noise_variance(m) * sum(curves[at, ]^2 / pairs))
  if (own <= 0 || max(own, against_white) < critical) return(c(NA, 0, Inf))
  directions <- sapply(1:400, function(g) {
    slope <- weighted[min(g + 1, 400), ] - weighted[max(g - 1, 1), ]
    slope - sum(slope * curves[g, ]) / sum(weighted[g, ] * curves[g, ]) * weighted[g, ]
  })
  explained <- pmax(c(weighted %*% traces), 0)^2 / rowSums(weighted * curves)
  profile <- sign(at - 1:400) * sqrt((explained[at] - explained) * apply(directions, 2, gaussian) / apply(directions, 2, variance))
  crossing <- function(values, level) {
    falls <- which(values[-400] > level & values[-1] <= level)
    left <- if (values[at] > level) min(falls[falls >= at], Inf) else max(falls[falls < at], 0)
    if (left %in% c(0, Inf)) left else exp(approx(values[left + 0:1], log_scales[left + 0:1], level)$y)
  }
  c(crossing(apply(directions, 2, statistic), 0), crossing(profile, critical), crossing(profile, -critical))
}
