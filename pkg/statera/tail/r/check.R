# The counterparts in R's packages: lme4 for the paper's model, and glm for its comparators.

# An exponential z with log-mean eta has the likelihood of a Poisson count of 1 with log-mean
# log z - eta, up to the factor z. So every sign is reversed, the formula's offsets included.
fit_tail <- function(left, right, data, rule, options, ours) {
  right <- as_language(right)
  data <- exceedances(read_sample(left, data, rule), right, rule)$data
  data$.one <- 1
  data$.offset <- log(data$.z) - 2 * covariates(right, data)$offset
  ours$beta <- -ours$beta
  out <- fit_model(quote(.one), right, data, options, ours)
  out$beta <- -out$beta
  for (k in seq_along(out$random)) out$random[[k]]$modes <- -out$random[[k]]$modes
  shift <- sum(log(data$.z))
  out$llf <- out$llf + out$omitted - shift
  out$omitted <- 0
  if (!is.null(out$llf_at_ours)) out$llf_at_ours <- out$llf_at_ours - shift
  out
}

# The call in the paper's supplement, with lme4's defaults.
gamma_recipe <- function(left, right, data, rule) {
  right <- as_language(right)
  data <- exceedances(read_sample(left, data, rule), right, rule)$data
  formula <- make_formula(quote(.z), right)
  seconds <- system.time(fit <- lme4::glmer(formula, data, family = Gamma("log")))[["elapsed"]]
  list(beta = unname(lme4::fixef(fit)), variance = lme4::VarCorr(fit)[[1]][1, 1],
       dispersion = sigma(fit)^2, seconds = seconds)
}

fit_groupwise <- function(left, right, data, rule, method) {
  right <- as_language(right)
  found <- exceedances(read_sample(left, data, rule), right, rule)
  data <- found$data
  group <- droplevels(data$.group)
  design <- covariates(right, data)
  expanded <- expand_double_bars(right, data)
  bars <- findbars(make_formula(quote(.z), expanded$right))
  own <- do.call(cbind, lapply(bars, function(b) covariates(b[[2]], expanded$data)$x))
  made <- colnames(own) %in% names(expanded$labels)
  colnames(own)[made] <- expanded$labels[colnames(own)[made]]
  x <- cbind(design$x, own[, !colnames(own) %in% colnames(design$x), drop = FALSE])
  estimates <- function(columns, rows) {
    fit <- exponential_glm(columns[rows, , drop = FALSE], data$.z[rows], design$offset[rows])
    covariance <- chol2inv(qr.R(fit$qr))
    at <- match(colnames(columns), names(fit$coefficients))
    means <- group_means(columns[rows, !is.na(at), drop = FALSE], droplevels(group[rows]))
    half <- qnorm(0.975) * sqrt(rowSums((means %*% covariance) * means))
    list(
      beta = fit$coefficients[at], errors = sqrt(diag(covariance))[at], size = fit$rank,
      llf = sum(dexp(data$.z[rows], 1 / fit$fitted.values, log = TRUE)),
      index = exp(drop(group_means(fit$linear.predictors, droplevels(group[rows]))) + outer(half, c(0, -1, 1)))
    )
  }
  if (method == "direct") {
    fits <- lapply(split(seq_along(group), group), estimates, columns = x)
    table <- function(part) do.call(rbind, lapply(fits, `[[`, part))
    out <- list(beta = table("beta"), errors = table("errors"), llf = sum(table("llf")), size = sum(table("size")), index = table("index"))
  } else {
    varies <- colnames(x) %in% colnames(own)
    member <- outer(as.integer(group), seq_len(nlevels(group)), "==")
    wide <- cbind(do.call(cbind, lapply(which(varies), function(k) member * x[, k])), x[, !varies, drop = FALSE])
    colnames(wide) <- seq_len(ncol(wide))
    fit <- estimates(wide, seq_along(group))
    table <- function(values) {
      out <- matrix(NA_real_, nlevels(group), ncol(x))
      out[, varies] <- utils::head(values, nlevels(group) * sum(varies))
      out[!complete.cases(out[, varies]), ] <- NA
      out[, !varies] <- rep(utils::tail(values, sum(!varies)), each = nlevels(group))
      out
    }
    out <- c(list(beta = table(fit$beta), errors = table(fit$errors)), fit[c("llf", "size", "index")])
  }
  c(out, list(used = levels(group), rows = nrow(data)), found["groups"])
}

score_forecasts <- function(observed, forecast, group, stratum, time, sign, p) {
  beyond <- if (sign > 0) 1 - p else p
  hit <- sign * observed > sign * forecast
  order <- if (is.null(time)) order(group) else order(group, time)
  previous <- hit
  previous[order] <- ave(hit[order], group[order], FUN = function(x) c(NA, utils::head(x, -1)))
  runs <- cluster_runs(time)
  score <- function(own) {
    n <- sum(own)
    k <- sum(hit[own])
    loglik <- function(x, rate = mean(x)) sum(dbinom(x, 1, rate, log = TRUE))
    pairs <- own & !is.na(previous)
    gains <- c(loglik(hit[own]) - loglik(hit[own], beyond), sum(unlist(lapply(split(hit[pairs], previous[pairs]), loglik))) - loglik(hit[pairs]))
    found <- c(n, k, k / n / beyond, mean(((p - (observed < forecast)) * (observed - forecast))[own]), pchisq(2 * gains, 1, lower.tail = FALSE))
    if (!length(runs) || nlevels(runs[[2]]) < 5) return(found)
    variance <- max(n * beyond * (1 - beyond), sapply(runs, function(run) sum(run_sums(run, own * (hit - k / n))^2)))
    c(found, 2 * pt(-abs(k - n * beyond) / sqrt(variance), nlevels(runs[[2]]) - 1))
  }
  strata <- if (max(stratum) > 0) lapply(0:max(stratum), `==`, stratum)
  list(table = t(sapply(c(list(stratum >= 0), strata), score)))
}
