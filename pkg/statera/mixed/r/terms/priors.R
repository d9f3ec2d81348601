# Each structured term from its textbook definition, built from the raw data.
#
# A builder gets the call (its `variables` and `group` are columns on the rows in use) and returns a
# list of terms. A term adds z %*% b to its predictor. `prior` takes the parameters as the summary
# names them, and gives the loading and precision of b = loading %*% u. `levels` labels b, and
# `free` holds any unpenalised columns.

MOST_DENSE <- 3000  # effects whose covariance R is asked to hold whole
JITTER <- 1e-6  # the share of a Matérn field's variance that is independent between sites

check_dense <- function(size, name) {
  if (size > MOST_DENSE) stop(sprintf("%s has %d effects, and R checks at most %d. Check a part of the data.", name, size, MOST_DENSE))
}

indicator <- function(at, size, slope = 1) Matrix::sparseMatrix(seq_along(at), at, x = slope + 0 * at, dims = c(length(at), size))
product_of <- function(columns) Reduce(`*`, columns, 1)
crossed <- function(columns) interaction(lapply(columns, factor), drop = TRUE, sep = ":", lex.order = TRUE)
independent <- function(size, sd = 1) list(loading = Matrix::Diagonal(size, sd), precision = Matrix::Diagonal(size))
scaled <- function(prior, sd) replace(prior, "loading", list(sd * prior$loading))
with_precision <- function(precision) list(loading = Matrix::Diagonal(nrow(precision)), precision = precision)
side_by_side <- function(priors) sapply(c("loading", "precision"), function(part) Matrix::bdiag(lapply(priors, `[[`, part)), simplify = FALSE)

# By the inverse where that is accurate, and otherwise by a square root.
with_covariance <- function(covariance) {
  root <- tryCatch(chol(covariance), error = function(e) NULL)
  if (!is.null(root) && rcond(root, triangular = TRUE) > 1e-4) return(with_precision(chol2inv(root)))
  parts <- eigen(covariance, symmetric = TRUE)
  list(loading = t(t(parts$vectors) * sqrt(pmax(parts$values, 0))), precision = Matrix::Diagonal(nrow(covariance)))
}

matern <- function(distance, range, nu) {
  t <- distance / range
  if (nu == 0.5) return(exp(-t))
  if (nu > 30) {  # besselK overflows; the correlation is a mean over a gamma distribution
    g <- nu * exp(seq(-12, 8, 0.5) / sqrt(nu))
    weights <- proportions(g * dgamma(g, nu))
    return(Reduce(`+`, Map(function(at, weight) weight * exp(-t^2 / (4 * at)), g, weights)))
  }
  base::ifelse(t == 0, 1, exp(nu * log(t) - t - (nu - 1) * log(2) - lgamma(nu)) * besselK(t, nu, expon.scaled = TRUE))
}

# Smooths

# mgcv sorts areas by name, so they get names that are sorted already.
areas_of <- function(call) {
  labels <- call$structure$labels
  factor(as.character(call$variables[[1]]), labels, sprintf("area%07d", seq_along(labels)))
}

smooth_call <- function(call, names) {
  options <- list(bs = call$basis, k = call$size, m = call$options[["m"]])
  if (call$basis == "mrf") options$xt <- list(penalty = `dimnames<-`(laplacian_of(call$structure), rep(list(levels(areas_of(call))), 2)))
  as.call(c(quote(s), lapply(names, as.name), Filter(length, options)))
}

smooth_inputs <- function(call, stem) {
  columns <- call$variables
  if (call$basis == "mrf") columns[[1]] <- areas_of(call)
  names(columns) <- paste0(stem, seq_along(columns))
  knots <- if (!is.null(call$knots)) setNames(as.list(as.data.frame(call$knots)), names(columns))
  if (call$basis == "mrf") knots <- lapply(columns, function(x) factor(levels(x), levels(x)))
  list(columns = columns, knots = knots, call = smooth_call(call, names(columns)))
}

