# Zhao, Ma, Ng and Yau's criterion, written out pair by pair. It is slow on purpose: every
# evaluation goes back to the data.

# Kilometres on the WGS84 ellipsoid, by Vincenty's iteration.
geodesic <- function(from, to) {
  major <- 6378.137
  f <- 1 / 298.257223563
  minor <- major * (1 - f)
  u1 <- atan((1 - f) * tanpi(from[2] / 180))
  u2 <- atan((1 - f) * tanpi(to[, 2] / 180))
  lambda <- apart <- ((to[, 1] - from[1] + 180) %% 360 - 180) * pi / 180
  for (pass in 1:50) {
    sine <- sqrt((cos(u2) * sin(lambda))^2 + (cos(u1) * sin(u2) - sin(u1) * cos(u2) * cos(lambda))^2)
    cosine <- sin(u1) * sin(u2) + cos(u1) * cos(u2) * cos(lambda)
    arc <- atan2(sine, cosine)
    azimuth <- ifelse(sine > 0, cos(u1) * cos(u2) * sin(lambda) / sine, 0)
    rest <- 1 - azimuth^2
    middle <- ifelse(rest > 0, cosine - 2 * sin(u1) * sin(u2) / rest, 0)
    k <- f / 16 * rest * (4 + f * (4 - 3 * rest))
    lambda <- apart + (1 - k) * f * azimuth * (arc + k * sine * (middle + k * cosine * (2 * middle^2 - 1)))
  }
  e <- rest * (major^2 / minor^2 - 1)
  a <- 1 + e / 16384 * (4096 + e * (-768 + e * (320 - 175 * e)))
  b <- e / 1024 * (256 + e * (-128 + e * (74 - 47 * e)))
  inner <- cosine * (2 * middle^2 - 1) - b / 6 * middle * (4 * sine^2 - 3) * (4 * middle^2 - 3)
  minor * a * (arc - b * sine * (middle + b / 4 * inner))
}

# The sites that vary, their distances and neighbourhoods, and the penalty's factor C.
prepare <- function(y, coords, covariates, time_covariates, options) {
  varies <- apply(y, 2, function(values) length(unique(na.omit(values))) > 1)
  used <- which(varies)
  spatial <- ncol(coords) > 0
  if (spatial) used <- used[order(coords[used, 1], coords[used, 2], colSums(y[, used], na.rm = TRUE))]
  y <- y[, used, drop = FALSE]
  coords <- coords[used, , drop = FALSE]
  sites <- seq_len(ncol(y))
  apart <- function(coords) {
    if (options$metric == "euclidean") {
      return(as.matrix(dist(coords)))
    }
    sapply(seq_len(nrow(coords)), function(s) geodesic(coords[s, ], coords))
  }
  distance <- if (spatial) apart(coords) else matrix(Inf, ncol(y), ncol(y))
  diag(distance) <- 0
  reach <- options$max_distance
  if (is.null(reach) && spatial) {
    places <- if (nrow(unique(coords)) > 1) apart(unique(coords)) else distance
    kth <- sort(apply(places, 1, function(d) sort(d)[min(options$default_rank + 1, length(d))]))
    reach <- kth[(length(kth) + 1) %/% 2]
  }
  near <- lapply(sites, function(s) {
    ranked <- setdiff(order(signif(distance[s, ], 9)), s)
    within <- if (spatial) ranked[distance[s, ranked] <= reach * (1 + 1e-9)] else integer()
    if (is.null(options$n_neighbours)) within else utils::head(within, options$n_neighbours)
  })
  k <- options$max_lag
  times <- if (options$same_time_pairs == "once") 1 else 2
  weight <- mean(2 * k + (2 * k + times) * lengths(near))
  if (options$penalty == "infill") {
    centred <- scale(y, scale = FALSE)
    v <- crossprod(replace(centred, is.na(centred), 0))
    weight <- weight * max(1, sum(v) / sum(diag(v)))
  }
  list(
    y = y, used = used, covariates = covariates[used, , drop = FALSE], time_covariates = time_covariates,
    distance = distance, near = near, k = k, same_time = times / 2, spatial = spatial,
    max_distance = if (spatial) unname(reach) else NA_real_, min_length = options$min_length,
    weight = if (options$penalty == "none") 0 else weight
  )
}

matern <- function(x, nu) {
  if (nu == 0.5) {
    return(exp(-x))
  }
  value <- 2^(1 - nu) / gamma(nu) * x^nu * besselK(x, nu)
  ifelse(is.finite(value), value, as.numeric(x < 1))
}

