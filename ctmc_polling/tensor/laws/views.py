"""The joint law of one train at an epoch, and the contractions that ask it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ctmc_polling.errors import UnsupportedError
from ctmc_polling.results.result import Epoch
from ctmc_polling.runtime import checkpoint, require_memory
from ctmc_polling.runtime.arrays import in_chunks
from ctmc_polling.tensor.search.iterate import TrainIterate
from ctmc_polling.tensor.sites.local import States, local_of
from ctmc_polling.tensor.sites.weights import WeightedSite
from ctmc_polling.tensor.train.centre import Centre, ServerPass
from ctmc_polling.tensor.train.kronecker import LEFT, RIGHT, SITE, on_axis
from ctmc_polling.tensor.train.krylov import KrylovTarget
from ctmc_polling.tensor.train.rounds import onward

ENTRIES_AT_ONCE = 2**20  # of a product, which then stays in the cache
FRESH_REDUCTION = 1e-12  # of a solve that starts from nothing

# A function of a queue's states, with a row for each point or each coefficient. None stands for the constant 1.
Table = Callable[[int, States], np.ndarray | None]
Combine = Callable[[np.ndarray, np.ndarray, np.ndarray | None], np.ndarray]


class Term(NamedTuple):
    sectors: tuple[int, int]
    masses: np.ndarray
    states: States


def view_of(iterate: TrainIterate, epoch: Epoch, queue: int | None = None) -> "View":
    """A law over time is seen from the site of `queue`, where that queue's figures are best, or from the middle."""
    positions = iterate.train.route.positions
    position = (
        positions[epoch.queue] if epoch.at != "time" else iterate.train.middle if queue is None else positions[queue]
    )
    if epoch.at == "time" and queue is not None:
        return View(iterate, epoch, position)
    return iterate.keeping(lambda: View(iterate, epoch, position), "view", epoch)


def stationary_cycle(iterate: TrainIterate, position: int) -> tuple[Centre, ServerPass]:
    centre = iterate.train.centre(position)
    return centre, centre.cycle(iterate.train.found[position].flux)


