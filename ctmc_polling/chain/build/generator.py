"""The sparse matrices of a state space, assembled in pieces on all cores."""

import itertools

import numpy as np
import scipy.sparse as sp

from ctmc_polling.chain.build import assembly
from ctmc_polling.chain.build.numbering import Diagrams
from ctmc_polling.chain.build.rows import RowBuffers
from ctmc_polling.chain.build.sizing import MOST_ENTRIES
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.build.tables import BEGIN, RuleTables
from ctmc_polling.chain.build.workspace import Workspace
from ctmc_polling.errors import ModelError, TooLargeError
from ctmc_polling.runtime import checkpoint
from ctmc_polling.runtime.arrays import in_chunks
from ctmc_polling.runtime.thread_pool import parallel_map, thread_count

ROWS_PER_TASK = 1 << 14  # their entries stay in the cache until they are copied
TASKS_PER_WAVE = 4  # for each thread, between two looks for Ctrl-C
FIRST_ROOM = 64  # paths that one state may have open; it grows fourfold as needed
MOST_ROOM = 1 << 24

Piece = tuple[np.ndarray, np.ndarray]  # the columns and the values of some rows


def generator_of(space: StateSpace) -> sp.csr_array:
    return assemble(space, space.tables.weights, as_generator=True)


def rates_of(space: StateSpace, chosen: np.ndarray | None = None) -> sp.csr_array:
    """The rates between states by some of the rules, jumps from a state to itself included."""
    return assemble(space, space.tables.weights * (1 if chosen is None else chosen), as_generator=False)


def first_law(space: StateSpace, lengths: np.ndarray) -> np.ndarray:
    """The law at the start: these lengths, and a server that has just left a queue."""
    begun = space.observing(BEGIN)
    registers = np.zeros((1, begun.registers.shape[1]), np.int32)
    registers[0, : len(lengths)] = lengths
    state = begun.number(begun.modes[-1:], registers)
    return rates_of(begun)[state].toarray()[0, : space.states]


def assemble(
    space: StateSpace, rates: np.ndarray, as_generator: bool, tables: RuleTables | None = None
) -> sp.csr_array:
    """The matrix with these rates for the tangible rules. Other `tables` may differ in their numbers only."""
    tables = tables or space.tables
    writer = _RowWriter(space, tables, rates, as_generator)

    def copy(_: int, placed: tuple[int, Piece]) -> None:
        start, piece = placed
        columns[start : start + len(piece[0])], values[start : start + len(piece[0])] = piece

    # Pieces are copied a few at a time, so their memory is reused. Pages that are never filled cost nothing.
    expected = int(np.diff(space.offsets) @ (2 + np.diff(tables.rule_ptr)[: len(space.layouts)]))
    columns = np.empty(expected, np.int32)
    values = np.empty(expected)
    filled = 0
    n_threads = thread_count(space.states)
    for wave in in_chunks(space.states, n_threads * TASKS_PER_WAVE * ROWS_PER_TASK):
        checkpoint()
        firsts = range(wave.start, min(wave.stop, space.states), ROWS_PER_TASK)
        pieces = list(itertools.chain(*parallel_map(writer.pieces_from, firsts, n_threads)))
        *starts, filled = itertools.accumulate((len(piece[0]) for piece in pieces), initial=filled)
        if filled > MOST_ENTRIES:
            raise TooLargeError(f"the chain has over {MOST_ENTRIES:,} transitions. Use a smaller truncation.")
        for array in (columns, values) if filled > len(values) else ():
            array.resize(filled + filled // 4, refcheck=False)
        parallel_map(copy, list(zip(starts, pieces, strict=True)), n_threads)
    columns.resize(filled, refcheck=False)
    values.resize(filled, refcheck=False)
    row_starts = np.cumsum(writer.lengths, out=writer.lengths)
    return sp.csr_array((values, columns, row_starts), shape=(space.states, space.states))


class _RowWriter:
    """`lengths` gets a 0 and then the length of each row."""

    def __init__(self, space: StateSpace, tables: RuleTables, rates: np.ndarray, as_generator: bool) -> None:
        self._space = space
        self._rules = assembly.AssemblyRules(
            tables.rule_ptr, tables.rules, tables.sums, rates, tables.weights, tables.keeps, tables.is_loop_head
        )
        self._has_loops = bool(tables.is_loop_head.any())
        self._diagrams = _diagrams(space)
        self._as_generator = as_generator
        self.lengths = np.zeros(space.states + 1, np.int32)

    def pieces_from(self, _: int, first: int) -> list[Piece]:
        space = self._space
        end = min(first + ROWS_PER_TASK, space.states)
        entries = (end - first) * (2 + int(np.diff(self._rules.starts)[space.modes[first]]))
        room = FIRST_ROOM
        pieces = []
        while first < end:
            size = entries + room
            owners = np.empty(size * self._has_loops, np.int32)
            rows = RowBuffers(self.lengths[1:][first:end], np.empty(size, np.int32), np.empty(size), owners)
            work = Workspace.of(space.registers.shape[1], room, self._has_loops)
            states = space.modes[first:end], space.registers[first:end].astype(np.int32)
            status, done = assembly.assemble_rows(
                first, *states, self._rules, space.region, self._diagrams, self._as_generator, work, rows
            )
            written = int(rows.lengths[:done].sum())
            pieces.append((rows.columns[:written], rows.values[:written]))
            first += done
            if status == assembly.ENDLESS_LOOP:
                raise ModelError(
                    f"after the state ({space.describe(first)}) the server can go round for ever in no time, "
                    "serving nobody. Add a switchover time, or let a discipline serve or wait there."
                )
            room *= 1 if done else 4
            if room > MOST_ROOM:
                raise TooLargeError(
                    f"after the state ({space.describe(first)}) the server can pass through too many "
                    "situations in no time. Add a switchover time."
                )
        return pieces


def _diagrams(space: StateSpace) -> Diagrams:
    distinct = list(dict.fromkeys(space.layouts))
    firsts = dict(zip(distinct, np.cumsum([0, *(len(layout.edges) for layout in distinct)]), strict=False))
    roots = [
        (firsts[layout] + layout.root[0], offset + layout.root[1], firsts[layout])
        for layout, offset in zip(space.layouts, space.offsets, strict=False)
    ]
    return Diagrams(
        np.array(roots, np.int64),
        np.cumsum([0, *(len(layout.registers) for layout in space.layouts)]),
        np.concatenate([layout.registers for layout in space.layouts]).astype(np.uint64),
        np.concatenate([layout.edges for layout in distinct]),
    )
