# This project's literal transcription of Gervini's eq. 5 and Theorem 3, and of our adjustment.

as_time <- function(seconds) as.POSIXct(seconds, origin = "1970-01-01", tz = "UTC")
even_breaks <- function(low, high, size) c(low + (high - low) * (seq_len(size) - 1) / size, high)

# Each event's period and bin in time; NA outside the series or the window.
slice_time <- function(seconds, rules, ends) {
  bins <- rules$shape[1]
  if (rules$months > 0) {
    date <- as.POSIXlt(as_time(seconds))
    month <- 12 * (date$year - 70) + date$mon
    limit <- function(given, found) (if (is.null(given)) found else given %/% (rules$length / rules$months)) %/% rules$months
    first <- limit(ends$start, min(month, na.rm = TRUE))
    last <- limit(ends$end, max(month, na.rm = TRUE))
    start_of <- function(m) as.numeric(ISOdatetime(1970 + m %/% 12, m %% 12 + 1, 1, 0, 0, 0, "UTC"))
    size <- start_of(month + 1) - start_of(month)
    into <- (month %% rules$months * size + floor(seconds) - start_of(month)) * bins / (size * rules$months)
    return(list(period = factor(month %/% rules$months, first:last), bin = cut(into, 0:bins, FALSE, right = FALSE)))
  }
  overhang <- max(0, rules$closes - rules$length)
  first <- if (is.null(ends$start)) min(seconds, na.rm = TRUE) - overhang else ends$start
  last <- if (is.null(ends$end)) max(seconds, na.rm = TRUE) - overhang else ends$end
  unit <- if (rules$length %% 604800 == 0) "week" else "day"
  anchor <- as.numeric(as.POSIXct(as.character(cut(as_time(first), unit)), tz = "UTC"))
  starts <- seq(anchor + (first - anchor) %/% rules$length * rules$length, last, by = rules$length)
  period <- cut(seconds - overhang, c(starts, max(starts) + rules$length), FALSE, right = FALSE)
  breaks <- even_breaks(rules$opens, rules$closes, bins)
  list(period = factor(period, seq_along(starts)), bin = cut(seconds - starts[period], breaks, FALSE, right = FALSE))
}

count_in_space <- function(axes, breaks) {
  if (length(axes) == 1) return(table(cut(axes[[1]], breaks[[1]], right = FALSE, include.lowest = TRUE)))
  window <- spatstat.geom::owin(range(breaks[[1]]), range(breaks[[2]]))
  inside <- Reduce(`&`, Map(function(v, b) v >= min(b) & v <= max(b), axes, breaks))
  xy <- Map(function(v, b) off_edges(v[inside], b), axes, breaks)
  points <- spatstat.geom::ppp(xy[[1]], xy[[2]], window, check = FALSE)
  found <- unclass(spatstat.geom::quadratcount(points, xbreaks = breaks[[1]], ybreaks = breaks[[2]]))
  found[rev(seq_len(nrow(found))), ]
}

# spatstat gives a point on an edge to either quadrat, so it is moved a hair into the upper one.
off_edges <- function(values, breaks) {
  hair <- 1e-7 * diff(breaks[1:2])
  for (edge in breaks[-c(1, length(breaks))]) {
    near <- abs(values - edge) < hair
    values[near] <- edge + ifelse(values[near] >= edge, hair, -hair)
  }
  values
}

# A function from a group's code to its periods-by-bins counts.
counter <- function(raw) {
  rules <- raw$rules
  where <- if (is.null(raw$time)) list(period = factor(raw$period, seq_len(rules$n) - 1), bin = 1 + 0 * raw$period)
           else slice_time(raw$time, rules, raw$ends)
  box <- if (is.null(rules$region)) unlist(lapply(raw$axes, range, na.rm = TRUE)) else rules$region
  breaks <- lapply(seq_along(raw$axes), function(k) even_breaks(box[2 * k - 1], box[2 * k], rules$shape[k + 1]))
  known <- do.call(complete.cases, c(where, raw$axes))
  function(group) {
    rows <- which(known & if (is.null(group)) TRUE else raw$group == group)
    cells <- split(rows, list(factor(where$bin[rows], seq_len(rules$shape[1])), where$period[rows]))
    counts <- if (length(breaks)) lapply(cells, function(i) count_in_space(lapply(raw$axes, `[`, i), breaks))
              else lengths(cells)
    matrix(as.integer(unlist(counts)), nlevels(where$period), byrow = TRUE)
  }
}

