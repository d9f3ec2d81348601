# What belongs to single sites: their local changes, levels and scales.

centre <- function(x) sweep(x, 2, colMeans(x, na.rm = TRUE))

# What the local changes add to each value. `y` holds the sites `used`.
step_surface <- function(steps, y, used) {
  surface <- matrix(0, nrow(y), ncol(y))
  for (step in steps) {
    after <- seq_len(nrow(y)) > step$position
    surface[after, ] <- sweep(surface[after, , drop = FALSE], 2, step$jumps[used], "+")
  }
  surface
}

# The mean change in the values of a step's own sites.
own_shift <- function(step, y) {
  level <- function(from, to) colMeans(y[(from + 1):to, step$sites, drop = FALSE], na.rm = TRUE)
  mean(level(step$position, step$end) - level(step$start, step$position), na.rm = TRUE)
}

# Each site gets the mean and variance that the network has at the times it reports.
site_effects <- function(y) {
  own_mean <- colMeans(y, na.rm = TRUE)
  own_sd <- sqrt(colMeans(centre(y)^2, na.rm = TRUE))
  level <- own_mean
  scale <- own_sd <- pmax(own_sd, 1e-12 * max(own_sd))
  for (pass in seq_len(100 * anyNA(y))) {
    z <- t((t(y) - level) / scale)
    at_its_times <- function(x) colMeans(rowMeans(x, na.rm = TRUE) + 0 * y, na.rm = TRUE)
    scale <- own_sd / sqrt(pmax(at_its_times(z^2) - at_its_times(z)^2, 1e-12))
    level <- own_mean - scale * at_its_times(z)
  }
  scale <- scale / exp(mean(log(scale)))
  cbind(level - scale * mean(level) / mean(scale), scale)
}
