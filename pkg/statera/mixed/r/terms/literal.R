# The likelihood of a model with any terms, and what follows from it, in R's sparse matrices.
#
# An estimate lists `beta`, `sigma`, the groupings' covariances in `parts`, and the named parameters
# of each of the `terms` and of the residuals' `correlation`.

# A plain grouping as a term, whose effects are in the order of levels and then of columns.
grouping_term <- function(term, predictor) {
  width <- ncol(term$z)
  places <- (as.integer(term$factor) - 1) * width + col(term$z)
  z <- Matrix::sparseMatrix(c(row(term$z)), c(places), x = c(term$z), dims = c(nrow(term$z), nlevels(term$factor) * width))
  prior <- function(covariance) list(
    loading = Matrix::kronecker(Matrix::Diagonal(nlevels(term$factor)), lower_root(covariance)), precision = Matrix::Diagonal(ncol(z))
  )
  list(z = z, prior = prior, predictor = predictor, grouping = term)
}

# The rows' log-likelihood as a function of the predictors, and its derivatives along the columns of
# `a`. Those of a linear model are exact, and allow for correlated residuals.
rows_given <- function(model, estimate, fixed) {
  distribution <- model$distribution
  if (!model$linear) return(list(log = function(etas) sum(distribution$log(etas)), local = function(etas, a, rough) literal_derivatives(distribution, etas, a, rough)))
  roots <- Matrix::Diagonal(x = sqrt(model$w / exp(fixed$disp)))
  inner <- list(matrix = Matrix::Diagonal(length(model$y)), log_determinant = 0)
  if (!is.null(model$residuals)) inner <- model$residuals$precision(estimate$correlation)
  weights <- roots %*% inner$matrix %*% roots
  constant <- (inner$log_determinant + sum(log(model$w / (2 * pi)) - fixed$disp)) / 2
  pull <- function(etas) as.numeric(weights %*% (model$y - etas$mean))
  list(
    log = function(etas) constant - sum(pull(etas) * (model$y - etas$mean)) / 2,
    local = function(etas, a, rough) list(slope = as.numeric(Matrix::crossprod(a$mean, pull(etas))), information = Matrix::crossprod(a$mean, weights %*% a$mean))
  )
}

zeros <- function(rows, columns) Matrix::sparseMatrix(integer(), integer(), x = 0, dims = c(rows, columns))

# For each predictor, its columns for the effects u of all terms, then for those of all coefficients.
columns_by_predictor <- function(model, priors) {
  n <- length(model$y)
  sapply(names(model$parts), simplify = FALSE, function(name) {
    random <- Map(function(term, prior) if (term$predictor == name) term$z %*% prior$loading else zeros(n, ncol(prior$loading)), model$terms, priors)
    fixed <- Map(function(part, other) if (other == name) part$x else zeros(n, ncol(part$x)), model$parts, names(model$parts))
    Reduce(cbind, c(random, unname(fixed)), zeros(n, 0))
  })
}

# Laplace's approximation, which is exact in a linear model. With `model$joint`, the mean's
# coefficients are found along with the modes, and with `model$reml` they are integrated out too.
structured_laplace <- function(model) {
  start <- NULL
  function(estimate) {
    parameters <- lapply(model$terms, function(term) {
      if (is.null(term$grouping)) estimate$terms[[term$number]] else our_covariance(estimate$parts[[term$predictor]], term$grouping)
    })
    priors <- Map(function(term, p) term$prior(p), model$terms, parameters)
    fixed <- lapply(model$parts, function(part) part$offset + drop(part$x %*% estimate$beta[part$at]))
    if (is.null(fixed$disp)) fixed$disp <- 0 * fixed$mean + dispersion_power(model$family) * log(min(max(estimate$sigma, 1e-100), 1e100))
    rows <- rows_given(model, estimate, fixed)

    every <- columns_by_predictor(model, priors)
    p <- if (model$joint) ncol(model$parts$mean$x) else 0
    effects <- seq_len(ncol(every$mean) - length(estimate$beta))
    moving <- unique(c(if (p || model$linear) "mean", vapply(model$terms, `[[`, "", "predictor")))
    a <- lapply(every[moving], function(m) m[, seq_len(length(effects) + p), drop = FALSE])
    penalty <- Matrix::forceSymmetric(Matrix::bdiag(c(lapply(priors, `[[`, "precision"), list(zeros(p, p)))))
    etas_at <- function(u) replace(fixed, moving, Map(function(eta, m) eta + as.numeric(m %*% u), fixed[moving], a))
    height <- function(u) rows$log(etas_at(u)) - sum(u * as.numeric(penalty %*% u)) / 2

    u <- numeric(ncol(penalty))
    if (length(start) == length(u) && isTRUE(height(start) > height(u) || !is.finite(height(u)))) u <- start
    for (iteration in 1:100) {
      for (rough in c(FALSE, TRUE)) {
        local <- rows$local(etas_at(u), a, rough)
        precision <- Matrix::forceSymmetric(methods::as(local$information + penalty, "CsparseMatrix"))
        root <- tryCatch(Matrix::Cholesky(precision, LDL = FALSE, super = NA), condition = function(e) NULL)
        if (!is.null(root)) break
      }
      if (is.null(root)) return(list(llf = NaN))
      slope <- local$slope - as.numeric(penalty %*% u)
      step <- as.numeric(Matrix::solve(root, slope))
      decrement <- sum(slope * step)
      while (!model$linear && sum(slope * step) > 1e-6 && !isTRUE(height(u + step) > height(u))) step <- step / 2
      u <- u + step
      if (model$linear || decrement < if (iteration > 6) 1e-10 else 1e-15) break
    }
    if (is.null(start)) start <<- u
    etas <- etas_at(u)
    if (model$expected) precision <- Matrix::forceSymmetric(Matrix::crossprod(a$mean, model$distribution$expected_weight(etas) * a$mean) + penalty)
    integrated <- if (model$reml) seq_along(u) else effects
    own <- sum(vapply(priors, function(prior) log_determinant(Matrix::forceSymmetric(prior$precision)), 0))
    curvature <- if (length(integrated)) log_determinant(precision[integrated, integrated, drop = FALSE]) else 0
    last <- length(effects) + seq_len(p)
    list(
      llf = height(u) + (own - curvature + model$reml * p * log(2 * pi)) / 2,
      beta = estimate$beta[seq_len(p)] + u[last],
      cov_beta = if (p) as.matrix(Matrix::solve(precision, as.matrix(Matrix::t(indicator(last, length(u))))))[last, , drop = FALSE],
      etas = etas, u = u[effects], priors = priors, every = every, rows = rows, penalty = penalty[effects, effects, drop = FALSE]
    )
  }
}

