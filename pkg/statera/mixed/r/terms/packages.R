# An established package's own fit of the model that `read_structured` has read.
#
# Each fitter gets plain columns that R has built, so that it needs none of the user's names. It
# returns the log-likelihood and the coefficients of the mean's own formula, with whatever else it
# has. If its package cannot fit the model, it stops and says why.

MOST_MGCV_WORK <- 2e8  # rows times squared coefficients; about half a minute
MOST_TMB_SITES <- 400  # in one group; glmmTMB's work grows with their cube
MOST_METAFOR_ROWS <- 500  # likewise

own_fit <- function(model) {
  switch(model$package, mgcv = fit_mgcv(model), nlme = fit_nlme(model), glmmTMB = fit_structured_tmb(model), metafor = fit_metafor(model))
}

structured_terms <- function(model) Filter(function(term) is.null(term$grouping), model$terms)
is_scalar <- function(term) is.null(term$grouping) || ncol(term$grouping$z) == 1 || term$grouping$structure == "diag"

# Sets of columns with independent coefficients, one set for each variance of a term.
ridge_columns <- function(term) {
  if (!is.null(term$grouping)) {
    width <- ncol(term$grouping$z)
    return(lapply(seq_len(width), function(k) as.matrix(term$z[, seq(k, ncol(term$z), width)])))
  }
  lapply(if (identical(term$call$type, "bym2")) 0:1 else 1, function(share) {
    prior <- term$prior(list(sd = 1, spatial_share = share))
    columns <- as.matrix(term$z %*% prior$loading %*% solve(chol(as.matrix(prior$precision))))
    columns[, colSums(columns^2) > 1e-12, drop = FALSE]
  })
}

mgcv_family <- function(model) {
  link <- model$link
  switch(model$family,
    negative_binomial = do.call(mgcv::nb, list(theta = model$theta, link = link)),
    beta = do.call(mgcv::betar, list(theta = model$theta, link = link, eps = 1e-14)),
    tweedie = {
      family <- do.call(mgcv::tw, list(link = link, a = 1.0001, b = 1.9999))
      assign("ldTweedie", mgcv::ldTweedie, environment(family$ls))  # it expects mgcv to be attached
      family
    },
    inverse_gaussian = do.call(inverse.gaussian, list(link = link)),
    gaussian = , binomial = , poisson = , gamma = r_family(model$family, link),
    stop("It lacks this family.")
  )
}

fit_mgcv <- function(model) {
  if (length(setdiff(names(model$parts), c("mean", model$constants)))) stop("It takes no ziformula or dispformula.")
  if (!all(vapply(model$terms, is_scalar, NA))) stop("It has no correlated random effects.")
  if (!model$linear && !model$reml) stop("Its ML criterion is not Laplace's approximation.")
  if (model$family != "gaussian" && any(model$w != 1)) stop("Its weights mean something else.")
  if (model$expected && !model$link %in% c(binomial = "logit", poisson = "log")[model$family]) stop("Its determinant has observed weights.")
  size <- model$count + sum(vapply(model$terms, function(term) ncol(term$z), 0))
  if (length(model$y) * size^2 > MOST_MGCV_WORK) stop("It would take too long.")

  data <- list(y = model$y, x = model$parametric, w = model$w * model$trials, shift = model$parts$mean$offset)
  right <- list(0, quote(offset(shift)), if (ncol(data$x)) quote(x))
  penalties <- knots <- calls <- list()
  scope <- new.env(parent = asNamespace("mgcv"))
  for (k in seq_along(model$terms)) {
    call <- model$terms[[k]]$call
    if (!identical(call$kind, "s")) {
      for (columns in ridge_columns(model$terms[[k]])) {
        data[[name <- paste0("z", length(penalties))]] <- columns
        penalties[[name]] <- list(diag(ncol(columns)))
        right <- c(right, as.name(name))
      }
    } else if (!call$name %in% calls) {  # by= gives one call several terms
      calls <- c(calls, call$name)
      given <- smooth_inputs(call, paste0("v", k, "."))
      if (!is.null(call$by)) {
        data[[name <- paste0("by", k)]] <- call$by
        given$call$by <- as.name(name)
      }
      if (!is.null(given$call$xt)) {  # gam() would pass it through text
        scope[[name <- paste0("xt", k)]] <- given$call$xt
        given$call$xt <- as.name(name)
      }
      data <- c(data, given$columns)
      knots <- c(knots, given$knots)
      right <- c(right, given$call)
    }
  }
  control <- mgcv::gam.control(epsilon = 1e-10, newton = list(conv.tol = 1e-9))
  fit <- do.call(mgcv::gam, list(
    eval(call("~", quote(y), add(Filter(length, right))), scope), mgcv_family(model), data, weights = quote(w), knots = if (length(knots)) knots,
    paraPen = if (length(penalties)) penalties, method = if (model$reml) "REML" else "ML", control = control
  ))
  if (fit$rank < length(coef(fit))) stop("Its criterion has another constant where columns are collinear.")
  found <- list(llf = -unname(fit$gcv.ubre), beta = unname(coef(fit))[seq_len(ncol(data$x))], link = unname(c(fit$linear.predictors)))
  if (!length(calls)) return(found)
  tests <- summary(fit)
  same_tests <- !length(penalties) && model$reml && (model$linear || model$expected)  # otherwise its weights or its scale differ
  c(found, list(edf = tests$edf, ref_df = unname(tests$s.table[, "Ref.df"]), pvalues = if (same_tests) tests$s.pv))
}

