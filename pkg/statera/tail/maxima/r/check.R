# GEV regression in R: the packages' own fits, and a literal transcription for every model.

# evd::fgev, for a linear location. It fits maxima, so minima are negated.
evd_fit <- function(left, right, data, sign) {
  data <- data[complete.cases(data), , drop = FALSE]
  y <- sign * eval(as_language(left), data, environment(make_formula))
  x <- covariates(as_language(right), data)$x
  x <- scale(x[, independent(x)[-1], drop = FALSE])  # its optimiser needs numbers of size 1
  fit <- evd::fgev(y / sd(y), nsloc = if (ncol(x)) as.data.frame(x), std.err = FALSE, control = list(reltol = 1e-14, maxit = 5000))
  found <- fit$estimate
  location <- sign * sd(y) * drop(cbind(1, x) %*% utils::head(found, -2))
  list(eta = unname(cbind(location, log(found[["scale"]] * sd(y)), found[["shape"]])), llf = -fit$deviance / 2 - length(y) * log(sd(y)))
}

# The call of mgcv that export_r() writes. `setup` holds this project's own helper functions.
mgcv_fit <- function(call, model_data, setup, sign) {
  for (line in setup) eval(str2lang(line))
  model_data <- model_data[complete.cases(model_data), , drop = FALSE]
  fit <- eval(call)
  list(eta = unname(fit$linear.predictors) * rep(c(sign, 1, 1), each = nrow(model_data)), llf = as.numeric(logLik(fit)))
}

# A predictor with our estimate. Each block of random effects has columns z and a covariance. R
# makes a grouping's columns itself; those of a field or a smooth come with the estimate.
read_predictor <- function(ours, data) {
  part <- covariates(as_language(ours$right), data)
  part$x <- cbind(part$x, ours$unpenalised)
  part$x <- part$x[, independent(part$x), drop = FALSE]
  part$beta <- ours$beta
  bars <- single_bars(as_language(ours$right))
  part$blocks <- lapply(ours$blocks, function(block) {
    if (is.null(block$group)) return(block)
    factor <- grouping_factor(as_language(block$group), data)
    own <- Filter(function(bar) setequal(all.vars(bar[[3]]), all.vars(as_language(block$group))), bars)
    z <- do.call(cbind, lapply(own, function(bar) covariates(bar[[2]], data)$x))
    block$z <- level_columns(factor(as.character(factor), block$levels), z)
    block$covariance <- diag(length(block$levels)) %x% block$covariance
    block
  })
  roots <- lapply(part$blocks, function(block) {
    found <- eigen(block$covariance, symmetric = TRUE)
    kept <- found$values > 1e-12 * found$values[1]
    list(root = found$vectors[, kept, drop = FALSE] %*% diag(sqrt(found$values[kept]), sum(kept)), values = found$values[kept])
  })
  columns <- Map(function(block, found) as.matrix(block$z %*% found$root), part$blocks, roots)
  part$a <- do.call(cbind, c(list(matrix(0, nrow(data), 0)), columns))
  part$u <- unlist(Map(function(block, found) crossprod(found$root, block$effects) / found$values, part$blocks, roots))
  part$block <- rep(seq_along(columns), vapply(columns, ncol, 0))
  part
}

as_parameters <- function(model, eta) {
  if (model$link == "log") return(list(loc = exp(eta[, 1]), scale = exp(eta[, 1] + eta[, 2]), shape = eta[, 3]))
  list(loc = eta[, 1], scale = exp(eta[, 2]), shape = eta[, 3])
}

# evd's density, which takes one shape at a time.
evd_log_density <- function(model, eta, y) {
  p <- lapply(as_parameters(model, eta), rep_len, length(y))
  same <- split(seq_along(y), match(p$shape, p$shape))
  unsplit(lapply(same, function(i) evd::dgev(model$sign * y[i], model$sign * p$loc[i], p$scale[i], p$shape[i[1]], log = TRUE)), match(p$shape, p$shape))
}

LOG_PRIOR <- quote(-share * xi^2 / 2 - (share > 0) * 10 * (log1p(exp(-40 * (xi + 0.5))) / 40)^3)

# The log-density with R's own derivatives by the three predictors m, s and xi.
differentiated <- function(link) {
  parts <- if (link == "log") list(mu = quote(exp(m)), sigma = quote(exp(m + s))) else list(mu = quote(m), sigma = quote(exp(s)))
  t <- do.call(substitute, list(quote((1 + xi * sign * (y - mu) / sigma)), parts))
  density <- bquote(-log(.(parts$sigma)) - (1 + 1 / xi) * log(.(t)) - .(t)^(-1 / xi) -
                      share * xi^2 / 2 - barrier * (log1p(exp(-40 * (xi + 0.5))) / 40)^3)
  deriv3(density, c("m", "s", "xi"), c("m", "s", "xi", "y", "sign", "share", "barrier"))
}

