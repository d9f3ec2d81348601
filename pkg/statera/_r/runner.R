# Calls one function of a script in a private environment, collects what it says, and leaves the
# global environment and the random seed as they were.
function(code, name, arguments) {
  home <- globalenv()
  seed <- home$.Random.seed
  on.exit(
    if (!is.null(seed)) {
      assign(".Random.seed", seed, envir = home)
    } else if (!is.null(home$.Random.seed)) {
      rm(".Random.seed", envir = home)
    }
  )
  said <- character()
  note <- function(restart) function(condition) {
    said <<- c(said, trimws(conditionMessage(condition)))
    tryInvokeRestart(restart)
  }
  private <- new.env(parent = asNamespace("stats"))
  outcome <- tryCatch(
    withCallingHandlers(
      {
        eval(parse(text = code, keep.source = FALSE), private)
        utils::capture.output(value <- do.call(private[[name]], arguments))
        list(value = value)
      },
      warning = note("muffleWarning"),
      message = note("muffleMessage")
    ),
    error = function(condition) list(error = conditionMessage(condition))
  )
  c(outcome, list(warnings = unique(said)))
}