build_s <- function(call) {
  if (call$basis == "re") {
    is_factor <- !vapply(call$variables, is.numeric, NA)
    g <- crossed(call$variables[is_factor])
    z <- indicator(as.integer(g), nlevels(g), product_of(call$variables[!is_factor]))
    return(list(list(z = z, levels = levels(g), prior = function(p) independent(nlevels(g), p$sd))))
  }
  given <- smooth_inputs(call, "v")
  by <- if (is.numeric(call$by)) call$by else 1
  made <- mgcv::smoothCon(eval(given$call, asNamespace("mgcv")), list2DF(given$columns), given$knots, absorb.cons = all(by == by[1]))[[1]]
  parts <- eigen(made$S[[1]], symmetric = TRUE)
  rough <- seq_len(made$rank)
  z <- by * made$X %*% t(t(parts$vectors[, rough]) / sqrt(parts$values[rough]))
  z <- z / sqrt(sum(z^2) / nrow(z))  # a smooth's sd is that of its rough part, averaged over the rows
  free <- by * made$X %*% parts$vectors[, -rough, drop = FALSE]
  masks <- list(1)
  if (!is.null(call$by) && !is.numeric(call$by)) {
    masks <- lapply(levels(factor(call$by)), `==`, call$by)
    if (is.ordered(call$by)) masks <- masks[-1]
  }
  lapply(masks, function(mask) list(z = mask * z, free = mask * free, is_centred = all(by == by[1]), prior = function(p) independent(ncol(z), p$sd)))
}

# Graphs and known covariances

weights_of <- function(graph) {
  size <- length(graph$labels)
  Matrix::sparseMatrix(graph$target, graph$source, x = graph$weight, dims = c(size, size), dimnames = list(graph$labels, graph$labels))
}

neighbours_of <- function(graph) {
  w <- weights_of(graph)
  if (Matrix::isSymmetric(w, tol = 1e-9)) w else (w + Matrix::t(w) > 0) * 1
}

laplacian_of <- function(graph) {
  w <- as.matrix(neighbours_of(graph))
  diag(rowSums(w)) - w
}

# The generalised inverse of the Laplacian, scaled within each connected component.
intrinsic_covariance <- function(graph) {
  parts <- eigen(laplacian_of(graph), symmetric = TRUE)
  level <- parts$values < 1e-10 * parts$values[1]
  covariance <- crossprod(t(parts$vectors[, !level, drop = FALSE]) / sqrt(parts$values[!level]))
  together <- tcrossprod(parts$vectors[, level, drop = FALSE]) > 0.5 / nrow(covariance)
  diag(covariance)[rowSums(together) == 1] <- 1
  typical <- exp(together %*% log(diag(covariance)) / rowSums(together))
  covariance / sqrt(tcrossprod(typical))
}

build_car <- function(call) {
  labels <- call$structure$labels
  size <- length(labels)
  if (call$type %in% c("bym2", "icar")) {
    check_dense(size, call$name)
    unit <- with_covariance(intrinsic_covariance(call$structure))
    prior <- function(p) {
      if (call$type == "icar" || p$sd == 0) return(scaled(unit, p$sd))
      loading <- cbind(sqrt(p$spatial_share) * unit$loading, Matrix::Diagonal(size, sqrt(1 - p$spatial_share)))
      list(loading = p$sd * loading, precision = Matrix::bdiag(unit$precision, Matrix::Diagonal(size)))
    }
  } else {
    w <- if (call$type == "sar") weights_of(call$structure) else neighbours_of(call$structure)
    w <- w / mean(w@x)
    totals <- Matrix::rowSums(w)
    totals[totals == 0] <- 1
    prior <- function(p) scaled(with_precision(
      if (call$type == "sar") Matrix::crossprod(Matrix::Diagonal(size) - p$rho * w / totals) else Matrix::Diagonal(x = totals) - p$rho * w
    ), p$sd)
  }
  list(list(z = indicator(match(as.character(call$variables[[1]]), labels), size), levels = labels, prior = prior))
}

# The tabular method. Parents come before their offspring, and 0 is an unknown parent.
relationships <- function(parents) {
  size <- nrow(parents)
  a <- matrix(0, size + 1, size + 1)
  parents[parents == 0] <- size + 1
  for (i in seq_len(size)) {
    a[i, ] <- a[, i] <- (a[, parents[i, 1]] + a[, parents[i, 2]]) / 2
    a[i, i] <- 1 + a[parents[i, 1], parents[i, 2]] / 2
  }
  a[seq_len(size), seq_len(size)]
}

# Only the levels that have rows, as the others do not change the likelihood.
build_known <- function(call) {
  given <- call$structure
  check_dense(length(given$labels), call$name)
  g <- crossed(call$group)
  at <- match(levels(g), given$labels)
  covariance <- (if (is.null(given$parents)) given$matrix else relationships(given$parents))[at, at]
  unit <- with_covariance(covariance)
  if (!is.null(given$parents)) unit$precision <- Matrix::drop0(unit$precision, 1e-13)
  z <- indicator(as.integer(g), nlevels(g), product_of(call$variables))
  list(list(z = z, levels = levels(g), covariance = covariance, prior = function(p) scaled(unit, p$sd)))
}

# Fields

