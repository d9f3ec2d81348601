# Combining the members' quantiles, and scoring a backtest of the combination.

# `tables` holds, for each step, each member's quantiles at LEVELS.
combine <- function(tables, weights, stretch, support) {
  distributions <- lapply(tables, function(members) {
    table <- Reduce(`+`, Map(`*`, members, weights))
    median <- colMeans(table[32:33, , drop = FALSE])
    tabulated(t(median + stretch * (t(table) - median)), support)
  })
  by_step <- function(f) do.call(rbind, lapply(distributions, f))
  list(
    mean = by_step(function(each) each$mean),
    lower = by_step(function(each) each$quantile(0.025)),
    upper = by_step(function(each) each$quantile(0.975))
  )
}

# `forecasts` holds, for each origin, the table and the support of each step.
score_rolling <- function(y, plan, forecasts) {
  rolling_report(y, plan, function(first, origins) {
    lapply(forecasts[origins - plan$start + 1], lapply, function(each) tabulated(each$table, each$support))
  })
}
