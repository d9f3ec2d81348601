# Models beyond lme4: several predictors, further families, cs and ar1 terms, and nAGQ = 0.
# R builds each predictor's design, fits with glmmTMB or lme4 where one of them can, and works out
# everything afresh at statera's estimate. An estimate's beta and covariances span all predictors.

# The right-hand side with each random term replaced by f(effects, group, structure).
map_terms <- function(x, f) {
  if (!is.call(x)) return(x)
  inner <- if (length(x) == 2) x[[2]]
  if (is_call_to(inner, "||")) return(f(inner[[2]], inner[[3]], "diag"))
  if (is_call_to(inner, "|")) return(f(inner[[2]], inner[[3]], if (is_call_to(x, "(")) "us" else as.character(x[[1]])))
  as.call(c(x[[1]], lapply(as.list(x)[-1], map_terms, f)))
}
without_terms <- function(right) fixed_part(map_terms(right, function(effects, group, structure) bar(effects, group)))

complete_rows <- function(left, rights, data) {
  plain <- lapply(rights, map_terms, function(effects, group, structure) call("(", call("+", call("(", effects), group)))
  whole <- add(c(unname(plain), if (!is.null(data$.weights)) quote(.weights)))
  complete.cases(model.frame(make_formula(left, whole), data, na.action = na.pass))
}

# As in model.frame, variables are worked out on all rows before the incomplete ones go.
frame_of <- function(formula, data, used) without_unused_levels(model.frame(formula, data, na.action = na.pass)[used, , drop = FALSE])
without_unused_levels <- function(frame) {
  for (k in which(vapply(frame, function(x) is.factor(x) && !all(levels(x) %in% x), NA))) frame[[k]] <- droplevels(frame[[k]])
  frame
}

predictor_design <- function(right, data, used, contrasts) {
  formula <- without_terms(right)
  frame <- frame_of(formula, data, used)
  x <- model.matrix(formula, frame, contrasts)
  terms <- list()
  map_terms(right, function(effects, group, structure) {
    effects <- make_formula(1, effects)[-2]
    z <- model.matrix(effects, frame_of(effects, data, used))
    if (ncol(z) == 1) structure <- "us"
    for (each in findbars(make_formula(1, bar(1, group)))) {
      factor <- droplevels(grouping_factor(each[[3]], data)[used])
      terms[[length(terms) + 1]] <<- list(
        group = deparse1(each[[3]]), factor = factor, levels = levels(factor), z = z, effects = colnames(z), structure = structure
      )
    }
    1
  })
  found <- qr(x, tol = 1e-7)
  offset <- if (is.null(model.offset(frame))) numeric(sum(used)) else c(model.offset(frame))
  list(x = x[, sort(found$pivot[seq_len(found$rank)]), drop = FALSE], offset = offset, terms = terms)
}

tmb_family <- function(name, link) {
  own <- sub("negative_binomial", "nbinom2", name)
  own <- switch(own, beta = "beta_family", beta_binomial = "betabinomial", gamma = "ziGamma", t = "t_family", own)
  do.call(get(own, asNamespace("glmmTMB")), list(link = link))
}

tmb_theta <- function(sigma, structure) {
  sd <- sqrt(diag(sigma) + 1e-20)
  live <- which(diag(sigma) > 0)
  rho <- if (length(live) > 1) (1 - 1e-8) * sigma[live[1], live[2]] / prod(sd[live[1:2]]) else 0
  least <- -1 / (nrow(sigma) - 1)
  switch(structure,
    us = tmb_free_theta(sigma), diag = log(sd), ar1 = c(log(sd[1]), rho / sqrt(1 - rho^2)),
    cs = c(log(sd), qlogis((rho - least) / (1 - least)))
  )
}

# Whether effects that vary are perfectly correlated, as far as glmmTMB's inverse can tell.
is_singular <- function(sigma) {
  live <- diag(sigma) > 0
  sum(live) > 1 && min(eigen(cov2cor(sigma[live, live]), only.values = TRUE)$values) < 1e-9
}

