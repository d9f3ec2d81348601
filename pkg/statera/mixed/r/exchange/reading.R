# What statera needs to fit again a model of lme4 or glmmTMB: its call in words, and its data.

same_frame <- function(a, b) {
  plain <- function(x) if (is.numeric(x)) as.numeric(x) else as.character(x)
  shared <- intersect(names(a), names(b))
  nrow(a) == nrow(b) && isTRUE(all.equal(lapply(a[shared], plain), lapply(b[shared], plain)))
}

# The columns that the formulas name, on the rows of the fit; NULL if they cannot be had. The user's
# data counts only if it still gives the fit's own model frame, as it may have changed since.
raw_columns <- function(fit, frame, formulas) {
  wanted <- unique(unlist(lapply(formulas, all.vars)))
  if (all(wanted %in% names(frame))) found <- frame[wanted] else found <- tryCatch({
    home <- environment(formulas[[1]])
    data <- if (is.null(attr(fit, "data"))) eval(getCall(fit)$data, home) else attr(fit, "data")
    whole <- as.formula(call("~", Reduce(function(a, b) call("+", a, b), lapply(wanted, as.name))), home)
    get_all_vars(whole, data)[rownames(frame), , drop = FALSE]
  }, error = function(e) NULL)
  is_faithful <- tryCatch({
    variables <- as.list(attr(attr(frame, "terms"), "variables"))[-1]
    again <- lapply(variables, eval, found, environment(formulas[[1]]))
    names(again) <- names(frame)[seq_along(again)]
    all(vapply(found, NCOL, 0) == 1) && same_frame(structure(again, class = "data.frame", row.names = rownames(found)), frame)
  }, error = function(e) FALSE)
  if (is_faithful) found
}

# Otherwise the model frame itself is the data: each of its columns, such as log(x), is a variable.
frame_columns <- function(frame, formulas) {
  data <- frame[0]
  walk <- function(x) {
    if (!is.language(x)) return(x)
    label <- if (is.name(x)) as.character(x) else deparse1(x)
    if (!label %in% names(frame)) return(if (is.call(x)) as.call(c(x[[1]], lapply(as.list(x)[-1], walk))) else x)
    values <- frame[[label]]
    if (NCOL(values) == 1) {
      data[[label]] <<- if (is.factor(values)) values else c(unclass(values))
      return(if (startsWith(label, "offset(")) call("offset", as.name(label)) else as.name(label))
    }
    parts <- paste0(label, seq_len(ncol(values)))
    data[parts] <<- as.data.frame(unclass(values)[, , drop = FALSE])
    symbols <- lapply(parts, as.name)
    is_response <- label == names(frame)[1]
    if (is_response) as.call(c(quote(cbind), symbols)) else call("(", Reduce(function(a, b) call("+", a, b), symbols))
  }
  texts <- lapply(formulas, function(formula) deparse1(walk(formula)))
  list(formulas = texts, data = data)
}

# Text becomes a factor here, as the order of its levels depends on R's locale.
tidy <- function(data, frame) {
  for (name in names(data)) {
    if (is.character(data[[name]])) data[[name]] <- if (is.factor(frame[[name]])) frame[[name]] else factor(data[[name]])
    attr(data[[name]], "contrasts") <- NULL
  }
  data
}

# The codings that are not R's usual ones.
unusual_contrasts <- function(designs, frame) {
  found <- do.call(c, lapply(designs, attr, "contrasts"))
  found <- found[!duplicated(names(found))]
  is_usual <- function(name) identical(unname(found[[name]]), if (is.ordered(frame[[name]])) "contr.poly" else "contr.treatment")
  found[!vapply(names(found), is_usual, NA)]
}

describe_lme4 <- function(fit) {
  if (lme4::isNLMM(fit)) stop("statera has no nonlinear mixed models.")
  family <- family(fit)
  is_linear <- lme4::isLMM(fit)
  points <- if (is_linear) 1 else lme4::getME(fit, "devcomp")$dims[["nAGQ"]]
  has_size <- startsWith(family$family, "Negative Binomial")
  list(
    formulas = list(formula = formula(fit)), designs = list(lme4::getME(fit, "X")),
    family = if (has_size) "negative_binomial" else family$family, link = family$link,
    # glmer.nb() estimated the size if it left a count of its evaluations.
    theta = if (has_size && is.null(attr(fit, "nevals"))) lme4::getME(fit, "glmer.nb.theta"),
    REML = lme4::isREML(fit), nAGQ = points, offset = model.frame(fit)[["(offset)"]],
    beta = lme4::fixef(fit),
    llf = if (is_linear || (family$family %in% c("binomial", "poisson") && points <= 1)) c(logLik(fit))
  )
}

describe_glmmTMB <- function(fit) {
  family <- fit$modelInfo$family
  weights <- fit$frame[["(weights)"]]
  if (length(fit$modelInfo$map)) stop("statera cannot hold parameters fixed, as glmmTMB's map does.")
  if (family$family == "gaussian" && any(weights != 1)) {
    stop("glmmTMB's Gaussian weights repeat rows, and statera's are precisions, as in lme4.")
  }
  formulas <- fit$modelInfo$allForm[c("formula", "ziformula", "dispformula")]
  design <- function(formula) {
    fixed <- delete.response(terms(glmmTMB::splitForm(formula)$fixedFormula))
    suppressWarnings(model.matrix(fixed, fit$frame, fit$modelInfo$contrasts))
  }
  list(
    formulas = formulas, designs = lapply(unname(formulas), design), family = family$family, link = family$link,
    REML = fit$modelInfo$REML, nAGQ = 1, beta = na.omit(glmmTMB::fixef(fit)$cond), llf = -fit$fit$objective
  )
}

describe_model <- function(fit) {
  if (isS4(fit)) loadNamespace(attr(class(fit), "package"))
  model <- if (inherits(fit, "glmmTMB")) describe_glmmTMB(fit) else if (methods::is(fit, "merMod")) describe_lme4(fit)
  if (is.null(model)) stop("statera reads the models of lme4, glmmTMB and GNAR, and this is of class ", class(fit)[1], ".")
  frame <- if (isS4(fit)) fit@frame else fit$frame
  raw <- raw_columns(fit, frame, model$formulas)
  as_written <- if (!is.null(raw)) list(formulas = lapply(model$formulas, deparse1), data = tidy(raw, frame))
  evaluated <- frame_columns(frame, model$formulas)
  evaluated$data <- tidy(evaluated$data, frame)
  c(model[setdiff(names(model), c("formulas", "designs"))], list(
    as_written = as_written, evaluated = evaluated, weights = frame[["(weights)"]],
    contrasts = unusual_contrasts(model$designs, frame)
  ))
}
