"""The joint workload that the queue lengths and service phases of one chain imply, as plain numbers."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ctmc_polling.approximation.masses import BYTES_PER_TERM, refuse_left_half_plane
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.laws.masses import BYTES_PER_SORTED_ROW, covariance
from ctmc_polling.dynamics.site import exact_phases
from ctmc_polling.markov.transients.absorption import Absorption
from ctmc_polling.model.distributions import Phases
from ctmc_polling.runtime import charged, require_memory
from ctmc_polling.runtime.arrays import distinct_rows, ranges

WORK_PER_MEAN = 20  # the longest content of a chain, in means

# Peaks, from measurements.
BYTES_PER_CODE = 64  # the tables of `_Contents`
BYTES_PER_LINK = 48  # a rate between codes, as it is collected and then compressed


class _PhaseContents:
    """What one class can hold. With p phases, code n·(p + 1) means n customers of whom none has started,
    and the next p codes mean that the first of the n is in that phase of its service."""

    def __init__(self, service: Phases, longest: int) -> None:
        self.service = service
        self.span = len(service.initial) + 1
        self.lengths, slots = np.divmod(np.arange((longest + 1) * self.span), self.span)
        self.phases = slots - 1
        self.started = slots > 0
        self.whole = np.maximum(self.lengths - self.started, 0)
        first = service.residual_moments(1)
        second = service.residual_moments(2)
        mean = service.initial @ first
        square = service.initial @ second
        self.means = self.whole * mean + self.started * first[self.phases]
        self.variances = self.whole * (square - mean**2) + self.started * (second - first**2)[self.phases]
        links = sum(map(np.count_nonzero, (service.initial, service.moves, service.exits)))
        self.links_per_code = 1 + links / self.span  # with one into the next stage

    def transforms(self, s: complex) -> np.ndarray:
        service = self.service
        residual = np.linalg.solve(s * np.eye(self.span - 1) - service.generator, service.exits)
        return (service.initial @ residual) ** self.whole * np.where(self.started, residual[self.phases], 1)

    def draining(self) -> sp.csr_array:
        """The rates between codes while the work is done. Starting a service has rate 1, and is not timed."""
        within, ending = np.zeros((2, self.span, self.span))
        within[0, 1:], within[1:, 1:], ending[1:, 0] = (
            self.service.initial,
            self.service.moves,
            self.service.exits,
        )
        levels = len(self.lengths) // self.span
        occupied = sp.diags_array(np.arange(levels).clip(max=1.0))
        rates = sp.csr_array(sp.kron(occupied, within) + sp.kron(sp.eye_array(levels, k=-1), ending))
        rates.eliminate_zeros()
        return rates


class ChainWork:
    """The joint law of the work in each queue, the rest of a service that has begun included.

    A column is a class, or a queue that has none. `owners` has the queue of each.
    """

    def __init__(
        self, services: Sequence[Phases], owners: list[int], lengths: np.ndarray, phases: np.ndarray, masses: np.ndarray
    ) -> None:
        """A row of `phases` gives the phase of each column's first customer, or −1 if it has not started."""
        self._owners = owners
        self._firsts = np.unique(owners, return_index=True)[1]
        longest = lengths.max(axis=0).tolist()
        codes = sum((n + 1) * (len(service.initial) + 1) for service, n in zip(services, longest, strict=True))
        sorting = BYTES_PER_SORTED_ROW * len(lengths) + 16 * lengths.size  # with the codes, and the distinct ones
        require_memory(BYTES_PER_CODE * codes + sorting, "the joint workload")
        self._contents = [_PhaseContents(service, n) for service, n in zip(services, longest, strict=True)]
        self._codes, which = distinct_rows(lengths * [contents.span for contents in self._contents] + phases + 1)
        self._masses = np.bincount(which, masses)

    @functools.cached_property
    def mean(self) -> np.ndarray:
        return self._masses @ self._given("means")

    @functools.cached_property
    def cov(self) -> np.ndarray:
        return covariance(self._given("means"), self._masses) + np.diag(self._masses @ self._given("variances"))

    def transform(self, points: np.ndarray) -> np.ndarray:
        most = np.maximum.reduceat([contents.means[-1] for contents in self._contents], self._firsts)
        refuse_left_half_plane(points, most / WORK_PER_MEAN)
        require_memory(BYTES_PER_TERM * len(self._masses), "the transform of the workload")
        values = []
        for point in points.reshape(-1, len(most))[:, self._owners]:
            terms = self._masses
            for contents, codes, entry in zip(self._contents, self._codes.T, point, strict=True):
                terms = terms * contents.transforms(entry)[codes]
            values.append(terms.sum())
        return np.array(values, points.dtype).reshape(points.shape[:-1])

    def _given(self, moments: str) -> np.ndarray:
        require_memory(2 * self._codes.nbytes, "the moments of the workload")
        columns = zip(self._contents, self._codes.T, strict=True)
        given = np.zeros((len(self._codes), len(self._firsts)))
        for queue, (contents, codes) in zip(self._owners, columns, strict=True):
            given[:, queue] += getattr(contents, moments)[codes]
        return given

    def of_sum(self, queues: Sequence[int]) -> Absorption:
        """The time to drain these queues one after the other, with nobody coming.

        Each column is a stage. It has a block of states for every content of the later ones, and
        the empty state of a block leads to that content in the next stage.
        """
        columns = [column for column, queue in enumerate(self._owners) if queue in queues]
        sorting = len(self._codes) * (BYTES_PER_SORTED_ROW + 16 * len(columns))
        require_memory(sorting, "the law of the work")
        rows = self._codes[:, columns]
        size = 0
        origins = None
        link_count = 0.0
        links = []
        timed = []
        for column in columns:
            contents = self._contents[column]
            later, block = distinct_rows(rows[:, 1:])
            counts = np.zeros(len(later), np.int64)
            np.maximum.at(counts, block, (rows[:, 0] // contents.span + 1) * contents.span)
            link_count += counts.sum() * contents.links_per_code
            require_memory(sorting + BYTES_PER_LINK * link_count, "the law of the work")
            firsts = size + np.cumsum(counts) - counts
            entries = firsts[block] + rows[:, 0]
            if origins is None:
                starts = entries
            else:
                links.append((origins, entries, np.ones(len(entries))))
            codes = ranges(np.zeros_like(counts), counts)
            moves = contents.draining()[codes].tocoo()
            links.append((size + moves.row, np.repeat(firsts, counts)[moves.row] + moves.col, moves.data))
            timed.append(contents.started[codes])
            rows = later
            size = size + len(codes)
            origins = firsts
        sources, targets, rates = map(np.concatenate, zip(*links, strict=True))
        del links
        exits = np.zeros(size)
        exits[origins] = 1
        chain = sp.csr_array((rates, (sources, targets)), shape=(size, size))
        del sources, targets, rates
        return Absorption(np.bincount(starts, self._masses, size), chain, exits, np.concatenate(timed))


def work_of(space: StateSpace, states: slice, masses: np.ndarray) -> ChainWork:
    """From the law of some states."""
    model, tables = space.model, space.tables
    parts = sorted(
        (queue, rank or 0, row)
        for row, (queue, rank) in enumerate(model.rows)
        if rank is not None or not model.queues[queue].classes
    )
    owners, rows = [queue for queue, _, _ in parts], [row for _, _, row in parts]
    require_memory((2 + space.registers.itemsize) * len(masses) * len(rows) + masses.nbytes, "the joint workload")
    services = [exact_phases(law) for queue in model.queues for law in queue.services]
    firsts = [space.composition.sites[queue].class_of.searchsorted(rank) for queue, rank, _ in parts]
    started = np.array([mode.started for mode in tables.modes])[:, owners] - firsts
    phases = charged(np.where(tables.begun[:, rows], started, -1).astype(np.int16)[space.modes[states]])
    return ChainWork(services, owners, charged(space.row_lengths[states][:, rows]), phases, masses)
