# From raw events to counts, and from counts to the bins that are used. Times come as whole ticks.

as_time <- function(seconds) as.POSIXct(seconds, origin = "1970-01-01", tz = "UTC")
even_breaks <- function(low, high, size) c(low + (high - low) * (seq_len(size) - 1) / size, high)
month_of <- function(seconds) with(unclass(as.POSIXlt(as_time(seconds))), 12 * (year - 70) + mon)
month_start <- function(m) as.numeric(ISOdatetime(1970 + m %/% 12, m %% 12 + 1, 1, 0, 0, 0, "UTC"))

# Each event's period, NA outside the series, and how far into the window it lies, in `width`s.
slice_months <- function(seconds, rules, ends) {
  month <- month_of(seconds)
  limit <- function(given, found) (if (is.null(given)) found else given %/% (rules$length / rules$months)) %/% rules$months
  periods <- limit(ends$start, min(month, na.rm = TRUE)):limit(ends$end, max(month, na.rm = TRUE))
  size <- month_start(month + 1) - month_start(month)
  list(
    period = factor(month %/% rules$months, periods), width = size * rules$months,
    into = month %% rules$months * size + seconds - month_start(month), least_gap = max(0.01, 1 / (27 * rules$months))
  )
}

slice_evenly <- function(ticks, rules, ends) {
  overhang <- max(0, rules$closes - rules$length)
  first <- if (is.null(ends$start)) min(ticks, na.rm = TRUE) - overhang else ends$start
  last <- if (is.null(ends$end)) max(ticks, na.rm = TRUE) - overhang else ends$end
  if (rules$kind == "clock") {
    unit <- if (rules$length %% (604800 * rules$scale) == 0) "week" else "day"
    date <- cut(as_time(rules$origin + first %/% rules$scale), unit)
    anchor <- (as.numeric(as.POSIXct(as.character(date), tz = "UTC")) - rules$origin) * rules$scale
  } else {
    anchor <- if (is.null(ends$start)) 0 else ends$start
    if (!is.null(ends$end)) last <- last - rules$length
  }
  begin <- anchor + (first - anchor) %/% rules$length * rules$length
  starts <- begin + rules$length * 0:((last - begin) %/% rules$length)
  period <- .bincode(ticks - overhang, c(starts, max(starts) + rules$length), right = FALSE)
  list(
    period = factor(period, seq_along(starts)), width = rules$closes - rules$opens,
    into = ticks - starts[period] - rules$opens, least_gap = 0.01
  )
}

# Whether the record starts late in its first period, and stops early in its last.
part_periods <- function(ticks, where, whole) {
  share <- where$into / where$width
  period <- as.integer(where$period)
  n <- nlevels(where$period)
  counted <- !is.na(where$bin) & period %in% setdiff(seq_len(n), c(1, n))
  cut_short <- function(event, its_period, gap, beyond) {
    if (!isTRUE(period[event] == its_period) || gap < where$least_gap || !any(counted)) return(FALSE)
    usual <- tapply(beyond[counted], period[counted], sum)
    length(usual) >= 3 && median(usual) >= 5 && mean(usual > 0) >= 0.95
  }
  a <- which.min(ticks)
  z <- which.max(ticks)
  !whole & c(cut_short(a, 1, share[a], share < share[a]), cut_short(z, n, 1 - share[z], share > share[z]))
}

axis_range <- function(values, trim) {
  core <- quantile(values, c(0.005, 0.995), na.rm = TRUE, names = FALSE)
  if (trim && diff(core) > 0 && diff(core) < 0.4 * diff(range(values, na.rm = TRUE))) {
    values <- values[values >= core[1] - diff(core) / 4 & values <= core[2] + diff(core) / 4]
  }
  range(values, na.rm = TRUE)
}

count_in_space <- function(axes, breaks) {
  if (length(axes) == 1) return(table(cut(axes[[1]], breaks[[1]], right = FALSE, include.lowest = TRUE)))
  window <- spatstat.geom::owin(range(breaks[[1]]), range(breaks[[2]]))
  xy <- Map(off_edges, axes, breaks)
  points <- spatstat.geom::ppp(xy[[1]], xy[[2]], window, check = FALSE)
  found <- matrix(spatstat.geom::quadratcount(points, xbreaks = breaks[[1]], ybreaks = breaks[[2]]), length(breaks[[2]]) - 1)
  found[rev(seq_len(nrow(found))), , drop = FALSE]
}

