"""Breadth-first search for stage neighbourhoods."""

from libc.stdint cimport int64_t

cdef int64_t WORK_PER_CALL = 20000000  # links followed before Python can see a Ctrl-C


def search(
    const int64_t[::1] indptr,
    const int64_t[::1] indices,
    const double[::1] lengths,
    Py_ssize_t first,
    int64_t depth,
    int64_t[::1] slot,
    int64_t[::1] origin,
    int64_t[::1] found,
    int64_t[::1] stage,
    double[::1] distance,
):
    """List who lies within `depth` hops of the nodes from `first` on, until the buffers fill.

    The four output buffers hold at least N entries. `slot` has N entries, -1 on entry and exit.
    Returns the first node not yet searched and the number of entries written.
    """
    cdef Py_ssize_t n = slot.shape[0], node = first, used = 0, start, head, k, at, to
    cdef int64_t hops, work = 0
    cdef double so_far, total
    with nogil:
        while node < n and used + n <= found.shape[0] and work < WORK_PER_CALL:
            start = head = used
            at, hops, so_far = node, 0, 0.0
            while hops < depth:
                for k in range(indptr[at], indptr[at + 1]):
                    to = indices[k]
                    total = so_far + lengths[k]
                    if slot[to] >= 0:
                        if stage[slot[to]] == hops + 1 and total < distance[slot[to]]:
                            distance[slot[to]] = total
                    elif to != node:
                        slot[to] = used
                        origin[used] = node
                        found[used] = to
                        stage[used] = hops + 1
                        distance[used] = total
                        used += 1
                work += indptr[at + 1] - indptr[at]
                if head == used:
                    break
                at, hops, so_far = found[head], stage[head], distance[head]
                head += 1
            for k in range(start, used):
                slot[found[k]] = -1
            node += 1
    return node, used