# Longitude and latitude as kilometres in space, on the WGS84 ellipsoid.
on_the_earth <- function(degrees) {
  lon <- degrees[, 1] * pi / 180
  lat <- degrees[, 2] * pi / 180
  squash <- (1 - 1 / 298.257223563)^2
  radius <- 6378.137 / sqrt(cos(lat)^2 + squash * sin(lat)^2)
  radius * cbind(cos(lat) * cos(lon), cos(lat) * sin(lon), squash * sin(lat))
}

# Row i has the weights of site i on its `given[[i]]`; `left` is the variance that they leave.
kriging_rows <- function(sites, rows, given, correlation, width) {
  found <- Map(function(i, from) {
    if (!length(from)) return(list(weights = numeric(), left = 1))
    all <- correlation(as.matrix(dist(sites[c(i, from), , drop = FALSE])))
    weights <- solve(all[-1, -1], all[-1, 1])
    list(weights = weights, left = 1 - sum(weights * all[-1, 1]))
  }, rows, given)
  entries <- unlist(lapply(found, `[[`, "weights"))
  matrix <- Matrix::sparseMatrix(rep(seq_along(rows), lengths(given)), unlist(given), x = entries, dims = c(length(rows), width))
  list(weights = matrix, left = vapply(found, `[[`, 0, "left"))
}

# The sparse field's knots and their neighbours are the result of a search, and come from statera.
build_spatial <- function(call) {
  in_space <- if (call$metric == "geodesic") on_the_earth else identity
  sites <- in_space(call$sites)
  places <- do.call(cbind, call$variables)[, call$axes, drop = FALSE]
  key <- function(x) do.call(paste, as.data.frame(signif(x, 9)))
  at <- match(key(places), key(call$sites))
  for (i in which(is.na(at) | at %in% match(key(call$sites), key(call$sites))[duplicated(key(call$sites))])) {
    at[i] <- which.min(colSums((t(call$sites) - places[i, ])^2))
  }
  correlation <- function(p) function(distance) matern(distance, p$range, call$nu) * (1 - JITTER * (distance > 0))
  if (is.null(call$earlier)) {
    check_dense(nrow(sites), call$name)
    distances <- as.matrix(dist(sites))
    prior <- function(p) scaled(with_covariance(correlation(p)(distances)), p$sd)
  } else {
    by_row <- function(m) lapply(seq_len(nrow(m)), function(i) m[i, m[i, ] > 0])
    earlier <- by_row(call$earlier)
    around <- if (!is.null(call$around)) by_row(call$around)
    knots <- seq_along(earlier)
    unit <- remembering(function(p) {
      chain <- kriging_rows(sites, knots, earlier, correlation(p), length(knots))
      loading <- Matrix::Diagonal(length(knots))
      root <- (loading - chain$weights) / sqrt(chain$left)
      if (length(around)) loading <- rbind(loading, kriging_rows(sites, length(knots) + seq_along(around), around, correlation(p), length(knots))$weights)
      list(loading = loading, precision = Matrix::crossprod(root))
    })
    prior <- function(p) scaled(unit(p["range"]), p$sd)
  }
  list(list(z = indicator(at, nrow(sites)), levels = seq_len(nrow(sites)), prior = prior))
}

# A function that works out its value for each argument only once.
remembering <- function(f) {
  arguments <- values <- list()
  function(x) {
    at <- Position(function(seen) identical(seen, x), arguments)
    if (is.na(at)) {
      at <- length(arguments) + 1
      values[[at]] <<- f(x)
      arguments[[at]] <<- x
    }
    values[[at]]
  }
}

# Correlation within groups, of a term's effects or of the residuals

# Numbers as they are, and a factor's levels as numbers or as dates in days.
as_times <- function(x) {
  if (is.numeric(x)) return(x)
  numbers <- suppressWarnings(as.numeric(as.character(x)))
  if (anyNA(numbers)) as.numeric(as.POSIXct(as.character(x), tz = "UTC")) / 86400 else numbers
}

# Each row's position in its group: rows x coordinates.
positions_of <- function(call, group) {
  by_level <- call$kind %in% c("toep", "corSymm") || (call$kind %in% c("ar1", "corAR1", "corARMA") && !all(vapply(call$variables, is.numeric, NA)))
  if (!length(call$variables)) return(cbind(ave(seq_along(group), group, FUN = seq_along)))
  do.call(cbind, lapply(call$variables, function(x) if (by_level) as.integer(factor(x)) else as_times(x)))
}

