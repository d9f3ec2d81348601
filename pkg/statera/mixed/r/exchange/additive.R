# mgcv's object at statera's smoothing parameters, given which the coefficients need no search.

# The prior of a smooth's coefficients has the precision sp * S / scale.
smoothing_parameter <- function(smooth, spread, design, ours) {
  penalty <- smooth$S[[1]]
  if (!is.null(spread$variance)) return(ours$scale / (spread$variance * penalty[1, 1]))
  parts <- eigen(penalty, symmetric = TRUE)
  kept <- seq_len(smooth$rank)
  root <- sweep(parts$vectors[, kept, drop = FALSE], 2, sqrt(parts$values[kept]), "/")
  curves <- design[, smooth$first.para:smooth$last.para, drop = FALSE] %*% root
  ours$scale * sum(qr.resid(qr(ours$x), curves)^2) / spread$total
}

LARGEST_SP <- 1e12  # stands for a variance of zero

mgcv_object <- function(call, home, ours) {
  prepare <- call
  prepare$family <- ours$family
  prepare$fit <- FALSE
  model <- eval(prepare, home)
  if (length(model$smooth) != length(ours$spreads) || nrow(model$X) != length(ours$eta)) {
    no_counterpart("mgcv reads the smooths of this formula differently.")
  }
  sp <- mapply(smoothing_parameter, model$smooth, ours$spreads, MoreArgs = list(model$X, ours))
  fit <- mgcv::gam(G = model, sp = pmin(sp, LARGEST_SP), method = call$method)
  fit$call <- self_contained(call, home)
  # mgcv's logLik() is not the marginal likelihood, so the fitted curves are compared in its place.
  gap <- max(abs(fit$linear.predictors - ours$eta)) / sd(ours$eta)
  if (!isTRUE(gap < 0.01)) {
    tell(sprintf("At the same smoothing parameters, mgcv's linear predictor differs from statera's by up to %.2g of its standard deviation. compare_r() shows why.", gap))
  }
  fit
}
