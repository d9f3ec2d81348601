# From the raw data to the exceedances: R finds the trend and sets the thresholds itself.

exponential_glm <- function(x, z, offset) {
  start <- lm.fit(x, log(z) + 0.5772 - offset)
  x <- x[, !is.na(start$coefficients), drop = FALSE]
  beta <- start$coefficients[colnames(x)]
  value <- function(beta) -sum(offset + x %*% beta + z * exp(-offset - x %*% beta))
  for (iteration in 1:200) {  # Newton steps first: glm's scoring can diverge from a rough start
    ratio <- drop(z * exp(-offset - x %*% beta))
    step <- lm.wfit(x, 1 - 1 / ratio, ratio)$coefficients
    while (!isTRUE(value(beta + step) >= value(beta) - 1e-9)) step <- step / 2
    beta <- beta + step
    if (max(abs(x %*% step)) < 1e-9) break
  }
  glm.fit(x, z, start = beta, offset = offset, family = Gamma("log"), intercept = FALSE)
}

covariates <- function(right, data) {
  formula <- fixed_part(right)
  frame <- model.frame(formula, data, drop.unused.levels = TRUE)
  offset <- model.offset(frame)
  list(x = model.matrix(formula, frame), offset = if (is.null(offset)) rep(0, nrow(data)) else offset)
}

by_discrepancy <- function(y, group, right, data, first, last) {
  floor <- tapply(y, group, function(v) {
    deepest <- min(length(v), if (last > 0) last else min(max(length(v) %/% 2, first), 200))
    if (length(v) < first) NA else sort(v, decreasing = TRUE)[deepest]
  })
  rows <- which(y >= floor[group] & y > 0)
  y <- y[rows]
  group <- group[rows]
  design <- covariates(right, data[rows, ])
  x <- design$x
  offset <- design$offset
  if (qr(x)$rank > 3) {
    z <- log(y / ave(y, group, FUN = min))
    pooled <- exponential_glm(x[z > 0, ], z[z > 0], offset[z > 0])$coefficients
    offset <- offset + drop(x[, names(pooled)] %*% pooled)
  }
  own <- qr(x)$rank %in% 1:3 && !identical(colnames(x), "(Intercept)")
  sapply(split(seq_along(y), group), function(i) {
    candidates <- Filter(function(t) sum(y[i] > t) >= first - 1, sort(unique(y[i]), decreasing = TRUE))
    measure <- sapply(candidates, function(t) {
      above <- i[y[i] > t]
      z <- log(y[above] / t)
      index <- if (own) exponential_glm(x[above, , drop = FALSE], z, offset[above])$fitted.values
               else exp(offset[above]) * mean(z * exp(-offset[above]))
      u <- exp(-z / index)
      mean((u - rank(signif(u, 10)) / length(u))^2)
    })
    if (length(candidates)) candidates[which.min(measure)] else NA
  })
}

# A matrix from its entries; sparse only where that pays.
placed <- function(i, j, x, dims) {
  if (prod(dims) > 3e5) return(Matrix::sparseMatrix(i, j, x = as.numeric(x), dims = dims))
  replace(matrix(0, dims[1], dims[2]), cbind(i, j), x)
}

independent <- function(x) {
  found <- qr(x)
  sort(found$pivot[seq_len(found$rank)])
}

group_means <- function(x, group) {
  x <- as.matrix(x)
  means <- matrix(colMeans(x), nlevels(group), ncol(x), byrow = TRUE)
  used <- table(group) > 0
  means[used, ] <- rowsum(x, group) / as.numeric(table(group))[used]
  means
}

# Each row's short, middle and long run of clusters.
cluster_runs <- function(cluster) {
  if (is.null(cluster)) return(list())
  sizes <- as.numeric(table(cluster))
  before <- (cumsum(sizes) - sizes)[as.integer(factor(cluster))]
  lapply(c(5000, 30, 8), function(most) factor(if (length(sizes) > most) (before * most) %/% length(cluster) else before))
}

run_sums <- function(run, x) {
  ones <- placed(as.integer(run), seq_along(run), 1, c(nlevels(run), length(run)))
  sqrt(nlevels(run) / (nlevels(run) - 1)) * ones %*% x
}

envelope <- function(covariances) {
  cov2cor(Reduce(`+`, covariances)) * tcrossprod(sqrt(do.call(pmax, lapply(covariances, diag))))
}

automatic_share <- function(y, group, censored, logarithmic) {
  usable <- if (logarithmic) mean(y > 0) else 1
  wet <- mean(y > min(y))
  if (logarithmic || wet >= 0.9 || wet == 0) wet <- 1
  share <- min(max(3.2 * wet / (wet * length(y))^(1 / 3), 5 * nlevels(group) / length(y)), 0.2 * wet, 0.4 * usable)
  ceiling(1e4 * min(share + mean(censored), 0.9 * usable) - 1e-6) / 1e4
}

by_share <- function(v, share, logarithmic) {
  at <- sort(v, decreasing = TRUE)[max(floor(share * length(v) + 0.5 + 1e-9), 1) + 1]
  tied <- !is.na(at) && sum(v == at) > 1 && at < max(v) && (at > 0 || !logarithmic)
  if (tied) (at + min(v[v > at])) / 2 else at
}

