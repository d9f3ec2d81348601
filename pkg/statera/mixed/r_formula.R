# Formulas arrive as trees of data and are rebuilt as calls; no text is parsed.
as_language <- function(node) {
  value <- node$value
  switch(node$kind,
    name = as.name(value),
    number = as.numeric(value),
    flag = value == "TRUE",
    text = value,
    {
      arguments <- lapply(node$arguments, as_language)
      if (any(nzchar(node$keywords))) names(arguments) <- node$keywords
      as.call(c(as.name(value), arguments))
    }
  )
}

# lme4 looks for these in the formula's environment, and glmmTMB in its caller's.
bs <- splines::bs
ns <- splines::ns

make_formula <- function(left, right) eval(call("~", left, right), new.env(parent = environment(make_formula)))
add <- function(terms) Reduce(function(a, b) call("+", a, b), terms)
bar <- function(effects, group) call("(", call("|", effects, group))
is_call_to <- function(x, name) is.call(x) && identical(x[[1]], as.name(name))

# lme4's || leaves a factor's slopes correlated, so each of its columns becomes a term of its own.
# Returns the right-hand side, the data with those columns, and the columns' proper names.
expand_double_bars <- function(right, data) {
  labels <- character()
  walk <- function(x) {
    if (is_call_to(x, "(") && is_call_to(x[[2]], "||")) {
      effects <- make_formula(1, x[[2]][[2]])[-2]
      frame <- droplevels(model.frame(effects, data, na.action = na.pass))
      columns <- model.matrix(effects, frame)
      return(add(lapply(colnames(columns), function(label) {
        if (label == "(Intercept)") return(bar(1, x[[2]][[3]]))
        name <- paste0(".slope", length(labels) + 1)
        labels[[name]] <<- label
        data[[name]] <<- columns[, label]
        bar(call("+", 0, as.name(name)), x[[2]][[3]])
      })))
    }
    if (is.call(x)) as.call(c(x[[1]], lapply(as.list(x)[-1], walk))) else x
  }
  right <- walk(right)
  list(right = right, data = data, labels = labels)
}

fixed_part <- function(right) lme4::nobars(make_formula(quote(.y), right))[-2]

# The variables of the grouping factors as factors, so that a:b is an interaction.
grouping_factor <- function(group, data) {
  columns <- lapply(data[all.vars(group)], function(x) if (is.name(group) || is_call_to(group, ":")) factor(x) else x)
  droplevels(factor(eval(group, columns, asNamespace("stats"))))
}

design_matrix <- function(right, data) {
  formula <- fixed_part(as_language(right))
  x <- model.matrix(formula, model.frame(formula, data, drop.unused.levels = TRUE))
  list(x = unname(x), names = colnames(x))
}
