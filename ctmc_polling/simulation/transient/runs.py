"""Independent runs from the start of a scenario, in groups that each have random numbers of their own."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ctmc_polling.errors import TooLargeError, UnsupportedError
from ctmc_polling.model.arrivals import Map, PerSlot, Renewal
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.profiles import chance_per_slot
from ctmc_polling.results.courses.scenario import Scenario
from ctmc_polling.runtime import checkpoint, cores, in_threads, require_memory
from ctmc_polling.runtime.deadline import seconds_left
from ctmc_polling.simulation import records
from ctmc_polling.simulation.customers import encoding
from ctmc_polling.simulation.customers import layout as k
from ctmc_polling.simulation.replications import REPLICATIONS, STEPS_PER_CALL
from ctmc_polling.simulation.transient import replaying
from ctmc_polling.simulation.transient.rests import draw_rests

MOST_STEPS = 1e10  # of all runs together, which take some minutes
MOST_KEPT = 2**24  # lengths that are kept for the laws; the means are from all runs
LEAST_KEPT = 4  # runs of each group, however many times and queues there are
LONGEST_SERIES = 2**14  # runs whose starts are drawn at once
# A run is observed this much later, relatively, so that all which fixed times put at that very instant has happened.
LATENESS = 4 * k.TIE
MOST_STALLS = 50  # calls in a row in which no time passes
TOO_LONG = "Ask for earlier times, or lower the demand."


class RunTally(NamedTuple):
    """What each group has seen in so many `runs` of its own."""

    runs: int
    sums: np.ndarray  # [group, figure, time, row]
    lengths: np.ndarray  # [group, run, time, row], of its first runs
    steps: np.ndarray  # of each group


class Runs:
    """No result depends on the number of threads. `times` must rise."""

    def __init__(self, scenario: Scenario, times: np.ndarray, seed: int) -> None:
        self._model = model = _with_slot_chances(scenario.model)
        self._rules = encoding.rules_of(model)
        self._randoms = list(map(np.random.default_rng, np.random.SeedSequence(seed).spawn(REPLICATIONS)))
        self._first = encoding.first_state(model, encoding.Start(), np.random.default_rng(0))
        self._first.server[[k.STEP, k.STOP]] = k.DEPART, scenario.last_stop % len(model.stops)
        self._first.clocks[-1] = math.inf  # nobody looks between the times
        self._room = self._first.pool.shape[1] + int(scenario.lengths.max())
        self._table = _timetable(scenario._replace(model=model), times, self._rules, self._first)
        shape = len(times), len(model.rows)
        self.tally = RunTally(
            0,
            np.zeros((REPLICATIONS, 3, *shape)),
            np.zeros((REPLICATIONS, 0, *shape), np.int32),
            np.zeros(REPLICATIONS),
        )

    def extend(self, runs: int) -> RunTally:
        """Bring each group to so many runs."""
        before = self.tally
        done, *shape = before.lengths.shape[1:]
        kept = min(runs, max(MOST_KEPT // (REPLICATIONS * math.prod(shape)), LEAST_KEPT))
        require_memory(4 * REPLICATIONS * kept * math.prod(shape) + before.sums.nbytes, "keeping these runs")
        lengths = before.lengths
        if kept > done:
            lengths = np.pad(lengths, [(0, 0), (0, kept - done), (0, 0), (0, 0)])
        after = RunTally(runs, before.sums.copy(), lengths, before.steps.copy())
        list(in_threads(lambda group: self._play(group, before.runs, after), range(REPLICATIONS)))
        self.tally = after
        return after

    def _play(self, group: int, first: int, tally: RunTally) -> None:
        changing = ("laws", "poisson", "switches", "speeds")
        rules = self._rules._replace(**{name: getattr(self._rules, name).copy() for name in changing})
        words = self._table.first_words.copy()
        state = _laid_over(words, self._first)._replace(pool=self._pools(self._room))
        record, random = _blank_record(self._model), self._randoms[group]
        for run in range(first, tally.runs, LONGEST_SERIES):
            starts = _draw_starts(self._model, min(LONGEST_SERIES, tally.runs - run), random)
            place, left = np.array([0, 0, -1, 0]), np.zeros(1)
            series = replaying.RunSeries(*starts, place, left, words, tally.sums[group], tally.lengths[group, run:])
            outcome, stalls = replaying.PAUSED, 0
            while outcome != replaying.FINISHED:
                checkpoint()
                before = (*place, *left)
                outcome, steps = replaying.replay(rules, state, record, self._table, series, random, STEPS_PER_CALL)
                tally.steps[group] += steps
                stalls = stalls + 1 if before == (*place, *left) else 0
                _refuse_endless(stalls, tally.steps[group])
                if outcome == replaying.NEEDS_ROOM:
                    pools = self._pools(2 * state.pool.shape[1])
                    pools[:, : state.pool.shape[1]] = state.pool
                    state = state._replace(pool=pools)

    def _pools(self, room: int) -> np.ndarray:
        shape = len(self._first.pool), room, self._first.pool.shape[2]
        require_memory(8 * math.prod(shape) * cores(), f"room for {room:,} customers in a queue")
        return np.empty(shape)


def _refuse_endless(stalls: int, steps: float) -> None:
    if stalls > MOST_STALLS:
        raise UnsupportedError(
            "the server goes round without time passing, though customers are waiting.",
            "Give the model a switchover time.",
        )
    if steps * REPLICATIONS > 2 * MOST_STEPS and seconds_left() == math.inf:  # planning keeps well below this
        raise TooLargeError(f"the runs take more than {MOST_STEPS:.0e} steps.", TOO_LONG)


def _with_slot_chances(model: Model) -> Model:
    """Geometric gaps are per-slot arrivals of one customer, and take a factor as those do."""
    queues = [
        dataclasses.replace(queue, arrivals=PerSlot((1 - chance, chance)))
        if isinstance(queue.arrivals, Renewal) and (chance := chance_per_slot(queue))
        else queue
        for queue in model.queues
    ]
    return dataclasses.replace(model, queues=queues).with_named_disciplines()


def _timetable(
    scenario: Scenario, times: np.ndarray, rules: k.CustomerRules, first: k.CustomerState
) -> replaying.Timetable:
    model, profile = scenario.model, scenario.profile
    changes = profile.times[1:][profile.times[1:] < times[-1]]
    ends = np.union1d(times, changes)
    begins = np.append(0.0, ends[:-1])
    present = np.zeros(len(model.rows), np.int64)
    for lines, counts in zip(encoding.lines_of(model), scenario.present, strict=True):
        present[lines] = counts
    switch_queues = np.zeros(len(rules.switches), np.int64)
    for queue, row in enumerate(rules.queues[: len(model.queues), k.PHASES]):
        switch_queues[row or len(switch_queues) :] = queue
    return replaying.Timetable(
        spans=(ends - begins) * (1 + LATENESS * (model.slot is None)),
        stretches=np.searchsorted(profile.times, begins, "right") - 1,
        notes=np.where(np.isin(ends, times), np.searchsorted(times, ends), -1),
        factors=np.ascontiguousarray(profile.factors),
        present=present,
        first_words=np.concatenate([part.ravel().view(np.int64) for part in _without_pool(first).values()]),
        group_rates=np.diff(rules.poisson, axis=1, prepend=0.0),
        group_queues=rules.queues[rules.groups[rules.group_starts[:-1], 0], k.OWNER],
        switch_rates=rules.switches[:, -1].copy(),
        switch_queues=switch_queues,
        slot_chances=np.array(list(map(chance_per_slot, model.queues))),
    )


def _without_pool(state: k.CustomerState) -> dict[str, Any]:
    return {name: part for name, part in state._asdict().items() if name != "pool" and np.ndim(part)}


def _laid_over(words: np.ndarray, state: k.CustomerState) -> k.CustomerState:
    """A state whose arrays lie in one block of memory, which one copy resets. Empty pools need no reset."""
    parts = _without_pool(state)
    blocks = np.split(words, np.cumsum([part.size for part in parts.values()])[:-1])
    pairs = zip(parts.items(), blocks, strict=True)
    return state._replace(**{name: block.view(part.dtype).reshape(part.shape) for (name, part), block in pairs})


def _blank_record(model: Model) -> records.Record:
    """It keeps totals, and skips every sample."""
    size = len(model.queues)
    streams = np.zeros((1 + 6 * size, records.STREAM_COLUMNS), np.int64)
    streams[:, records.SKIP] = 2**62
    branches = np.zeros((encoding.first_nodes(model)[-1] + len(model.used_changeovers), 2), np.int64)
    return records.Record(streams, np.ones(len(streams)), np.empty(0), branches, np.zeros((records.ROWS, size)))


def _draw_starts(model: Model, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """For so many runs, the stationary phase of each Markovian stream, and the ticks to each first renewal."""
    phases, rests = np.zeros((count, len(model.queues)), np.int64), np.zeros((count, len(model.queues)))
    for i, queue in enumerate(model.queues):
        if isinstance(queue.arrivals, Map):
            phases[:, i] = random.choice(len(queue.arrivals.d0), count, p=queue.arrivals.phase_shares())
        elif isinstance(queue.arrivals, Renewal):
            drawn = draw_rests(queue.arrivals.interarrival, count, random)
            rests[:, i] = drawn / model.slot if model.slot else drawn
    return phases, rests
