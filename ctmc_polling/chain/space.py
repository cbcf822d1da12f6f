"""A model's truncated chain: its states, their description, and its matrices."""

import functools
import itertools
import numbers
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ctmc_polling.chain.composition import UNSTARTED, Mode, compose
from ctmc_polling.chain.layouts import Layout, Shape
from ctmc_polling.chain.sizing import MOST_ENTRIES, memory_limit, mode_shapes, require_fit
from ctmc_polling.chain.tables import Epoch, Tables, tabulate
from ctmc_polling.chain.truncation import Region, Truncation
from ctmc_polling.errors import ModelError, TooLargeError, UnsupportedError
from ctmc_polling.markov.arrays import in_chunks
from ctmc_polling.markov.runtime import checkpoint
from ctmc_polling.markov.team import dealt, shares
from ctmc_polling.model import checks
from ctmc_polling.model.levy import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.model.zones import FIRST_COUNTER
from ctmc_polling.results.writing import FilePath

if TYPE_CHECKING:
    import scipy.sparse as sp

ROWS_PER_TASK, TASKS_PER_WAVE = 1 << 14, 4


def require_model(model: object) -> None:
    if isinstance(model, LevyModel):
        raise UnsupportedError("a Lévy model has no customers to count, so it has no chain. Use analyze or simulate.")
    if not isinstance(model, Model):
        raise ModelError(f"expected a Model, not {checks.shown(model)}. Build one with Model or load_model.")


def build_chain(model: Model, truncation: Truncation | None = None, max_memory: float | str | None = None) -> "Chain":
    """The model's chain on a truncated state space. No truncation is needed if all queues have capacities."""
    require_model(model)
    tables, region = tabulate(compose(model)), Region.of(model, truncation)
    require_fit(tables, region, memory_limit(max_memory))
    return Chain(tables, region)


