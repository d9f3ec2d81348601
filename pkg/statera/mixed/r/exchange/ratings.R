# ordinal's object at statera's estimate: its own fit, started there and allowed no step.

# clmm lists the diagonal of a covariance matrix's Cholesky factor, and then the entries below it.
clmm_parameters <- function(sigma) {
  root <- lower_root(sigma)
  c(diag(root), root[lower.tri(root)])
}

ordinal_object <- function(call, home, ours) {
  still <- call
  still$start <- ours$coefficients
  still$control <- list(maxIter = 0, convergence = "silent")
  if (length(ours$part$groups)) {
    prepare <- call
    prepare$doFit <- FALSE
    model <- eval(prepare, home)
    groups <- lapply(sub(".*[|]", "", names(model$ST)), str2lang)
    found <- term_covariances(groups, vapply(model$ST, nrow, 0), ours$part)
    random <- unname(unlist(lapply(found, clmm_parameters)))
    # With one random intercept, clmm takes another route, which uses the log standard deviation.
    is_single <- !is.null(model$ntau)
    still$start <- if (is_single) c(ours$coefficients, log(max(random, 1e-7))) else list(ours$coefficients, random)
    still$control <- ordinal::clmm.control(iter.max = 0, gradTol = 1e-8)
  }
  fit <- eval(still, home)
  fit$call <- self_contained(call, home)
  confirm(fit, logLik(fit), ours)
}