# Equations 22 and 23 as a function of distance and lag; NULL if not stationary.
covariance_function <- function(p, k) {
  nu <- if ("nu" %in% names(p)) p[["nu"]] else 0.5
  if ("a" %in% names(p)) {
    return(function(h, u) {
      first <- p[["a"]]^2 * u^2 + 1
      second <- p[["a"]]^2 * u^2 + p[["c"]]
      p[["sigma2"]] * p[["c"]] / (first^nu * second) * matern(p[["b"]] * sqrt(first / second) * h, nu)
    })
  }
  phi <- c(unname(p[startsWith(names(p), "phi")]), 0)
  if (any(Mod(polyroot(c(1, -phi))) <= 1)) {
    return(NULL)
  }
  acf <- ARMAacf(ar = phi, lag.max = k + length(phi))
  variance <- p[["sigma2"]] / (1 - sum(phi * acf[1 + seq_along(phi)]))
  function(h, u) variance * acf[[u + 1]] * if ("rho" %in% names(p)) matern(sqrt(2 * nu) * h / p[["rho"]], nu) else 1
}

value_variance <- function(covariance, p) covariance(0, 0) / (1 - if ("nugget" %in% names(p)) p[["nugget"]] else 0)

# Equation 5. Where half a pair is missing, the other half's marginal stands in.
composite_loglik <- function(problem, x, p) {
  covariance <- covariance_function(p, problem$k)
  if (is.null(covariance)) {
    return(-Inf)
  }
  if ("mu" %in% names(p)) x <- x - p[["mu"]]
  n <- nrow(x)
  variance <- value_variance(covariance, p)
  marginal <- function(values) sum(dnorm(values, sd = sqrt(variance), log = TRUE), na.rm = TRUE)
  chosen_by <- tabulate(unlist(problem$near), ncol(x))
  total <- 0
  for (s in seq_len(ncol(x))) {
    for (lag in 0:problem$k) {
      for (other in c(if (lag > 0) s, problem$near[[s]])) {
        pair <- cbind(x[1:(n - lag), s], x[(1 + lag):n, other])
        whole <- !is.na(rowSums(pair))
        term <- marginal(pair[!whole, ])
        if (any(whole)) {
          between <- covariance(problem$distance[s, other], lag)
          sigma <- matrix(c(variance, between, between, variance), 2)
          term <- term + sum(mvtnorm::dmvnorm(
            pair[whole, , drop = FALSE], sigma = sigma, log = TRUE, checkSymmetry = FALSE
          ))
        }
        total <- total + term * if (lag == 0) problem$same_time else 1
      }
    }
    for (i in seq_len(problem$k)) {
      first <- (1 + chosen_by[s]) * marginal(x[i, s])
      last <- (1 + length(problem$near[[s]])) * marginal(x[n - i + 1, s])
      total <- total + (problem$k - i + 1) * (first + last)
    }
  }
  total
}

# Equation 5 again, row by row: every value's marginal as often as it is used, and for each pair
# its joint density less its two marginals. A pair counts at its later row, or its earlier one.
row_loglik <- function(problem, x, p) {
  covariance <- covariance_function(p, problem$k)
  n <- nrow(x)
  if (is.null(covariance)) {
    return(list(forward = rep(-Inf, n), backward = rep(-Inf, n)))
  }
  if ("mu" %in% names(p)) x <- x - p[["mu"]]
  variance <- value_variance(covariance, p)
  z <- t(x) / sqrt(variance)
  sites <- seq_len(nrow(z))
  from <- rep(sites, lengths(problem$near))
  to <- unlist(problem$near)
  uses <- 2 * problem$k + (problem$k + problem$same_time) * tabulate(c(from, to), nrow(z))
  forward <- backward <- colSums(uses * (dnorm(z, log = TRUE) - log(variance) / 2), na.rm = TRUE)
  for (lag in 0:min(problem$k, n - 1)) {
    pairs <- cbind(c(if (lag > 0) sites, from), c(if (lag > 0) sites, to))
    if (nrow(pairs) == 0) next
    r <- covariance(problem$distance[pairs], lag) / variance
    a <- z[pairs[, 1], 1:(n - lag), drop = FALSE]
    b <- z[pairs[, 2], (1 + lag):n, drop = FALSE]
    terms <- -log1p(-r^2) / 2 + r / (1 + r) * (a + b)^2 / 4 - r / (1 - r) * (a - b)^2 / 4
    total <- colSums(terms, na.rm = TRUE) * if (lag == 0) problem$same_time else 1
    if (!all(abs(r) < 1)) total[] <- -Inf
    forward[(1 + lag):n] <- forward[(1 + lag):n] + total
    backward[1:(n - lag)] <- backward[1:(n - lag)] + total
  }
  list(forward = forward, backward = backward)
}

quick_loglik <- function(problem, x, p) sum(row_loglik(problem, x, p)$forward)

design_of <- function(problem, model, rows) {
  cells <- matrix(0, length(rows), ncol(problem$y))
  cbind(
    matrix(1, length(cells), model$intercept), problem$covariates[c(col(cells)), , drop = FALSE],
    problem$time_covariates[rows[row(cells)], , drop = FALSE]
  )
}

