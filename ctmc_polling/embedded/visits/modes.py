"""The modes in which the server spends time at one queue, with the states of the clocks that can run in each."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import pdtrik

from ctmc_polling.dynamics.events import TANGIBLE, UNSTARTED, Event, EventKind, LocalState, Step
from ctmc_polling.dynamics.site import Site
from ctmc_polling.embedded.times import renewals
from ctmc_polling.embedded.times.clocks import FRESH
from ctmc_polling.embedded.times.densities import phases_of
from ctmc_polling.embedded.times.races import GAP_FRESH, GAP_OVER, Outcomes, Winner
from ctmc_polling.embedded.visits.background import Background
from ctmc_polling.embedded.visits.registers import BEGUN, PHASE, PLACE, Links, RowTable, after, rows_at
from ctmc_polling.embedded.visits.streams import UNTAGGED, Classes, Stream, Tag
from ctmc_polling.embedded.visits.timing import Resolution, States, Timing
from ctmc_polling.model.automata.definition import Automaton
from ctmc_polling.model.automata.difference_bounds import CAP, FIRST_COUNTER, LENGTH
from ctmc_polling.model.automata.lowering import AWAY
from ctmc_polling.model.disciplines import WorkLimited, named
from ctmc_polling.model.distributions import Law, Phases
from ctmc_polling.model.features import is_memoryless
from ctmc_polling.model.queues import Queue

EXPIRED = -1  # the phase of a timer that has ended together with a service
CROWDED_PHASE = 3.0  # arrivals in a phase, on average; a step then has a hundred counts
_ONE_PHASE = Phases(np.ones(1), np.zeros((1, 1)), np.ones(1))
_AT_NODE = ("serve", "wait", "decide", "service_start", "pick", "service_end")


class Stage(NamedTuple):
    """A part of the server's round, from one step to another. `leg` is its switchover, and `place` its queue."""

    first: Step
    last: Step
    leg: Law | None = None
    place: int = 0  # only for rates by position


VISIT = Stage("visit_start", "visit_end")


