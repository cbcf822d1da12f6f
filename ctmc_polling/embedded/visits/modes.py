"""The modes in which the server spends time at one queue, with the states of the clocks that can run in each."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctmc_polling.dynamics.events import TANGIBLE, UNSTARTED, Event, EventKind, LocalState, Step
from ctmc_polling.dynamics.site import Site
from ctmc_polling.embedded.times import renewals
from ctmc_polling.embedded.times.clocks import FRESH, Clock, plain_clock, racing_clocks
from ctmc_polling.embedded.times.densities import phases_of
from ctmc_polling.embedded.times.grids import TimeGrid
from ctmc_polling.embedded.times.races import Outcomes, Running, Winner, race
from ctmc_polling.embedded.visits.background import Background, Stream, Tag
from ctmc_polling.embedded.visits.registers import BEGUN, PHASE, PLACE, Links, RowTable, after, rows_at
from ctmc_polling.model.automata.definition import Automaton
from ctmc_polling.model.automata.difference_bounds import FIRST_COUNTER, LENGTH
from ctmc_polling.model.automata.invariants import can_resume
from ctmc_polling.model.automata.lowering import AWAY
from ctmc_polling.model.disciplines import named
from ctmc_polling.model.distributions import Law, Phases
from ctmc_polling.model.features import is_memoryless
from ctmc_polling.model.queues import Queue
from ctmc_polling.runtime import checkpoint

EXPIRED = -1  # the phase of a timer that has ended together with a service
CROWDED_PHASE = 3.0  # arrivals in a phase, on average; a step then has a hundred counts
_ONE_PHASE = Phases(np.ones(1), np.zeros((1, 1)), np.ones(1))
_lone_clock = functools.lru_cache(maxsize=1024)(plain_clock)
_AT_NODE = ("serve", "wait", "decide", "service_start", "service_end")

Pair = tuple[int, int]  # the states of the service's clock and of the timer's


class Resolution(NamedTuple):
    """`grid` holds every duration. `degree` is that of the clocks, and a `negligible` chance is dropped.

    `races` keeps those that are known, since many queues have the same laws.
    """

    grid: TimeGrid
    degree: int
    negligible: float
    races: dict[tuple[Running, Running, bool], Outcomes]


class Stage(NamedTuple):
    """A part of the server's round, from one step to another. `leg` is its switchover, and `place` its queue."""

    first: Step
    last: Step
    leg: Law | None = None
    place: int = 0  # only for rates by position


VISIT = Stage("visit_start", "visit_end")


class Landing(NamedTuple):
    """Where some links come to rest, and which of the two clocks have run on all the way."""

    mode: LocalState
    links: Links
    keeps: tuple[bool, bool]


class _Logic(Site):
    """Every law has one phase here, since the clocks are kept apart."""

    def _entering(self, state: LocalState, index: int) -> LocalState:
        entered = super()._entering(state, index)
        if entered.timer and entered.timer[1] == EXPIRED and entered.step != "decide":
            return self._entering(state._replace(timer=None), self.program.nodes[index].after("timer") or AWAY)
        return entered

    def ending(self, mode: LocalState, winner: Winner) -> Event:
        """At a tie this service is finished, and no other starts."""
        if winner == Winner.ARRIVAL:
            return Event(self.after_arrival(mode))
        if winner == Winner.TIMER:
            return next(event for event in self.events(mode) if event.kind == EventKind.SERVER)
        if winner == Winner.BOTH and mode.timer:
            rung = self.program.nodes[mode.node].after("timer") or AWAY
            goes_on = self.program.nodes[rung].activity == "serve"
            mode = mode._replace(timer=None, node=rung) if goes_on else mode._replace(timer=(mode.timer[0], EXPIRED))
        return self.service_end(mode, 1.0)


