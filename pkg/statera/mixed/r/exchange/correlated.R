# nlme's object at statera's estimate: its own fit, started there and allowed no step.
nlme_object <- function(call, home, ours) {
  still <- call
  for (name in intersect(names(ours$start), names(call))) still[[name]] <- ours$start[[name]]
  still$control <- list(msMaxIter = 0, niterEM = 0, returnObject = TRUE)
  if (is.null(call$random)) still$control <- list(msMaxIter = 0, opt = "optim")  # gls would stop at nlminb's limit
  fit <- eval(still, home)
  fit$call <- self_contained(call, home)
  confirm(fit, logLik(fit), ours)
}
