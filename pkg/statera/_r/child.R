# Serves requests until its input closes. Each line of input says that a request is in the folder.
local({
  folder <- commandArgs(trailingOnly = TRUE)[1]
  runner <- eval(parse(commandArgs(trailingOnly = TRUE)[2]), baseenv())
  read_bytes <- function(name) {
    path <- file.path(folder, name)
    readBin(path, "raw", file.size(path))
  }
  input <- file("stdin", "r")
  while (length(readLines(input, n = 1))) {
    result <- runner(read_bytes("request"), read_bytes("subject"))
    writeBin(result[[1]], file.path(folder, "outcome"))
    saveRDS(result[[2]], file.path(folder, "kept"), compress = FALSE)
    cat("\nstatera: done\n")
    flush(stdout())
  }
})