# spatstat gives a point on an edge to either quadrat, so it is moved a hair into the upper one.
off_edges <- function(values, breaks) {
  hair <- 1e-7 * diff(breaks[1:2])
  for (edge in breaks[-c(1, length(breaks))]) {
    near <- abs(values - edge) < hair
    values[near] <- edge + ifelse(values[near] >= edge, hair, -hair)
  }
  values
}

# `count` maps a group's code to its periods-by-bins counts; `dropped` tallies the other events.
bin_events <- function(raw) {
  if (is.null(raw)) return(NULL)
  rules <- raw$rules
  if (is.null(raw$time)) {
    where <- list(period = factor(raw$period, seq_len(rules$n) - 1), bin = 1 + 0 * raw$period)
  } else {
    where <- (if (rules$kind == "months") slice_months else slice_evenly)(raw$time, rules, raw$ends)
    where$bin <- .bincode(where$into * rules$shape[1] / where$width, 0:rules$shape[1], right = FALSE)
  }
  box <- if (is.null(rules$region)) unlist(lapply(raw$axes, axis_range, rules$trim)) else rules$region
  breaks <- lapply(seq_along(raw$axes), function(k) even_breaks(box[2 * k - 1], box[2 * k], rules$shape[k + 1]))
  complete <- do.call(complete.cases, c(list(if (is.null(raw$time)) raw$period else raw$time), raw$axes))
  if (length(raw$group)) complete <- complete & raw$group >= 0
  inside <- Reduce(`&`, Map(function(v, b) v >= min(b) & v <= max(b), raw$axes, breaks), TRUE)
  left <- Reduce(`&`, list(complete, !is.na(where$period), !is.na(where$bin), inside), accumulate = TRUE)
  rows_of <- function(group) which(left[[4]] & if (is.null(group)) TRUE else raw$group == group)
  # Where events lie along one even time axis: each one's period, and its share of the window.
  in_time <- function(group) {
    listed <- is.null(raw$time)
    if (length(raw$axes) != listed || identical(rules$kind, "months")) return(NULL)
    share <- if (listed) (raw$axes[[1]] - box[1]) / diff(box) else where$into / where$width
    rows <- rows_of(group)
    list(period = as.integer(where$period)[rows], share = share[rows], unbroken = !listed && where$width == rules$length)
  }
  count <- function(group) {
    rows <- rows_of(group)
    cells <- split(rows, list(factor(where$bin[rows], seq_len(rules$shape[1])), where$period[rows]))
    counts <- if (length(breaks)) lapply(cells, function(i) count_in_space(lapply(raw$axes, `[`, i), breaks))
              else lengths(cells)
    matrix(as.integer(unlist(counts)), nlevels(where$period), byrow = TRUE)
  }
  list(
    count = count, in_time = in_time,
    dropped = -diff(c(length(complete), sapply(left, sum))), totals = c(table(where$period[left[[4]]])),
    part = if (is.null(raw$time)) c(FALSE, FALSE) else part_periods(raw$time, where, rules$whole)
  )
}

# A list with the columns of each bin that is used.
used_bins <- function(y, plan) {
  sets <- as.list(which(colSums(y) > 0))
  if (!plan$centred) return(sets)
  places <- rev(expand.grid(lapply(rev(plan$grid), seq_len)))
  distance <- as.matrix(dist(places, "manhattan"))
  least <- if (plan$automatic_bins) max(2, sum(y) / length(sets) / nrow(y) / 5) else 0
  repeat {
    sums <- lapply(sets, function(set) rowSums(y[, set, drop = FALSE]))
    totals <- sapply(sums, sum)
    sparse <- sapply(sums, function(v) mean(v > 0) < min(0.75, sqrt(15 / length(v))) || max(v) < 2 || mean(v) < least)
    if (!any(sparse) || length(sets) == 1) return(sets)
    small <- which(sparse)[which.min(totals[sparse])]
    apart <- sapply(sets, function(set) min(distance[sets[[small]], set]))
    pair <- sort(c(small, order(apart, totals)[2]))
    sets[[pair[1]]] <- unlist(sets[pair])
    sets[[pair[2]]] <- NULL
  }
}
