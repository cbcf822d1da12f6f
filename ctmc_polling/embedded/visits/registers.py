"""The whole numbers that one queue holds, as the rows of a table.

A row has the variables of a DifferenceBounds, and then three more. Counters that will not be read are 0.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from ctmc_polling.dynamics.events import Event
from ctmc_polling.dynamics.site import Site
from ctmc_polling.model.automata.difference_bounds import CAP, FIRST_COUNTER, LENGTH, ZERO
from ctmc_polling.model.automata.lowering import Program
from ctmc_polling.runtime import require_memory
from ctmc_polling.runtime.arrays import ranges

PHASE = -3  # of the arrival process
PLACE = -2  # of a tagged customer, where 1 is the front; 0 without one
BEGUN = -1  # 0 unless the first customer's service has begun

BYTES_PER_ROW = 400  # with the copies that an event makes
WHAT = "the states of one queue's length, counters and phases"


class Links(NamedTuple):
    """From the rows of some table, by their numbers, to new rows."""

    sources: np.ndarray
    rows: np.ndarray
    weights: np.ndarray

    @classmethod
    def staying(cls, rows: np.ndarray) -> "Links":
        return cls(np.arange(len(rows)), rows, np.ones(len(rows)))

    @classmethod
    def joined(cls, parts: list["Links"]) -> "Links":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def taken(self, which: np.ndarray) -> "Links":
        """A copy."""
        return Links(self.sources[which], self.rows[which], self.weights[which])

    def times(self, factor: float) -> "Links":
        return self._replace(weights=self.weights * factor)

    def then(self, later: "Links") -> "Links":
        """Followed by links from its own rows."""
        return Links(self.sources[later.sources], later.rows, self.weights[later.sources] * later.weights)

    def branched(self, lows: np.ndarray, counts: np.ndarray, column: int) -> "Links":
        """Each link so many times, with one value after another in this column."""
        require_memory(BYTES_PER_ROW * float(counts.sum()), WHAT)
        found = self.taken(np.repeat(np.arange(len(counts)), counts))
        found.rows[:, column] = ranges(lows, counts)
        return found


def columns_of(program: Program) -> int:
    return FIRST_COUNTER + len(program.counters) + 3


def rows_at(site: Site, index: int, has_begun: bool, cap: int, most_found: float = math.inf) -> np.ndarray:
    """The lengths and counters that can occur at a node of the automaton, if no counter copies a longer length."""
    program, zone = site.program, site.marks.zone(index, has_begun)
    rows = np.zeros((int(zone is not None), columns_of(program)), np.int64)
    rows[:, CAP], rows[:, BEGUN] = cap, has_begun
    if zone is None:
        return rows
    bounds = np.array(zone.bounds)
    known = [ZERO, CAP]
    copies = {edge.update.target for edge in program.edges if edge.update and edge.update.source == LENGTH} - {LENGTH}
    for variable in (LENGTH, *sorted(program.nodes[index].live)):
        lows = (rows[:, known] - bounds[known, variable]).max(axis=1)
        highs = (rows[:, known] + bounds[variable, known]).min(axis=1)
        counts = (np.minimum(highs, most_found if variable in copies else math.inf) - lows + 1).clip(min=0)
        require_memory(BYTES_PER_ROW * counts.sum(), WHAT)
        rows = Links.staying(rows).branched(lows.astype(int), counts.astype(int), variable).rows
        known.append(variable)
    return rows


def after(links: Links, event: Event) -> Links:
    """Those that pass the event's guard, with its updates made and its weight multiplied in."""
    guard, update = event.guard, event.update
    if guard:
        assert isinstance(guard.left, int)
        assert isinstance(guard.right, int)
        room = guard.most + 1 - links.rows[:, guard.left] + links.rows[:, guard.right]
        links = links._replace(weights=links.weights * (room if event.is_each else 1)).taken(np.flatnonzero(room > 0))
    updates = [update, *event.also] if update else event.also
    sources, rows, weights = links.sources, links.rows.copy() if updates else links.rows, links.weights * event.weight
    for each in updates:
        rows[:, each.target] = trials = rows[:, each.source] + each.offset - rows[:, each.less]
    if not update or update.keep == 1:
        return Links(sources, rows, weights)
    found = Links(sources, rows, weights).branched(0 * trials, trials + 1, update.target)
    kept, trials = found.rows[:, update.target], np.repeat(trials, trials + 1)
    ways = gammaln(trials + 1) - gammaln(kept + 1) - gammaln(trials - kept + 1)
    chances = np.exp(ways + xlogy(kept, update.keep) + xlog1py(trials - kept, -update.keep))
    return found._replace(weights=found.weights * chances).taken(np.flatnonzero(chances))


class RowTable:
    """Finds the numbers of its rows."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows
        radices = rows.max(axis=0, initial=0) + 1
        radices[CAP] = 1
        self._strides = np.where(radices > 1, np.cumprod(radices) // radices, 0)
        codes = rows @ self._strides
        self._order = np.argsort(codes)
        self._codes = codes[self._order]

    def __len__(self) -> int:
        return len(self.rows)

    def has(self, rows: np.ndarray) -> np.ndarray:
        return np.isin(rows @ self._strides, self._codes)

    def shifted(self, sources: np.ndarray, steps: np.ndarray, which: np.ndarray) -> np.ndarray:
        """The numbers of some of its rows, once each has had one of these steps added."""
        codes = (self.rows @ self._strides)[sources] + (steps @ self._strides)[which]
        return self._order[np.searchsorted(self._codes, codes)]

    def index(self, rows: np.ndarray) -> np.ndarray:
        """Of rows that it has, apart from their values in columns where its own are all 0."""
        return self._order[np.searchsorted(self._codes, rows @ self._strides)]
