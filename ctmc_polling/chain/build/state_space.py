"""The states of a truncated chain, and their numbers."""

import functools

import numpy as np

from ctmc_polling.approximation.region import Region
from ctmc_polling.chain.build.ranking import Layout, Shape
from ctmc_polling.chain.build.sizing import mode_shapes
from ctmc_polling.chain.build.tables import Offer, RuleTables, tabulate
from ctmc_polling.dynamics.events import UNSTARTED
from ctmc_polling.dynamics.server import Mode, compose
from ctmc_polling.model.automata.difference_bounds import FIRST_COUNTER, LENGTH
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
        rates = self.per_mode(pi) @ self.tables.arrival_rates
        for offer in self.tables.offers:
            if offer.senders:
                rates[offer.group[0][0]] = pi @ self.offer_rates(offer, slice(None))
        return rates

    def offer_rates(self, offer: Offer, states: np.ndarray | slice) -> np.ndarray:
        rates = offer.rates[self.modes[states]]
        if offer.senders:
            rates *= (offer.senders - self.lengths[states, offer.group[0][0]].astype(np.int64)) / offer.senders
        return rates

    def served(self, pi: np.ndarray) -> np.ndarray:
        """The rate at which customers end their service at each queue."""
        rates = self.per_mode(pi) @ self.tables.service_rates
        for queue, along in self.along.items():
            if queue < len(rates):
                rates[queue] += self.per_mode(pi * along) @ self.tables.service_rates[:, queue]
        return rates

    @functools.cached_property
    def row_lengths(self) -> np.ndarray:
        """The `lengths`, and then those of the classes: a column for each of the model's rows."""
        classes = range(self.composition.size, len(self.model.rows))
        return np.column_stack([self.lengths, *map(self._class_lengths, classes)]) if classes else self.lengths

    @functools.cached_property
    def along(self) -> dict[int, np.ndarray]:
        """For each row with batch service: how many are being served in each state, beside the first."""
        found = {}
        for row, (queue, _) in enumerate(self.model.rows):
            if (mark := self.composition.sites[queue].marks.along) is not None:
                counts = self.registers[:, self.composition.registers[queue][mark]]
                found[row] = counts * self.tables.serving[self.modes, row]
        return found

    @functools.cached_property
    def units(self) -> np.ndarray:
        """Its first columns are the `row_lengths`, with a batch in service counted as one."""
        if not self.along:
            return self.registers if self.row_lengths is self.lengths else self.row_lengths
        units = self.row_lengths.copy()
        for row, along in self.along.items():
            units[:, row] -= along
        return units

    def in_service(self, row: int) -> np.ndarray:
        """How many of a row are being served in each state."""
        return self.tables.serving[self.modes, row].astype(self.registers.dtype) + self.along.get(row, 0)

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

    def _class_lengths(self, row: int) -> np.ndarray:
        composition = self.composition
        queue, rank = self.model.rows[row]
        assert rank is not None
        marks, begun = composition.sites[queue].marks, self.tables.begun
        lengths = np.empty(self.states, self.registers.dtype)
        for number, (mode, block) in enumerate(zip(self.tables.modes, self.blocks(), strict=True)):
            lengths[block] = int(begun[number, row]) - int(begun[number, queue] and rank == marks.classes - 1)
            for variable, sign in marks.waiting(rank, composition.node_index(mode, queue)).items():
                lengths[block] += sign * self.registers[block, composition.registers[queue][variable]]
        return lengths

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
        site, phase = composition.sites[queue], mode.started[queue]
        values = {variable: int(registers[place]) for variable, place in composition.registers[queue].items()}
        ends = site.marks.ends(composition.node_index(mode, queue))
        notes = [
            f"{site.program.counters[counter - FIRST_COUNTER]} = {values[counter]}"
            for counter in sorted(composition.node(mode, queue).live - {*ends, site.marks.along})
        ]
        if ends:
            names = [each.name for each in site.queue.classes]
            places = [f"{name} {where}" for where in ("waiting", "behind the gate") for name in names]
            counts = np.diff([0, *(values[end] for end in ends), values[LENGTH] - (phase != UNSTARTED)])
            notes += [f"1 {names[site.class_of[phase]]} begun"] * (phase != UNSTARTED)
            notes += [f"{count} {place}" for count, place in zip(counts, places, strict=False) if count]
        if site.marks.along is not None and phase != UNSTARTED:
            notes.append(f"a batch of {values[site.marks.along] + 1} begun")
        if mode.primed[queue]:
            notes.append("not yet visited in this cycle")
        if phase != UNSTARTED and len(own := np.flatnonzero(site.class_of == site.class_of[phase])) > 1:
            notes.append(f"service phase {phase - own[0]}")
        if len(self.model.queues[queue].arrival_process.phase_shares()) > 1:
            notes.append(f"arrival phase {mode.arrival_phases[queue]}")
        return _noted(f"{self.model.names[queue]} has {registers[queue]}", notes)


def row_shares(model: Model) -> np.ndarray:
    """[i, r]: the share of row r among the customers of queue i. Poisson classes have it among those lost, too."""
    shares = np.zeros((len(model.queues), len(model.rows)))
    for row, (queue, rank) in enumerate(model.rows):
        rates = [each.arrival_rate for each in model.queues[queue].classes]
        shares[queue, row] = 1.0 if rank is None else rates[rank] / (sum(rates) or 1.0)
    return shares


def _noted(text: str, notes: list[str]) -> str:
    return f"{text} ({', '.join(notes)})" if notes else text


def _rebuilt(arguments: tuple[Model, frozenset[int], int], region: Region) -> StateSpace:
    return StateSpace(tabulate(compose(*arguments)), region)
