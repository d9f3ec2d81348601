# The calibrated fit's evidence, placement and local changes, by least squares at every row.

clip_sites <- function(y) {
  apply(y, 2, function(values) {
    ordered <- sort(values)
    if (length(ordered) == 0) {
      return(values)
    }
    cut <- ceiling((length(ordered) - 1) / 20)
    ends <- ordered[c(1 + cut, length(ordered) - cut)]
    room <- if (ends[2] > ends[1]) diff(ends) else Inf
    pmin(pmax(values, ends[1] - room), ends[2] + room)
  })
}

centre <- function(x) sweep(x, 2, colMeans(x, na.rm = TRUE))

over <- function(x, sizes, floor) sweep(x, 2, ifelse(sizes > floor, sizes, NA), "/")

standardise <- function(x, floor = 1e-7) over(x, sqrt(colMeans(x^2, na.rm = TRUE)), floor)

magnitudes <- function(x) over(abs(x), colMeans(abs(x), na.rm = TRUE), 1e-7) - 1

lagged <- function(x, lag) rbind(matrix(NA, lag, ncol(x)), x[seq_len(nrow(x) - lag), , drop = FALSE])

with_constant <- function(covariates) {
  varies <- vapply(seq_len(ncol(covariates)), function(j) var(covariates[, j]) > 0, NA)
  cbind(1, scale(covariates[, varies, drop = FALSE]))
}

close_pairs <- function(problem) {
  n <- ncol(problem$y)
  if (!problem$spatial) {
    return(which(upper.tri(diag(n)) & n <= 30, arr.ind = TRUE))
  }
  near <- lapply(problem$near, utils::head, 4)
  from <- rep(seq_len(n), lengths(near))
  unique(cbind(pmin(from, unlist(near)), pmax(from, unlist(near))))
}

# By name: rows x units, and the design of their mean.
evidence <- function(problem, y, rows, aspects) {
  y <- clip_sites(y[rows, , drop = FALSE])
  z <- standardise(centre(y), 1e-13 * apply(abs(y), 2, max, 0, na.rm = TRUE))
  design <- with_constant(problem$time_covariates[rows, aspects$time_terms, drop = FALSE])
  plain <- function(units) list(units = units, design = design[, 1, drop = FALSE])
  levels <- colMeans(rowMeans(z, na.rm = TRUE) + 0 * z, na.rm = TRUE)
  found <- list(mean = list(units = sweep(z, 2, levels, "+"), design = design))
  for (j in aspects$site_terms) {
    found[[paste("slope", j)]] <- plain(sweep(z, 2, scale(problem$covariates[, j]), "*"))
  }
  if (ncol(design) > 1) {
    z <- standardise(apply(z, 2, function(values) {
      seen <- !is.na(values)
      if (any(seen)) values[seen] <- lm.fit(design[seen, , drop = FALSE], values[seen])$residuals
      values
    }))
  }
  before <- lagged(z, 1)
  phi <- sum(z * before, na.rm = TRUE) / max(sum(z^2 + before^2, na.rm = TRUE) / 2, 1e-300)
  phi <- min(max(phi, -0.99), 0.99)
  fresh <- standardise(ifelse(is.na(before), z, (z - phi * before) / sqrt(1 - phi^2)))
  pairs <- close_pairs(problem)
  side <- function(x, j) x[, pairs[, j], drop = FALSE]
  sizes <- magnitudes(fresh)
  gaps <- magnitudes(side(fresh, 1) - side(fresh, 2))
  found$spread <- plain(if (problem$spatial && nrow(pairs) >= 8) gaps else sizes)
  found$correlation <- plain(centre(gaps - (side(sizes, 1) + side(sizes, 2)) / 2))
  if (problem$spatial && nrow(pairs) >= 8) {
    fresh <- standardise(side(fresh, 1) - side(fresh, 2))
    z <- standardise(side(z, 1) - side(z, 2) + 0 * fresh)
  }
  for (lag in seq_len(aspects$lags)) {
    name <- if (lag == 1) "persistence" else paste("persistence at lag", lag)
    found[[name]] <- plain(centre(fresh * lagged(z, lag) + 0 * lagged(z, 1)))
  }
  found
}

whiten <- function(x, r) {
  x <- as.matrix(x)
  rbind(sqrt(1 - r^2) * x[1, ], x[-1, , drop = FALSE] - r * x[-nrow(x), , drop = FALSE])
}

