"""The states of a truncated chain, and their numbers."""

import numpy as np

from ctmc_polling.approximation.region import Region
from ctmc_polling.chain.build.ranking import Layout, Shape
from ctmc_polling.chain.build.sizing import mode_shapes
from ctmc_polling.chain.build.tables import RuleTables, tabulate
from ctmc_polling.dynamics.events import UNSTARTED
from ctmc_polling.dynamics.server import Mode, compose
from ctmc_polling.model.automata.difference_bounds import FIRST_COUNTER
from ctmc_polling.model.system import Model
from ctmc_polling.results.result import Epoch
from ctmc_polling.runtime.thread_pool import parallel_map, thread_count

_VERBS = {
    "setup": "setting up",
    "serve": "serving",
    "wait": "idle at",
    "stay": "staying at",
    "switch": "switching from",
}


class StateSpace:
    """States are numbered mode by mode, in the order of the server's cycle. `modes` holds each state's."""

    def __init__(self, tables: RuleTables, region: Region) -> None:
        self.tables = tables
        self.region = region
        self.composition = tables.composition
        self.model = self.composition.model
        shapes = mode_shapes(tables)
        layouts = {shape: Layout(self.composition, shape, region) for shape in dict.fromkeys(shapes)}
        self.layouts = [layouts[shape] for shape in shapes]
        self.offsets = np.cumsum([0, *(layout.size for layout in self.layouts)])
        self.states = int(self.offsets[-1])
        self.modes = np.repeat(np.arange(len(shapes), dtype=np.int32), np.diff(self.offsets))
        # The smallest type that holds twice the largest value, so that adding two registers is safe.
        kind = np.min_scalar_type(-min(2 * max(int(layout.extents.max()) for layout in layouts.values()) + 4, 2**31))
        self.registers = np.zeros((self.states, self.composition.zero + 1), kind)
        self.lengths = self.registers[:, : self.composition.size]
        blocks: dict[Shape, list[np.ndarray]] = {shape: [] for shape in layouts}
        for shape, block in zip(shapes, self.blocks(), strict=True):
            blocks[shape].append(self.registers[block])

        def list_states(_: int, shape: Shape) -> None:
            layouts[shape].list_into(blocks[shape][0])
            for block in blocks[shape][1:]:
                block[:] = blocks[shape][0]

        parallel_map(list_states, list(layouts), thread_count(self.states))

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuilt, (self.composition.arguments, self.region)

    def observing(self, epoch: Epoch) -> "StateSpace":
        """These states, followed by the states at an epoch."""
        return StateSpace(tabulate(self.composition, epoch), self.region)

    def blocks(self) -> list[slice]:
        """The states of each mode."""
        return [slice(*ends) for ends in zip(self.offsets, self.offsets[1:], strict=False)]

    def per_mode(self, values: np.ndarray) -> np.ndarray:
        return np.array([values[block].sum() for block in self.blocks()])

    def offered(self, pi: np.ndarray) -> np.ndarray:
        """The rate at which customers come to each queue, whether or not they find room."""
        return self.per_mode(pi) @ self.tables.arrival_rates

    def served(self, pi: np.ndarray) -> np.ndarray:
        return self.per_mode(pi) @ self.tables.service_rates

    def number(self, modes: np.ndarray, registers: np.ndarray) -> np.ndarray:
        """The numbers of states that lie in this space, given by their ascending modes and their registers."""
        numbers = np.empty(len(modes), np.int64)
        ends = np.searchsorted(modes, np.arange(len(self.layouts) + 1))
        for mode, layout in enumerate(self.layouts):
            block = slice(ends[mode], ends[mode + 1])
            numbers[block] = self.offsets[mode] + layout.rank(registers[block])
        return numbers

    def describe(self, state: int) -> str:
        mode = self.tables.modes[self.modes[state]]
        queues = (self._describe_queue(mode, self.registers[state], i) for i in range(self.composition.size))
        return "; ".join([self._describe_server(mode), *queues])

    def _describe_server(self, mode: Mode) -> str:
        if mode.step == "parked":
            return "parked"
        notes = [f"stop {mode.stop}"] if len(self.composition.stops) > self.composition.size else []
        if mode.heading >= 0:
            notes.append(f"to {self.model.names[self.composition.stops[mode.heading].queue]}")
        site = self.composition.sites[mode.queue]
        time = {"switch": site.switchover(mode.heading), "setup": site.queue.setup}.get(mode.step)
        if time and len(time.phases().initial) > 1:
            notes.append(f"phase {mode.node}")
        if self._is_one_of_several(mode):
            notes.append(f"mode {self.composition.node(mode, mode.queue).mode}")
        verb = _VERBS.get(mode.step, f"{mode.step} of")
        if mode.timer and len(mode.timer[0].phases().initial) > 1:
            notes.append(f"timer phase {mode.timer[1]}")
        return _noted(f"{verb} {self.model.names[mode.queue]}", notes)

    def _is_one_of_several(self, mode: Mode) -> bool:
        return sum(node.activity == mode.step for node in self.composition.programs[mode.queue].nodes) > 1

    def _describe_queue(self, mode: Mode, registers: np.ndarray, queue: int) -> str:
        composition = self.composition
        notes = [
            f"{composition.programs[queue].counters[counter - FIRST_COUNTER]} = "
            f"{registers[composition.registers[queue][counter]]}"
            for counter in sorted(composition.node(mode, queue).live)
        ]
        if mode.primed[queue]:
            notes.append("not yet visited in this cycle")
        if mode.started[queue] != UNSTARTED and len(composition.services[queue].initial) > 1:
            notes.append(f"service phase {mode.started[queue]}")
        if len(self.model.queues[queue].arrival_process.phase_shares()) > 1:
            notes.append(f"arrival phase {mode.arrival_phases[queue]}")
        return _noted(f"{self.model.names[queue]} has {registers[queue]}", notes)


def _noted(text: str, notes: list[str]) -> str:
    return f"{text} ({', '.join(notes)})" if notes else text


def _rebuilt(arguments: tuple[Model, frozenset[int], int], region: Region) -> StateSpace:
    return StateSpace(tabulate(compose(*arguments)), region)
