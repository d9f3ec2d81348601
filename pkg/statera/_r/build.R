# Runs a method's builder; see `Builder` in counterpart.py.

tell <- function(...) message("statera: ", ...)
no_counterpart <- function(...) stop("no counterpart: ", ..., call. = FALSE)

# R looks for the data beside the formula, so `home` stays with the object, also in saveRDS().
build <- function(builder, call, inputs, setup, ours) {
  home <- list2env(inputs, parent = globalenv())
  eval(parse(text = as.character(setup), keep.source = FALSE), home)
  get(builder, mode = "function")(call, home, ours)
}

# The call with `home` written into it, so that it can be evaluated anywhere. update() and the
# package performance evaluate it where the user is, and model_data does not exist there.
self_contained <- function(fit_call, home) {
  places <- sapply(ls(home), function(name) call("$", home, as.name(name)), simplify = FALSE)
  for (k in seq_along(fit_call)[-1]) {
    given <- fit_call[[k]]
    is_formula <- is.call(given) && identical(given[[1]], as.name("~"))
    if (is_formula) fit_call[[k]] <- eval(given, home)
    else if (!identical(names(fit_call)[k], "weights")) fit_call[[k]] <- do.call(substitute, list(given, places))
  }
  fit_call
}

as_it_is <- function(value) value