# The correlation of different sites, by their distance.
decay <- function(kind, distance, p) {
  t <- distance / p$range
  named <- function(stem) as.numeric(p[startsWith(names(p), stem)])
  (1 - c(p$nugget, 0)[1]) * switch(kind,
    ar1 = , corAR1 = , corCAR1 = p$Phi^distance,
    corARMA = ARMAacf(named("Phi"), named("Theta"), max(distance, length(p) + 1))[distance + 1],
    toep = c(1, named("lag"))[distance + 1],
    corCompSymm = p$Rho + 0 * distance,
    ou = , exp = , corExp = exp(-t),
    mat = (1 - JITTER) * matern(distance, p$range, p$nu),
    corGaus = exp(-t^2),
    corRatio = 1 / (1 + t^2),
    corSpher = (t < 1) * (1 - 1.5 * t + 0.5 * t^3)
  )
}

correlation_matrix <- function(call, positions, p, n_visits) {
  if (call$kind == "corSymm") {
    whole <- matrix(0, n_visits, n_visits)
    whole[lower.tri(whole)] <- unlist(p)
    return((whole + t(whole) + diag(n_visits))[c(positions), c(positions), drop = FALSE])
  }
  distances <- as.matrix(dist(positions, c(call$options$metric, "euclidean")[1]))
  `diag<-`(matrix(decay(call$kind, c(distances), p), nrow(distances)), 1)
}

# From parameters to the prior of sites that are sorted by group and position. `as_prior` takes one
# group's correlation matrix.
within_groups <- function(call, group, positions, as_prior) {
  size <- length(group)
  is_markov <- call$kind %in% c("ar1", "corAR1", "corCAR1", "ou", "exp", "corExp") && ncol(positions) == 1 && !isTRUE(call$options$nugget)
  if (is_markov) {  # each site given the one before it
    later <- which(group[-1] == group[-size]) + 1
    return(function(p) {
      link <- decay(call$kind, positions[later] - positions[later - 1], p)
      root <- Matrix::Diagonal(size) - Matrix::sparseMatrix(later, later - 1, x = link, dims = c(size, size))
      with_precision(Matrix::crossprod(root / sqrt(replace(rep(1, size), later, 1 - link^2))))
    })
  }
  check_dense(max(table(group)), call$name)
  layouts <- lapply(split(seq_len(size), group), function(rows) unname(positions[rows, , drop = FALSE]))
  distinct <- unique(layouts)
  kinds <- vapply(layouts, function(layout) Position(function(x) identical(x, layout), distinct), 0)
  function(p) side_by_side(lapply(distinct, function(layout) as_prior(correlation_matrix(call, layout, p, max(positions))))[kinds])
}

build_correlated <- function(call) {
  group <- crossed(call$group)
  positions <- positions_of(call, group)
  order <- do.call(order, c(list(group), as.data.frame(positions)))
  is_first <- c(TRUE, rowSums(diff(cbind(as.integer(group), positions)[order, ]) != 0) > 0)
  sites <- order[is_first]
  unit <- remembering(within_groups(call, group[sites], positions[sites, , drop = FALSE], with_covariance))
  prior <- function(p) {
    is_sd <- startsWith(names(p), "sd")
    scaled(unit(p[!is_sd]), if (call$kind == "toep") as.numeric(p[is_sd])[positions[sites]] else p$sd)
  }
  list(list(z = indicator(cumsum(is_first)[order(order)], length(sites)), prior = prior, group = group, positions = positions))
}

# `precision` gives the inverse of the rows' correlation matrix. Without a bar of its own, the
# correlation is within the innermost of the `groupings`, as in nlme.
build_residuals <- function(call, groupings, n) {
  group <- factor(rep(1, n))
  if (length(groupings) && !identical(call$options$form, "| 1")) group <- groupings[[which.max(vapply(groupings, nlevels, 0))]]
  if (length(call$group)) group <- crossed(call$group)
  positions <- positions_of(call, group)
  order <- do.call(order, c(list(group), as.data.frame(positions)))
  sorted <- within_groups(call, group[order], positions[order, , drop = FALSE], function(m) with_precision(chol2inv(chol(m))))
  precision <- remembering(function(p) {
    found <- Matrix::forceSymmetric(sorted(p)$precision)
    list(matrix = found[order(order), order(order)], log_determinant = log_determinant(found))
  })
  list(call = call, group = group, positions = positions, precision = precision)
}

log_determinant <- function(m) with(Matrix::determinant(m), if (sign > 0) as.numeric(modulus) else NaN)

build_terms <- function(call) {
  builder <- switch(call$kind, s = build_s, car = build_car, known = build_known, spatial = build_spatial, build_correlated)
  lapply(builder(call), c, list(predictor = call$predictor, call = call))
}
