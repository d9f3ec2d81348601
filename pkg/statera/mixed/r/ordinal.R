# Cumulative-link models, by the ordinal package. statera estimates an intercept and the gaps between
# thresholds that are centred on zero, and reports the coefficients of clmm.

# Thresholds x gaps, and the matrix from (intercept, gaps) to clmm's threshold coefficients.
threshold_form <- function(labels, equidistant) {
  count <- length(labels) - 1
  equidistant <- equidistant && count > 1
  steps <- if (equidistant) cbind(seq_len(count) - 1) else outer(seq_len(count), seq_len(count - 1), ">") + 0
  layout <- sweep(steps, 2, colMeans(steps))
  reported <- cbind(-1, layout)
  if (equidistant) reported <- rbind(reported[1, ], reported[2, ] - reported[1, ])
  names <- if (equidistant) c("threshold.1", "spacing") else paste(head(labels, -1), labels[-1], sep = "|")
  list(layout = layout, reported = reported, names = names, kind = if (equidistant) "equidistant" else "flexible")
}

# The matrix from the coefficients of all predictors to clmm's: thresholds, slopes, then the scale's.
to_clmm <- function(form, parts) {
  units <- diag(max(unlist(lapply(parts, `[[`, "at"))))
  gaps <- unlist(lapply(parts[startsWith(names(parts), "gap")], `[[`, "at"))
  rbind(form$reported %*% units[c(1, gaps), , drop = FALSE], units[c(parts$mean$at[-1], parts$disp$at), , drop = FALSE])
}

# What `row_distribution` gives for other families. `codes` number each row's category from 1.
ordinal_distribution <- function(model, codes, w) {
  cdf <- switch(model$link, logit = plogis, probit = pnorm, cauchit = pcauchy, cloglog = function(q, ...) pexp(exp(q), ...))
  bounds <- function(etas) {
    gaps <- matrix(as.numeric(unlist(etas[model$constants])), length(codes))
    (cbind(-Inf, gaps %*% t(model$form$layout), Inf) - etas$mean) / exp(etas$disp)
  }
  between <- function(lower, upper) ifelse(lower > 0, cdf(lower, lower.tail = FALSE) - cdf(upper, lower.tail = FALSE), cdf(upper) - cdf(lower))
  log_density <- function(etas) {
    at <- bounds(etas)
    suppressWarnings(w * log(between(at[cbind(seq_along(codes), codes)], at[cbind(seq_along(codes), codes + 1)])))
  }
  by_row <- function(etas, unit) {
    at <- bounds(etas)
    chances <- between(at[, -ncol(at)], at[, -1])
    mean <- drop(chances %*% model$scores)
    miss <- model$scores[codes] - mean
    variance <- rowSums(chances * outer(mean, model$scores, "-")^2)
    found <- list(
      link = etas$mean, mean = mean, conditional = mean, zprob = 0 * mean, response = miss, prob = chances,
      pearson = miss * sqrt(w / variance), deviance = sign(miss) * sqrt(-2 * log_density(etas))
    )
    lapply(found, function(values) signif(unname(values), 8))
  }
  list(log = log_density, by_row = by_row, step = function(etas, name) 1e-3)
}