# glmmTMB's own fit, and its likelihood as a function of an estimate.
fit_predictors_tmb <- function(model, left, rights, parts, with_errors) {
  own_words <- function(effects, group, structure) call(if (structure == "us") "(" else structure, call("|", effects, group))
  sides <- lapply(rights, function(right) make_formula(1, map_terms(right, own_words))[-2])
  unit <- if (model$family == "gaussian") scale_power("gaussian") / 2 else if (model$family == "t") 0.5 else 1  # of its dispersion predictor
  if (unit != 1 && !is.null(rights$disp)) {
    model$data$.shift <- replace(numeric(nrow(model$data)), model$used, (unit - 1) * parts$disp$offset)
    if (any(model$data$.shift != 0) && !model$no_variance) sides$disp[[2]] <- call("+", sides$disp[[2]], quote(offset(.shift)))
  }
  # glmmTMB's own stand-in for no variance is 1.5e-8 in any units, which is not small beside small responses.
  if (model$no_variance && var(model$y) < 0.01) {
    model$data$.shift <- unit * parts$disp$offset[1]
    sides$disp[[2]] <- quote(0 + offset(.shift))
  }
  if (model$family == "gaussian" && !is.null(model$data$.weights)) {  # precisions, as in lme4
    model$data$.spread <- -unit * log(model$data$.weights)
    model$data$.weights <- NULL
    sides$disp <- make_formula(1, add(c(sides$disp[[2]], quote(offset(.spread)))))[-2]
  }
  model$formula <- make_formula(left, sides$mean[[2]])
  extra <- list(family = tmb_family(model$family, model$link), REML = model$reml, control = tmb_control(), se = with_errors)
  extra$ziformula <- sides$zi
  extra$dispformula <- sides$disp
  constant <- function(sigma) unit * dispersion_power(model$family) * log(if (model$has_sigma) sigma else min(max(sigma, 1 / POISSON_THETA), POISSON_THETA))
  if (!is.null(model$theta)) {
    spread_name <- names(glmmTMB::glmmTMB(y ~ 1, data.frame(y = 1:3))$fit$par)[2]  # it depends on the version
    extra$start[[spread_name]] <- log(model$theta)
    extra$map[[spread_name]] <- factor(NA)
  }
  if (!model$link %in% c("log", "logit", "probit", "cloglog") || model$family %in% c("gaussian", "t")) {  # its start of 0 is invalid or far off
    extra$start$beta <- unname(qr.coef(qr(parts$mean$x), make.link(model$link)$linkfun(mean(model$y)) - parts$mean$offset))
    if (model$link != "identity" || !model$family %in% c("gaussian", "t")) {
      extra$start$theta <- unlist(lapply(parts$mean$terms, function(term) tmb_theta(diag(ncol(term$z)) * (0.1 * max(abs(extra$start$beta)))^2, term$structure)))
    }
  }
  fit <- do.call(call_with, c(list(quote(glmmTMB::glmmTMB), model), extra), quote = TRUE)
  at <- fit$fit$par
  places <- function(stem, name) {
    if (name %in% model$constants) return(stem == "beta" & names(at) %in% c("psi", "thetaf"))
    names(at) %in% paste0(stem, switch(name, mean = "", zi = "zi", disp = c("d", "disp")))
  }
  scaled <- function(name) if (name == "disp") unit else 1
  llf <- function(estimate) {
    for (name in names(parts)) {
      if (any(places("beta", name))) at[places("beta", name)] <- scaled(name) * estimate$beta[parts[[name]]$at]
      thetas <- lapply(parts[[name]]$terms, function(term) tmb_theta(scaled(name)^2 * estimate$covariances[[term$number]], term$structure))
      at[places("theta", name)] <- as.numeric(unlist(thetas))
    }
    if (model$has_scale) at[places("beta", "disp")] <- constant(estimate$sigma)
    -as.numeric(fit$obj$fn(at))
  }
  label <- c(mean = "cond", zi = "zi", disp = "disp")
  coefficients <- function(name) {
    if (name %in% model$constants) at[places("beta", name)] else glmmTMB::fixef(fit)[[label[name]]][colnames(parts[[name]]$x)] / scaled(name)
  }
  own <- list(
    llf = -fit$fit$objective,
    beta = unlist(lapply(names(parts), coefficients), use.names = FALSE),
    covariances = unlist(lapply(setdiff(names(parts), model$constants), function(name) lapply(unname(glmmTMB::VarCorr(fit)[[label[name]]]), function(m) matrix(m, nrow(m)) / scaled(name)^2)), recursive = FALSE),
    sigma = if (model$has_scale) exp(at[[which(places("beta", "disp"))]] / unit / dispersion_power(model$family)) else c(model$theta, 1)[1],
    cov_beta = if (with_errors) vcov(fit)$cond
  )
  list(own = own, llf = llf)
}