class Landing(NamedTuple):
    """Where some links come to rest, and which of the three clocks have run on all the way."""

    mode: LocalState
    links: Links
    keeps: tuple[bool, bool, bool]
    restarts_gap: bool = False

    def states(self, before: np.ndarray) -> np.ndarray:
        return before * self.keeps + (0, 0, GAP_FRESH * self.restarts_gap)

    def with_gap_restarted(self) -> "Landing":
        return self._replace(keeps=(*self.keeps[:2], False), restarts_gap=True)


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
        if winner == Winner.GAP:
            return Event(self._entering(mode, self.program.nodes[mode.node].after("gap") or AWAY))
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
        remembers = remembers or bool(program.budget) or not is_memoryless(queue.service)
        self.logic = _Logic(queue, program, remembers, lambda law: _ONE_PHASE, lambda heading: stage.leg)
        self.process = renewals.process_of(queue, resolution.degree)
        self._traffic = [Stream.of(self.process, is_visiting, stage.place) for is_visiting in (False, True)]
        self.timing = Timing(queue, program, resolution)
        self._most_behind = _most_behind(queue, self._traffic[True], resolution.negligible)
        self._tables: dict[tuple[int, int, bool, Tag], RowTable] = {}
        self.pairs: dict[LocalState, dict[States, int]] = {}
        self._explore(begun)

    @property
    def begun(self) -> list[int]:
        return sorted(states[0] for states in self.pairs.get(self.entry(True), ()))

    def entry(self, has_begun: bool) -> LocalState:
        return LocalState(self.stage.first, started=0 if has_begun else UNSTARTED)

    def traffic(self, mode: LocalState) -> Stream:
        stream = self._traffic[mode.step != "switch"]
        return (
            stream._replace(classes=Classes.of(self.logic, _node(mode), mode.started)) if self.queue.classes else stream
        )

    def served(self, mode: LocalState, rows: np.ndarray) -> np.ndarray:
        """How many are in service."""
        along = self.logic.marks.along
        return (mode.step == "serve") * (np.ones(len(rows), np.int64) if along is None else 1 + rows[:, along])

    def background(self, mode: LocalState, tag: Tag) -> Background:
        return Background(
            self.logic, self.traffic(mode).seen(tag), mode.step, _node(mode), self.reacts(mode), self.ticks(mode)
        )

    def table(self, mode: LocalState, tag: Tag = UNTAGGED) -> RowTable:
        if (key := (_node(mode), mode.started, mode.in_gap, tag)) not in self._tables:
            rows = rows_at(self.logic, _node(mode), mode.started != UNSTARTED, self.cap, self._most_found)
            if mode.step == "serve" and self._most_behind < self.cap:
                rows[:, CAP] = np.minimum(self.cap, rows[:, FIRST_COUNTER] + self._most_behind)
                rows = rows[rows[:, LENGTH] <= rows[:, CAP]]
            if _node(mode) in self.timing.gap_nodes:
                rows = rows[(rows[:, LENGTH] <= self.timing.near) == mode.in_gap]
            traffic = self.traffic(mode)
            phases = np.full(len(rows), len(traffic.seen(tag).quiet))
            links = Links.staying(rows).branched(0 * phases, phases, PHASE)
            if tag.is_set:
                counts = traffic.counts(links.rows, tag)
                firsts = counts.clip(min=1) if tag.is_shut else np.ones_like(counts)
                links = links.branched(firsts, counts - firsts + 1, PLACE)
            self._tables[key] = RowTable(links.rows)
        return self._tables[key]

    def passed(self, mode: LocalState, tag: Tag) -> RowTable:
        """The rows after some time in this mode. One who gives up may take a begun service along."""
        table = self.table(mode, tag)
        if not self.queue.patience or mode.step == "serve" or mode.started == UNSTARTED:
            return table
        return RowTable(np.vstack([table.rows, self.table(mode._replace(started=UNSTARTED), tag).rows]))

    def outcomes(self, mode: LocalState, states: States, is_open: bool | None = None) -> Outcomes:
        """An arrival ends the race if the mode reacts to one, unless `is_open` says otherwise."""
        is_open = self.reacts(mode) or self.ticks(mode) if is_open is None else is_open
        return self.timing.outcomes(mode, states, self._second_law(mode), is_open)

    def ticks(self, mode: LocalState) -> bool:
        """Clocks with phases lose nothing by being stopped.

        That pays if they have one, if the events are intricate, or if many can come within one phase.
        """
        service = self.queue.services[mode.started] if mode.step == "serve" else None
        laws = [law for law in (service, self._second_law(mode)) if law]
        if self.reacts(mode) or not all(map(phases_of, laws)):
            return False
        traffic = self.traffic(mode)
        if self.queue.patience or traffic.sources or len(traffic.quiet) > 1 or all(map(is_memoryless, laws)):
            return True
        return bool(traffic.arriving[0, 0] * min(map(_slowest_phase, laws), default=0.0) > CROWDED_PHASE)

    def _second_law(self, mode: LocalState) -> Law | None:
        """That of the timer, the set-up or the switchover."""
        return {"setup": self.queue.setup, "switch": self.stage.leg}.get(mode.step) or (
            mode.timer[0] if mode.timer else None
        )

    def reacts(self, mode: LocalState) -> bool:
        return mode.in_gap or self.logic.program.nodes[_node(mode)].after("arrival") is not None

    def landings(
        self, mode: LocalState, winner: Winner, tag: Tag, until: Step | None = None, at_boundary: bool = False
    ) -> list[Landing]:
        """From the `passed` rows. In slotted time, a step that has taken any ends `at_boundary`."""
        table = self.passed(mode, tag)
        links = Links.staying(table.rows)
        if at_boundary:
            return self._over_boundary(mode, winner, links, tag, until)
        if winner == Winner.ARRIVAL:
            background = self.background(mode, tag)
            links = background.events(table)[1] if background.ticks else background.traffic.joinings(table.rows)
        return [each for landing in self._ended(mode, winner, links, tag) for each in self.settled(landing, until)]

    def births(self, mode: LocalState, winner: Winner, tag: Tag) -> list[Landing]:
        """The landings of a customer who comes just as a step ends, from the `passed` rows without a tag."""
        links, traffic = Links.staying(self.passed(mode, UNTAGGED).rows), self.traffic(mode)
        if slot := self.queue.slot:
            (ended,) = self._ended(mode, winner, links, UNTAGGED)
            traffic = self._at_boundary(mode, ended)
            tagged = ended.links.then(traffic.taggings(ended.links.rows, tag).times(slot))
            found = [ended._replace(links=tagged).with_gap_restarted()]
        else:
            found = self._ended(mode, winner, traffic.taggings(links.rows, tag), tag)
        return [each for landing in found for each in self.settled(landing)]

    def _ended(self, mode: LocalState, winner: Winner, links: Links, tag: Tag) -> list[Landing]:
        found: list[Landing] = []
        for started in {mode.started, UNSTARTED}:
            part = links.taken(np.flatnonzero((links.rows[:, BEGUN] > 0) == (started != UNSTARTED)))
            if len(part.sources):
                event = self.logic.ending(mode._replace(started=started), winner)
                leaving = self.served(mode, part.rows) * (event.kind == EventKind.SERVICE and started == tag.rank)
                part = after(part, event)
                part.rows[:, PLACE] -= np.minimum(leaving, part.rows[:, PLACE])
                landing = Landing(event.target, part, (started != UNSTARTED, True, True))
                found.append(landing.with_gap_restarted() if winner == Winner.ARRIVAL else landing)
        return found

    def _over_boundary(
        self, mode: LocalState, winner: Winner, links: Links, tag: Tag, until: Step | None
    ) -> list[Landing]:
        """What is due ends, then the arrivals join, and then the server decides."""
        found: list[Landing] = []
        for ended in self._ended(mode, winner, links, tag):
            quiet, joining = self._at_boundary(mode, ended).seen(tag).boundary(ended.links.rows, self.queue.slot or 1.0)
            unmoved = Landing(mode, links, (True, True, True)) if winner == Winner.ARRIVAL else ended
            found += self.settled(unmoved._replace(links=ended.links.then(quiet)), until)
            found += self.settled(ended._replace(links=ended.links.then(joining)).with_gap_restarted(), until)
        return found

    def _at_boundary(self, mode: LocalState, ended: Landing) -> Stream:
        """The arrivals of a step, when its service may have ended."""
        return self.traffic(mode._replace(started=ended.mode.started))

    def settled(self, landing: Landing, until: Step | None = None) -> Iterator[Landing]:
        """Where time passes again or the stage ends. With `until`, only where that step is passed on the way."""
        mode, links, keeps, restarts_gap = landing
        keeps = keeps[0] and mode.started != UNSTARTED, keeps[1] and self._second_law(mode) is not None, keeps[2]
        is_at_rest = mode.step in TANGIBLE or mode.step == self.stage.last
        if not len(links.sources):
            return
        if mode.step == until or (is_at_rest and until is None):
            rows, node = links.rows.copy(), self.logic.program.nodes[_node(mode)]
            rows[:, [k for k in range(FIRST_COUNTER, rows.shape[1] + PHASE) if k not in node.live]] = 0
            rows[:, BEGUN] = mode.started != UNSTARTED
            links = links._replace(rows=rows)
            if mode.step in TANGIBLE and _node(mode) in self.timing.gap_nodes:
                is_near = rows[:, LENGTH] <= self.timing.near
                if is_near.any():
                    yield Landing(mode._replace(in_gap=True), links.taken(np.flatnonzero(is_near)), keeps, restarts_gap)
                links = links.taken(np.flatnonzero(~is_near))
            mode = mode._replace(in_gap=False) if mode.step in TANGIBLE else LocalState(mode.step, started=mode.started)
            if len(links.sources):
                yield Landing(mode, links, (*keeps[:2], False))
        elif not is_at_rest:
            edge = self.logic.program.nodes[mode.node].edges[0] if mode.step == "decide" else None
            landing = landing._replace(keeps=(keeps[0], keeps[1] and not (edge and edge.timer), keeps[2]))
            landing = landing.with_gap_restarted() if edge and edge.restarts_gap else landing
            for event in self.logic.events(mode):
                if event.weight:
                    yield from self.settled(landing._replace(mode=event.target, links=after(links, event)), until)

    def entered(self, mode: LocalState, tag: Tag, until: Step | None = None) -> list[Landing]:
        links = Links.staying(rows := self.table(mode, tag).rows).taken(
            np.flatnonzero(rows[:, LENGTH] <= self._most_found)
        )
        return list(self.settled(Landing(mode, links, (True, False, False)), until))

    def _explore(self, begun: list[int] | None) -> None:
        @functools.cache
        def followers(mode: LocalState, winner: int | None) -> set[tuple[LocalState, tuple[bool, ...], bool]]:
            if winner is None:
                landings = self.entered(mode, UNTAGGED)
            else:
                ends = {bool(self.queue.slot), winner == Winner.ARRIVAL and bool(self.queue.slot)}
                landings = [each for end in ends for each in self.landings(mode, Winner(winner), UNTAGGED, None, end)]
            return {(landing.mode, landing.keeps, landing.restarts_gap) for landing in landings}

        pending = [(self.entry(False), (FRESH, FRESH, GAP_OVER))]
        pending += [(self.entry(True), (state, FRESH, GAP_OVER)) for state in begun or ()]
        while pending:
            mode, states = pending.pop()
            if mode.step == self.stage.last:
                mode = self.entry(mode.started != UNSTARTED)
            if states in (known := self.pairs.setdefault(mode, {})):
                continue
            known[states] = len(known)
            ends: list[tuple[int | None, States]] = [(None, states)]
            if mode.step in TANGIBLE:
                outcomes = self.outcomes(mode, states)
                ends = list(zip(outcomes.winners.tolist(), outcomes.states.tolist(), strict=True))
            pending += [
                (to, (service * keeps[0], timer * keeps[1], gap * keeps[2] + GAP_FRESH * restarts))
                for winner, (service, timer, gap) in ends
                for to, keeps, restarts in followers(mode, winner)
            ]
        self.pairs = {mode: {each: k for k, each in enumerate(sorted(known))} for mode, known in self.pairs.items()}


def _most_behind(queue: Queue, traffic: Stream, negligible: float) -> float:
    """That come behind a gate within a budget, but for a negligible chance. Each number has its own states."""
    own = queue.discipline
    if not (isinstance(own, WorkLimited) and own.gated) or queue.slot or traffic.sources or traffic.quiet.min() < 0:
        return math.inf
    mean = min(traffic.arriving.sum(axis=1).max() * own.budget, 1e9) if own.budget < math.inf else 1e9
    return max(traffic.batches) * (1 + math.ceil(np.nan_to_num(pdtrik(1 - max(negligible, 1e-15), mean), nan=1e9)))


@functools.lru_cache(maxsize=256)
def _slowest_phase(law: Law) -> float:
    return float(-1 / law.phases().generator.diagonal().max())


def _node(mode: LocalState) -> int:
    return mode.node if mode.step in _AT_NODE else AWAY
