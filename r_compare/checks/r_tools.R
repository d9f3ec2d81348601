# For each tool, how far its numbers for `made` are from those for R's own fit, in percent.
function(made, data, factor, tight) {
  file <- tempfile()
  saveRDS(made, file)
  made <- readRDS(file)
  call <- getCall(made)
  assign("users_data", data, globalenv())
  call$data <- quote(users_data)
  # At its default tolerance, glmer's standard errors are off by up to 2%.
  if (inherits(made, "glmerMod") && tight) call$control <- quote(lme4::glmerControl(tolPwrss = 1e-12))
  own <- eval(call, globalenv())
  tools <- list(
    summary = function(m) { table <- coef(summary(m)); if (is.list(table)) table$cond else table },
    predict = function(m) predict(m, data[seq(1, nrow(data), 3), ], type = "response"),
    emmeans = function(m) summary(emmeans::emmeans(m, factor)),
    `car::Anova` = function(m) car::Anova(m)[, 1:2],
    performance = function(m) performance::model_performance(m, metrics = c("AIC", "BIC", "R2", "ICC", "RMSE", "SIGMA")),
    broom.mixed = function(m) broom.mixed::tidy(m)[c("estimate", "std.error")]
  )
  numbers <- function(tool, m) suppressWarnings(suppressMessages(Filter(is.numeric, as.data.frame(tool(m)))))
  lapply(tools, function(tool) {
    theirs <- tryCatch(numbers(tool, own), error = function(e) NULL)
    if (is.null(theirs)) return("fails for R's fit too")
    ours <- numbers(tool, made)
    stopifnot(identical(dim(ours), dim(theirs)), is.finite(unlist(ours)) == is.finite(unlist(theirs)))
    theirs <- theirs[!grepl("^Pr", names(theirs))]  # p-values follow from the statistics beside them
    gap <- function(name) {
      known <- is.finite(theirs[[name]])
      max(0, abs(ours[[name]] - theirs[[name]])[known] / max(0, abs(theirs[[name]][known])))
    }
    100 * max(vapply(names(theirs), gap, 0))
  })
}