class View:
    """The solution at one site, with the cores of its two sides."""

    def __init__(self, iterate: TrainIterate, epoch: Epoch, position: int) -> None:
        self._train = iterate.train
        self._position = position
        self.queue = iterate.train.route.queues[position]
        self.terms = _over_time(iterate, position) if epoch.at == "time" else _at_events(iterate, position, epoch.at)
        self._sums = [self._summed(term) for term in self.terms]
        self.total = float(sum(part.sum() for part in self._sums))
        if not self.total:
            raise UnsupportedError(
                f"in the long run there is no {epoch.at.replace('_', ' ')} at queue "
                f"{iterate.model.names[self.queue]!r}, so it has no law. The queue needs arrivals and service."
            )

    def law(self, queue: int, codes_of: Callable[[States], np.ndarray], size: int) -> np.ndarray:
        """Of some whole number that a queue's state gives."""
        if queue == self.queue:
            parts = zip(self.terms, self._sums, strict=True)
            return np.sum([np.bincount(codes_of(term.states), x, size) for term, x in parts], axis=0) / self.total
        return self.series(lambda own, states: indicators(codes_of(states), size) if own == queue else None, size)

    def products(self, table_at: Callable[[slice], Table], count: int) -> np.ndarray:
        """The means of `count` products of one function for each queue. `table_at` gives some of their rows."""
        widest = max(len(site.local.here.steps) + len(site.local.away.steps) for site in self._train.sites)
        chunks = in_chunks(count, max(ENTRIES_AT_ONCE // (widest * self._train.rank), 8))
        values = [self._contracted(table_at(rows), _times, _paired, len(range(count)[rows])) for rows in chunks]
        return np.concatenate(values) if values else np.zeros(0)

    def series(self, table: Table, size: int) -> np.ndarray:
        """The first coefficients of the mean of a product of one power series for each queue."""
        require_memory(8 * size * (size + 100 * self._train.rank), "the law of a sum")
        found = self._contracted(table, functools.partial(_convolved, size), functools.partial(_merged, size), 1)
        return np.pad(found, (0, size - len(found)))

    def _summed(self, term: Term) -> np.ndarray:
        sides = zip(self._train.sides(self._position), term.sectors, strict=True)
        left, right = (side.powers[sector][:, 0] for side, sector in sides)
        return np.einsum("a,b,abn->n", left, right, term.masses, optimize=False)

    def _contracted(self, table: Table, combine: Combine, close: Callable[..., np.ndarray], count: int) -> np.ndarray:
        left, right = (self._folded(axis, table, combine, count) for axis in (LEFT, RIGHT))
        parts = [
            close(
                left[term.sectors[LEFT]],
                combine(right[term.sectors[RIGHT]], term.masses, table(self.queue, term.states)),
            )
            for term in self.terms
        ]
        return sum(parts[1:], parts[0]) / self.total

    def _folded(self, axis: int, table: Table, combine: Combine, count: int) -> list[np.ndarray]:
        """For each sector of a side, the values of the functions on its basis: a row for each point or coefficient."""
        train = self._train
        positions = train.inward(axis, self._position if axis == LEFT else len(train.sites) - 1 - self._position)
        (end,) = train.inward(axis, 1)
        values = [np.tile(powers[:, 0], (count, 1)) for powers in train.joined[axis][end].side.powers]
        for position in positions:
            checkpoint()
            tables = [table(train.route.queues[position], train.sites[position].states(here)) for here in (False, True)]
            values = [
                sum(combine(values[sector], x, tables[is_here]) for (sector, is_here), x in zip(*core, strict=True))  # type: ignore[misc]
                for core in train.joined[axis][onward(axis, position)].cores
            ]
        return values


def indicators(codes: np.ndarray, size: int) -> np.ndarray:
    return 1.0 * (np.arange(size)[:, None] == codes)


def _times(values: np.ndarray, core: np.ndarray, table: np.ndarray | None) -> np.ndarray:
    """values[p, old] and table[p, n] on core[new, old, n]."""
    if table is None:
        return values @ core.sum(axis=2).T
    new, old, size = core.shape
    flat = core.reshape(new * old, size)
    reduced = table.real @ flat.T + 1j * (table.imag @ flat.T) if np.iscomplexobj(table) else table @ flat.T
    return np.einsum("pab,pb->pa", reduced.reshape(len(table), new, old), values)


def _paired(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left * right).sum(axis=1)


def _convolved(size: int, values: np.ndarray, core: np.ndarray, table: np.ndarray | None) -> np.ndarray:
    if table is None:
        return values @ core.sum(axis=2).T
    out = np.zeros((min(len(values) + len(table) - 1, size), len(core)))
    reduced = (table @ core.reshape(len(core) * core.shape[1], core.shape[2]).T).reshape(len(table), *core.shape[:2])
    for power, matrix in enumerate(reduced[:size]):
        part = values[: size - power]
        out[power : power + len(part)] += part @ matrix.T
    return out


def _merged(size: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    powers = np.add.outer(np.arange(len(left)), np.arange(len(right)))
    return np.bincount(powers.ravel(), (left @ right.T).ravel())[:size]


def _over_time(iterate: TrainIterate, position: int) -> list[Term]:
    centre, cycle = stationary_cycle(iterate, position)
    site = iterate.train.sites[position]
    terms = [
        Term(block.sectors, time, site.states(block.axis == SITE))
        for block, time in zip(centre.blocks, cycle.times, strict=True)
        if time.size
    ]
    return terms if cycle.parked is None else [*terms, Term((0, 0), cycle.parked, site.local.away)]


def _at_events(iterate: TrainIterate, position: int, at: str) -> list[Term]:
    train = iterate.train
    site = train.sites[position]
    local = site.local
    if at == "service_start" and local.has_forgotten:  # the sides do not depend on what this site remembers
        local = local_of(local.queue, local.cap, local.degree, True)
        roots = WeightedSite(local, site.law, site.decay).roots
        centre = Centre(local.operator, *train.sides(position), train.route.blocks[position], roots)
        cycle, _ = centre.stationary(None, KrylovTarget(FRESH_REDUCTION))
    else:
        centre, cycle = stationary_cycle(iterate, position)
    states, from_here, from_entry = local.epochs[at]
    terms = []
    for block, time, flux in zip(centre.blocks, cycle.times, cycle.fluxes, strict=False):
        if block.axis == SITE:
            masses = on_axis(sp.csr_array(from_entry), flux, SITE, on_axis(sp.csr_array(from_here), time, SITE))
            terms.append(Term(block.sectors, masses, states))
    if cycle.parking is not None and at.startswith("visit"):  # the server makes one more lap before it parks
        terms.append(Term((0, 0), len(terms) * cycle.parking, local.away))
    return terms
