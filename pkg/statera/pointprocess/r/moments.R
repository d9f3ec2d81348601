# This project's literal transcription of Gervini's eq. 5 and Theorem 3, and of the centred form.

# The periods t for which t is seen in the first series and t + lag in the second.
paired <- function(lag, seen_a, seen_b = seen_a) which(seen_a & (seq_along(seen_a) + lag) %in% which(seen_b))
lagged_mean <- function(a, b, lag, now) crossprod(a[now, , drop = FALSE], b[now + lag, , drop = FALSE]) / length(now)
spread <- function(rows, seen) `[<-`(matrix(0, length(seen), NCOL(rows)), seen, , rows)
safe_log <- function(x) log(x * (x > 0))
lowest_gamma <- function(r, s = r) -sqrt(outer(log(1 + diag(r)), log(1 + diag(s))))
frobenius <- function(x) sqrt(sum(x^2))
eigenvalues <- function(m) pmax(eigen(m, symmetric = TRUE, only.values = TRUE)$values, 0)

# The d^2 x d^2 matrix B Omega B' of Theorem 3, as printed.
theorem_matrix <- function(nu, o11) {
  d <- length(nu)
  one <- matrix(1, d)
  id <- diag(d)
  b <- cbind(-(one %x% diag(1 / nu, d)) - diag(1 / nu, d) %x% one, diag(c(1 / nu %x% nu), d^2))
  o12 <- t(nu) %x% o11 + o11 %x% t(nu)
  o22 <- o11 %x% o11 + o11 %x% tcrossprod(nu) + tcrossprod(nu) %x% o11 +
    (nu %x% id) %*% o11 %*% (id %x% t(nu)) + (id %x% nu) %*% o11 %*% (t(nu) %x% id)
  b %*% rbind(cbind(o11, o12), cbind(t(o12), o22)) %*% t(b)
}

season_levels <- function(plan) Map(function(cycle, codes) {
  if (is.null(cycle)) return(codes)
  if (is.numeric(cycle)) return(seq_along(plan$observed) %% cycle)
  format(as_time(plan$starts), c(day = "%H%M%S", week = "%u%H%M%S", year = "%m")[[cycle]])
}, plan$cycles, plan$seasons)

# Days in each period, where periods are calendar months and the estimator allows for that.
exposure_of <- function(plan) {
  if (!plan$monthly) return(1 + 0 * plan$observed)
  month <- month_of(plan$starts)
  step <- month[2] - month[1]
  first <- if (plan$starts[1] < month_start(month[1]) + 86400) month else month + 1 - step
  (month_start(first + step) - month_start(first)) / 86400
}

design_of <- function(plan, seen = plan$observed) {
  x <- cbind(rep(1, sum(seen)), if (plan$degree > 0) poly(which(seen), plan$degree))
  for (levels in season_levels(plan)) x <- cbind(x, outer(levels[seen], unique(levels[seen]), "=="))
  decomposed <- qr(x)
  x <- x[, decomposed$pivot[seq_len(decomposed$rank)], drop = FALSE]
  cbind(x, do.call(cbind, lapply(plan$covariates, function(v) v[seen] - mean(v[seen]))))
}

poisson_fit <- function(v, x, plan) suppressWarnings(glm.fit(
  x, v, offset = log(exposure_of(plan)[plan$observed]), family = poisson(), control = list(epsilon = 1e-14, maxit = 200)
))

# In both forms at_lag(k)() is Gamma_k, and null_at_lag(k)(shuffle(order)) a draw from its null distribution.
plain_moments <- function(y, seen) {
  nu <- colMeans(y[seen, , drop = FALSE])
  o11 <- cov(y[seen, , drop = FALSE])
  at_lag <- function(k) {
    now <- paired(k, seen)
    function(series = y) safe_log((lagged_mean(series, series, k, now) - (k == 0) * diag(nu, length(nu))) / outer(nu, nu))
  }
  list(
    at_lag = at_lag, null_at_lag = at_lag, shuffle = function(order) y[order, , drop = FALSE], gamma0 = at_lag(0)(),
    r = o11 / outer(nu, nu), residuals = seen * (t(t(y) / nu) - 1), noise = 1 * seen, poisson_like = FALSE,
    expected = outer(1 * seen, nu), literal = if (length(nu) <= 25) theorem_matrix(nu, o11), plain = TRUE,
    lagged_noise = function(k) 0, shared_inflation = 1
  )
}