# nlme's variance function for the weights and the dispformula, and the columns that it reads.
nlme_variances <- function(model) {
  disp <- model$parts$disp
  columns <- list(known = exp(if (is.null(disp)) 0 else disp$offset) / model$w)
  functions <- if (any(columns$known != 1)) list(nlme::varFixed(~known))
  if (!is.null(disp)) {
    if (ncol(disp$x) == 0 || max(abs(qr.resid(qr(disp$x), rep(1, nrow(disp$x))))) > 1e-8) stop("It always estimates a scale.")
    columns$cell <- interaction(as.data.frame(disp$x), drop = TRUE)
    varying <- which(apply(disp$x, 2, var) > 0)
    if (nlevels(columns$cell) == ncol(disp$x)) {
      if (ncol(disp$x) > 1) functions <- c(functions, list(nlme::varIdent(form = ~ 1 | cell)))
    } else {
      for (k in varying) {
        columns[[name <- paste0("d", k)]] <- c(scale(disp$x[, k]))
        functions <- c(functions, list(nlme::varExp(form = eval(call("~", as.name(name))))))
      }
    }
  }
  list(columns = columns, weights = if (length(functions) > 1) do.call(nlme::varComb, functions) else functions[[1]])
}

fit_nlme <- function(model) {
  residuals <- model$residuals
  call <- residuals$call
  variances <- nlme_variances(model)
  data <- data.frame(y = model$y - model$parts$mean$offset, variances$columns)
  data$x <- model$parametric

  # nlme wants nested groups, outermost first, and the residuals correlated within the innermost.
  terms <- model$parts$mean$terms
  terms <- terms[order(vapply(terms, function(term) nlevels(term$factor), 0))]
  by_group <- split(terms, factor(groups <- vapply(terms, `[[`, "", "group"), unique(groups)))
  factors <- lapply(by_group, function(same) same[[1]]$factor)
  is_within <- function(inner, outer) nlevels(interaction(inner, outer, drop = TRUE)) == nlevels(inner)
  if (!length(factors) || !is_within(factors[[length(factors)]], residuals$group) || !is_within(residuals$group, factors[[length(factors)]])) factors <- c(factors, list(residuals$group))
  if (!all(unlist(Map(is_within, factors[-1], factors[-length(factors)])))) stop("It needs nested groups.")
  names(factors) <- paste0("g", seq_along(factors))
  data[names(factors)] <- factors
  random <- list()
  for (k in seq_along(by_group)) {
    blocks <- lapply(seq_along(by_group[[k]]), function(j) {
      term <- by_group[[k]][[j]]
      data[[name <- paste0("z", k, ".", j)]] <<- term$z
      form <- switch(term$structure, us = nlme::pdLogChol, diag = nlme::pdDiag, stop("It lacks this covariance structure."))
      form(eval(call("~", call("-", as.name(name), 1))))
    })
    random[[names(factors)[k]]] <- if (length(blocks) > 1) nlme::pdBlocked(blocks) else blocks[[1]]
  }

  axes <- paste0("t", seq_len(ncol(residuals$positions)))
  data[axes] <- as.data.frame(residuals$positions)
  if (call$kind %in% c("corAR1", "corARMA")) data$t1 <- data$t1 - min(data$t1) + 1
  nest <- Reduce(function(a, b) call("/", a, b), lapply(names(factors), as.name))
  arguments <- call$options[setdiff(names(call$options), "form")]
  arguments$value <- unlist(arguments$value)
  arguments$form <- eval(call("~", call("|", add(lapply(axes, as.name)), nest)))
  order <- do.call(order, c(unname(factors), data[axes]))
  common <- list(
    data = data[order, ], correlation = do.call(getExportedValue("nlme", call$kind), arguments), weights = variances$weights,
    method = if (model$reml) "REML" else "ML"
  )
  limits <- list(msMaxIter = 500, returnObject = TRUE, apVar = FALSE)
  fit <- if (length(random)) do.call(nlme::lme, c(list(y ~ 0 + x, random = random, control = limits), common))
         else do.call(nlme::gls, c(list(y ~ 0 + x, control = limits), common))
  beta <- if (length(random)) nlme::fixef(fit) else coef(fit)
  list(llf = as.numeric(logLik(fit)), beta = unname(beta), link = as.numeric(fitted(fit))[order(order)] + model$parts$mean$offset)
}

