# Evaluated in the user's R session when reticulate imports statera. It takes over `$` for statera's
# own objects only, so that arguments and results cross in R's storage format. reticulate's own
# conversion drops dimnames and contrasts, turns NA into TRUE or "NA", and refuses formulas.
local({
  python <- function(name, ...) {
    gateway <- reticulate::import("statera._r.reticulate", convert = FALSE)
    reticulate::py_call(reticulate::py_get_attr(gateway, name), ...)
  }
  is_python <- function(x) inherits(x, c("python.builtin.object", "statera_function"))
  target <- function(x) if (inherits(x, "statera_function")) attr(x, "target") else x
  is_model <- function(x) {
    has_method <- function(class) !is.null(utils::getS3method("logLik", class, optional = TRUE))
    is.object(x) && any(vapply(.class2(x), has_method, NA))
  }

  # Each value travels as list(kind, content).
  pack <- function(x) {
    if (is_python(x)) return(list("object", target(x)))
    if (is.list(x) && !is.object(x) && length(x)) return(list("list", lapply(x, pack)))
    if (is.function(x)) return(list("object", x))
    if (inherits(x, "formula")) x <- deparse1(x)
    if (!is_model(x)) return(list("data", serialize(x, NULL, version = 2)))
    # Another R process will read the model, and could not find its data.
    attr(x, "data") <- tryCatch(eval(stats::getCall(x)$data, environment(stats::formula(x))), error = function(e) NULL)
    list("model", list(serialize(x, NULL, version = 2), as.list(class(x))))
  }

  unpack <- function(packed) {
    item <- function(x, k) reticulate::py_get_item(x, as.integer(k))
    content <- item(packed, 1)
    with_class <- function(x) structure(x, class = unique(c("statera_object", class(x))))
    switch(reticulate::py_to_r(item(packed, 0)),
      data = unserialize(reticulate::py_to_r(content)),
      list = {
        items <- lapply(seq_len(reticulate::py_len(content)) - 1, function(k) unpack(item(content, k)))
        stats::setNames(items, unlist(reticulate::py_to_r(item(packed, 2))))
      },
      object = with_class(content),
      callable = structure(function(...) invoke(content, list(...)), target = content, class = "statera_function")
    )
  }

  # family = poisson, or binomial("probit"), becomes the names of the family and its link.
  with_family_names <- function(arguments) {
    for (k in seq_along(arguments)) {
      given <- arguments[[k]]
      if (is.function(given) && !is_python(given) && identical(names(formals(given)), "link")) given <- given()
      if (inherits(given, "family")) {
        arguments[[k]] <- given$family
        arguments$link <- given$link
      }
    }
    arguments
  }

  invoke <- function(callable, arguments) {
    arguments <- with_family_names(arguments)
    keywords <- if (is.null(names(arguments))) character(length(arguments)) else names(arguments)
    value <- unpack(python("invoke", callable, as.list(keywords), unname(lapply(arguments, pack))))
    if (is.null(value)) invisible(value) else value
  }

  member <- function(x, name) unpack(python("member", target(x), name))
  for (class in c("statera._r.reticulate.ModuleInR", "statera_object", "statera_function")) {
    registerS3method("$", class, member, envir = baseenv())
  }
  registerS3method("print", "statera_function", function(x, ...) cat(x$`__doc__`, "\n"), envir = baseenv())

  # The R process that runs the checks must find the same packages.
  paste(.libPaths(), collapse = .Platform$path.sep)
})