# A function from combinations of the effects and all coefficients (in columns) to their covariance
# with every effect and coefficient. An error in the coefficients, whose covariance is `cov_fixed`,
# moves the effects' modes.
covariance_with <- function(model, given, cov_fixed) {
  effects <- seq_along(given$u)
  fixed <- length(effects) + seq_len(nrow(cov_fixed))
  if (!length(effects)) return(function(columns) cov_fixed %*% as.matrix(columns))
  a <- Filter(function(m) any(m != 0), given$every)
  information <- if (model$expected) Matrix::crossprod(a$mean, model$distribution$expected_weight(given$etas) * a$mean) else given$rows$local(given$etas, a, FALSE)$information
  root <- Matrix::Cholesky(Matrix::forceSymmetric(methods::as(information[effects, effects] + given$penalty, "CsparseMatrix")))
  solved <- function(right) as.matrix(Matrix::solve(root, as.matrix(right)))
  carried <- rbind(-solved(information[effects, fixed, drop = FALSE]), diag(length(fixed)))
  function(columns) {
    found <- carried %*% (cov_fixed %*% as.matrix(Matrix::crossprod(carried, columns)))
    found[effects, ] <- found[effects, ] + solved(columns[effects, , drop = FALSE])
    found
  }
}

# Predictions, and each term's own part of them, at the rows `shown`.
at_the_modes <- function(model, given, ours, shown) {
  times <- covariance_with(model, given, ours$cov_fixed)
  errors <- function(rows) sqrt(pmax(colSums(as.matrix(Matrix::t(rows)) * times(Matrix::t(rows))), 0))
  all <- c(given$u, replace(ours$estimate$beta, seq_along(given$beta), given$beta))
  sizes <- vapply(given$priors, function(prior) ncol(prior$loading), 0)
  terms <- Map(function(term, prior, end, size) {
    own <- end - size + seq_len(size)
    if (!is.null(term$grouping)) {
      modes <- matrix(as.numeric(prior$loading %*% given$u[own]), ncol = ncol(term$grouping$z), byrow = TRUE)
      return(c(term$grouping[c("group", "effects", "levels")], list(modes = modes, predictor = term$predictor)))
    }
    free <- length(given$u) + term$free_at
    rows <- given$every[[term$predictor]][shown, , drop = FALSE] %*% Matrix::Diagonal(x = 1 * (seq_along(all) %in% c(own, free)))
    found <- list(estimate = as.numeric(rows %*% all), se = errors(rows))
    if (term$call$kind == "s" && size <= MOST_DENSE) {
      shrunk <- sum(diag(times(Matrix::t(indicator(own, length(all))))[own, , drop = FALSE]))
      found$edf <- length(free) + size - c(shrunk, 0)  # and the most that it can be
    }
    if (isTRUE(term$is_centred)) {  # its band allows for the overall mean too
      one <- setNames(list(matrix(1, length(model$y))), term$predictor)
      weight <- if (model$expected) model$distribution$expected_weight(given$etas) else given$rows$local(given$etas, one, TRUE)$information
      found$se <- sqrt(found$se^2 + 1 / sum(weight))
    }
    found
  }, model$terms, given$priors, cumsum(sizes), sizes)
  is_grouping <- vapply(model$terms, function(term) !is.null(term$grouping), NA)
  list(se = errors(given$every$mean[shown, , drop = FALSE]), terms = terms[!is_grouping], groupings = terms[is_grouping])
}