fit_predictors_lme4 <- function(model, left, right, terms) {
  model$formula <- make_formula(left, right)
  control <- lme4::glmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9), tolPwrss = 1e-11)
  fit <- call_with(quote(lme4::glmer), model, family = r_family(model$family, model$link), nAGQ = 0, control = control)
  found <- lme4::VarCorr(fit)
  groups <- names(lme4::getME(fit, "cnms"))
  covariances <- lapply(terms, function(term) {
    m <- found[[which(groups == term$group & vapply(found, function(m) identical(rownames(m), term$effects), NA))]]
    matrix(m, nrow(m))
  })
  list(own = list(llf = as.numeric(logLik(fit)), beta = unname(lme4::fixef(fit)), covariances = covariances, sigma = 1, cov_beta = as.matrix(vcov(fit))))
}

# Steps for beta: first the mean's, then the others' by how far they move their predictors. A
# coefficient is `known` unless it runs off along a direction in which the likelihood is flat.
beta_directions <- function(cov_fixed, parts) {
  directions <- t(chol(cov_fixed))
  most <- rep(1, ncol(directions))
  further <- setdiff(seq_along(most), parts$mean$at)
  if (length(further)) {
    x <- as.matrix(Matrix::bdiag(lapply(parts[-1], `[[`, "x")))
    directions[further, further] <- directions[further, further] %*% svd(x %*% directions[further, further], nu = 0)$v
    most <- pmin(1, 0.5 / apply(abs(x %*% directions[further, , drop = FALSE]), 2, max))
  }
  flat <- most < 0.02
  known <- rowSums(directions[, flat, drop = FALSE]^2) < 1e-3 * diag(cov_fixed)
  list(directions = directions, most = most, known = replace(known, parts$mean$at, TRUE))
}

describe_term <- function(term, part, own, estimate, given) {
  half <- Matrix::solve(Matrix::t(Matrix::chol(given$inner)), Matrix::t(given$loading))
  partners <- Filter(function(other) other$group == term$group, part$terms)
  at <- given$columns[[term$number]]
  all <- do.call(cbind, given$columns[vapply(partners, `[[`, 0, "number")])
  c(term[c("group", "effects", "levels")], list(
    covariance = (if (is.null(own)) estimate else own)$covariances[[term$number]],
    modes = signif(matrix(as.numeric(given$loading %*% given$u[seq_len(nrow(half))])[at], nrow(at)), 7),
    at_ours = list(
      covariance = estimate$covariances[[term$number]], partners = unlist(lapply(partners, `[[`, "effects")),
      conditional = conditional_blocks(half, at, all)
    )
  ))
}