centred_moments <- function(y, plan, counting = NULL) {
  seen <- plan$observed
  x <- design_of(plan)
  counts <- y[seen, , drop = FALSE]
  fitted <- apply(counts, 2, function(v) poisson_fit(v, x, plan)$fitted.values)
  live <- !(counts == 0 & t(t(fitted) < 1e-8 * colMeans(counts)))
  m <- t(t(fitted) * colSums(counts / fitted) / colSums(live))
  e <- spread(live * (counts / m - 1), seen)
  r <- crossprod(e) / (sum(seen) - ncol(x))
  poisson_part <- colMeans(counts / m^2)
  # What regular events add to the products at each lag from 0, beyond Poisson noise.
  excess <- lapply(counting$excess, function(x) x * sqrt(outer(poisson_part, poisson_part)))
  lagged_noise <- function(k) if (k < length(excess)) excess[[k + 1]] else 0
  dispersions <- if (is.null(counting)) 1 else pmax(1 + diag(counting$excess[[1]]), 1e-6)
  counting_part <- diag(poisson_part, ncol(y)) + lagged_noise(0)
  gamma0 <- safe_log(1 + r - counting_part)
  latent <- pmax(diag(r - counting_part), 0)
  noise <- drop(spread(live %*% latent + colSums(dispersions * t(live / m)), seen))
  q <- spread(qr.Q(qr(x)), seen)
  lowest <- if (plan$centred) lowest_gamma(r) else array(-Inf, dim(r))
  at_lag <- function(k, lost = sum(diag(lagged_mean(q, q, k, now)))) {
    now <- paired(k, seen)
    function(series = e) {
      shared <- if (missing(series)) lagged_noise(k) else 0  # shuffled periods share no noise
      gamma <- safe_log(1 + lagged_mean(series, series, k, now) + lost * r - shared)
      low <- which(gamma < lowest)
      replace(gamma, low, lowest[low])
    }
  }
  sd <- sqrt(t(latent + dispersions / t(replace(spread(fitted * live, seen), spread(live, seen) == 0, 1))))
  shuffle <- function(order) {
    if (!plan$centred || (ncol(x) == 1 && !plan$monthly)) return(e[order, , drop = FALSE])
    series <- (e / sd)[order, , drop = FALSE] * sd * spread(live, seen)
    series <- series - q %*% crossprod(q, series)
    t(t(series) * sqrt(colSums(e^2) / pmax(colSums(series^2), 1e-300)))
  }
  list(
    at_lag = at_lag, null_at_lag = if (plan$centred) at_lag else function(k) at_lag(k, 1 / sum(seen)), shuffle = shuffle,
    gamma0 = gamma0, r = r, residuals = e, noise = noise / mean(noise[seen]), expected = spread(fitted * live, seen),
    poisson_like = plan$centred && sum(diag(gamma0)) <= 2 * sqrt(2 * sum(counting_part^2) / sum(seen)), plain = FALSE,
    basis = q, relative_sd = sd, lagged_noise = lagged_noise, counting = counting,
    shared_inflation = 1 + 2 * sum(unlist(excess[-1])^2) / sum(r^2)
  )
}

moments_of <- function(counts, plan, intervals) {
  sets <- used_bins(counts[plan$observed, , drop = FALSE], plan)
  y <- sapply(sets, function(set) rowSums(counts[, set, drop = FALSE]))
  plain <- !plan$centred && plan$degree == 0 && !length(plan$seasons) && !length(plan$covariates)
  counting <- if (plan$robust) counting_noise(y[plan$observed, , drop = FALSE], intervals)
  m <- if (plain) plain_moments(y, plan$observed) else centred_moments(y, plan, counting)
  variances <- if (m$poisson_like) log(1 + diag(m$r)) else diag(m$gamma0)
  if (plan$robust && !m$poisson_like) {
    traces <- sapply(seq_len(plan$max_lag), function(k) sum(diag(m$at_lag(k)())))
    variances <- variances * max(1, traces / sum(variances), na.rm = TRUE)
  }
  members <- replace(rep(0, ncol(counts)), unlist(sets), rep(seq_along(sets), lengths(sets)))
  c(m, list(counts = counts, y = y, members = members, seen = plan$observed, variances = variances, trace = sum(variances)))
}