row_derivatives <- function(model, eta, share = model$share, y = model$y) {
  xi <- ifelse(abs(eta[, 3]) < 2e-4, 2e-4 * (2 * (eta[, 3] >= 0) - 1), eta[, 3])  # the closed form cancels at 0
  found <- suppressWarnings(model$density(eta[, 1], eta[, 2], xi, y, model$sign, share, 10 * (share > 0)))
  list(score = attr(found, "gradient"), weight = -attr(found, "hessian"))
}

predictors_of <- function(parts, u = lapply(parts, `[[`, "u")) {
  do.call(cbind, Map(function(part, u) drop(part$offset + part$x %*% part$beta + part$a %*% as.numeric(u)), parts, u))
}

joint_information <- function(weight, left, right = left) {
  do.call(rbind, lapply(1:3, function(k) do.call(cbind, lapply(1:3, function(l) crossprod(left[[k]], weight[, k, l] * right[[l]])))))
}

# The modes, and Laplace's approximation with the shape's log prior.
gev_laplace <- function(model, parts) {
  a <- lapply(parts, `[[`, "a")
  owner <- factor(rep(1:3, vapply(a, ncol, 0)), 1:3)
  state <- function(u) {
    eta <- predictors_of(parts, split(u, owner))
    prior <- sum(eval(LOG_PRIOR, list(share = model$share, xi = eta[, 3])))
    list(u = u, eta = eta, prior = prior, llf = sum(evd_log_density(model, eta, model$y)) + prior - sum(u^2) / 2)
  }
  now <- state(as.numeric(unlist(lapply(parts, `[[`, "u"))))
  for (iteration in seq_len(50 * (length(now$u) && is.finite(now$llf)))) {
    rows <- row_derivatives(model, now$eta)
    precision <- joint_information(rows$weight, a) + diag(length(now$u))
    step <- solve(precision, unlist(lapply(1:3, function(k) crossprod(a[[k]], rows$score[, k]))) - now$u)
    if (max(abs(step)) < 1e-8 || iteration == 50) {
      now$llf <- now$llf - c(determinant(precision)$modulus) / 2
      break
    }
    for (halving in 0:30) if (isTRUE((moved <- state(now$u + step / 2^halving))$llf > now$llf - 1e-8)) break
    now <- moved
  }
  now
}

# The parts with each block's standard deviations multiplied by 1 + its entry of `change`.
rescaled <- function(parts, change) {
  counts <- vapply(parts, function(part) length(part$blocks), 0)
  Map(function(part, own) {
    part$a <- part$a * rep(1 + own[part$block], each = nrow(part$a))
    part$u <- part$u / (1 + own[part$block])
    part
  }, parts, split(change, factor(rep(1:3, counts), 1:3)))
}

# Whether our estimate is a maximum, in the coefficients and in the size of each block.
gev_maximum <- function(model, parts, cov_fixed) {
  p <- nrow(cov_fixed)
  directions <- t(chol(cov_fixed))
  owner <- factor(rep(1:3, vapply(parts, function(part) ncol(part$x), 0)), 1:3)
  live <- unlist(lapply(parts, function(part) seq_along(part$blocks) %in% part$block))
  llf <- function(step) {
    moved <- Map(function(part, own) `[[<-`(part, "beta", part$beta + own), parts, split(directions %*% step[1:p], owner))
    gev_laplace(model, rescaled(moved, replace(numeric(length(live)), which(as.logical(live)), step[-(1:p)])))$llf
  }
  near <- curvature(llf, rep(c(0.05, 0.01), c(p, sum(live))), rep(c(1, 0.1), c(p, sum(live))))
  list(distance = near$distance, cov_fixed = directions %*% near$covariance[1:p, 1:p] %*% t(directions))
}

# Every effect, fixed ones first, as columns for each predictor.
all_columns <- function(parts) {
  spread <- function(name, k) do.call(cbind, Map(function(part, own) own * part[[name]], parts, 1:3 == k))
  lapply(1:3, function(k) cbind(spread("x", k), spread("a", k)))
}

# The covariance of the errors in every effect, for independent rows (Henderson).
independent_covariance <- function(model, parts, cov_fixed) {
  a <- lapply(parts, `[[`, "a")
  size <- sum(vapply(a, ncol, 0))
  if (!size) return(list(cov_fixed))
  weight <- row_derivatives(model, predictors_of(parts))$weight
  inverse <- solve(joint_information(weight, a) + diag(size))
  carried <- rbind(diag(nrow(cov_fixed)), -inverse %*% joint_information(weight, a, lapply(parts, `[[`, "x")))
  list(carried %*% cov_fixed %*% t(carried) + as.matrix(Matrix::bdiag(0 * cov_fixed, inverse)))
}