# The free columns of a smooth are any basis of its null space. This is the one closest to ours.
like_ours <- function(free, ours) if (NCOL(free) && length(ours)) free %*% qr.coef(qr(free), as.matrix(ours))

# Everything that R works out from the formulas and the raw data.
read_structured <- function(left, rights, calls, correlation, data, options, free) {
  data <- without_empty_rows(left, data)
  rights$mean <- with_offset(rights$mean, data)
  inputs <- lapply(c(calls, list(correlation)), function(call) lapply(c(call$variables, call$group, call$by), as_language))
  used <- complete_rows(left, c(rights, lapply(unlist(inputs), function(x) call("I", x))), data)
  evaluated <- function(call) {
    column <- function(tree) {
      x <- eval(as_language(tree), data, environment(make_formula))[used]
      if (is.factor(x)) droplevels(x) else if (is.logical(x)) factor(x) else as.numeric(x)
    }
    for (name in c("variables", "group", "by")) call[name] <- list(lapply(call[[name]], column))
    replace(call, "by", list(if (length(call$by)) call$by[[1]]))
  }
  rights[options$constants] <- 1
  codings <- lapply(rights, function(right) contrast_list(options$contrasts, without_terms(right)[[2]], data))
  options["contrasts"] <- list(do.call(c, unname(codings)))
  y <- frame_of(make_formula(left, 1), data, used)[[1]]
  is_ordinal <- options$family == "ordinal"
  if (is_ordinal) options$form <- threshold_form(levels(y <- factor(y)), options$thresholds == "equidistant")
  model <- c(options, read_response(y, data$.weights[used], options$has_trials), list(data = data, used = used, rights = rights, left = left))
  model$distribution <- if (is_ordinal) ordinal_distribution(model, model$y, model$w) else row_distribution(model, model$y, model$trials, model$w)

  parts <- Map(predictor_design, rights, list(data), list(used), codings)
  if (is_ordinal && !is.null(parts$disp)) parts$disp$x <- parts$disp$x[, -1, drop = FALSE]
  if (model$no_variance) parts$disp$offset[] <- log(1e-9 * mean((model$y - mean(model$y))^2))
  model$parametric <- parts$mean$x
  terms <- unlist(lapply(lapply(calls, evaluated), build_terms), recursive = FALSE)
  count <- 0
  for (name in names(parts)) {
    for (k in which(vapply(terms, `[[`, "", "predictor") == name)) {
      added <- like_ours(terms[[k]]$free, free[[k]])
      terms[[k]]$number <- k
      terms[[k]]$free_at <- count + ncol(parts[[name]]$x) + seq_len(if (is.null(added)) 0 else ncol(added))
      parts[[name]]$x <- cbind(parts[[name]]$x, added)
    }
    parts[[name]]$at <- count + seq_len(ncol(parts[[name]]$x))
    count <- count + ncol(parts[[name]]$x)
  }
  groupings <- lapply(names(parts), function(name) lapply(parts[[name]]$terms, grouping_term, name))
  model$terms <- c(terms, unlist(groupings, recursive = FALSE))
  model$parts <- parts
  model$count <- count
  if (!is.null(correlation)) model$residuals <- build_residuals(evaluated(correlation), lapply(parts$mean$terms, `[[`, "factor"), sum(used))
  model
}

# `ours` has the `estimate`, those `nearby`, `cov_fixed`, and the smooths' `free` columns.
check_structured <- function(left, rights, calls, correlation, data, options, ours) {
  model <- read_structured(as_language(left), lapply(rights, as_language), calls, correlation, data, options, ours$free)
  out <- list(rows = length(model$y), count = model$count, names = colnames(model$parametric))
  if (model$count != length(ours$estimate$beta) || out$rows != options$rows) return(out)
  literal <- structured_laplace(model)
  given <- literal(ours$estimate)
  if (is.na(given$llf)) stop("The likelihood is undefined at statera's estimate.")
  nearby <- lapply(ours$nearby, function(estimate) literal(estimate)[c("llf", "beta", "cov_beta")])
  by_row <- model$distribution$by_row(given$etas, if (model$has_scale && model$has_sigma) ours$estimate$sigma^2 else 1)
  if (model$family == "ordinal") by_row$link <- by_row$link - c(given$beta, ours$estimate$beta)[1]
  own <- tryCatch(own_fit(model), error = function(e) list(declined = conditionMessage(e)))
  c(out, given[c("llf", "beta", "cov_beta")], at_the_modes(model, given, ours, options$shown), list(
    nearby = vapply(nearby, `[[`, 0, "llf"), nearby_beta = lapply(nearby, `[[`, "beta"),
    nearby_variances = lapply(nearby, function(each) if (!is.null(each$cov_beta)) diag(each$cov_beta)),
    by_row = by_row[c("link", "mean", "response", "pearson")], own = own
  ))
}