# P(sum of weights times chi-squares > x), by Abate and Whitt's Euler inversion. The function is
# tilted first, so that a small probability keeps its digits.
tail_chance <- function(x, weights, df = 1) {
  weights <- weights[weights > 1e-15 * max(weights)]
  x <- x / max(weights)
  weights <- weights / max(weights)
  if (x < 1e-30) return(1)
  slope <- function(tilt) df * sum(weights / (1 - 2 * tilt * weights)) - x
  tilt <- if (slope(0) < 0) uniroot(slope, c(0, 0.5 - 0.25 / (x + 1)), tol = 1e-14)$root else 0
  k <- 0:ceiling(60 + 4 * sqrt(df) * sum(weights) / sqrt(sum(weights^2)))
  s <- (20 + 2i * pi * k) / (2 * x) - tilt
  transform <- sapply(s, function(z) -df / 2 * sum(log(1 + 2 * z * weights)))
  terms <- (-1)^k * Re((exp(10 - tilt * x) - exp(10 - tilt * x + transform)) / s) / x
  sums <- cumsum(terms) - terms[1] / 2
  min(1, sum(dbinom(0:20, 20, 0.5) * utils::tail(sums, 21)))
}

tail_quantile <- function(chance, weights) {
  scale <- sum(weights)
  scale * exp(uniroot(function(v) tail_chance(scale * exp(v), weights) / chance - 1, c(-1, 2), extendInt = "downX", tol = 1e-9)$root)
}

# Partial autocorrelations from the Yule-Walker equations; NA once no series has such values.
partials <- function(acf) {
  out <- rep(NA_real_, length(acf))
  for (k in seq_along(acf)) {
    if (!is.finite(acf[k])) break
    last <- solve(toeplitz(c(1, acf)[1:k]), acf[1:k], tol = 0)[k]
    if (abs(last) >= 1) break
    out[k] <- last
  }
  out
}

blocks_of <- function(seen) {
  at <- which(seen)
  count <- max(4, min(20, floor(sqrt(length(at)))))
  findInterval(seq_along(seen), at[1 + (length(at) * (seq_len(count) - 1)) %/% count])
}

white_noise_variance <- function(m) frobenius(pmax(safe_log(1 + m$r), lowest_gamma(m$r))) * frobenius(m$r)

jackknife <- function(m, signed) {
  e <- m$residuals
  at <- which(m$seen)
  block <- blocks_of(m$seen)
  count <- max(block)
  poisson_part <- 1 + diag(m$r) - exp(m$variances)
  rests <- lapply(seq_len(count), function(g) {
    rest <- e[m$seen & block != g, , drop = FALSE]
    level <- 1 + colMeans(rest)
    squares <- colMeans(rest^2) * length(at) * diag(m$r) / pmax(colSums(e^2), 1e-300)
    trace <- sum(safe_log(1 + (squares - (level - 1)^2) / level^2 - poisson_part / level))
    list(level = level, trace = if (isTRUE(trace > 0)) trace else NA)
  })
  centre <- function(rows) sweep(rows, 2, colMeans(rows))
  errors <- function(rows) sqrt((count - 1) / count * colSums(centre(rows)^2))
  traces <- matrix(NA_real_, count, length(signed))
  split <- matrix(NA_real_, length(signed), 3)
  for (k in which(is.finite(signed))) {
    now <- paired(k, m$seen)
    gammas <- lapply(seq_len(count), function(g) with(rests[[g]], {
      products <- lagged_mean(e, e, k, now[block[now] != g]) - tcrossprod(level - 1) - m$lagged_noise(k)
      pmax(safe_log(1 + products / tcrossprod(level)), lowest_gamma(m$r)) / trace
    }))
    traces[, k] <- sapply(gammas, function(gamma) sum(diag(gamma)))
    flat <- do.call(rbind, lapply(gammas, c))
    direction <- colMeans(flat) / frobenius(colMeans(flat))
    along <- flat %*% direction
    gram <- (count - 1) / count * tcrossprod(centre(flat - outer(c(along), direction)))
    split[k, ] <- c(errors(along), sum(diag(gram)), 2 * frobenius(gram[upper.tri(gram)]))
  }
  moved <- do.call(rbind, lapply(seq_len(count), function(g) partials(signed + centre(traces)[g, ])))
  white <- sqrt(white_noise_variance(m)) / m$trace
  rho <- function(k) replace(v <- c(1, pmin(pmax(signed, -1), 1))[abs(k) + 1], is.na(v), 0)
  h <- seq_len(2 * length(signed))
  gaussian <- sapply(seq_along(signed), function(k) frobenius(rho(h + k) + rho(h - k) - 2 * rho(k) * rho(h)))
  se <- pmax(errors(traces), white * gaussian / sqrt(length(at)))
  found <- list(
    signed = se, partial = pmax(errors(moved), min(white, 1) / sqrt(length(at))),
    along = split[, 1] * se / errors(traces), across = split[, 2], across_sd = split[, 3]
  )
  c(lapply(found, function(v) replace(v, is.na(v), Inf)), df = count - 1)
}
