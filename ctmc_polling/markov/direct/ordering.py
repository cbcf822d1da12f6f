"""A fill-reducing order, by approximate minimum degree on the quotient graph.

Amestoy, Davis and Duff, "An approximate minimum degree ordering algorithm" (1996). An eliminated state becomes an
element: the clique of its neighbours. States with the same neighbours merge into a supervariable.
"""

import math

import numpy as np
import scipy.sparse as sp

from ctmc_polling.runtime import kernel
from ctmc_polling.runtime.arrays import Array
from ctmc_polling.runtime.thread_pool import interruptible

HUB_DEGREE = 10  # times the root of the size. Such a state would make the ordering quadratic, so it goes last.
NONE = -1

# The rows of the table of states. A state's list holds its ELEMENTS first, then its other neighbours.
# Its WEIGHT is the size of its supervariable: 0 once it is gone, and negative while it is in the newest element.
# An element has its members at POOLED, and their total weight as its DEGREE.
WEIGHT, LENGTH, ELEMENTS, DEGREE, POOLED, HEAD, NEXT, PREVIOUS, BUCKET, FOLLOWER, LAST_FOLLOWER = range(ROWS := 11)


def minimum_degree(links: sp.csr_array) -> tuple[Array, Array]:
    """The states in order of elimination, and whether each starts a supernode. `links` is symmetric."""
    size = links.shape[0]
    is_hub = np.diff(links.indptr) > max(HUB_DEGREE * math.sqrt(size), 16)
    table = np.full((ROWS, size + 1), NONE, np.int32)
    table[WEIGHT, :size] = ~is_hub
    table[LENGTH, :size] = np.diff(links.indptr)
    table[ELEMENTS] = 0
    table[LAST_FOLLOWER] = np.arange(size + 1)

    order = np.empty(size, np.int32)
    is_first = np.zeros(size, bool)
    ordinary = size - int(is_hub.sum())
    pool = np.empty(links.nnz + 2 * size, np.int32)
    lists = links.indptr.astype(np.int64), links.indices.astype(np.int32)
    marks = np.ones(size, np.int64)
    interruptible(_eliminate_all, *lists, table, marks, pool, order[:ordinary], is_first, size=links.nnz)
    order[ordinary:] = np.flatnonzero(is_hub)
    is_first[ordinary : ordinary + 1] = True
    return order, is_first


@kernel
def _eliminate_all(
    starts: Array, lists: Array, table: Array, marks: Array, pool: Array, order: Array, is_first: Array
) -> None:
    """A mark of 0 means that an element was absorbed. Marks from `stamp` up belong to the present step."""
    for state in range(len(marks) - 1, -1, -1):
        if table[WEIGHT, state]:
            degree = 0
            for entry in range(starts[state], starts[state + 1]):
                degree += table[WEIGHT, lists[entry]]
            _file_by_degree(table, state, degree)
    done = least = used = np.int64(0)
    stamp = np.int64(2)
    while done < len(order):
        while table[HEAD, least] == NONE:
            least += 1
        pivot = np.int64(table[HEAD, least])
        _unfile(table, pivot)
        if used + least + 1 > len(pool):
            used = _compact(table, marks, pool, order, is_first, done)
        end = _gather_element(starts, lists, table, marks, pool, pivot, used)
        _prune_members(starts, lists, table, marks, pool, pivot, used, end, stamp)
        stamp = _merge_equal_members(starts, lists, table, marks, pool, used, end, stamp + len(marks) + 1)

        is_first[done] = True
        state = int(pivot)
        while state != NONE:
            order[done] = state
            done += 1
            state = table[FOLLOWER, state]

        total = 0
        for slot in range(used, end):
            total -= table[WEIGHT, pool[slot]]
        table[DEGREE, pivot] = total
        table[POOLED, pivot] = first = used
        for slot in range(first, end):
            member = np.int64(pool[slot])
            weight = table[WEIGHT, member] = -table[WEIGHT, member]
            if weight:
                degree = min(table[DEGREE, member] + total, len(order) - done) - weight
                _file_by_degree(table, member, degree)
                least = min(least, degree)
                pool[used] = member
                used += 1
        table[LENGTH, pivot] = used - first


@kernel(inner=True)
def _file_by_degree(table: Array, state: int, degree: int) -> None:
    following = table[HEAD, degree]
    table[DEGREE, state] = degree
    table[NEXT, state] = following
    table[PREVIOUS, state] = NONE
    table[PREVIOUS, following] = state  # the last column is spare, and takes the writes to NONE
    table[HEAD, degree] = state


@kernel(inner=True)
def _unfile(table: Array, state: int) -> None:
    before = table[PREVIOUS, state]
    after = table[NEXT, state]
    table[PREVIOUS, after] = before
    if before == NONE:
        table[HEAD, table[DEGREE, state]] = after
    else:
        table[NEXT, before] = after


