# Tests that lmerTest does not have: cluster-robust ones by clubSandwich, and those with degrees of
# freedom for families other than the Gaussian. The functions here give the covariance of the coefficients
# and `joint`, which tests that the rows of a matrix times the coefficients are all zero.

# The covariance of the working response, given the rows' weights and A = Z Lambda.
working_covariance <- function(weight, a) Matrix::Diagonal(x = 1 / weight) + Matrix::tcrossprod(a)

by_club_sandwich <- function(carrier, ours, asked) {
  cluster <- carrier$data[[asked$cluster]]
  if (ours$by_lmer) {
    model <- carrier$fit
    model@call$weights <- NULL  # they only mark the rows in use
  } else {  # the whitened working response is that of an ordinary regression
    covariance <- working_covariance(asked$weight, carrier$a)
    whiten <- function(values) as.matrix(Matrix::solve(Matrix::t(Matrix::chol(covariance)), values))
    x <- unname(whiten(lme4::getME(carrier$fit, "X")))
    model <- lm(y ~ 0 + ., data.frame(x, y = drop(whiten(covariance %*% asked$score))))
  }
  robust <- clubSandwich::vcovCR(model, cluster = cluster, type = "CR2")
  covariance <- unname(as.matrix(robust))
  joint <- function(rows) {
    wald <- chi_square(rows, ours$beta, covariance)
    if (ours$ddf == "normal") return(rbind(wald))
    found <- clubSandwich::Wald_test(model, constraints = rows, vcov = robust, test = "HTZ")
    f <- found$delta * wald[1] / nrow(rows)
    if (found$df_denom > 0) cbind(nrow(rows), found$df_denom, f, pf(f, nrow(rows), found$df_denom, lower.tail = FALSE)) else cbind(nrow(rows), NaN, NaN, NaN)
  }
  list(covariance = covariance, joint = joint)
}

# pbkrtest's own arithmetic on the working model. `restricted` is the carrier at the REML variances.
by_pbkrtest <- function(restricted, ours, asked) {
  x <- lme4::getME(restricted$fit, "X")
  covariance <- working_covariance(asked$restricted$weight, restricted$a)
  directions <- head(pbkrtest::get_SigmaG(restricted$fit)$G, -1)
  if (asked$restricted$has_scale) directions <- c(directions, Matrix::Diagonal(x = 1 / asked$restricted$weight))
  if (length(directions) == 1) directions <- rep(directions, 2)  # pbkrtest needs two, and takes a generalised inverse
  plain <- as.matrix(solve(Matrix::crossprod(x, Matrix::solve(covariance, x))))
  adjusted <- pbkrtest:::vcovAdj_internal(plain, list(Sigma = covariance, G = directions, n.ggamma = length(directions)), x)
  joint <- function(rows) {
    found <- pbkrtest:::.KR_adjust(adjusted, plain, rows, ours$beta, 0 * ours$beta)
    cbind(nrow(rows), found$ddf, found$Fstat, found$p.value)
  }
  # For one row, Kenward and Roger's degrees of freedom are Satterthwaite's with the expected
  # information. Several rows are pooled as in lmerTest.
  pooled <- function(rows) {
    each <- apply(crossprod(eigen(rows %*% plain %*% t(rows))$vectors, rows), 1, function(row) joint(rbind(row))[2])
    df <- if (diff(range(each)) <= 1e-4 * max(each)) mean(each) else if (any(each <= 2)) 2 else 2 + length(each) / sum(1 / (each - 2))
    f <- chi_square(rows, ours$beta, plain)[1] / nrow(rows)
    cbind(nrow(rows), df, f, pf(f, nrow(rows), df, lower.tail = FALSE))
  }
  if (ours$ddf == "satterthwaite") return(list(covariance = plain, joint = pooled))
  list(covariance = matrix(as.numeric(adjusted), ncol(x)), joint = joint)
}

# The tables that `by_lmer_test` gives, from a covariance and a `joint` test.
by_joint_test <- function(carrier, ours, asked, method) {
  fit <- carrier$fit
  df_of <- function(row) if (ours$ddf == "normal") Inf else if (anyNA(row) || all(row == 0)) NA else method$joint(rbind(row))[2]
  df <- apply(diag(length(ours$beta)), 1, df_of)
  error <- sqrt(diag(method$covariance))
  half <- qt(0.975, df) * error
  table <- function(rows_of) attempt(NULL, do.call(rbind, lapply(seq_len(ours$terms), function(k) method$joint(rows_of(k)))))
  c(method, list(
    wald = unname(cbind(ours$beta, error, ours$beta / error, 2 * pt(-abs(ours$beta / error), df), ours$beta - half, ours$beta + half)),
    df = df, df_of = df_of, test = method$joint(asked$hypothesis),
    type3 = if (ours$terms) table(function(k) third_type(fit, k)),
    type2 = list(skipped = "no R package has these tests in type II")
  ))
}