# The rows' scores as three components, with the slopes by which the predictors move them.
linearised <- function(model, eta) {
  p <- as_parameters(model, eta)
  standard <- list(density = differentiated("identity"), sign = 1)
  scores <- function(y, shape) row_derivatives(standard, cbind(0, 0, shape + 0 * y), 0, y)$score
  shape <- max(mean(p$shape), -0.35)
  z <- seq(-7.5, 7.5, 0.01)
  at_nodes <- scores(evd::qgev(pnorm(z), shape = shape), shape)
  mass <- 0.01 * dnorm(z)
  root <- t(chol(crossprod(at_nodes, mass * at_nodes)))
  rotation <- root %*% qr.Q(qr(solve(root, crossprod(at_nodes, mass * cbind(z, z^2 - 1, z^3 - 3 * z)))))
  is_log <- model$link == "log"
  by_location <- model$sign * (if (is_log) p$loc else 1) / p$scale
  slopes <- function(by_location) lapply(1:3, function(c) cbind(rotation[1, c] * by_location + is_log * rotation[2, c], rotation[2, c], rotation[3, c]))
  list(
    share = model$share,
    components = scores(model$sign * (model$y - p$loc) / p$scale, p$shape) %*% t(solve(rotation)),
    slopes = slopes(by_location), even = slopes(model$sign * pmax(exp(mean(log(abs(by_location)))), abs(by_location) / 2))
  )
}

# Least squares on an orthonormal basis of each predictor, with a sandwich covariance. These
# pseudo-observations are then fitted by generalised least squares, with the effects' prior.
working_fit <- function(linear, eta, parts, clusters, correlations, moves = numeric()) {
  columns <- all_columns(parts)
  bases <- lapply(columns, function(x) with(svd(x, nv = 0), u[, d > 1e-9 * d[1], drop = FALSE]))
  loads <- do.call(rbind, Map(crossprod, bases, columns))
  eta <- eta - sapply(parts, `[[`, "offset")
  designs_of <- function(slopes) lapply(slopes, function(own) do.call(cbind, lapply(1:3, function(k) own[, k] * bases[[k]])))
  sandwich <- function(designs, correlations) {
    middle <- 0
    for (c in 1:3) for (i in clusters$rows) {
      within <- as.matrix(correlations[[c]])[clusters$site[i], clusters$site[i], drop = FALSE]
      diag(within) <- 1
      middle <- middle + crossprod(designs[[c]][i, , drop = FALSE], within %*% designs[[c]][i, , drop = FALSE])
    }
    bread <- solve(Reduce(`+`, lapply(designs, crossprod)))
    list(bread = bread, covariance = bread %*% middle %*% bread)
  }
  designs <- designs_of(linear$slopes)
  own <- sandwich(designs, correlations[c(1, 1, 1)])
  summed <- function(term) own$bread %*% Reduce(`+`, lapply(1:3, term))
  values <- summed(function(c) crossprod(designs[[c]], linear$components[, c] + rowSums(linear$slopes[[c]] * eta)))
  values <- values + loads[, seq_along(moves), drop = FALSE] %*% moves
  influence <- summed(function(c) sapply(clusters$rows, function(i) crossprod(designs[[c]][i, , drop = FALSE], linear$components[i, c])))
  weighted <- t(solve(sandwich(designs_of(linear$even), correlations)$covariance, loads))
  p <- sum(vapply(parts, function(part) ncol(part$x), 0))
  is_random <- seq_len(ncol(loads)) > p
  shape <- columns[[3]] %*% diag(as.numeric(!is_random))
  prior <- diag(as.numeric(is_random)) + crossprod(shape, linear$share * shape)
  inverse <- solve(weighted %*% loads + prior)
  count <- length(clusters$rows)
  errors <- function(covariance) inverse %*% (weighted %*% covariance %*% t(weighted) + prior) %*% inverse
  list(effects = drop(inverse %*% weighted %*% values), covariances = list(errors(own$covariance), errors(tcrossprod(influence) * count / (count - 1))))
}

# The fit that allows for clusters, at our variances and working correlations.
clustered_fit <- function(model, eta, parts, at_start, clusters) {
  linear <- linearised(model, eta)
  plain <- working_fit(`[[<-`(linear, "even", linear$slopes), eta, at_start, clusters, lapply(clusters$correlations, `*`, 0))
  gaps <- Map(function(part, columns, k) eta[, k] - part$offset - columns %*% plain$effects, parts, all_columns(at_start), 1:3)
  moves <- unlist(Map(function(part, gap) qr.coef(qr(part$x), gap), parts, gaps))
  working_fit(linear, eta, parts, clusters, clusters$correlations, moves)
}

