# Calls one function of a script in a private environment, and collects what it says. The user's
# options, locale and seed neither affect the call nor change.
#
# `request` is a serialised list of the script's `code`, the function's `name` and its `arguments`.
# `subject` is NULL, or a serialised R object that becomes the first argument. The result is a
# list: the serialised outcome and, if the request says `keep`, the function's value as it is.
function(request, subject) {
  home <- globalenv()
  seed <- home$.Random.seed
  before <- options()
  categories <- c("LC_CTYPE", "LC_COLLATE", "LC_NUMERIC")
  locale <- vapply(categories, Sys.getlocale, "")
  on.exit(suspendInterrupts({
    now <- options()
    options(before[!mapply(identical, before, now[names(before)])])
    for (category in categories) suppressWarnings(Sys.setlocale(category, locale[[category]]))
    if (!is.null(seed)) {
      assign(".Random.seed", seed, envir = home)
    } else if (!is.null(home$.Random.seed)) {
      rm(".Random.seed", envir = home)
    }
  }))

  use_defaults <- function() {
    options(
      contrasts = c(unordered = "contr.treatment", ordered = "contr.poly"), na.action = "na.omit",
      OutDec = ".", scipen = 0, digits = 7, warn = 0, matprod = "default", ts.eps = 1e-5,
      expressions = 5000, encoding = "native.enc", useFancyQuotes = FALSE,
      warnPartialMatchArgs = FALSE, warnPartialMatchAttr = FALSE, warnPartialMatchDollar = FALSE,
      lmerControl = NULL, glmerControl = NULL, emmeans = NULL
    )
    suppressWarnings({
      Sys.setlocale("LC_COLLATE", "C")
      Sys.setlocale("LC_NUMERIC", "C")
      for (utf8 in c("C.UTF-8", "en_US.UTF-8", ".UTF-8")) {
        if (!l10n_info()[["UTF-8"]]) Sys.setlocale("LC_CTYPE", utf8)
      }
    })
    set.seed(1, kind = "default", normal.kind = "default", sample.kind = "default")
  }

  said <- character()
  note <- function(restart) function(condition) {
    said <<- c(said, trimws(conditionMessage(condition)))
    tryInvokeRestart(restart)
  }
  kept <- NULL
  private <- new.env(parent = asNamespace("stats"))
  outcome <- tryCatch(
    withCallingHandlers(
      {
        use_defaults()
        request <- unserialize(request)
        eval(parse(text = request$code, keep.source = FALSE, encoding = "UTF-8"), private)
        arguments <- c(if (length(subject)) list(unserialize(subject)), request$arguments)
        started <- Sys.time()
        utils::capture.output(value <- do.call(private[[request$name]], arguments, quote = TRUE))
        seconds <- as.numeric(Sys.time() - started, units = "secs")
        if (request$keep) kept <- value
        list(value = if (!request$keep) value, seconds = seconds)
      },
      warning = note("muffleWarning"),
      message = note("muffleMessage")
    ),
    error = function(condition) list(error = conditionMessage(condition)),
    interrupt = function(condition) list(interrupted = TRUE)
  )
  list(serialize(c(outcome, list(warnings = unique(said))), NULL, version = 2), kept)
}
