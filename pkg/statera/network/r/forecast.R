# What the checks of both network models share: seasons, scores, baselines and rolling origins.

# A few numbers that change with any entry of a matrix, so that large ones need not be returned:
# for each column, weighted sums of its values and of its gaps.
digest <- function(m) {
  weight <- 1.5 + cos(seq_len(nrow(m))^2 %% 104729)
  rbind(colSums(weight * ifelse(is.finite(m), m, 0)), colSums(weight * !is.finite(m)))
}

# Sines and cosines at times counted from 0.
season_terms <- function(times, periods, harmonics) {
  terms <- matrix(0, length(times), 0)
  cycles <- numeric()
  for (j in seq_along(periods)) for (k in seq_len(harmonics[j])) {
    if (any(abs(cycles - periods[j] / k) < 1e-9)) next
    cycles <- c(cycles, periods[j] / k)
    angle <- 2 * pi * k * times / periods[j]
    pair <- cbind(sin(angle), cos(angle))
    colnames(pair) <- sprintf("%s(%d/%.10g)", c("sin", "cos"), k, periods[j])
    terms <- cbind(terms, pair[, if (2 * k == periods[j]) 2 else 1:2, drop = FALSE])
  }
  terms
}

student_scores <- function(distribution, actual, tail) {
  df <- distribution$df
  z <- (actual - distribution$mean) / distribution$scale
  distance <- z * (2 * pt(z, df) - 1) + 2 * dt(z, df) * (df + z^2) / (df - 1)
  spread <- 2 * sqrt(df) * beta(0.5, df - 0.5) / ((df - 1) * beta(0.5, df / 2)^2)
  crps <- ifelse(distribution$scale == 0, abs(actual - distribution$mean), distribution$scale * (distance - spread))
  half <- distribution$scale * qt(1 - tail, df)
  cbind(distribution$mean - half, distribution$mean + half, log(distribution$scale) - dt(z, df, log = TRUE), crps)
}

# The ranked probability score by its definition, over the counts that hold all the probability.
count_scores <- function(distribution, actual, tail) {
  size <- rep_len(distribution$size, length(actual))
  at <- function(p) qnbinom(p, size, mu = distribution$mean)
  ranked <- function(mean, size, y, low, high) {
    if (is.na(mean + y)) return(NA_real_)
    sum((pnbinom(low:high, size, mu = mean) - (y <= low:high))^2) + max(low - y, y - high - 1, 0)
  }
  cbind(
    at(tail), at(1 - tail), -dnbinom(actual, size, mu = distribution$mean, log = TRUE),
    mapply(ranked, distribution$mean, size, actual, at(1e-10), at(1 - 1e-10))
  )
}

# A tabulated distribution is known at these probabilities, each with its share of the unit interval.
LEVELS <- (1 - cos(pi * (1:64 - 0.5) / 64)) / 2
SHARES <- diff(1 - cos(pi * 0:64 / 64)) / 2

# A distribution known by a function that gives its quantiles, probabilities by nodes.
by_quantiles <- function(quantile, log_score = function(actual) NA) {
  list(mean = drop(SHARES %*% quantile(LEVELS)), quantile = quantile, log_score = log_score)
}

# From its quantiles at LEVELS, between which it is linear in the arcsine of the probability.
tabulated <- function(table, support) {
  by_quantiles(function(p) {
    position <- round(acos(1 - 2 * p) * 64 / pi + 0.5, 12)
    row <- pmin(pmax(floor(position), 1), 63)
    q <- (1 - position + row) * table[row, , drop = FALSE] + (position - row) * table[row + 1, , drop = FALSE]
    if (support$non_negative) q <- pmax(q, 0)
    if (support$whole) floor(q + 0.5) else q
  })
}

quantile_scores <- function(distribution, actual, tail) {
  errors <- -sweep(distribution$quantile(LEVELS), 2, actual)
  crps <- 2 * colSums(SHARES * errors * (LEVELS - (errors < 0)))
  cbind(t(distribution$quantile(c(tail, 1 - tail))), distribution$log_score(actual), crps)
}

