# Versions of R and of the packages that load; NA for one that does not.
versions <- function(wanted) {
  version_of <- function(package) {
    if (requireNamespace(package, quietly = TRUE)) unname(getNamespaceVersion(package))
    else NA_character_
  }
  c(list(R = as.character(getRversion())), sapply(unlist(wanted), version_of, simplify = FALSE))
}