lagged_mean <- function(a, b, lag, seen_a, seen_b = seen_a) {
  now <- Filter(function(t) t + lag >= 1 && isTRUE(seen_b[t + lag]), which(seen_a))
  structure(crossprod(a[now, , drop = FALSE], b[now + lag, , drop = FALSE]) / length(now), pairs = length(now))
}
safe_log <- function(x) log(pmax(x, 0))
frobenius <- function(x) sqrt(sum(x^2))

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

plain_moments <- function(y, seen) {
  nu <- colMeans(y[seen, , drop = FALSE])
  o11 <- cov(y[seen, , drop = FALSE])
  gamma <- function(k, order = seq_along(seen)) {
    c_k <- lagged_mean(y[order, , drop = FALSE], y[order, , drop = FALSE], k, seen)
    safe_log((c_k - (k == 0) * diag(nu, length(nu))) / outer(nu, nu))
  }
  list(
    gamma = gamma, r = o11 / outer(nu, nu), residuals = t(t(y) / nu) - 1, noise = 1 + 0 * seen,
    literal = if (length(nu) <= 25) theorem_matrix(nu, o11)
  )
}

adjusted_moments <- function(y, seen, degree, seasons) {
  x <- cbind(rep(1, sum(seen)), if (degree > 0) poly(which(seen), degree))
  for (codes in seasons) x <- cbind(x, outer(codes[seen], unique(codes[seen]), "=="))
  decomposed <- qr(x)
  x <- x[, decomposed$pivot[seq_len(decomposed$rank)], drop = FALSE]
  counts <- y[seen, , drop = FALSE]
  control <- list(epsilon = 1e-14, maxit = 200)
  m <- apply(counts, 2, function(v) suppressWarnings(glm.fit(x, v, family = poisson(), control = control))$fitted.values)
  live <- !(counts == 0 & t(t(m) < 1e-8 * colMeans(counts)))
  m <- t(t(m) * colSums(counts / m) / colSums(live))
  spread <- function(rows) `[<-`(matrix(0, length(seen), NCOL(rows)), seen, , rows)
  e <- spread(live * (counts / m - 1))
  r <- crossprod(e) / (sum(seen) - ncol(x))
  poisson_part <- colMeans(counts / m^2)
  noise <- drop(spread(live %*% pmax(diag(r) - poisson_part, 0) + rowSums(live / m)))
  q <- spread(qr.Q(qr(x)))
  gamma <- function(k, order = NULL) {
    if (k == 0) return(safe_log(1 + r - diag(poisson_part, ncol(y))))
    if (!is.null(order)) return(safe_log(1 + lagged_mean(e[order, , drop = FALSE], e[order, , drop = FALSE], k, seen) + r / sum(seen)))
    safe_log(1 + lagged_mean(e, e, k, seen) + sum(diag(lagged_mean(q, q, k, seen))) * r)
  }
  list(gamma = gamma, r = r, residuals = e, noise = noise / mean(noise[seen]), adjusted = TRUE)
}

moments_of <- function(counts, plan) {
  y <- counts[, colSums(counts[plan$observed, , drop = FALSE]) > 0, drop = FALSE]
  out <- if (plan$degree > 0 || length(plan$seasons)) adjusted_moments(y, plan$observed, plan$degree, plan$seasons)
         else plain_moments(y, plan$observed)
  c(out, list(counts = counts, seen = plan$observed, trace = sum(diag(out$gamma(0)))))
}