scorer <- function(distribution) {
  if (!is.null(distribution$quantile)) return(quantile_scores)
  if (!is.null(distribution$scale)) student_scores else if (!is.null(distribution$size)) count_scores
}

# Nodes by mean, lower, upper, log score and CRPS. A distribution may give its mean alone.
judge <- function(distribution, actual, tail) {
  scores <- scorer(distribution)
  cbind(distribution$mean, if (is.null(scores)) matrix(NA, length(actual), 4) else scores(distribution, actual, tail))
}

carry_forward <- function(y) apply(y, 2, function(x) c(NA, x[!is.na(x)])[cumsum(!is.na(x)) + 1])

# Each node's autoregression on the training `rows`: fixed at the last value, fixed at the mean,
# and estimated. Each is returned as a function from an origin to the distributions of the next steps.
fit_baselines <- function(y, carried, rows, plan) {
  p <- plan$lags
  terms <- cbind(1, season_terms(seq_len(nrow(y)) - 1, plan$periods, plan$harmonics))
  d <- ncol(terms)
  level <- colMeans(y[rows, , drop = FALSE], na.rm = TRUE)
  least <- 0.1 * (level + 0.5 / pmax(colSums(!is.na(y[rows, , drop = FALSE])), 1))
  seasonal <- if (!is.null(plan$cycle)) seasonal_naive(y, carried, rows, plan, least)
  rows <- rows[-seq_len(p)]
  regressions <- lapply(c("naive", "mean", "autoregression"), function(kind) {
    fits <- lapply(seq_len(ncol(y)), function(i) {
      lagged <- matrix(carried[outer(rows, seq_len(p), "-"), i], ncol = p)
      x <- cbind(terms[rows, , drop = FALSE], lagged - level[i])
      used <- complete.cases(x, y[rows, i])
      x <- x[used, , drop = FALSE]
      actual <- y[rows, i][used]
      df <- sum(used) - c(naive = 0, mean = 1, autoregression = d + p)[[kind]]
      b <- replace(numeric(d + p), d + 1, kind == "naive")
      if (df <= 1) return(list(b = b * NA, df = NA_real_, variance = NA_real_))
      if (kind == "autoregression") b <- lm.fit(x, actual - level[i])$coefficients
      b[is.na(b)] <- 0
      mean <- drop(x %*% b) + level[i]
      floored <- pmax(mean, least[i])
      list(
        b = unname(b), df = df, variance = sum((actual - mean)^2) / df,
        beyond = sum((actual - floored)^2 - floored), squares = sum(floored^2)
      )
    })
    each <- function(name) unlist(lapply(fits, `[[`, name))
    b <- matrix(each("b"), d + p)
    slopes <- b[-seq_len(d), , drop = FALSE]
    excess <- max(sum(each("beyond")) / sum(each("squares")), 0, na.rm = TRUE)
    function(origin, steps) {
      past <- sweep(carried[origin + 1 - seq_len(p), , drop = FALSE], 2, level)
      past[is.na(past)] <- 0
      impulse <- rbind(1, matrix(0, p - 1, ncol(y)))
      growth <- 0
      lapply(seq_len(steps), function(step) {
        now <- drop(terms[min(origin + step, nrow(y)), ] %*% b[seq_len(d), , drop = FALSE])
        past <<- rbind(now + colSums(slopes * past), past)[seq_len(p), , drop = FALSE]
        growth <<- growth + impulse[1, ]^2
        impulse <<- rbind(colSums(slopes * impulse), impulse)[seq_len(p), , drop = FALSE]
        mean <- past[1, ] + level
        if (!plan$counts) {
          return(list(mean = mean, scale = sqrt(each("variance") * growth), df = each("df")))
        }
        mean <- pmax(mean, least)
        list(mean = mean, size = 1 / (excess * growth + (growth - 1) / mean))
      })
    }
  })
  c(regressions, seasonal)
}

