# Whether an estimate is a maximum of a likelihood, and the information there, by differences.

whitening_of <- function(z) backsolve(chol(crossprod(z) / nrow(z)), diag(ncol(z)))
white_root <- function(sigma, whitening) lower_root(solve(whitening, t(solve(whitening, sigma))))

# The distance from 0 to the maximum of f in standard errors, and the inverse information. Each step
# is scaled to a tenth of its parameter's error, up to `most`. Central differences at the steps and
# at half of them are extrapolated, as the likelihood is quartic near a variance of zero.
# `finer()` gives the same from steps that are half as long.
curvature <- function(f, steps, most) {
  size <- length(steps)
  centre <- f(0 * steps)
  both_ways <- function(k, share = 1) {
    step <- replace(0 * steps, k, share * steps[k])
    c(f(step), f(-step)) - centre
  }
  ends <- matrix(0, 2, size)
  for (k in seq_len(size)) for (attempt in 1:8) {
    ends[, k] <- both_ways(k)
    ratio <- if (is.finite(sum(ends[, k]))) min(max(0.1 / sqrt(abs(sum(ends[, k]))), 0.05), 10) else 0.1
    if (attempt == 8 || abs(log(ratio)) < 0.4 || (ratio > 1 && steps[k] == most[k])) break
    steps[k] <- min(steps[k] * ratio, most[k])
  }
  differences <- function(ends, share) {
    bends <- diag(-colSums(ends), size)
    for (i in seq_len(size)) for (j in seq_len(i - 1)) {
      bends[i, j] <- bends[j, i] <- (sum(ends[, c(i, j)]) - sum(both_ways(c(i, j), share))) / 2
    }
    cbind((ends[1, ] - ends[2, ]) / (2 * share), bends / share^2)
  }
  extrapolate <- function(coarse, share) {
    fine <- differences(sapply(seq_len(size), both_ways, share), share)
    c(newton_step((4 * fine - coarse) / 3), finer = function() extrapolate(fine, share / 2))
  }
  newton_step <- function(found) {
    if (!all(is.finite(found))) return(list(distance = NaN, covariance = matrix(NaN, size, size)))
    bends <- eigen(found[, -1, drop = FALSE] / 0.1^2, symmetric = TRUE)
    root <- bends$vectors %*% diag(pmax(abs(bends$values), 1e-3)^-0.5, size) / 0.1  # a singular fit has flat directions
    saddle <- min(bends$values) < -0.05
    list(distance = if (saddle) Inf else sqrt(sum(crossprod(root, found[, 1])^2)), covariance = tcrossprod(steps * root))
  }
  extrapolate(differences(ends, 1), 0.5)
}

# The largest change in the distance, or in a covariance in units of its two deviations.
largest_change <- function(a, b) {
  max(abs(a$distance - b$distance), abs(a$covariance - b$covariance) / tcrossprod(sqrt(diag(b$covariance))))
}

# On a narrow, curved ridge the first steps are too long. They are halved until two answers in a row
# are alike in what `read` takes from them. If none are, the first stands, marked `unsettled`.
settled <- function(first, read) {
  last <- first
  for (halving in 1:4) {
    found <- last$finer()
    if (isTRUE(largest_change(read(last), read(found)) < 1e-3)) return(found)
    last <- found
  }
  c(first, unsettled = TRUE)
}

# Unconstrained parameters for a term's covariance matrix, and the way back from them.
covariance_form <- function(sigma, z, structure) {
  q <- nrow(sigma)
  if (structure == "us") {
    whitening <- whitening_of(z)
    root <- white_root(sigma, whitening)
    lower <- lower.tri(root, TRUE)
    return(list(at = root[lower], covariance = function(at) tcrossprod(whitening %*% replace(root, lower, at))))
  }
  size <- sqrt(colMeans(z^2))
  sd <- sqrt(diag(sigma))
  live <- which(sd > 0)
  rho <- if (length(live) > 1) sigma[live[1], live[2]] / prod(sd[live[1:2]]) else 0
  least <- if (structure == "cs") -1 / (q - 1) else -1
  angle <- asin(sqrt(min(max((rho - least) / (1 - least), 0), 1)))
  correlation <- function(at) least + (1 - least) * sin(at[length(at)])^2
  switch(structure,
    diag = list(at = sd * size, covariance = function(at) diag((at / size)^2)),
    ar1 = list(at = c(sd[1], angle), covariance = function(at) at[1]^2 * correlation(at)^abs(outer(1:q, 1:q, "-"))),
    cs = list(at = c(sqrt(sd * size), angle), covariance = function(at) tcrossprod(at[1:q]^2 / size) * correlation(at)^(1 - diag(q)))
  )
}

# `curvature` around an estimate. Our own covariance of beta sets only the directions of the steps,
# unless `moves` gives them, with the longest step along each. An answer that is not ours may come
# from the differences themselves, so it has to have `settled`.
around <- function(llf, estimate, slopes, cov_beta, with_scale, structures = rep("us", length(slopes)), moves = NULL) {
  p <- if (is.null(cov_beta)) 0 else length(estimate$beta)
  directions <- if (!is.null(moves)) moves$directions else if (p) t(chol(cov_beta))
  forms <- Map(covariance_form, estimate$covariances, slopes, structures)
  roots <- lapply(forms, `[[`, "at")
  owner <- c(rep(0, p), rep(seq_along(roots), lengths(roots)), rep(-1, with_scale))
  moved <- function(step) {
    if (p) estimate$beta <- estimate$beta + drop(directions %*% step[owner == 0])
    if (with_scale) estimate$sigma <- estimate$sigma * exp(step[owner < 0])
    estimate$covariances <- lapply(seq_along(forms), function(k) forms[[k]]$covariance(roots[[k]] + step[owner == k]))
    estimate
  }
  spread <- sqrt(sum(unlist(roots)^2))
  unit <- if (is.null(cov_beta)) max(spread, min(estimate$sigma, 1e100)) else if (spread > 0) spread else 1
  most <- ifelse(owner < 0, 0.3, ifelse(owner > 0, max(unit, 1), 1))
  most[seq_along(moves$most)] <- as.numeric(moves$most)
  most[cumsum(lengths(roots))[structures %in% c("cs", "ar1")] + p] <- 0.1
  steps <- pmin(ifelse(owner == 0, 0.1, ifelse(owner < 0, 0.01, 0.02 * unit)), most)
  found <- curvature(function(step) llf(moved(step)), steps, most)
  cov_beta_of <- function(found) if (p) directions %*% found$covariance[1:p, 1:p] %*% t(directions) else matrix(0, 0, 0)
  known <- if (is.null(moves)) seq_len(p) else which(moves$known)
  read <- function(found) list(distance = found$distance, covariance = cov_beta_of(found)[known, known, drop = FALSE])
  claimed <- list(distance = 0, covariance = if (p) cov_beta[known, known, drop = FALSE] else matrix(0, 0, 0))
  if (isTRUE(largest_change(claimed, read(found)) > 4e-3)) found <- settled(found, read)
  list(distance = found$distance, n_variances = sum(owner > 0), cov_beta = cov_beta_of(found), unsettled = found$unsettled)
}
