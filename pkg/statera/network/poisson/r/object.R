# The list that PNAR's estimators return. Its score is that of the negative log-likelihood.
pnar_object <- function(call, home, ours) {
  tests <- data.frame(ours$tests[, 1:4, drop = FALSE], row.names = ours$names)
  tests$stars <- as.character(cut(tests[[4]], c(-Inf, 0.001, 0.01, 0.05, 0.1, Inf), c("***", "** ", "*  ", ".  ", "   ")))
  names(tests) <- c("Estimate", "Std. Error", "z value", "Pr(>|z|)", "")
  score <- matrix(-ours$score, dimnames = list(ours$names, NULL))
  criteria <- unlist(ours$criteria)
  structure(list(coefs = tests, score = score, loglik = criteria[["loglik"]], ic = criteria[c("AIC", "BIC", "QIC")]), class = "PNAR")
}
