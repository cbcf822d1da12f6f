"""Independent replications of a model, run side by side in stages."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ctmc_polling.errors import ConvergenceError, UnsupportedError
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import checkpoint, in_threads, progress
from ctmc_polling.simulation import records
from ctmc_polling.simulation.customers import centring, encoding, event_loop, layout, martingales
from ctmc_polling.simulation.levy import encoding as levy_encoding
from ctmc_polling.simulation.levy import event_loop as levy_loop
from ctmc_polling.simulation.pace import Pace, owners_of
from ctmc_polling.simulation.sharing import for_visits

REPLICATIONS, BATCHES = 32, 8
STEPS_PER_CALL = 2**20  # some tens of milliseconds, so that Ctrl-C is heard
MOST_SAMPLE_VALUES, MOST_POOLED = 2**25, 350_000
# Looks at all queues write at most so many values for each arrival, or so many in all. More would only repeat them.
LOOKED_PER_ARRIVAL, LOOKED_FREELY = 16, 2**22


class RunStage(NamedTuple):
    """What was measured in one stretch of time."""

    span: float  # of each replication
    totals: np.ndarray  # [replication, batch, row, queue or class]
    branches: list[np.ndarray]  # for each queue's automaton, [node, edge]: how often a step without time took it
    changeovers: np.ndarray  # how often each was made
    counters: np.ndarray  # [replication, batch, lasting counter]: its value at the batch's end
    samples: dict[int, list[np.ndarray]]  # for each stream, each replication's rows
    weights: np.ndarray  # [replication, stream]: how many events one row stands for
    controls: centring.Controls | None

    @property
    def time(self) -> float:
        return self.span * REPLICATIONS

    @property
    def means(self) -> np.ndarray:
        """The mean content of each queue, and of each class."""
        return self.sums(records.AREA) / self.sums(records.TIME).clip(min=1e-300)

    @property
    def without_classes(self) -> "RunStage":
        return self._replace(totals=self.totals[..., : len(self.branches) or None])

    def sums(self, row: int) -> np.ndarray:
        return self.totals[:, :, row].sum(axis=(0, 1))


class _Replication:
    def __init__(
        self, model: Model | LevyModel, seed: np.random.SeedSequence, start: encoding.Start, lasting: list[int]
    ) -> None:
        self._seed = seed
        self._draw_from(0)
        self._model = model
        self._lasting = lasting
        self.counters = np.zeros((BATCHES, len(lasting)))
        self.state: Any
        if isinstance(model, LevyModel):
            self._run, self.state = levy_loop.run, levy_encoding.first_state(model, self.random)
        else:
            self._run, self.state = event_loop.run, encoding.first_state(model, start, self.random)

    def restart_numbers(self, series: int) -> None:
        """Go on with the random numbers of this series, which are the same for every model, whatever came before."""
        self._draw_from(series)
        if isinstance(self._model, Model):  # the time to the next arrival has no memory
            self.state.clocks[layout.HAZARD] = self._randoms[0].standard_exponential()

    def _draw_from(self, series: int) -> None:
        seeds = np.random.SeedSequence(self._seed.entropy, spawn_key=(*self._seed.spawn_key, series)).spawn(3)
        self._randoms = _, self.random, self.observer = list(map(np.random.default_rng, seeds))

    def advance(
        self, rules: layout.CustomerRules | levy_loop.LevyRules, batches: list[records.Record], lag: float, span: float
    ) -> Iterator[int]:
        """Give the steps made, whenever enough have passed."""
        made, stuck = 0, 0
        randoms = self._randoms[isinstance(self._model, LevyModel) :]
        for record, counters in zip(batches, self.counters, strict=True):
            left = span / len(batches)
            while left > 0:
                checkpoint()
                passed, steps, needs_room = self._run(rules, self.state, record, *randoms, lag, left, STEPS_PER_CALL)
                left = left - passed
                made = made + steps
                stuck = 0 if passed else stuck + steps
                if needs_room:
                    self._make_room()
                if stuck > 50 * STEPS_PER_CALL:
                    raise UnsupportedError(
                        "the server goes round without time passing, though customers are waiting.",
                        "Give the model a switchover time.",
                        refers=True,
                    )
                if made >= STEPS_PER_CALL:
                    yield made
                    made = 0
            if self._lasting:
                counters[:] = self.state.registers[self._lasting]
        yield made

    def _make_room(self) -> None:
        assert isinstance(self._model, Model)
        pool = self.state.pool
        if pool[..., 0].size > MOST_POOLED and pool.shape[1] > 2**10 + 20 * self._model.largest_batches.max():
            raise ConvergenceError(
                f"a queue has grown to {pool.shape[1]:,} customers, so the model is unstable or too close to that. "
                "Lower the load."
            )
        self.state = self.state._replace(pool=np.concatenate([pool, np.empty_like(pool)], axis=1))


class Replications:
    """Each has random numbers of its own, so no result depends on the number of threads.

    `firsts` gives each row the first one that is alike, whose streams take its samples.
    """

    def __init__(
        self,
        model: Model | LevyModel,
        pace: Pace,
        seed: int,
        threads: int | None,
        starts: Sequence[encoding.Start] = (encoding.Start(),) * REPLICATIONS,
        firsts: np.ndarray | None = None,
        has_controls: bool = False,
    ) -> None:
        self._model = model
        self._pace = pace
        self._threads = threads
        self._firsts = np.arange(len(owners_of(model))) if firsts is None else firsts
        self._has_controls = has_controls and isinstance(model, Model)
        self.steps = 0
        self._rules: Any = levy_encoding.rules_of(model) if isinstance(model, LevyModel) else encoding.rules_of(model)
        # A pilot has other random numbers than the run that it informs.
        is_usual = np.array([not np.any(start.lengths) and start.forced_coin < 0 for start in starts])
        is_pilot = not is_usual.all()
        seeds = np.random.SeedSequence(seed, n_children_spawned=is_pilot * REPLICATIONS).spawn(REPLICATIONS)
        lasting = encoding.lasting_counters(model) if isinstance(model, Model) else []
        self._replications = [_Replication(model, *pair, lasting) for pair in zip(seeds, starts, strict=True)]
        if isinstance(model, Model) and isinstance(self._rules, layout.CustomerRules):
            for each in self._replications:
                each.state.work[0] = centring.first_work(model, self._rules, each.state)
        # A count keeps time nearly exactly, so the replications of a run would all be cut off at the same place in it.
        # Slots can keep them in step too, but a shift of some cycles parts them. A pilot's excursions get none.
        in_slots = pace.first_span if isinstance(model, Model) and model.slot else 0.0
        self._most_shifts = np.where(is_usual, math.inf if lasting and not is_pilot else in_slots, 0.0)
        self._last_span = 0.0

    def have_tossed(self) -> bool:
        """Whether every forced coin has fallen."""
        return all(replication.state.server[layout.FORCED] < 0 for replication in self._replications)

    def stage(self, span: float, wanted: list[int], samples: int, label: str, series: int = 0) -> RunStage:
        """Go on for `span` in each replication, and keep at most `samples` rows in all of each wanted stream.

        A `series` other than 0 begins anew with those random numbers.
        """
        if (shifts := np.minimum(self._most_shifts, self._last_span)).any():
            shifts *= [each.random.random() for each in self._replications]
            self._advance(shifts.tolist(), [], 0, "warming up")
        self._last_span = span
        for replication in self._replications if series else ():
            replication.restart_numbers(series)
        return self._advance([span] * REPLICATIONS, wanted, samples, label)

    def _advance(self, spans: list[float], wanted: list[int], samples: int, label: str) -> RunStage:
        span, size = max(spans), len(self._firsts)
        streams = self._streams(wanted, samples)
        lag = self._lag(span, streams)
        values = streams[:, records.ROOM] @ streams[:, records.WIDTH]
        samplers = [(streams.copy(), np.ones(len(streams)), np.empty(values)) for _ in self._replications]
        firsts = encoding.first_nodes(self._model) if isinstance(self._model, Model) else np.zeros(1, int)
        changeovers = len(self._model.used_changeovers) if isinstance(self._model, Model) else 0
        branches = np.zeros((REPLICATIONS, firsts[-1] + changeovers, 2), np.int64)
        shapes = [(records.ROWS, size), (0, 0), (0,), (0, 0)]
        if self._has_controls:
            shapes[1:] = (size, martingales.OWN), (martingales.SHARED,), (len(self._rules.ways), 2)
        totals, *sums = (np.zeros((REPLICATIONS, BATCHES, *shape)) for shape in shapes)
        runs = []
        for index, (replication, sampler) in enumerate(zip(self._replications, samplers, strict=True)):
            replication.state.clocks[-1] = lag * replication.observer.standard_exponential()
            parts = zip(totals[index], *(each[index] for each in sums), strict=True)
            batches = [records.Record(*sampler, branches[index], *part) for part in parts]
            runs.append(replication.advance(self._rules, batches, lag, spans[index]))
        while runs:
            counts = list(in_threads(lambda run: next(run, None), runs, self._threads))
            self.steps += sum(filter(None, counts))
            runs = [run for run, steps in zip(runs, counts, strict=True) if steps and steps >= STEPS_PER_CALL]
            progress.info("%s: %.0f%%", label, min(100 * totals[:, :, records.TIME, 0].sum() / sum(spans), 100))
        into = streams[:, records.INTO]
        rows = {each: [_rows(own[each], values) for own, _, values in samplers] for each in set(into[wanted])}
        *by_queue, made = np.split(branches.sum(axis=0), firsts[1:])
        counters = np.array([replication.counters for replication in self._replications])
        weights = 1 / np.array([chances for _, chances, _ in samplers])[:, into]
        controls = centring.centred(self._rules, totals, *sums) if self._has_controls else None
        kept = {stream: rows[into[stream]] for stream in wanted}
        return RunStage(span, totals, by_queue, made[:, 0], counters, kept, weights, controls)

    def _streams(self, wanted: list[int], samples: int) -> np.ndarray:
        size = len(self._firsts)
        streams = np.zeros((1 + 6 * size, records.STREAM_COLUMNS), np.int64)
        streams[:, records.WIDTH], streams[:, records.SKIP] = size * (1 + isinstance(self._model, Model)), 2**62
        streams[:, records.INTO] = np.arange(len(streams))
        streams[1 : 1 + 2 * size, records.WIDTH] = 2
        streams[1 : 1 + size, records.INTO] = 1 + self._firsts
        streams[1 + size : 1 + 2 * size, records.INTO] = 1 + size + for_visits(self._model, self._firsts)
        used = np.unique(streams[wanted, records.INTO])
        room = max(min(samples, MOST_SAMPLE_VALUES // max(streams[used, records.WIDTH].sum(), 1)) // REPLICATIONS, 8)
        streams[used, records.ROOM], streams[used, records.SKIP] = room, 0
        sizes = streams[:, records.ROOM] * streams[:, records.WIDTH]
        streams[:, records.START] = np.cumsum(sizes) - sizes
        return streams

    def _lag(self, span: float, streams: np.ndarray) -> float:
        """The mean time between two looks. Those give a Lévy model's means, but only the samples of other models."""
        if isinstance(self._model, LevyModel):
            return 1 / (2 * self._pace.arrivals)
        values = max(LOOKED_PER_ARRIVAL * self._pace.arrivals * span, LOOKED_FREELY / REPLICATIONS)
        looks = min(0.9 * streams[0, records.ROOM], values / streams[0, records.WIDTH])
        return span / looks if looks else math.inf


def _rows(stream: np.ndarray, values: np.ndarray) -> np.ndarray:
    start, width, kept = stream[[records.START, records.WIDTH, records.KEPT]]
    return values[start : start + kept * width].reshape(-1, width)
