# Runs a method's builder; see `Builder` in counterpart.py.

tell <- function(...) message("statera: ", ...)
no_counterpart <- function(...) stop("no counterpart: ", ..., call. = FALSE)

# R looks for the data beside the formula, so `home` stays with the object, also in saveRDS().
build <- function(builder, call, inputs, setup, ours) {
  home <- list2env(inputs, parent = globalenv())
  eval(parse(text = as.character(setup), keep.source = FALSE), home)
  get(builder, mode = "function")(call, home, ours)
}

as_it_is <- function(value) value
