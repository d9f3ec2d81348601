"""Slicing events into periods and bins, in one pass."""

from libc.stdint cimport INT64_MIN, int64_t


cdef inline Py_ssize_t _cell(
    double value, const double* edges, Py_ssize_t size, double density
) noexcept nogil:
    """The half-open cell of a value in [edges[0], edges[size]]; the last cell is closed."""
    cdef Py_ssize_t cell = <Py_ssize_t>((value - edges[0]) * density)
    if cell >= size:
        cell = size - 1
    # The product can round across an edge; the stored edges decide. They are tested first, as
    # that branch is predictable.
    while value < edges[cell]:
        cell -= 1
    while value >= edges[cell + 1] and cell < size - 1:
        cell += 1
    return cell


def count_events(
    const int64_t[:] ticks,
    const double[:] x,
    const double[:] y,
    const int64_t[:] group,
    int64_t origin,
    int64_t length,
    const int64_t[::1] time_edges,
    const double[::1] x_edges,
    const double[::1] y_edges,
    int64_t[:, :, ::1] counts,
    int64_t[::1] dropped,
):
    """Add events to counts[group, period, bin]. Empty x, y or group mean "not used".

    `dropped` tallies rows that are incomplete, outside the series, the window and the region.
    """
    cdef Py_ssize_t nt = time_edges.shape[0] - 1
    cdef Py_ssize_t nx = x_edges.shape[0] - 1, ny = y_edges.shape[0] - 1
    cdef bint has_x = x.shape[0] > 0, has_y = y.shape[0] > 0, grouped = group.shape[0] > 0
    cdef int64_t stop = origin + length * counts.shape[1]
    cdef int64_t opens = time_edges[0], closes = time_edges[nt], tick, period, offset
    cdef double t_density = nt / <double>(closes - opens), per_tick = 1 / <double>length
    cdef double x_low = x_edges[0], x_high = x_edges[nx], x_density = nx / (x_high - x_low)
    cdef double y_low = y_edges[0], y_high = y_edges[ny], y_density = ny / (y_high - y_low)
    cdef double u = x_low, v = y_low
    cdef Py_ssize_t i, cell, g = 0
    with nogil:
        for i in range(ticks.shape[0]):
            tick = ticks[i]
            if has_x:
                u = x[i]
            if has_y:
                v = y[i]
            if grouped:
                g = group[i]
            if tick == INT64_MIN or u != u or v != v or g < 0:
                dropped[0] += 1
                continue
            if tick < origin or tick >= stop:
                dropped[1] += 1
                continue
            # A product and a correction are several times quicker than integer division.
            period = <int64_t>((tick - origin) * per_tick)
            offset = tick - origin - period * length
            if offset < 0:
                period, offset = period - 1, offset + length
            elif offset >= length:
                period, offset = period + 1, offset - length
            if offset < opens or offset >= closes:
                dropped[2] += 1
                continue
            if u < x_low or u > x_high or v < y_low or v > y_high:
                dropped[3] += 1
                continue
            cell = 0
            if nt > 1:
                cell = min(<Py_ssize_t>((offset - opens) * t_density), nt - 1)
                while offset < time_edges[cell]:
                    cell -= 1
                while offset >= time_edges[cell + 1]:
                    cell += 1
            if has_x:
                cell = cell * nx + _cell(u, &x_edges[0], nx, x_density)
            if has_y:
                cell = cell * ny + _cell(v, &y_edges[0], ny, y_density)
            counts[g, period, cell] += 1
