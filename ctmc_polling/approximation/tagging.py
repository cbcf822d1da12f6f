"""Pairs of a state and the place of one customer in its queue, under FCFS. Matrices act on columns of masses."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ctmc_polling.runtime.arrays import ranges


class Span(NamedTuple):
    """In each state, the first and the last place of those who may leave by some event, each as likely as any other."""

    first: np.ndarray
    last: np.ndarray
    is_batch: bool = False  # then all of them leave


class Places:
    """Where later arrivals are shut out, the customer's place is the last."""

    def __init__(self, lengths: np.ndarray, is_shut: bool = False) -> None:
        self.lengths = lengths
        self.counts = np.minimum(lengths, 1) if is_shut else lengths
        self.ends = np.cumsum(self.counts)
        self.states = np.repeat(np.arange(len(self.counts)), self.counts)
        self.places = ranges(self.lengths - self.counts + 1, self.counts)

    def index(self, states: np.ndarray, places: np.ndarray) -> np.ndarray:
        return self.ends[states] - 1 - (self.lengths[states] - places)

    def shares(self, span: Span | None) -> tuple[np.ndarray, np.ndarray]:
        """The chances that the one who leaves is ahead of the customer, and that it is the customer."""
        if span is None:
            return np.zeros(len(self.states)), np.zeros(len(self.states))
        first, last = span.first[self.states], span.last[self.states]
        if span.is_batch:
            return 1.0 * (self.places > last), 1.0 * ((first <= self.places) & (self.places <= last))
        count = np.maximum(last - first + 1, 1)
        return (self.places - first).clip(0, count) / count, ((first <= self.places) & (self.places <= last)) / count


def front(counts: np.ndarray) -> Span:
    """So many leave together from the head of the queue."""
    return Span(np.ones_like(counts), counts, is_batch=True)


def lifted(matrix: sp.csr_array, targets: Places, sources: Places, span: Span | None = None) -> sp.csr_array:
    """The same moves with the place carried along. Those in which the customer leaves are dropped."""
    entries = sp.coo_array(sp.csc_array(matrix)[:, sources.states])
    ahead, own = sources.shares(span)
    behind = np.where(ahead + own < 1 - 1e-12, 1 - ahead - own, 0.0)
    leaving = (span.last - span.first + 1)[sources.states] if span and span.is_batch else 1
    parts = []
    for places, shares in ((sources.places, behind), (sources.places - leaving, ahead)):
        kept = np.flatnonzero(shares[entries.col])
        columns = entries.col[kept]
        rows = targets.index(entries.row[kept], places[columns])
        parts.append((entries.data[kept] * shares[columns], rows, columns))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_array((values, (rows, columns)), (len(targets.states), len(sources.states)))


def tagging(arrivals: sp.csr_array, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, ...]:
    """One entry for each who joins: the rate, the state after, the state before, and the place.

    `before` and `after` are the lengths in those states.
    """
    entries = sp.coo_array(arrivals)
    counts = (after[entries.row] - before[entries.col]).clip(min=0)
    repeated = (np.repeat(part, counts) for part in (entries.data, entries.row, entries.col))
    return *repeated, ranges(before[entries.col] + 1, counts)
