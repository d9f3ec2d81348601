# Calls one function of a script in a private environment, and collects what it says. The user's
# options, locale and seed neither affect the call nor change.
function(code, name, arguments) {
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
  private <- new.env(parent = asNamespace("stats"))
  outcome <- tryCatch(
    withCallingHandlers(
      {
        use_defaults()
        eval(parse(text = code, keep.source = FALSE, encoding = "UTF-8"), private)
        utils::capture.output(value <- do.call(private[[name]], arguments))
        list(value = value)
      },
      warning = note("muffleWarning"),
      message = note("muffleMessage")
    ),
    error = function(condition) list(error = conditionMessage(condition)),
    interrupt = function(condition) list(interrupted = TRUE)
  )
  # Text made in this locale is marked as UTF-8 before the user's locale comes back.
  as_utf8 <- function(x) {
    if (is.list(x)) x[] <- lapply(x, as_utf8) else if (is.character(x)) x[] <- enc2utf8(x)
    for (part in intersect(c("names", "levels"), names(attributes(x)))) {
      attr(x, part) <- enc2utf8(attr(x, part))
    }
    x
  }
  outcome <- c(outcome, list(warnings = unique(said)))
  if (locale[["LC_CTYPE"]] == Sys.getlocale("LC_CTYPE")) outcome else as_utf8(outcome)
}