# Everything that is predicted for one row, whose predictors are normal.
predict_row <- function(model, eta, covariance, y, asked) {
  root <- t(chol(covariance[3:1, 3:1] + diag(1e-10 * diag(covariance)[3:1] + 1e-200)))[3:1, 3:1]
  at <- function(nodes) as_parameters(model, t(eta + root %*% nodes))
  variate <- function(p, value) log(pmax(1 + p$shape * model$sign * (value - p$loc) / p$scale, 0)) / p$shape
  chance <- function(p, value) -expm1(-exp(-variate(p, value)))
  level <- function(p) p$loc + model$sign * p$scale * ((-log1p(-asked$beyond))^-p$shape - 1) / p$shape
  grid <- t(expand.grid(seq(-6, 6, 0.05), seq(-5, 5, 1), seq(-5, 5, 1)))
  mass <- prop.table(exp(-colSums(grid^2) / 2))
  mixture <- at(grid)
  sobol <- at(asked$nodes)
  plain <- at(matrix(0, 3))
  bounds <- function(values) quantile(values, c(0.025, 0.975), type = 5, names = FALSE)
  g <- variate(mixture, y)
  density <- ifelse(is.finite(g), exp(-(1 + mixture$shape) * g - exp(-g)) / mixture$scale, 0)
  averaged <- uniroot(function(v) sum(mass * chance(mixture, v)) - asked$beyond, range(level(mixture)), tol = 1e-9 * plain$scale)$root
  c(
    unlist(plain), averaged, bounds(level(sobol)), sum(mass * chance(mixture, asked$value)), bounds(chance(sobol, asked$value)),
    log(sum(mass * density)), sum(mass * chance(mixture, y)),
    model$sign * evd::qgev(asked$beyond, model$sign * plain$loc, plain$scale, plain$shape, lower.tail = FALSE)
  )
}

check_gev <- function(left, data, link, sign, shape_sd, independent, clusters, asked) {
  data <- data[complete.cases(data), , drop = FALSE]
  y <- as.numeric(eval(as_language(left), data, environment(make_formula)))
  read <- function(estimate) lapply(estimate$parts, read_predictor, data)
  parts <- read(independent)
  share <- if (is.null(shape_sd) || !ncol(parts[[3]]$x)) 0 * y else hat(parts[[3]]$x, intercept = FALSE) / shape_sd^2
  model <- list(y = y, link = link, sign = sign, share = share, density = differentiated(link))
  mode <- gev_laplace(model, parts)
  out <- list(rows = length(y), llf = mode$llf - mode$prior, modes = mode$eta)
  if (asked$maximum) out$maximum <- gev_maximum(model, parts, independent$cov_fixed)
  beta <- unlist(lapply(parts, `[[`, "beta"))
  if (is.null(clusters)) {
    fit <- list(effects = c(beta, mode$u), covariances = independent_covariance(model, parts, independent$cov_fixed))
  } else {
    clusters$rows <- split(seq_along(y), data[[clusters$name]], drop = TRUE)
    parts <- read(clusters$estimate)
    fit <- clustered_fit(model, clusters$eta, parts, read(clusters$start), clusters)
  }
  df <- if (is.null(clusters)) Inf else length(clusters$rows) - 1
  fixed <- seq_along(beta)
  out$beta <- fit$effects[fixed]
  out$covariance <- envelope(lapply(fit$covariances, function(v) v[fixed, fixed]))
  shown <- if (is.null(clusters)) independent else clusters$estimate
  ours <- unlist(lapply(parts, `[[`, "beta"))
  error <- sqrt(diag(shown$cov_fixed))
  out$wald <- unname(cbind(ours, error, ours / error, 2 * pt(-abs(ours / error), df), ours + outer(error, qt(c(0.025, 0.975), df))))
  groupings <- Filter(function(block) !is.null(block$group), unlist(lapply(shown$parts, `[[`, "blocks"), recursive = FALSE))
  out$deviations <- as.numeric(unlist(lapply(groupings, function(block) sqrt(diag(block$covariance)))))

  # Each asked row as it is, and then at a site whose labels are new.
  columns <- all_columns(parts)
  renewed <- c(logical(length(beta)), unlist(lapply(parts, function(part) vapply(part$blocks, function(b) isTRUE(b$renewed), NA)[part$block])))
  asked$nodes <- asked$nodes * qt(0.975, df) / qnorm(0.975)
  out$predictions <- do.call(rbind, lapply(c(FALSE, TRUE), function(is_new) t(sapply(asked$rows, function(i) {
    whole <- t(sapply(columns, function(x) x[i, ]))
    known <- whole * rep(!(is_new & renewed), each = 3)
    covariance <- envelope(lapply(fit$covariances, function(v) known %*% v %*% t(known) + tcrossprod(whole - known)))
    eta <- sapply(parts, function(part) part$offset[i]) + drop(known %*% fit$effects)
    predict_row(model, eta, covariance, y[i], asked)
  }))))
  out
}
