# Runs one model's call as it was written, and reports it in one form whatever the package.

# The correlation of a tree's tips under Brownian motion, with Grafen's (1989) branch lengths: a
# node's height is the number of tips below it, less one.
tree_correlation <- function(tree) {
  n <- length(tree$tip.label)
  tips <- function(node) if (node <= n) node else unlist(lapply(tree$edge[tree$edge[, 1] == node, 2], tips))
  clades <- lapply(unique(tree$edge[, 1]), tips)
  shared <- matrix(0, n, n, dimnames = list(tree$tip.label, tree$tip.label))
  for (clade in clades[order(-lengths(clades))]) shared[clade, clade] <- 1 - (length(clade) - 1) / (n - 1)
  `diag<-`(shared, 1)
}

# `given` holds the objects that the call needs, unless `setup` makes them.
run_model <- function(setup, call, given) {
  for (name in c("nlme", "mgcv", "glmmTMB", "metafor")) suppressMessages(library(name, character.only = TRUE))
  scope <- list2env(c(given, tree_correlation = tree_correlation), parent = globalenv())
  eval(parse(text = setup), scope)
  seconds <- sum(system.time(fit <- eval(parse(text = call), scope))[1:2])
  out <- switch(class(fit)[1],
    gam = list(llf = -fit$gcv.ubre, fitted = fit$linear.predictors, edf = summary(fit)$edf),
    glmmTMB = list(llf = -fit$fit$objective, fitted = predict(fit, fast = TRUE)),
    rma.mv = list(llf = logLik(fit) - determinant(crossprod(fit$X))$modulus / 2, fitted = fitted(fit)),
    list(llf = logLik(fit), fitted = fitted(fit))
  )
  plain <- lapply(scope$d, function(x) if (is.factor(x)) factor(x, ordered = FALSE) else c(x))
  structure <- scope$structure
  if (is.matrix(structure)) structure <- as.data.frame(structure)
  if (is.list(structure) && !is.data.frame(structure)) structure <- lapply(structure, function(at) names(structure)[at])
  c(lapply(out, as.numeric), list(seconds = seconds, data = as.data.frame(plain), structure = structure))
}