# heights[r] is for a step after r rows, in the coefficients of the columns `moving`.
step_profile <- function(values, weights, design, moving, allowed) {
  seen <- weights > 0
  split <- cumsum(seen)
  n <- sum(seen)
  fits <- split > length(moving) & split < n - length(moving)
  heights <- rep(-Inf, length(values))
  innovations <- numeric(length(values))
  if (!any(fits[allowed])) {
    return(list(heights = heights, innovations = innovations))
  }
  y <- (values * sqrt(weights))[seen]
  x <- (design * sqrt(weights))[seen, , drop = FALSE]
  stepped <- function(at) cbind(x, x[, moving, drop = FALSE] * (seq_len(n) > at))
  gains <- function(r) {
    left <- function(columns) sum(.lm.fit(whiten(columns, r), whiten(y, r))$residuals^2)
    left(x) - vapply(split[fits], function(at) left(stepped(at)), 0)
  }
  heights[fits] <- gains(0)
  best <- split[allowed][which.max(heights[allowed])]
  rest <- .lm.fit(stepped(best), y)$residuals
  floor <- 1e-20 * sum(y^2) + 1e-300
  r <- sum(rest[-1] * rest[-n]) / (sum(rest^2) + floor)
  r <- if (r > 0) r / 2 else max(r, -0.9)
  innovations[seen] <- white <- c(whiten(rest, r))
  width <- floor(sqrt(n))
  products <- vapply(seq_len(width - 1), function(lag) sum(white[-(1:lag)] * white[1:(n - lag)]), 0)
  bartlett <- sum(white^2) + 2 * sum((1 - seq_len(width - 1) / width) * products)
  excess <- max(bartlett / (sum(white^2) + floor) * (1 + 3 * width / n), 1)
  heights[fits] <- gains(r) / (max(mean(white[1:best]^2), mean(white[-(1:best)]^2)) * excess + floor)
  list(heights = heights, innovations = innovations)
}

peak <- function(heights, allowed, start) {
  at <- allowed[which.max(heights[allowed])]
  c(at, range(which(heights >= heights[at] + 2 * log(1 - sqrt(0.95))))) + start
}

# The position, the 95% interval and the height of the change within rows start + 1 to end.
place_within <- function(problem, y, aspects, names, start, end) {
  rows <- (start + 1):end
  least <- function(rows) {
    flat <- logical(length(rows))
    for (k in seq_along(rows)) {
      flat[k] <- length(unique(na.omit(c(y[rows[1:k], ])))) < 2
      if (!flat[k]) break
    }
    max(sum(flat) + 1, problem$min_length)
  }
  allowed <- least(rows):(length(rows) - least(rev(rows)))
  found <- evidence(problem, y, rows, aspects)
  profiles <- lapply(names, function(name) {
    counts <- rowSums(!is.na(found[[name]]$units))
    values <- rowMeans(found[[name]]$units, na.rm = TRUE)
    if (name == "spread") values <- pmax(1 + values, 1e-6)^(1 / 3)
    design <- found[[name]]$design
    step_profile(values, counts / (counts + 4), design, seq_len(ncol(design)), allowed)
  })
  profiles <- Filter(function(each) any(is.finite(each$heights)), profiles)
  if (length(profiles) == 0) {
    return(NULL)
  }
  noise <- sapply(profiles, function(each) each$innovations / max(sqrt(sum(each$innovations^2)), 1e-300))
  overlap <- max(eigen(crossprod(noise), only.values = TRUE)$values, 1)
  heights <- rowSums(sapply(profiles, `[[`, "heights")) / overlap
  c(peak(heights, allowed, start), max(heights[allowed]))
}

place <- function(problem, y, aspects, change) {
  within <- function(start, end) place_within(problem, y, aspects, change$names, start, end)
  rough <- within(change$start, change$end)
  for (known in list(c(rough[2:3], -Inf), rough[c(1, 1, 4)])) {
    reach <- max(min(known[2] - change$start, change$end - known[1]), problem$min_length, 30)
    ends <- c(max(known[1] - reach, change$start), min(known[2] + reach, change$end))
    nearer <- if (3 * diff(ends) <= 2 * (change$end - change$start)) within(ends[1], ends[2])
    if (!is.null(nearer) && nearer[4] > known[3]) {
      return(nearer)
    }
  }
  rough
}

