"""Slicing events into periods and bins, in one pass over the data.

Events go in batches that stay in cache, through one short loop per axis. A single long loop is
slower, as the processor then overlaps few events.
"""

from libc.math cimport isinf
from libc.stdint cimport INT64_MIN, int64_t, uint8_t, uint64_t
from libc.string cimport memset


cdef enum:
    BATCH = 128

# Why an event is dropped; where several reasons hold, the first counts.
cdef enum:
    INFINITE, INCOMPLETE, OUTSIDE_SERIES, OUTSIDE_WINDOW, OUTSIDE_REGION, KEPT


cdef struct Batch:
    Py_ssize_t first, size
    int64_t[BATCH] place  # in one group's flattened counts
    int64_t[BATCH] offset  # ticks into the period
    uint8_t[BATCH] fate


cdef inline void _drop(Batch* batch, Py_ssize_t i, uint8_t reason) noexcept nogil:
    batch.fate[i] = min(batch.fate[i], reason)


cdef inline void _find_periods(
    Batch* batch, const int64_t[:] ticks, int64_t origin, int64_t length, int64_t n_periods
) noexcept nogil:
    cdef double per_tick = 1 / <double>length
    cdef int64_t tick, since, period, offset
    cdef Py_ssize_t i, first = batch.first
    for i in range(batch.size):
        tick = ticks[first + i]
        # Unsigned, one comparison tests both ends of a range.
        if <uint64_t>tick - <uint64_t>origin >= <uint64_t>(length * n_periods):
            _drop(batch, i, INCOMPLETE if tick == INT64_MIN else OUTSIDE_SERIES)
            tick = origin
        # A product is several times quicker than integer division, but can round across an edge.
        since = tick - origin
        period = <int64_t>(since * per_tick)
        offset = since - period * length
        if <uint64_t>offset >= <uint64_t>length:
            period, offset = since // length, since % length
        batch.place[i], batch.offset[i] = period, offset


cdef inline void _bin_times(Batch* batch, const int64_t* edges, int64_t size) noexcept nogil:
    cdef int64_t opens = edges[0], width = edges[size] - edges[0], offset, cell
    cdef double density = size / <double>width
    cdef Py_ssize_t i
    for i in range(batch.size):
        offset, cell = batch.offset[i], 0
        if <uint64_t>(offset - opens) >= <uint64_t>width:
            _drop(batch, i, OUTSIDE_WINDOW)
        else:
            cell = <int64_t>((offset - opens) * density)
            while offset < edges[cell]:
                cell -= 1
            while offset >= edges[cell + 1]:
                cell += 1
        batch.place[i] = batch.place[i] * size + cell


cdef inline void _bin_axis(
    Batch* batch, const double[:] values, const double* edges, int64_t size
) noexcept nogil:
    """Cells are half-open, but the last is closed."""
    cdef double low = edges[0], high = edges[size], density = size / (high - low), value
    cdef int64_t cell
    cdef Py_ssize_t i, first = batch.first
    for i in range(batch.size):
        value, cell = values[first + i], size - 1
        if low <= value < high:
            # The product can round across an edge, the last one too; the stored edges decide.
            cell = <int64_t>((value - low) * density)
            while value < edges[cell]:
                cell -= 1
            while value >= edges[cell + 1]:
                cell += 1
        elif isinf(value):
            _drop(batch, i, INFINITE)
        elif value != high:
            _drop(batch, i, INCOMPLETE if value != value else OUTSIDE_REGION)
        batch.place[i] = batch.place[i] * size + cell


cdef inline void _add_groups(Batch* batch, const int64_t[:] group, int64_t size) noexcept nogil:
    cdef Py_ssize_t i, first = batch.first
    for i in range(batch.size):
        if group[first + i] < 0:
            _drop(batch, i, INCOMPLETE)
        batch.place[i] += group[first + i] * size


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

    `dropped` tallies rows that are infinite, incomplete, and outside the series, window and region.
    """
    cdef int64_t[::1] flat = counts.base.reshape(-1)
    cdef bint whole_periods = time_edges.shape[0] == 2 and time_edges[1] - time_edges[0] == length
    cdef Batch batch
    cdef Py_ssize_t i
    batch.first = 0
    with nogil:
        while batch.first < ticks.shape[0]:
            batch.size = min(<Py_ssize_t>BATCH, ticks.shape[0] - batch.first)
            memset(batch.fate, KEPT, BATCH)
            _find_periods(&batch, ticks, origin, length, counts.shape[1])
            if not whole_periods:
                _bin_times(&batch, &time_edges[0], time_edges.shape[0] - 1)
            if x.shape[0]:
                _bin_axis(&batch, x, &x_edges[0], x_edges.shape[0] - 1)
            if y.shape[0]:
                _bin_axis(&batch, y, &y_edges[0], y_edges.shape[0] - 1)
            if group.shape[0]:
                _add_groups(&batch, group, counts.shape[1] * counts.shape[2])
            for i in range(batch.size):
                if batch.fate[i] == KEPT:
                    flat[batch.place[i]] += 1
                else:
                    dropped[batch.fate[i]] += 1
            batch.first += BATCH
