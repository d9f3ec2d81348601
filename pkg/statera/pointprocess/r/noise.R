# The counting noise of regular events, and the counts with their outbursts capped.

# The intervals in the leading periods that hold enough events, with the observed windows joined end to end.
intervals_of <- function(events, seen) {
  if (is.null(events)) return(NULL)
  so_far <- cumsum(seen * tabulate(events$period, length(seen)))
  last <- min(which(so_far >= max(20000, 20 * length(seen))), length(seen))
  used <- seen[events$period] & events$period <= last
  list(lengths = diff(sort(cumsum(seen)[events$period[used]] + events$share[used])), unbroken = events$unbroken)
}

at_constant_rate <- function(lengths) {
  logs <- log(pmax(lengths / mean(lengths), 1e-3))
  logs <- logs - mean(logs)
  local_variance <- mean(diff(logs)^2) / 2
  padded <- c(rep(0, 4), logs, rep(0, 4))
  nearby <- c(na.omit(stats::filter(padded, c(1, 1, 1, 1, 0, 1, 1, 1, 1))))
  if (sum(nearby * logs) > 0) logs <- lm.fit(cbind(nearby), logs)$residuals
  shrunk <- exp(logs * sqrt(min(1, local_variance / mean((logs - mean(logs))^2), na.rm = TRUE)))
  shrunk / mean(shrunk)
}

# Var N(x) - x for the renewal process with these intervals, on a lattice of step 1/32.
excess_variance_of <- function(intervals) {
  points <- 0:1024
  below <- floor(32 * intervals)
  share <- 32 * intervals - below
  mass <- tapply(c(1 - share, share), factor(c(below, below + 1), points), sum, default = 0) / length(intervals)
  convolution <- toeplitz(as.vector(mass))
  convolution[upper.tri(convolution)] <- 0
  renewals <- forwardsolve(diag(length(mass)) - convolution, c(mass))
  on_lattice <- sapply(points, function(x) 2 * sum(pmax(x - points, 0) * renewals) / 32 - (x / 32)^2)
  slope <- mean((intervals - 1)^2) - 1
  function(x) approx(points / 32, on_lattice, pmin(abs(x), 32))$y + slope * pmax(abs(x) - 32, 0)
}

noise_from_intervals <- function(y, intervals) {
  if (length(intervals$lengths) <= 8 || !any(intervals$lengths > 0)) return(NULL)
  steady <- at_constant_rate(intervals$lengths)
  dispersion <- mean((steady - 1)^2)
  if (dispersion > 1 - 3.09 * 2 / sqrt(length(steady))) return(NULL)
  excess <- excess_variance_of(steady)
  totals <- rowSums(y)
  companions <- sum(totals * (totals - 1)) / sum(totals)
  surplus <- function(rate) rate + excess(rate) / rate - companions
  rate <- mean(totals)
  if (surplus(rate) < 0) rate <- uniroot(surplus, c(rate, companions + 2), tol = 1e-13)$root
  widths <- rate * colSums(y) / sum(y)
  ends <- cumsum(widths)
  starts <- ends - widths
  at_lag <- function(k) {
    between <- function(now, later) outer(now, later, function(a, b) excess(b + k * rate - a))
    twice <- between(starts, ends) - between(ends, ends) - between(starts, starts) + between(ends, starts)
    twice / 2 / sqrt(outer(widths, widths))
  }
  list(excess = lapply(0:(intervals$unbroken * ceiling(32 / rate)), at_lag), dispersion = dispersion)
}

noise_from_counts <- function(y) {
  y <- y[rowSums(y) > 0, , drop = FALSE]
  d <- ncol(y)
  if (min(dim(y)) < 2) return(NULL)
  test <- suppressWarnings(chisq.test(y, correct = FALSE))
  variance <- 2 * nrow(y) * (d - 1) + (sum(sum(y) / colSums(y)) - d^2 - 2 * d + 2) * sum(1 / rowSums(y))
  if (test$statistic >= test$parameter - 3.09 * sqrt(max(variance, 1))) return(NULL)
  dispersion <- unname(test$statistic / test$parameter)
  list(excess = list(diag(dispersion - 1, d)), dispersion = dispersion)
}

counting_noise <- function(y, intervals) {
  found <- noise_from_intervals(y, intervals)
  if (is.null(found)) noise_from_counts(y) else found
}

cap_outbursts <- function(y, m, widening = 0) {
  mu <- m$expected
  sd <- mu * m$relative_sd
  for (j in seq_len(ncol(y))) {
    busy <- m$plan$observed & y[, j] > 0
    q <- quantile(((y[, j] - mu[, j]) / sd[, j])[busy], c(0.5, 0.9))
    limit <- max(0, q[2] + widening * diff(q))
    y[, j] <- pmin(y[, j], mu[, j] + limit * sd[, j])
  }
  y
}

# The moments of the capped counts, or NULL where the joint test does not use them.
without_outbursts <- function(m) {
  plan <- m$plan
  if (!plan$robust) return(NULL)
  spread_of <- function(y) sum(apply(ifelse(m$expected > 0, y / m$expected, 1)[m$seen, , drop = FALSE], 2, var))
  if (spread_of(cap_outbursts(m$y, m, 3)) > 0.8 * spread_of(m$y)) return(NULL)
  adjusted <- plan$degree > 0 || length(plan$seasons) > 0 || length(plan$covariates) > 0 || plan$monthly
  capped <- m
  for (round in seq_len(if (adjusted) 4 else 1)) {
    capped <- c(centred_moments(cap_outbursts(m$y, capped), plan), list(plan = plan, seen = m$seen, trace = 1))
  }
  if (sum(diag(capped$r)) > 1e-20) capped
}