fit_structured_tmb <- function(model) {
  rights <- model$rights
  in_all_rows <- function(x) x[match(seq_along(model$used), which(model$used))]
  for (term in structured_terms(model)) {
    kind <- sub("spatial", "exp", term$call$kind)
    positions <- if (is.null(term$positions)) do.call(cbind, term$call$variables) else term$positions
    if (nrow(unique(positions)) > MOST_TMB_SITES) stop("It would take too long.")
    if (kind == "ar1" && any(diff(sort(unique(c(positions)))) != 1)) stop("Its ar1() allows no gaps.")
    names <- paste0(c(".site", ".within"), term$number)
    model$data[[names[1]]] <- in_all_rows(do.call(glmmTMB::numFactor, unname(as.data.frame(positions))))
    model$data[[names[2]]] <- in_all_rows(if (is.null(term$group)) gl(1, length(model$y)) else term$group)
    rights[[term$predictor]] <- call("+", rights[[term$predictor]], call(kind, call("|", call("+", 0, as.name(names[1])), as.name(names[2]))))
  }
  own <- fit_predictors_tmb(model, model$left, rights, model$parts, !model$joint)$own
  errors <- if (!model$joint) unname(sqrt(diag(own$cov_beta))[colnames(model$parametric)])
  list(llf = own$llf, beta = own$beta[seq_len(ncol(model$parametric))], errors = errors)
}

# For known sampling variances.
fit_metafor <- function(model) {
  data <- list()
  known <- list()
  for (k in seq_along(model$terms)) {
    term <- model$terms[[k]]
    if (nrow(term$z) > MOST_METAFOR_ROWS) stop("It would take too long.")
    if (!all(Matrix::rowSums(term$z) == 1 & Matrix::rowSums(term$z != 0) == 1)) stop("Only its random intercepts are used here.")
    data[[name <- paste0("g", k)]] <- factor(as.numeric(term$z %*% seq_len(ncol(term$z))))
    if (!is.null(term$covariance)) known[[name]] <- `dimnames<-`(term$covariance, rep(list(levels(data[[name]])), 2))
  }
  random <- lapply(names(data), function(name) eval(call("~", call("|", 1, as.name(name)))))
  fit <- metafor::rma.mv(
    model$y - model$parts$mean$offset, exp(model$parts$disp$offset) / model$w, mods = model$parametric, intercept = FALSE,
    random = random, R = known, Rscale = "none", data = list2DF(data), method = if (model$reml) "REML" else "ML",
    control = list(REMLf = FALSE)  # as in lme4, without log det X'X
  )
  list(llf = as.numeric(logLik(fit)), beta = c(fit$beta), errors = fit$se)
}