@kernel(inner=True)
def _merge(table: Array, leader: int, state: int) -> None:
    table[FOLLOWER, table[LAST_FOLLOWER, leader]] = state
    table[LAST_FOLLOWER, leader] = table[LAST_FOLLOWER, state]
    table[WEIGHT, state] = 0


@kernel(inner=True)
def _compact(table: Array, marks: Array, pool: Array, order: Array, is_first: Array, done: int) -> int:
    """Drop the absorbed elements. The others never hold more entries than the graph had."""
    used = 0
    for place in range(done):
        element = order[place]
        if is_first[place] and marks[element]:
            for member in range(table[LENGTH, element]):
                pool[used + member] = pool[table[POOLED, element] + member]
            table[POOLED, element] = used
            used += table[LENGTH, element]
    return used


@kernel(inner=True)
def _gather_element(starts: Array, lists: Array, table: Array, marks: Array, pool: Array, pivot: int, end: int) -> int:
    """Append the pivot's neighbours to the pool, and absorb its elements. Returns the new end."""
    table[WEIGHT, pivot] = 0
    for place in range(table[LENGTH, pivot]):
        neighbour = lists[starts[pivot] + place]
        is_element = place < table[ELEMENTS, pivot]
        count = table[LENGTH, neighbour] * (marks[neighbour] > 0) if is_element else 1
        for slot in range(count):
            member = np.int64(pool[table[POOLED, neighbour] + slot] if is_element else neighbour)
            if table[WEIGHT, member] > 0:
                table[WEIGHT, member] = -table[WEIGHT, member]
                _unfile(table, member)
                pool[end] = member
                end += 1
        if is_element:
            marks[neighbour] = 0
    return end


@kernel(inner=True)
def _prune_members(
    starts: Array, lists: Array, table: Array, marks: Array, pool: Array, pivot: int, first: int, end: int, stamp: int
) -> None:
    """Bound each member's degree outside the new element, and file it by a hash of its list."""
    for slot in range(first, end):
        member = pool[slot]
        for entry in range(starts[member], starts[member] + table[ELEMENTS, member]):
            element = lists[entry]
            if marks[element]:  # it becomes `stamp` plus the element's weight outside the new one
                known = marks[element] if marks[element] >= stamp else stamp + table[DEGREE, element]
                marks[element] = known + table[WEIGHT, member]
    for slot in range(first, end):
        member = np.int64(pool[slot])
        start = kept = starts[member]
        degree = key = elements = 0
        for place in range(table[LENGTH, member]):
            neighbour = lists[start + place]
            is_element = place < table[ELEMENTS, member]
            outside = marks[neighbour] - stamp if is_element else table[WEIGHT, neighbour]
            if outside > 0:
                degree += outside
                key += neighbour
                elements += is_element
                lists[kept] = neighbour
                kept += 1
            elif is_element:
                marks[neighbour] = 0
        if degree == 0:  # all its neighbours are the pivot's, so it causes no further fill
            _merge(table, pivot, member)
            continue
        lists[kept] = lists[start + elements]
        lists[start + elements] = pivot
        table[ELEMENTS, member] = elements + 1
        table[LENGTH, member] = kept - start + 1
        table[DEGREE, member] = min(table[DEGREE, member], degree)
        table[PREVIOUS, member] = bucket = key % len(marks)
        table[NEXT, member] = table[BUCKET, bucket]
        table[BUCKET, bucket] = member


@kernel(inner=True)
def _merge_equal_members(
    starts: Array, lists: Array, table: Array, marks: Array, pool: Array, first: int, end: int, stamp: int
) -> int:
    """Compare the members in each bucket. Returns a stamp above all marks."""
    for slot in range(first, end):
        if table[WEIGHT, pool[slot]] == 0:
            continue
        bucket = table[PREVIOUS, pool[slot]]
        leader = np.int64(table[BUCKET, bucket])
        table[BUCKET, bucket] = NONE
        while leader != NONE:
            other = np.int64(table[NEXT, leader] if table[WEIGHT, leader] else NONE)
            length = table[LENGTH, leader]
            for place in range(length if other != NONE else 0):
                marks[lists[starts[leader] + place]] = stamp
            while other != NONE:
                is_equal = table[WEIGHT, other] != 0 and table[LENGTH, other] == length
                for place in range(length * is_equal):
                    is_equal &= marks[lists[starts[other] + place]] == stamp
                if is_equal:
                    table[WEIGHT, leader] += table[WEIGHT, other]
                    _merge(table, leader, other)
                other = np.int64(table[NEXT, other])
            leader = np.int64(table[NEXT, leader])
            stamp += 1
    return stamp
