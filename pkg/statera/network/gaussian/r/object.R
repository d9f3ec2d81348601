# A GNARfit from statera's design matrix. Least squares needs no search, so lm() on that design gives
# our estimate. The package's methods find the coefficients by the variables' names used here.
gnar_object <- function(call, home, ours) {
  given <- lapply(as.list(call)[-1], eval, home)
  design <- ours$design
  colnames(design) <- ours$names
  regression <- if (anyNA(ours$response)) {
    kept <- !is.na(ours$response)
    variables <- list(yvec2 = ours$response[kept], dmat2 = design[kept, , drop = FALSE])
    eval(quote(lm(yvec2 ~ dmat2 + 0)), list2env(variables, parent = globalenv()))
  } else {
    eval(quote(lm(yvec ~ dmat + 0)), list2env(list(yvec = ours$response, dmat = design), parent = globalenv()))
  }
  last <- nrow(given$vts)
  settings <- list(
    nnodes = ncol(given$vts), alphas.in = given$alphaOrder, betas.in = given$betaOrder,
    fact.var = given$fact.var, globalalpha = given$globalalpha, xtsp = NULL, time.in = last,
    net.in = given$net, final.in = given$vts[(last - max(given$alphaOrder, given$lambdaOrder) + 1):last, ]
  )
  settings$lambdas.in <- given$lambdaOrder
  for (note in ours$notes) tell(note)
  structure(list(mod = regression, y = ours$response, dd = design, frbic = settings), class = "GNARfit")
}

# The parts of a GNARfit from which reading.py recovers the series and the model.
gnar_parts <- function(fit) {
  nodes <- colnames(rbind(fit$frbic$final.in))
  c(fit[c("y", "dd", "frbic")], list(coefficients = coef(fit$mod), nodes = if (!anyDuplicated(nodes)) nodes))
}
