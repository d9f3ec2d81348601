# What compare_r() asks of R: a fit's segments, their errors, and the places of its changes.

# Bartlett's kernel after AR(1) prewhitening.
error_of_sum <- function(series) {
  n <- length(series)
  series <- series - mean(series)
  slope <- sum(series[-1] * series[-n]) / max(sum(series^2), 1e-300)
  slope <- min(max(slope + (1 + 3 * slope) / n, -0.97), 0.97)
  white <- (series[-1] - slope * series[-n]) / (1 - slope)
  width <- floor(n^(1 / 3))
  products <- vapply(seq_len(width - 1), function(lag) sum(white[-(1:lag)] * white[1:(n - 1 - lag)]), 0)
  total <- sum(white^2) + 2 * sum((1 - seq_len(width - 1) / width) * products)
  sqrt(total * n / max(n - 1 - width, 1))
}

with_range <- function(p) if ("a" %in% names(p)) c(p, range = sqrt(p[["c"]]) / p[["b"]]) else p

# Coordinates in which an optimum at the edge of the space has only one of them there, with how far
# each can move. The Cressie-Huang ridge needs its own.
coordinates <- function(model, p) {
  free <- model$names[is.na(model$held)]
  is_ridge <- all(c("a", "b", "c") %in% free)
  logged <- setdiff(intersect(free, c("rho", "a", "b", "c", "nu", "sigma2")), if (is_ridge) c("a", "c"))
  q <- p[free]
  if (is_ridge) q[c("a", "b", "c")] <- c(1 / sqrt(1 + p[["a"]]^2), p[["b"]] / sqrt(p[["c"]]), p[["c"]] / (p[["c"]] + p[["a"]]^2))
  room <- ifelse(free %in% logged, 1, ifelse(startsWith(free, "phi"), 1, pmin(q, 1 - q)))
  room[free == "phi"] <- 1 - abs(q[free == "phi"])
  room[free == "nu"] <- pmin(log(q / 0.01), log(50 / q), 1)[free == "nu"]
  room[free == "nugget"] <- pmin(q, 0.999 - q)[free == "nugget"]
  at <- function(move) {
    p[free] <- ifelse(free %in% logged, q * exp(move), q + move)
    if (is_ridge) {
      p[["a"]] <- sqrt(1 / p[["a"]]^2 - 1)
      p[["c"]] <- p[["a"]]^2 / (1 / p[["c"]] - 1)
      p[["b"]] <- p[["b"]] * sqrt(p[["c"]])
    }
    p
  }
  list(at = at, room = unname(room))
}

# Equation 19 by numerical derivatives: the mean's coefficients, and then the covariance's.
sandwich <- function(problem, model, part, p) {
  rows <- function(p) row_loglik(problem, part$x, p)$forward
  of_mean <- numeric()
  if (part$joint) {
    h <- sd(part$x, na.rm = TRUE)
    moved <- sapply(c(-h, 0, h), function(by) rows(replace(p, "mu", p[["mu"]] + by)))
    of_mean <- error_of_sum(h * (moved[, 3] - moved[, 1]) / 2 / sum(moved %*% c(1, -2, 1)))
  } else if (length(part$coef)) {
    seen <- !is.na(part$x)
    design <- part$design[, !is.na(part$coef), drop = FALSE] * c(seen)
    scores <- rowsum(design * c(replace(part$x, !seen, 0)), c(row(part$x)))
    of_mean <- replace(part$coef, !is.na(part$coef), apply(scores %*% chol2inv(qr.R(qr(design, 0))), 2, error_of_sum))
  }
  space <- coordinates(model, p)
  shown <- function(p) with_range(p[model$names])
  total <- function(move) sum(rows(space$at(move)))
  here <- total(0 * space$room)
  bend <- function(sizes) {
    vapply(seq_along(sizes), function(i) {
      step <- sizes * (seq_along(sizes) == i)
      if (space$room[i] > 1e-8) 2 * here - total(step) - total(-step) else 0
    }, 0)
  }
  # Each step is cut until the likelihood is as good as quadratic over it.
  sizes <- 2e-3 * space$room
  enough <- 1e-7 * sum(!is.na(part$x)) * mean(1 + lengths(problem$near))
  while (any(steep <- (bends <- bend(sizes)) > 4 * enough)) {
    sizes[steep] <- (sizes * pmax(sqrt(enough / abs(bends)), 0.01))[steep]
  }
  steps <- diag(sizes, length(sizes))
  steps <- steps[, bends > 1e-13 * abs(here), drop = FALSE]
  of_covariance <- NA * shown(p)
  if (ncol(steps)) {
    slope <- function(f) apply(steps, 2, function(step) (f(space$at(step / 20)) - f(space$at(-step / 20))) * 10)
    hessian <- diag(bends[bends > 1e-13 * abs(here)], ncol(steps))
    for (i in seq_len(ncol(steps))) {
      for (j in seq_len(i - 1)) {
        both <- 2 * here - total(steps[, i] + steps[, j]) - total(-steps[, i] - steps[, j])
        hessian[i, j] <- hessian[j, i] <- (both - hessian[i, i] - hessian[j, j]) / 2
      }
    }
    influence <- slope(rows) %*% solve(hessian, t(matrix(slope(shown), ncol = ncol(steps))), tol = 0)
    of_covariance[] <- apply(influence, 2, error_of_sum)
  }
  c(of_mean, unname(of_covariance))
}