class Chain:
    """A finite Markov chain. States are numbered mode by mode, in the order of the server's cycle."""

    def __init__(self, tables: Tables, region: Region) -> None:
        self._tables, self._region, self._composition = tables, region, tables.composition
        shapes = mode_shapes(tables)
        layouts = {shape: Layout(self._composition, shape, region) for shape in dict.fromkeys(shapes)}
        self._layouts = [layouts[shape] for shape in shapes]
        self._offsets = np.cumsum([0, *(layout.size for layout in self._layouts)])
        self._kinds = np.repeat(np.arange(len(shapes), dtype=np.int32), np.diff(self._offsets))
        # The smallest type that holds twice the largest value, so that adding two registers is safe.
        kind = np.min_scalar_type(-min(2 * max(int(layout.extents.max()) for layout in layouts.values()) + 4, 2**31))
        self._registers = np.zeros((self._offsets[-1], self._composition.zero + 1), kind)
        self._lengths = self._registers[:, : self._composition.size]
        blocks: dict[Shape, list[np.ndarray]] = {shape: [] for shape in layouts}
        for shape, block in zip(shapes, self._blocks(), strict=True):
            blocks[shape].append(self._registers[block])

        def list_states(_: int, shape: Shape) -> None:
            layouts[shape].list_into(blocks[shape][0])
            for block in blocks[shape][1:]:
                block[:] = blocks[shape][0]

        dealt(list_states, list(layouts), shares(self.states))

    @property
    def model(self) -> Model:
        return self._composition.model

    @property
    def truncation(self) -> Truncation:
        """The limits of the state space, with the model's capacities among the caps."""
        return self._region.as_truncation()

    @property
    def states(self) -> int:
        """The number of states."""
        return len(self._kinds)

    @functools.cached_property
    def queue_lengths(self) -> np.ndarray:
        """One row per state and one column per queue."""
        lengths = self._lengths.astype(np.int32)
        lengths.flags.writeable = False
        return lengths

    @functools.cached_property
    def generator(self) -> "sp.csr_array":
        """The generator, whose rows sum to zero."""
        return self._assemble(self._tables.weights, as_generator=True)

    def _passing_generator(self) -> "sp.csr_array":
        """The generator, without keeping it if nobody has asked for it."""
        return self.generator if "generator" in vars(self) else self._assemble(self._tables.weights, as_generator=True)

    def describe(self, state: int) -> str:
        """A state in words."""
        if not isinstance(state, numbers.Integral) or not 0 <= state < self.states:
            raise ModelError(f"{checks.shown(state)} is not a state. They run from 0 to {self.states - 1}.")
        mode, registers = self._tables.modes[self._kinds[state]], self._registers[state]
        lengths = "; ".join(self._describe_queue(mode, registers, i) for i in range(self._composition.size))
        return f"{self._describe_server(mode)}; {lengths}"

    def export(self, path: FilePath, format: str | None = None) -> list[Path]:
        """Write the chain as "drn", "prism" or "mtx", by default as the path's suffix says. Returns the files."""
        from ctmc_polling.chain.exports import export

        return export(self, path, format)

    def __repr__(self) -> str:
        return f"<Chain of {self.states:,} states, with {self._region}>"

    def _describe_server(self, mode: Mode) -> str:
        if mode.step == "parked":
            return "parked"
        verb = {"serve": "serving", "wait": "idle at", "switch": "switching from"}.get(mode.step, f"{mode.step} of")
        notes = [f"stop {mode.stop}"] if len(self._composition.stops) > self._composition.size else []
        switchover = self.model.queues[mode.queue].switchover
        if mode.step == "switch" and switchover and len(switchover._phases().initial) > 1:
            notes.append(f"phase {mode.node}")
        if mode.step != "switch" and self._is_one_of_several(mode):
            notes.append(f"mode {self._composition.node(mode, mode.queue).mode}")
        if mode.timer and len(mode.timer[0]._phases().initial) > 1:
            notes.append(f"timer phase {mode.timer[1]}")
        return _noted(f"{verb} {self.model.names[mode.queue]}", notes)

    def _is_one_of_several(self, mode: Mode) -> bool:
        return sum(node.activity == mode.step for node in self._composition.programs[mode.queue].nodes) > 1

    def _describe_queue(self, mode: Mode, registers: np.ndarray, queue: int) -> str:
        composition = self._composition
        notes = [
            f"{composition.programs[queue].counters[counter - FIRST_COUNTER]} = "
            f"{registers[composition.registers[queue][counter]]}"
            for counter in sorted(composition.node(mode, queue).live)
        ]
        if mode.primed[queue]:
            notes.append("not yet visited in this cycle")
        if mode.started[queue] != UNSTARTED and len(composition.services[queue].initial) > 1:
            notes.append(f"service phase {mode.started[queue]}")
        if len(self.model.queues[queue]._process._rates(True, 0)[0]) > 1:
            notes.append(f"arrival phase {mode.arrival_phases[queue]}")
        return _noted(f"{self.model.names[queue]} has {registers[queue]}", notes)

    def _observing(self, epoch: Epoch) -> "Chain":
        """This chain's states, followed by the states at an epoch."""
        return Chain(tabulate(self._composition, epoch), self._region)

    def _blocks(self) -> list[slice]:
        """The states of each mode."""
        return [slice(*ends) for ends in zip(self._offsets, self._offsets[1:], strict=False)]

    def _per_mode(self, values: np.ndarray) -> np.ndarray:
        return np.array([values[block].sum() for block in self._blocks()])

    def _number(self, kinds: np.ndarray, registers: np.ndarray) -> np.ndarray:
        """The numbers of states that lie in this chain, given by their ascending modes and their registers."""
        numbers = np.empty(len(kinds), np.int64)
        ends = np.searchsorted(kinds, np.arange(len(self._layouts) + 1))
        for mode, layout in enumerate(self._layouts):
            block = slice(ends[mode], ends[mode + 1])
            numbers[block] = self._offsets[mode] + layout.rank(registers[block])
        return numbers

    def _rates(self, chosen: np.ndarray | None = None) -> "sp.csr_array":
        """The rates between states by some of the rules, jumps from a state to itself included."""
        return self._assemble(self._tables.weights * (1 if chosen is None else chosen), as_generator=False)

    def _assemble(self, rates: np.ndarray, as_generator: bool, tables: Tables | None = None) -> "sp.csr_array":
        """The matrix with these rates for the timed rules. Other `tables` may differ in their numbers only."""
        import scipy.sparse as sp

        tables, diagrams = tables or self._tables, self._diagrams()
        rules = tables.rule_ptr, tables.rules, rates, tables.weights, tables.keeps, tables.is_loop_head
        lengths = np.zeros(self.states + 1, np.int32)

        def rows_from(_: int, first: int) -> list[tuple[np.ndarray, np.ndarray]]:
            from ctmc_polling.chain import assembly

            end, pieces = min(first + ROWS_PER_TASK, self.states), []
            entries = (end - first) * (2 + int(np.diff(tables.rule_ptr)[self._kinds[first]]))
            room = 64
            while first < end:
                columns, values = np.empty(entries + room, np.int32), np.empty(entries + room)
                rows, owners = slice(first, end), np.empty(len(columns) if tables.is_loop_head.any() else 0, np.int32)
                status, done = assembly.assemble_rows(
                    first, self._kinds[rows], self._registers[rows].astype(np.int32), *rules, *self._region, *diagrams,
                    as_generator, room, lengths[1:][rows], columns, values, owners,
                )  # fmt: skip
                written = int(lengths[1:][first : first + done].sum())
                pieces.append((columns[:written], values[:written]))
                first += done
                if status == assembly.ENDLESS_LOOP:
                    raise ModelError(
                        f"after the state ({self.describe(first)}) the server can go round for ever in no time, "
                        "serving nobody. Add a switchover time, or let a discipline serve or wait there."
                    )
                room *= 1 if done else 4
                if room > 1 << 24:
                    raise TooLargeError(
                        f"after the state ({self.describe(first)}) the server can pass through too many "
                        "situations in no time. Add a switchover time."
                    )
            return pieces

        def copy(_: int, placed: tuple[int, tuple[np.ndarray, np.ndarray]]) -> None:
            start, piece = placed
            columns[start : start + len(piece[0])], values[start : start + len(piece[0])] = piece

        # Pieces are copied a few at a time, so their memory is reused. Pages that are never filled cost nothing.
        expected = int(np.diff(self._offsets) @ (2 + np.diff(tables.rule_ptr)[: len(self._layouts)]))
        columns, values, filled, hands = np.empty(expected, np.int32), np.empty(expected), 0, shares(self.states)
        for wave in in_chunks(self.states, hands * TASKS_PER_WAVE * ROWS_PER_TASK):
            checkpoint()
            firsts = range(wave.start, min(wave.stop, self.states), ROWS_PER_TASK)
            pieces = list(itertools.chain(*dealt(rows_from, firsts, hands)))
            *starts, filled = itertools.accumulate((len(piece[0]) for piece in pieces), initial=filled)
            if filled > MOST_ENTRIES:
                raise TooLargeError(f"the chain has over {MOST_ENTRIES:,} transitions. Use a smaller truncation.")
            for array in (columns, values) if filled > len(values) else ():
                array.resize(filled + filled // 4, refcheck=False)
            dealt(copy, list(zip(starts, pieces, strict=True)), hands)
        columns.resize(filled, refcheck=False)
        values.resize(filled, refcheck=False)
        return sp.csr_array((values, columns, np.cumsum(lengths, out=lengths)), shape=(self.states, self.states))

    def _diagrams(self) -> tuple[np.ndarray, ...]:
        """All layouts in flat arrays. A mode's root is its first base, its first rank and its first edge."""
        distinct = list(dict.fromkeys(self._layouts))
        firsts = dict(zip(distinct, np.cumsum([0, *(len(layout.edges) for layout in distinct)]), strict=False))
        roots = [
            (firsts[layout] + layout.root[0], offset + layout.root[1], firsts[layout])
            for layout, offset in zip(self._layouts, self._offsets, strict=False)
        ]
        return (
            np.array(roots, np.int64),
            np.cumsum([0, *(len(layout.registers) for layout in self._layouts)]),
            np.concatenate([layout.registers for layout in self._layouts]).astype(np.uint64),
            np.concatenate([layout.edges for layout in distinct]),
        )


def _noted(text: str, notes: list[str]) -> str:
    return f"{text} ({', '.join(notes)})" if notes else text