# Rows start + 1 to end, less their regression mean. `model$coef` is NA for the terms to estimate.
# A constant mean is left in: it is estimated with the covariance, as the parameter mu.
residuals_of <- function(problem, model, start, end) {
  rows <- (start + 1):end
  y <- problem$y[rows, , drop = FALSE]
  design <- design_of(problem, model, rows)
  free <- is.na(model$coef)
  y <- y - c(design[, !free, drop = FALSE] %*% model$coef[!free])
  joint <- model$intercept && free[1] && sum(free) == 1
  if (joint || !any(free)) {
    return(list(x = y, joint = joint, coef = numeric()))
  }
  seen <- !is.na(y)
  fit <- lm.fit(design[seen, free, drop = FALSE], y[seen])
  y[seen] <- fit$residuals
  list(x = y, joint = FALSE, coef = unname(fit$coefficients), design = design[, free, drop = FALSE])
}

neutral_start <- function(problem, model, part) {
  reach <- mean(unlist(Map(function(s, near) problem$distance[s, near], seq_along(problem$near), problem$near)))
  if (!isTRUE(reach > 0)) reach <- 1
  guess <- c(rho = reach, a = 1, b = 1 / reach, c = 1, nu = 0.5, nugget = 0.1, sigma2 = mean(part$x^2, na.rm = TRUE))
  p <- setNames(ifelse(startsWith(model$names, "phi"), 0, guess[model$names]), model$names)
  p[!is.na(model$held)] <- model$held[!is.na(model$held)]
  if (part$joint) c(p, mu = mean(part$x, na.rm = TRUE)) else p
}

# The highest likelihood that nlminb reaches from p.
climb <- function(problem, model, part, p, iterations = 300) {
  free <- names(p)[c(is.na(model$held), if (part$joint) TRUE)]
  logged <- free %in% c("rho", "a", "b", "c", "nu", "sigma2")
  unit <- ifelse(free == "mu", sd(part$x, na.rm = TRUE), 1)
  origin <- best <- quick_loglik(problem, part$x, p)
  size <- sum(!is.na(part$x)) * mean(1 + lengths(problem$near))
  loss <- function(move) {
    p[free] <- ifelse(logged, p[free] * exp(move), p[free] + unit * move)
    outside <- "nu" %in% free && (p[["nu"]] < 0.0099999 || p[["nu"]] > 50.0001) ||
      "nugget" %in% free && (p[["nugget"]] < 0 || p[["nugget"]] > 0.999)
    value <- if (!all(is.finite(p)) || outside) NA else suppressWarnings(quick_loglik(problem, part$x, p))
    if (!is.finite(value)) {
      return(1e10)
    }
    best <<- max(best, value)
    1 + (origin - value) / size
  }
  if (length(free) && is.finite(origin)) {
    nlminb(numeric(length(free)), loss, control = list(iter.max = iterations, eval.max = 10 + 2 * iterations))
  }
  best
}

fit_segment <- function(problem, model, start, end) {
  part <- residuals_of(problem, model, start, end)
  if (all(is.na(part$x))) -Inf else climb(problem, model, part, neutral_start(problem, model, part))
}

segment_penalty <- function(problem, models, index, length) {
  d <- sum(is.na(models[[index]]$held), is.na(models[[index]]$coef))
  problem$weight * (log(index) + (d / 2 + 1) * log(length) + d / 2 * log(ncol(problem$y)))
}

# Equation 10, by listing every segmentation.
enumerate <- function(problem, models, min_length, max_changes) {
  n <- nrow(problem$y)
  costs <- matrix(NA, n, n)
  cost <- function(start, end) {
    if (is.na(costs[start + 1, end])) {
      costs[start + 1, end] <<- min(sapply(seq_along(models), function(i) {
        segment_penalty(problem, models, i, end - start) - fit_segment(problem, models[[i]], start, end)
      }))
    }
    costs[start + 1, end]
  }
  best <- list(criterion = Inf)
  visit <- function(cuts) {
    total <- problem$weight * log(max(length(cuts), 1)) + sum(mapply(cost, c(0, cuts), c(cuts, n)))
    if (total < best$criterion) best <<- list(criterion = total, positions = cuts)
    first <- max(0, cuts) + min_length
    if (length(cuts) < max_changes && first <= n - min_length) {
      for (cut in first:(n - min_length)) visit(c(cuts, cut))
    }
  }
  visit(numeric())
  best
}

# Seconds to fit each of the given segments from a neutral start, and the likelihoods reached.
time_fits <- function(y, coords, covariates, time_covariates, options, models, starts, ends) {
  problem <- prepare(y, coords, covariates, time_covariates, options)
  timed <- mapply(function(start, end) {
    seconds <- system.time(cl <- fit_segment(problem, models[[1]], start, end))[["elapsed"]]
    c(seconds, cl)
  }, starts, ends)
  list(seconds = timed[1, ], cl = timed[2, ])
}