site_scales <- function(y) {
  moves <- apply(abs(diff(y)), 2, function(m) pmin(m, sort(m)[1 + (max(sum(!is.na(m)) - 1, 0) * 9) %/% 10]))
  counts <- colSums(!is.na(moves))
  known <- colSums(moves, na.rm = TRUE) > 0 & counts >= 10
  if (!any(known)) {
    return(rep(sqrt(mean((y - mean(y, na.rm = TRUE))^2, na.rm = TRUE)), ncol(y)))
  }
  logs <- log(colMeans(moves, na.rm = TRUE)[known])
  scales <- rep(exp(mean(logs)), ncol(y))
  if (mean((logs - mean(logs))^2) > 0.25^2 + mean(1 / counts[known])) scales[known] <- exp(logs)
  scales
}

step_surface <- function(steps, y) {
  surface <- 0 * replace(y, is.na(y), 0)
  for (step in steps) {
    after <- seq_len(nrow(y)) > step$position
    surface[after, ] <- surface[after, ] + step$offset
    surface[after, step$sites] <- surface[after, step$sites] + step$shift
  }
  surface
}

# Each local change placed and sized, with the others taken out as `drafts` has them.
local_changes <- function(problem, y, aspects, drafts) {
  y <- clip_sites(y)
  scales <- site_scales(y)
  drafts <- lapply(drafts, function(step) {
    step[c("sites", "ring")] <- lapply(step[c("sites", "ring")], match, problem$used)
    step
  })
  rest <- centre(sweep(y, 2, scales, "/") - step_surface(drafts, y))
  for (pass in seq_len(50 * anyNA(y))) {
    rest <- sweep(rest, 2, colMeans(rest - rowMeans(rest, na.rm = TRUE), na.rm = TRUE))
  }
  gap <- max(problem$min_length %/% 2, 3)
  steps <- lapply(drafts, function(step) {
    touching <- unlist(lapply(drafts, function(other) if (any(other$sites %in% step$sites)) other$position))
    start <- max(0, touching[touching <= step$position - gap])
    rows <- (start + 1):min(nrow(y), touching[touching >= step$position + gap])
    mean_of <- function(sites) rowMeans(rest[rows, sites, drop = FALSE], na.rm = TRUE)
    count_of <- function(sites) rowSums(!is.na(rest[rows, sites, drop = FALSE]))
    weights <- 1 / (1 / count_of(step$sites) + 1 / count_of(step$ring))
    taken <- rows > step$position
    contrast <- mean_of(step$sites) - mean_of(step$ring) + step$shift * taken
    design <- with_constant(problem$time_covariates[rows, aspects$time_terms, drop = FALSE])
    allowed <- gap:(length(rows) - gap)
    found <- peak(step_profile(contrast, weights, design, 1, allowed)$heights, allowed, start)
    jump <- function(series, weights) {
      columns <- cbind(rows > found[1], design)[weights > 0, ]
      lm.wfit(columns, series[weights > 0], weights[weights > 0])$coefficients[[1]]
    }
    shift <- jump(contrast, weights)
    share <- length(step$sites) / ncol(y)
    offset <- 0
    if (share >= 0.1) {
      all <- seq_len(ncol(y))
      network <- jump(mean_of(all) + (share * step$shift + step$offset) * taken, count_of(all))
      offset <- median(c(0, network, share * shift)) - share * shift
    }
    row <- c(found, shift * mean(scales[step$sites]))
    list(position = found[1], sites = step$sites, shift = shift, offset = offset, row = row)
  })
  list(table = t(sapply(steps, `[[`, "row")), surface = sweep(step_surface(steps, y), 2, scales, "*"))
}

# Each site gets the mean and variance that the network has at the times it reports.
site_effects <- function(y) {
  own_mean <- colMeans(y, na.rm = TRUE)
  own_sd <- sqrt(colMeans(centre(y)^2, na.rm = TRUE))
  level <- own_mean
  scale <- own_sd <- pmax(own_sd, 1e-12 * max(own_sd))
  for (pass in seq_len(100 * anyNA(y))) {
    z <- t((t(y) - level) / scale)
    at_its_times <- function(x) colMeans(rowMeans(x, na.rm = TRUE) + 0 * y, na.rm = TRUE)
    scale <- own_sd / sqrt(pmax(at_its_times(z^2) - at_its_times(z)^2, 1e-12))
    level <- own_mean - scale * at_its_times(z)
  }
  scale <- scale / exp(mean(log(scale)))
  cbind(level - scale * mean(level) / mean(scale), scale)
}