# The ordinal package's own fit: clmm, or with a scale formula clm or clmm2.
fit_predictors_ordinal <- function(model, rights, parts, terms) {
  data <- model$data[model$used, , drop = FALSE]
  data$.rating <- factor(model$y, ordered = TRUE)
  data$.prior <- if (is.null(data$.weights)) 1 else data$.weights
  # The columns are R's own, made above; as plain numbers they suit all three functions.
  side <- function(part, stem) {
    x <- part$x[, colnames(part$x) != "(Intercept)", drop = FALSE]
    names <- sprintf("%s%d", stem, seq_len(ncol(x)))
    data[names] <<- as.data.frame(x)
    data[[stem]] <<- part$offset
    c(1, lapply(names, as.name), if (any(part$offset != 0)) call("offset", as.name(stem)))
  }
  location <- side(parts$mean, ".x")
  scale <- if (!is.null(parts$disp)) make_formula(1, add(side(parts$disp, ".s")))[-2]
  bars <- lapply(terms, function(term) {
    data[[group <- paste0(".g", term$number)]] <<- term$factor
    bar(add(side(list(x = term$z, offset = 0), paste0(".z", term$number, "."))), as.name(group))
  })
  arguments <- list(data = data, weights = quote(.prior), link = model$link, threshold = model$form$kind)
  formula <- make_formula(quote(.rating), add(location))
  nodes <- if (is.null(model$nodes)) 1 else model$nodes
  if (!length(terms)) {
    fit <- do.call(ordinal::clm, c(list(formula, scale = scale, control = list(gradTol = 1e-9)), arguments))
    return(list(own = list(llf = fit$logLik, beta = solve(to_clmm(model$form, parts), unname(coef(fit))), covariances = list(), sigma = 1)))
  }
  if (is.null(scale)) {
    control <- ordinal::clmm.control(gradTol = 1e-6, iter.max = 1000, eval.max = 2000)
    fit <- do.call(ordinal::clmm, c(list(make_formula(quote(.rating), add(c(location, bars))), nAGQ = nodes, Hess = FALSE, control = control), arguments))
    covariances <- lapply(terms, function(term) unname(tcrossprod(fit$ST[[paste0(".g", term$number)]])))
  } else {
    arguments$link <- sub("logit", "logistic", model$link)
    clm2 <- ordinal::clm2  # clmm2 looks for it here
    fit <- do.call(ordinal::clmm2, c(list(formula, scale = scale, random = quote(.g1), nAGQ = nodes), arguments))
    covariances <- list(matrix(unname(fit$stDev)^2))
  }
  reported <- to_clmm(model$form, parts)
  list(own = list(llf = as.numeric(fit$logLik), beta = solve(reported, unname(fit$coefficients[seq_len(nrow(reported))])), covariances = covariances, sigma = 1))
}

# The mean's part of `check_predictors`' answer, for clmm's coefficients.
as_reported <- function(described, form, parts, own, cov_fixed, ours) {
  count <- nrow(form$reported) + length(parts$mean$at) - 1
  weights <- to_clmm(form, parts)[seq_len(count), , drop = FALSE]
  described$beta <- if (!is.null(own)) drop(weights %*% own$beta)
  described$cov_beta <- weights %*% cov_fixed %*% t(weights)
  described$wald <- wald_tests(drop(weights %*% ours$all_beta), weights %*% ours$cov_fixed %*% t(weights))
  described$thresholds <- drop(form$layout %*% tail(ours$all_beta, ncol(form$layout))) - ours$all_beta[1]
  described
}

# emmeans' probabilities and mean ratings, on a clm that is given our coefficients and covariance.
rating_means <- function(data, right, contrasts, asked) {
  data$.rating <- factor(asked$ratings$codes, ordered = TRUE)
  formula <- make_formula(quote(.rating), without_terms(right)[[2]])
  arguments <- list(formula, data = data, link = asked$ratings$link, threshold = asked$ratings$thresholds)
  arguments$contrasts <- contrast_list(contrasts, formula[[3]], data)
  if (!is.null(asked$ratings$scale)) arguments$scale <- without_terms(as_language(asked$ratings$scale))
  fit <- do.call(ordinal::clm, arguments)
  fit$coefficients[] <- asked$ratings$coefficients
  covariance <- asked$ratings$covariance
  dimnames(covariance) <- rep(list(names(fit$coefficients)), 2)
  shown <- unlist(head(asked$factors, 1))
  means <- emmeans::emmeans(fit, c(shown, ".rating"), mode = "prob", vcov. = covariance, data = data, nesting = NULL)
  unname(as.matrix(as.data.frame(summary(means))[c("prob", "SE")]))
}