class Modes:
    """Of one stage of one queue. `begun` has the states in which a service can be interrupted, if they are known.

    No stage starts at a length above `most_found`. That spares the values of a counter which a built-in discipline
    copies from it. An interrupted exponential service is as good as new, and is forgotten unless the queue
    `remembers` it.
    """

    def __init__(
        self,
        queue: Queue,
        cap: int,
        stage: Stage,
        resolution: Resolution,
        remembers: bool = False,
        begun: list[int] | None = None,
        most_found: float = math.inf,
    ) -> None:
        self.queue, self.cap, self.stage, self.resolution = queue, cap, stage, resolution
        self._most_found = math.inf if isinstance(named(queue.discipline), Automaton) else most_found
        program = queue.program()
        remembers = remembers or not is_memoryless(queue.service)
        self.logic = _Logic(queue, program, remembers, lambda law: _ONE_PHASE, lambda heading: stage.leg)
        _, degree, negligible, _ = resolution
        self.process = renewals.process_of(queue, degree)
        self._traffic = [Stream.of(self.process, is_visiting, stage.place) for is_visiting in (False, True)]
        timers = tuple(dict.fromkeys(edge.timer for edge in program.edges if edge.timer))
        waits = any(edge.event == "arrival" for edge in program.edges)
        self.service, self._timers = racing_clocks(
            queue.service, timers, can_resume(program), waits, degree, negligible, queue.capacity or math.inf
        )
        self._tables: dict[tuple[int, bool, Tag], RowTable] = {}
        self.pairs: dict[LocalState, dict[Pair, int]] = {}
        self._explore(begun)

    @property
    def begun(self) -> list[int]:
        return sorted(state for state, _ in self.pairs.get(self.entry(True), ()))

    def entry(self, has_begun: bool) -> LocalState:
        return LocalState(self.stage.first, started=0 if has_begun else UNSTARTED)

    def traffic(self, mode: LocalState) -> Stream:
        return self._traffic[mode.step != "switch"]

    def background(self, mode: LocalState, tag: Tag) -> Background:
        return Background(
            self.logic, self.traffic(mode).seen(tag), mode.step, _node(mode), self.reacts(mode), self.ticks(mode)
        )

    def table(self, mode: LocalState, tag: Tag = Tag.NONE) -> RowTable:
        has_begun = mode.started != UNSTARTED
        if (key := (_node(mode), has_begun, tag)) not in self._tables:
            rows = rows_at(self.logic.program, _node(mode), self.cap, self._most_found)
            rows = rows[rows[:, LENGTH] >= (has_begun or tag != Tag.NONE)]
            rows[:, BEGUN] = has_begun
            phases = np.full(len(rows), len(self.traffic(mode).seen(tag).quiet))
            links = Links.staying(rows).branched(0 * phases, phases, PHASE)
            if tag != Tag.NONE:
                lengths = links.rows[:, LENGTH]
                firsts = lengths if tag == Tag.SHUT else np.ones_like(lengths)
                links = links.branched(firsts, lengths - firsts + 1, PLACE)
            self._tables[key] = RowTable(links.rows)
        return self._tables[key]

    def passed(self, mode: LocalState, tag: Tag) -> RowTable:
        """The rows after some time in this mode. One who gives up may take a begun service along."""
        table = self.table(mode, tag)
        if not self.queue.patience or mode.step == "serve" or mode.started == UNSTARTED:
            return table
        return RowTable(np.vstack([table.rows, self.table(mode._replace(started=UNSTARTED), tag).rows]))

    def outcomes(self, mode: LocalState, pair: Pair, is_open: bool | None = None) -> Outcomes:
        """An arrival ends the race if the mode reacts to one, unless `is_open` says otherwise."""
        is_open = self.reacts(mode) or self.ticks(mode) if is_open is None else is_open
        law = self._second_law(mode)
        grid, _, negligible, races = self.resolution
        key = (
            (self.service, pair[0]) if mode.step == "serve" else None,
            (self._timer(law), pair[1]) if law else None,
            is_open,
        )
        if key not in races:
            checkpoint()
            races[key] = race(*key, grid, negligible)
        found = races[key]
        return found if key[0] or not pair[0] else found._replace(states=found.states + np.array([pair[0], 0]))

    def ticks(self, mode: LocalState) -> bool:
        """Clocks with phases lose nothing by being stopped.

        That pays if they have one, if the events are intricate, or if many can come within one phase.
        """
        laws = [law for law in (self.queue.service if mode.step == "serve" else None, self._second_law(mode)) if law]
        if self.reacts(mode) or not all(map(phases_of, laws)):
            return False
        traffic = self.traffic(mode)
        if self.queue.patience or len(traffic.quiet) > 1 or all(map(is_memoryless, laws)):
            return True
        return bool(traffic.arriving[0, 0] * min(map(_slowest_phase, laws), default=0.0) > CROWDED_PHASE)

    def _second_law(self, mode: LocalState) -> Law | None:
        """That of the timer, the set-up or the switchover."""
        return {"setup": self.queue.setup, "switch": self.stage.leg}.get(mode.step) or (
            mode.timer[0] if mode.timer else None
        )

    def reacts(self, mode: LocalState) -> bool:
        return self.logic.program.nodes[_node(mode)].after("arrival") is not None

    def landings(self, mode: LocalState, winner: Winner, tag: Tag, until: Step | None = None) -> list[Landing]:
        """From the `passed` rows."""
        table = self.passed(mode, tag)
        links = Links.staying(table.rows)
        if winner == Winner.ARRIVAL:
            background = self.background(mode, tag)
            links = background.events(table)[1] if background.ticks else background.traffic.joinings(table.rows)
        return self.ended(mode, winner, links, until)

    def ended(self, mode: LocalState, winner: Winner, links: Links, until: Step | None = None) -> list[Landing]:
        found: list[Landing] = []
        for started in {mode.started, UNSTARTED}:
            part = links.taken(np.flatnonzero((links.rows[:, BEGUN] > 0) == (started != UNSTARTED)))
            if len(part.sources):
                event = self.logic.ending(mode._replace(started=started), winner)
                part = after(part, event)
                part.rows[:, PLACE] -= (event.kind == EventKind.SERVICE) & (part.rows[:, PLACE] > 0)
                found += self.settled(Landing(event.target, part, (started != UNSTARTED, True)), until)
        return found

    def settled(self, landing: Landing, until: Step | None = None) -> Iterator[Landing]:
        """Where time passes again or the stage ends. With `until`, only where that step is passed on the way."""
        mode, links, keeps = landing
        keeps = keeps[0] and mode.started != UNSTARTED, keeps[1] and self._second_law(mode) is not None
        is_at_rest = mode.step in TANGIBLE or mode.step == self.stage.last
        if mode.step == until or (is_at_rest and until is None):
            rows, node = links.rows.copy(), self.logic.program.nodes[_node(mode)]
            rows[:, [k for k in range(FIRST_COUNTER, rows.shape[1] + PHASE) if k not in node.live]] = 0
            rows[:, BEGUN] = mode.started != UNSTARTED
            mode = mode if mode.step in TANGIBLE else LocalState(mode.step, started=mode.started)
            yield Landing(mode, links._replace(rows=rows), keeps)
        elif not is_at_rest:
            restarts = mode.step == "decide" and self.logic.program.nodes[mode.node].edges[0].timer is not None
            for event in self.logic.events(mode):
                if event.weight and len((moved := after(links, event)).sources):
                    yield from self.settled(Landing(event.target, moved, (keeps[0], keeps[1] and not restarts)), until)

    def entered(self, mode: LocalState, tag: Tag, until: Step | None = None) -> list[Landing]:
        links = Links.staying(rows := self.table(mode, tag).rows).taken(
            np.flatnonzero(rows[:, LENGTH] <= self._most_found)
        )
        return list(self.settled(Landing(mode, links, (True, False)), until))

    def _timer(self, law: Law) -> Clock:
        return self._timers.get(law) or _lone_clock(law, *self.resolution[1:3])

    def _explore(self, begun: list[int] | None) -> None:
        @functools.cache
        def followers(mode: LocalState, winner: int | None) -> set[tuple[LocalState, tuple[bool, bool]]]:
            landings = self.entered(mode, Tag.NONE) if winner is None else self.landings(mode, Winner(winner), Tag.NONE)
            return {(landing.mode, landing.keeps) for landing in landings}

        pending = [(self.entry(False), (FRESH, FRESH)), *((self.entry(True), (state, FRESH)) for state in begun or ())]
        while pending:
            mode, pair = pending.pop()
            if mode.step == self.stage.last:
                mode = self.entry(mode.started != UNSTARTED)
            if pair in (known := self.pairs.setdefault(mode, {})):
                continue
            known[pair] = len(known)
            ends: list[tuple[int | None, Pair]] = [(None, pair)]
            if mode.step in TANGIBLE:
                outcomes = self.outcomes(mode, pair)
                ends = list(zip(outcomes.winners.tolist(), outcomes.states.tolist(), strict=True))
            for winner, (service, timer) in ends:
                pending += [(to, (service * keeps[0], timer * keeps[1])) for to, keeps in followers(mode, winner)]
        self.pairs = {mode: {pair: k for k, pair in enumerate(sorted(known))} for mode, known in self.pairs.items()}


@functools.lru_cache(maxsize=256)
def _slowest_phase(law: Law) -> float:
    return float(-1 / law.phases().generator.diagonal().max())


def _node(mode: LocalState) -> int:
    return mode.node if mode.step in _AT_NODE else AWAY