eigenvalues <- function(m) pmax(eigen(m, symmetric = TRUE, only.values = TRUE)$values, 0)
draw_chisquares <- function(weights, draws, df = 1) Reduce(function(sum, w) sum + w * rchisq(draws, df), weights, 0)

# Pairs of observed periods over the variance that unequal Poisson noise adds.
effective_pairs <- function(a, b, lag) {
  noise <- lagged_mean(cbind(a$noise), cbind(b$noise), lag, a$seen, b$seen)
  c(size = attr(noise, "pairs") / c(noise), inflation = c(noise))
}

correlogram <- function(counts, plan, draws) {
  m <- moments_of(counts, plan)
  acf <- sapply(seq_len(plan$max_lag), function(k) frobenius(m$gamma(k))) / m$trace
  lags <- which(is.finite(acf))
  pairs <- sapply(lags, effective_pairs, a = m, b = m)
  joint <- sum(pairs["size", ] * acf[lags]^2)
  weights <- if (is.null(m$literal)) sort(outer(eigenvalues(m$r), eigenvalues(m$r)), TRUE) else eigenvalues(m$literal)
  if (plan$method == "asymptotic") {
    n <- length(m$seen)
    size <- pairs["size", ] * if (is.null(m$adjusted)) n / (n - lags) else 1
    null <- sqrt(outer(draw_chisquares(weights, draws), size, "/")) / m$trace
    joint_null <- draw_chisquares(weights, draws, length(lags)) / m$trace^2
  } else {
    null <- do.call(rbind, lapply(seq_len(draws), function(run) {
      order <- replace(seq_along(m$seen), m$seen, sample(which(m$seen)))
      sapply(lags, function(k) frobenius(m$gamma(k, order))) * sqrt(pairs["inflation", ]) / m$trace
    }))
    joint_null <- null^2 %*% pairs["size", ]
  }
  beyond <- function(values) colMeans(t(t(null) >= values * (1 - 1e-12)))
  list(
    counts = counts, acf = ifelse(is.finite(acf), acf, NA), gamma0 = m$gamma(0), gamma = m$gamma(lags[1]),
    weights = utils::head(weights, 100), joint = joint, joint_pvalue = mean(joint_null >= joint * (1 - 1e-12)),
    pvalues = beyond(acf[lags]), beyond_bound = beyond(plan$bounds[lags] * (1 + 1e-9))
  )
}

counts_for <- function(series, count) if (is.null(series$counts)) count(series$group) else series$counts

correlograms <- function(raw, series, draws) {
  set.seed(1)
  count <- if (!is.null(raw)) counter(raw)
  lapply(series, function(one) correlogram(counts_for(one, count), one, draws))
}

cross_correlogram <- function(raws, series, lags, bounds, draws) {
  set.seed(1)
  both <- Map(function(raw, one) moments_of(counts_for(one, if (!is.null(raw)) counter(raw)), one), raws, series)
  a <- both[[1]]
  b <- both[[2]]
  own <- function(m) sapply(0:floor(sqrt(length(m$seen))), function(h) {
    product <- lagged_mean(m$residuals, m$residuals, h, m$seen)
    if (attr(product, "pairs")) sum(diag(product)) * attr(product, "pairs") else 0
  })
  inflation <- max(1, 1 + 2 * sum(own(a)[-1] * own(b)[-1]) / (own(a)[1] * own(b)[1]))
  scale <- sqrt(a$trace * b$trace)
  ccf <- sapply(lags, function(k) frobenius(safe_log(1 + lagged_mean(a$residuals, b$residuals, k, a$seen, b$seen)))) / scale
  at <- is.finite(ccf)
  size <- sapply(lags[at], effective_pairs, a = a, b = b)["size", ] / inflation
  null <- sqrt(outer(draw_chisquares(outer(eigenvalues(a$r), eigenvalues(b$r)), draws), size, "/")) / scale
  list(
    counts = list(a$counts, b$counts), ccf = ifelse(at, ccf, NA), inflation = inflation,
    pvalues = rowMeans(t(null) >= ccf[at]), beyond_bound = rowMeans(t(null) >= bounds[at])
  )
}