# Quantile regression with a logistic kernel and a level for each group, by Levenberg and Marquardt.
fit_trend <- function(multiplies, y, group, design, share, runs) {
  offset <- multiplies * design$offset
  v <- y / exp(offset)
  start <- tapply(v, group, quantile, 1 - share)
  usable <- !multiplies | (start > 0 & tapply(v > 0, group, sum) >= min(1.2 * share, 1) * c(table(group)))
  used <- which(usable[group])
  v <- (if (multiplies) log(pmax(v / start[group], 0)) else v - start[group])[used]
  if (!any(v > 0)) return(NULL)
  width <- 0.35 * median(v[v > 0])
  means <- group_means(design$x, group)
  within <- (design$x - means[group, , drop = FALSE])[used, , drop = FALSE]
  within[, sqrt(colSums(within^2)) <= 1e-7 * sqrt(colSums(design$x^2))] <- 0
  kept <- independent(within)
  size <- sqrt(colMeans(within[, kept, drop = FALSE]^2))
  own <- as.integer(droplevels(group[used]))
  x <- cbind(sweep(within[, kept, drop = FALSE], 2, size, "/"), placed(seq_along(own), own, 1, c(length(own), max(own))))
  at <- function(b) as.numeric(v) / width - as.numeric(x %*% b)
  loss <- function(b) share * sum(x %*% b) - sum(plogis(-at(b), log.p = TRUE))
  b <- numeric(ncol(x))
  damping <- 1
  for (iteration in 1:500) {
    bend <- as.matrix(Matrix::crossprod(x, dlogis(at(b)) * x))
    step <- solve(bend + diag(damping, length(b)), as.numeric(Matrix::crossprod(x, plogis(at(b)) - share)))
    better <- loss(b + step) <= loss(b) + 1e-13 * length(v)
    if (better) b <- b + step
    damping <- if (better) max(damping / 10, 1e-10) else damping * 10
    if (done <- max(abs(step)) < 1e-9 && damping < 1e-3) break
  }
  if (!done) return(NULL)
  slopes <- seq_along(kept)
  inverse <- solve(bend + diag(1e-12, length(b)))[, slopes, drop = FALSE] %*% diag(width / size, length(kept))
  influence <- as.matrix(x %*% inverse) * (plogis(at(b)) - share)
  sums <- c(list(influence), lapply(runs, function(run) as.matrix(run_sums(run[used], influence))))
  beta <- b[slopes] * width / size
  x <- design$x[, kept, drop = FALSE]
  shift <- rowSums(sweep(x, 2, beta, "*")) + offset
  shift <- shift - mean(shift)
  y <- if (multiplies) y / exp(shift) else y - shift
  rest <- (y - tapply(y, group, quantile, 1 - share)[group]) * exp(multiplies * shift)
  list(
    multiplies = multiplies, beta = unname(beta), x = x, means = means[, kept, drop = FALSE], shift = shift, y = y,
    covariance = if (length(kept)) envelope(lapply(sums, crossprod)) else matrix(0, 0, 0),
    pinball = sum(rest * ((rest > 0) - share))
  )
}

# All complete rows, with the response brought to the average covariates of the threshold.
read_sample <- function(left, data, rule) {
  data <- data[complete.cases(data), , drop = FALSE]
  y <- rule$sign * as.numeric(eval(as_language(left), data, environment(make_formula)))
  group <- if (is.null(rule$group)) factor(rep("all", length(y))) else grouping_factor(as_language(rule$group), data)
  censored <- if (is.null(rule$censored)) logical(length(y)) else as.character(data[[rule$censored]]) %in% c("TRUE", "1")
  cluster <- if (!is.null(rule$cluster)) data[[rule$cluster]]
  if (is.factor(cluster)) cluster <- match(as.character(cluster), rule$cluster_order)
  sample <- list(data = data, y = y, group = group, censored = censored, runs = cluster_runs(cluster))
  # A share that was chosen by the fit is the result of a search, which R does not repeat.
  sample$share <- if (rule$kind == "fit") rule$value else automatic_share(y, group, censored, rule$logarithmic)
  if (is.null(rule$scale) || rule$kind == "given") return(sample)
  share <- switch(rule$kind, quantile = 1 - rule$value, top = min(rule$value / mean(table(group)), 0.5), sample$share)
  design <- covariates(as_language(rule$scale), data)
  design$x <- cbind(design$x, rule$splines)
  fits <- Filter(length, lapply(unique(c(TRUE, rule$logarithmic)), fit_trend, y, group, design, share, sample$runs))
  sample$trend <- fits[[which.min(sapply(fits, `[[`, "pinball"))]]
  sample$y <- sample$trend$y
  sample
}

exceedances <- function(sample, right, rule) {
  y <- sample$y
  group <- sample$group
  thresholds <- switch(rule$kind,
    given = rule$value[match(levels(group), rule$levels)],
    fit = ,
    share = tapply(y, group, by_share, sample$share, rule$logarithmic),
    quantile = tapply(y, group, quantile, rule$value),
    top = tapply(y, group, function(v) sort(v, decreasing = TRUE)[rule$value + 1]),
    discrepancy = by_discrepancy(y, group, right, sample$data, rule$value[1], rule$value[2])
  )
  thresholds <- as.numeric(ifelse(thresholds > 0 | !rule$logarithmic, thresholds, NA))
  # quantile() can land a rounding error below the value that it should equal.
  rows <- which(y > (thresholds + 1e-13 * abs(thresholds) * (rule$kind == "quantile"))[group])
  data <- sample$data[rows, , drop = FALSE]
  below <- thresholds[group[rows]]
  unit <- if (isTRUE(sample$trend$multiplies)) exp(sample$trend$shift[rows]) else 1
  data$.z <- if (rule$logarithmic) log(y[rows] / below) else (y[rows] - below) * unit
  data$.group <- group[rows]
  data$.seen <- !sample$censored[rows]
  groups <- list(
    levels = levels(group), thresholds = thresholds, sizes = c(table(group)), counts = c(table(data$.group))
  )
  list(data = data, rows = rows, groups = groups)
}
