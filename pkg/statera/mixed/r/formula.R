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
      home <- lapply(strsplit(value, "::", fixed = TRUE)[[1]], as.name)
      as.call(c(if (length(home) == 2) call("::", home[[1]], home[[2]]) else home, arguments))
    }
  )
}

# lme4 looks for these in the formula's environment, and glmmTMB in its caller's.
bs <- splines::bs
ns <- splines::ns
dummy <- lme4::dummy
either <- function(a, b) a | b
e_to_the <- exp

# R's ifelse(), but its words are ordered as in an English locale, whatever R's own.
ifelse <- function(test, yes, no) {
  side <- function(x) if (inherits(x, "words")) as.character(x) else x
  chosen <- base::ifelse(test, side(yes), side(no))
  if (!is.character(chosen)) return(chosen)
  words <- unique(chosen[!is.na(chosen)])
  swapped <- chartr("a-zA-Z", "A-Za-z", words)
  in_order <- words[order(tolower(iconv(words, "UTF-8", "ASCII//TRANSLIT")), swapped)]
  structure(factor(chosen, in_order), class = c("words", "factor"))
}

# R's poly(), which alone among these functions refuses missing values.
poly <- function(x, ..., coefs = NULL) {
  if (is.null(coefs) && anyNA(x)) coefs <- attr(stats::poly(x[!is.na(x)], ...), "coefs")
  stats::poly(x, ..., coefs = coefs)
}

# Later versions of lme4 keep these in reformulas.
bar_tools <- asNamespace(if ("reformulas" %in% names(getNamespaceImports("lme4"))) "reformulas" else "lme4")
nobars <- bar_tools$nobars
findbars <- bar_tools$findbars
subbars <- bar_tools$subbars

# R's C(), but for any variable, and with the scheme's name in any case.
C <- function(x, contr = "treatment", base = 1) {
  x <- droplevels(as.factor(x))
  if (missing(contr) && missing(base)) return(x)
  scheme <- paste0("contr.", sub("sas", "SAS", sub("^contr[.]", "", tolower(as.character(substitute(contr))))))
  if (base > 1) stats::C(x, contr.treatment(levels(x), base)) else `contrasts<-`(x, value = scheme)
}

make_formula <- function(left, right) eval(call("~", left, right), new.env(parent = environment(make_formula)))
add <- function(terms) Reduce(function(a, b) call("+", a, b), terms)
bar <- function(effects, group) call("(", call("|", effects, group))
with_offset <- function(right, data) if (is.null(data$.offset)) right else call("+", right, quote(offset(.offset)))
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

fixed_part <- function(right) nobars(make_formula(quote(.y), right))[-2]

# The variables of the grouping factors as factors, so that a:b is an interaction.
grouping_factor <- function(group, data) {
  columns <- lapply(data[all.vars(group)], function(x) if (is.name(group) || is_call_to(group, ":")) factor(x) else x)
  droplevels(factor(eval(group, columns, environment(make_formula))))
}

# The `contrasts` argument for R. Each of `chosen` has a label, empty for all unordered factors.
contrast_list <- function(chosen, right, data) {
  if (!length(chosen)) return(NULL)
  frame <- model.frame(fixed_part(right), data, na.action = na.pass)
  found <- list()
  for (each in chosen) {
    plain <- vapply(frame, function(x) !is.numeric(x) && !is.ordered(x) && is.null(attr(x, "contrasts")), NA)
    for (name in if (nzchar(each$label)) intersect(each$label, names(frame)) else names(frame)[plain]) {
      coding <- each$matrix
      if (!is.null(coding)) {
        dimnames(coding) <- list(each$levels, each$columns)
        if (!is.null(each$levels)) coding <- coding[levels(factor(frame[[name]])), , drop = FALSE]
      }
      found[[name]] <- if (is.null(coding)) paste0("contr.", each$scheme) else coding
    }
  }
  if (length(found)) found
}

design_matrix <- function(right, data, contrasts) {
  formula <- fixed_part(as_language(right))
  x <- model.matrix(formula, model.frame(formula, data, drop.unused.levels = TRUE), contrast_list(contrasts, formula[[2]], data))
  list(x = unname(x), names = colnames(x))
}