estimates_of <- function(model, segment, part) {
  c(setNames(segment$estimates, model$names), if (part$joint) c(mu = segment$mu))
}

# The whole mean's coefficients, those held and those estimated. Aliased ones are zero.
coefficients_of <- function(model, part, p) {
  coef <- replace(model$coef, is.na(model$coef), if (part$joint) p[["mu"]] else part$coef)
  replace(coef, is.na(coef), 0)
}

# Where each change belongs, given its neighbours. With both models held, the criterion is known at
# every row. A row that beats ours so, or lies beside it, must still beat it when both are refitted.
best_positions <- function(problem, models, segments, effort) {
  vapply(seq_along(segments)[-1], function(j) {
    sides <- segments[c(j - 1, j)]
    start <- sides[[1]]$start
    end <- sides[[2]]$end
    ours <- sides[[1]]$end
    rows <- (start + 1):end
    by_row <- lapply(sides, function(segment) {
      model <- models[[segment$index]]
      part <- residuals_of(problem, model, segment$start, segment$end)
      p <- estimates_of(model, segment, part)
      x <- problem$y[rows, , drop = FALSE] - c(design_of(problem, model, rows) %*% coefficients_of(model, part, p))
      row_loglik(problem, x, p[model$names])
    })
    penalty <- function(at) {
      segment_penalty(problem, models, sides[[1]]$index, at - start) + segment_penalty(problem, models, sides[[2]]$index, end - at)
    }
    refitted <- function(at, iterations) {
      penalty(at) - sum(mapply(function(segment, start, end) {
        model <- models[[segment$index]]
        part <- residuals_of(problem, model, start, end)
        if (all(is.na(part$x))) -Inf else climb(problem, model, part, estimates_of(model, segment, part), iterations)
      }, sides, c(start, at), c(at, end)))
    }
    allowed <- (start + problem$min_length):(end - problem$min_length)
    allowed <- allowed[abs(allowed - ours) <= effort$reach & allowed != ours]
    if (length(allowed) == 0) {
      return(ours)
    }
    held <- penalty(allowed) - cumsum(by_row[[1]]$forward - by_row[[2]]$backward)[allowed - start]
    rivals <- allowed[utils::head(order(held), effort$rivals)]
    values <- vapply(rivals, refitted, 0, min(effort$iterations, 5))
    if (min(values) < refitted(ours, 0) - effort$slack) rivals[which.min(values)] else ours
  }, 0)
}

check_fit <- function(y, coords, covariates, time_covariates, options, models, segments, searched, calibrated, effort) {
  given <- y
  raw <- problem <- prepare(y, coords, covariates, time_covariates, options)
  found <- list(surface = 0, effects = cbind(rep(0, ncol(raw$y)), 1))
  if (!is.null(calibrated)) {
    found$surface <- step_surface(calibrated$steps, raw$y, raw$used)
    found$own_shifts <- vapply(calibrated$steps, own_shift, 0, y)
    found$places <- as.numeric(unlist(lapply(calibrated$places, place)))
  }
  if (options$site_effects) found$effects <- site_effects(raw$y - found$surface)
  if (!is.null(calibrated) || options$site_effects) {
    y[, raw$used] <- t((t(raw$y - found$surface) - found$effects[, 1]) / found$effects[, 2])
    problem$y <- y[, raw$used, drop = FALSE]
    problem$weight <- prepare(y, coords, covariates, time_covariates, options)$weight
  }
  criterion <- problem$weight * log(max(length(segments) - 1, 1))
  checked <- lapply(segments, function(segment) {
    model <- models[[segment$index]]
    part <- residuals_of(problem, model, segment$start, segment$end)
    p <- estimates_of(model, segment, part)
    cl <- composite_loglik(problem, part$x, p)
    criterion <<- criterion + segment_penalty(problem, models, segment$index, segment$end - segment$start) - cl
    best <- climb(problem, model, part, p, effort$iterations)
    if (effort$restart) best <- max(best, fit_segment(problem, model, segment$start, segment$end))
    list(
      cl = cl, best = best, coef = if (part$joint) p[["mu"]] else part$coef,
      errors = sandwich(problem, model, part, p),
      mean = coefficients_of(model, part, p)
    )
  })
  fitted <- do.call(rbind, Map(function(segment, result) {
    rows <- (segment$start + 1):segment$end
    matrix(design_of(problem, models[[segment$index]], rows) %*% result$mean, length(rows))
  }, segments, checked))
  fitted <- t(t(fitted) * found$effects[, 2] + found$effects[, 1]) + found$surface
  paper <- problem
  if (!is.null(calibrated) && !is.null(searched)) {
    options$min_length <- searched$min_length
    paper <- prepare(given, coords, covariates, searched$time_covariates, options)
  }
  list(
    segments = checked, criterion = criterion, weight = problem$weight, used = problem$used,
    max_distance = problem$max_distance, nobs = sum(!is.na(problem$y)), effects = unname(found$effects),
    fitted_by_row = rowMeans(fitted), fitted_by_site = unname(colMeans(fitted)),
    own_shifts = found$own_shifts, places = found$places,
    positions = if (!is.null(searched)) best_positions(paper, searched$models, searched$segments, effort),
    search = if (effort$search) enumerate(paper, searched$models, options$min_length, searched$max_changes)
  )
}