# Without `ours`, only the package's own fit.
check_predictors <- function(left, rights, data, options, ours) {
  left <- as_language(left)
  data <- without_empty_rows(left, data)
  rights <- lapply(rights, as_language)
  rights$mean <- with_offset(rights$mean, data)
  used <- complete_rows(left, rights, data)
  rights[options$constants] <- 1
  codings <- lapply(rights, function(right) contrast_list(options$contrasts, without_terms(right)[[2]], data))
  options["contrasts"] <- list(do.call(c, unname(codings)))
  y <- frame_of(make_formula(left, 1), data, used)[[1]]
  is_ordinal <- options$family == "ordinal"
  if (is_ordinal) {
    y <- factor(y)
    options$form <- threshold_form(levels(y), options$thresholds == "equidistant")
  }
  response <- read_response(y, data$.weights[used], options$has_trials)
  model <- c(options, list(data = data, used = used, y = response$y))
  parts <- Map(predictor_design, rights, list(data), list(used), codings)
  if (is_ordinal && !is.null(parts$disp)) parts$disp$x <- parts$disp$x[, -1, drop = FALSE]  # the scale has no intercept
  if (model$no_variance) parts$disp$offset[] <- log(1e-9 * mean((model$y - mean(model$y))^2))
  terms <- list()
  count <- 0
  for (name in names(parts)) {
    parts[[name]]$at <- count + seq_len(ncol(parts[[name]]$x))
    count <- count + ncol(parts[[name]]$x)
    for (k in seq_along(parts[[name]]$terms)) {
      parts[[name]]$terms[[k]]$number <- length(terms) + 1
      terms <- c(terms, list(c(parts[[name]]$terms[[k]], predictor = name)))
    }
  }
  out <- list(names = colnames(parts$mean$x), rows = sum(used), omitted = 0)
  if (is_ordinal) out$names <- c(model$form$names, out$names[-1])
  if (!is.null(ours) && count != length(ours$all_beta)) return(out)

  distribution <- if (is_ordinal) ordinal_distribution(model, response$y, response$w) else row_distribution(model, response$y, response$trials, response$w)
  literal <- literal_laplace(model, distribution, parts)
  fitted <- switch(model$package,
    glmmTMB = fit_predictors_tmb(model, left, rights, parts, is.null(ours)),
    lme4 = fit_predictors_lme4(model, left, rights$mean, terms),
    ordinal = fit_predictors_ordinal(model, rights, parts, terms)
  )
  own <- fitted$own
  out$llf <- own$llf
  out$sigma <- own$sigma
  if (is.null(ours)) {
    random <- lapply(parts$mean$terms, describe_term, parts$mean, own, own, literal(own))
    errors <- sqrt(diag(own$cov_beta))[out$names]
    return(c(out, list(beta = own$beta[parts$mean$at], errors = unname(errors), random = random)))
  }

  covariances <- lapply(terms, function(term) our_covariance(ours$parts[[term$predictor]], term))
  estimate <- list(beta = ours$all_beta, covariances = covariances, sigma = ours$sigma)
  given <- literal(estimate)
  out$llf_at_ours <- given$llf
  llf <- function(estimate) literal(estimate)$llf
  if (model$package == "ordinal") {  # it gives no likelihood function, so the two meet at its estimate
    out$laplace_gap <- llf(own) - own$llf
    out$llf <- own$llf + out$laplace_gap
  }
  if (!is.null(fitted$llf)) {
    if (model$has_scale) out$llf <- without_rounding(own$llf, own, fitted$llf, model$family)
    out$llf_at_ours <- fitted$llf(estimate)
    out$laplace_gap <- given$llf - out$llf_at_ours
    if (any(vapply(own$covariances, is_singular, NA))) {  # there too, its density is mostly rounding
      out$llf <- literal(own)$llf - out$laplace_gap
    }
    if (!model$joint && !model$no_variance) llf <- fitted$llf
  }
  moves <- if (!model$joint) beta_directions(ours$cov_fixed, parts)
  with_scale <- model$has_scale && (model$has_sigma || abs(log(ours$sigma)) < log(LARGEST_SIZE))
  structures <- vapply(terms, `[[`, "", "structure")
  near <- around(llf, estimate, lapply(terms, `[[`, "z"), if (!model$joint) ours$cov_fixed, with_scale, structures, moves)
  out$unsettled <- near$unsettled
  cov_fixed <- near$cov_beta
  if (model$joint) {
    last <- length(given$u) - count + seq_len(count)
    cov_fixed <- as.matrix(Matrix::solve(given$precision, diag(length(given$u))[, last, drop = FALSE]))[last, , drop = FALSE]
    out$beta_at_ours <- ours$all_beta + given$u[last]
  }
  described <- lapply(parts, function(part) list(
    names = colnames(part$x), beta = own$beta[part$at], known = moves$known[part$at], cov_beta = cov_fixed[part$at, part$at, drop = FALSE],
    wald = wald_tests(ours$all_beta[part$at], ours$cov_fixed[part$at, part$at, drop = FALSE]),
    random = lapply(part$terms, describe_term, part, own, estimate, given)
  ))
  by_row <- distribution$by_row(given$etas, if (model$has_scale && model$has_sigma) ours$sigma^2 else 1)
  if (is_ordinal) {
    described$mean <- as_reported(described$mean, model$form, parts, own, cov_fixed, ours)
    by_row$link <- by_row$link - ours$all_beta[1]
  }
  c(out, described$mean[-1], list(
    others = described[-1], distance = near$distance, size = count + near$n_variances + model$has_scale, sigma_at_ours = ours$sigma,
    by_row = by_row
  ))
}