# The value at the same place in the latest cycle seen, in the same form.
seasonal_naive <- function(y, carried, rows, plan, least) {
  rows <- rows[-seq_len(plan$cycle)]
  earlier <- carried[rows - plan$cycle, , drop = FALSE]
  errors <- y[rows, , drop = FALSE] - earlier
  df <- colSums(!is.na(errors))
  df[df <= 1] <- NA
  floored <- t(pmax(t(earlier), least + 0 * df)) + 0 * errors
  beyond <- sum((y[rows, ] - floored)^2 - floored, na.rm = TRUE)
  excess <- max(beyond / sum(floored^2, na.rm = TRUE), 0, na.rm = TRUE)
  function(origin, steps) lapply(seq_len(steps), function(step) {
    cycles <- ceiling(step / plan$cycle)
    mean <- carried[origin + step - cycles * plan$cycle, ] + 0 * df
    if (!plan$counts) {
      return(list(mean = mean, scale = sqrt(cycles * colSums(errors^2, na.rm = TRUE) / df), df = df))
    }
    mean <- pmax(mean, least)
    list(mean = mean, size = 1 / (excess * cycles + (cycles - 1) / mean))
  })
}

# `predict(first, origins)` fits on the rows after `first` up to the first origin, and gives for each
# origin (a number of rows seen) a list of distributions: list(mean, scale, df) or list(mean, size).
rolling_report <- function(y, plan, predict) {
  n <- ncol(y)
  origins <- plan$start:(nrow(y) - 1)
  carried <- matrix(carry_forward(y), ncol = n)
  actual <- last <- array(NA_real_, c(length(origins), n, plan$steps))
  models <- seq_len(4 + !is.null(plan$cycle))
  judged <- array(NA_real_, c(dim(actual), 5, length(models)))
  has_mean <- has_law <- logical(plan$steps)
  for (served in split(origins, (origins - plan$start) %/% plan$refit_every)) {
    first <- if (is.null(plan$window)) 0 else max(served[1] - plan$window, 0)
    distributions <- predict(first, served)
    rivals <- fit_baselines(y, carried, (first + 1):served[1], plan)
    for (k in seq_along(served)) {
      i <- served[k] - plan$start + 1
      all <- c(distributions[k], lapply(rivals, function(rival) rival(served[k], plan$steps)))
      for (step in seq_len(min(length(distributions[[k]]), nrow(y) - served[k]))) {
        own <- distributions[[k]][[step]]
        has_mean[step] <- !is.null(own$mean)
        has_law[step] <- !is.null(scorer(own))
        actual[i, , step] <- y[served[k] + step, ]
        last[i, , step] <- carried[served[k], ]
        for (m in if (has_mean[step]) models else models[-1]) {
          judged[i, , step, , m] <- judge(all[[m]][[step]], actual[i, , step], plan$alpha / 2)
        }
      }
    }
  }
  average <- function(x) mean(x, na.rm = TRUE)
  flat <- function(x) matrix(x, ncol = n)
  by_step <- lapply(seq_len(plan$steps), function(step) {
    seen <- actual[, , step]
    part <- function(j, m = 1) judged[, , step, j, m]
    inside <- function(m) (part(2, m) <= seen) * (seen <= part(3, m))
    scores <- sapply(models, function(m) c(
      sqrt(average((seen - part(1, m))^2)), average(abs(seen - part(1, m))), average(part(4, m)),
      average(part(5, m)), average(inside(m))
    ))
    frames <- c(list(seen - part(1)), lapply(1:5, part))
    list(
      scores = scores, naive = c(sqrt(average((seen - last[, , step])^2)), sum(!is.na(seen))),
      frames = lapply(frames, function(x) digest(flat(x)))
    )
  })
  list(steps = by_step, has_mean = has_mean, has_law = has_law)
}
