"""Independent replications of a model, run side by side in stages."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ctmc_polling.errors import ConvergenceError, UnsupportedError
from ctmc_polling.markov.runtime import in_threads, progress
from ctmc_polling.model.levy import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.simulation import kernels as k
from ctmc_polling.simulation import tables
from ctmc_polling.simulation.pace import Pace

REPLICATIONS, BATCHES = 32, 8
STEPS_PER_CALL = 2**20  # some tens of milliseconds, so that Ctrl-C is heard
MOST_SAMPLE_VALUES, MOST_POOL_VALUES = 2**25, 2**20


class Stage(NamedTuple):
    """What was measured in one stretch of time."""

    totals: np.ndarray  # [replication, batch, row, queue]
    samples: dict[int, list[np.ndarray]]  # for each stream, each replication's rows
    weights: np.ndarray  # [replication, stream]: how many events one row stands for


class _Replication:
    def __init__(self, model: Model | LevyModel, seed: np.random.SeedSequence) -> None:
        self.random, self.observer = map(np.random.default_rng, seed.spawn(2))
        is_levy = isinstance(model, LevyModel)
        self.run: Any = k.run_work if is_levy else k.run_customers
        self.state = (
            tables.no_work(model, self.random)
            if isinstance(model, LevyModel)
            else tables.no_customers(model, self.random)
        )

    def advance(
        self, rules: tuple[Any, ...], record: tuple[Any, ...], totals: np.ndarray, span: float
    ) -> Iterator[int]:
        """Give the steps made, whenever enough have passed."""
        made, stuck = 0, 0
        for batch in totals:
            left = span / len(totals)
            while left > 0:
                passed, steps, needs_room = self.run(
                    rules, *self.state, *record, batch, self.random, self.observer, left, STEPS_PER_CALL
                )
                left, made, stuck = left - passed, made + steps, 0 if passed else stuck + steps
                if needs_room:
                    self._make_room()
                if stuck > 50 * STEPS_PER_CALL:
                    raise UnsupportedError(
                        "the server goes round without time passing, though customers are waiting. "
                        "Give the model a switchover time, or use solve."
                    )
                if made >= STEPS_PER_CALL:
                    yield made
                    made = 0
        yield made

    def _make_room(self) -> None:
        pool = self.state[-1]
        if pool.size > MOST_POOL_VALUES and pool.shape[1] > 2**10:
            raise ConvergenceError(
                f"a queue has grown to {pool.shape[1]:,} customers, so the model is unstable or too close to that. "
                "Lower the load."
            )
        self.state[-1] = np.concatenate([pool, np.empty_like(pool)], axis=1)


class Replications:
    """Each has random numbers of its own, so no result depends on the number of threads."""

    def __init__(self, model: Model | LevyModel, pace: Pace, seed: int, threads: int | None) -> None:
        self._model, self._pace, self._threads, self.steps = model, pace, threads, 0
        self._rules = tables.work_rules(model) if isinstance(model, LevyModel) else tables.customer_rules(model)
        self._replications = [_Replication(model, child) for child in np.random.SeedSequence(seed).spawn(REPLICATIONS)]

    def stage(self, span: float, wanted: list[int], samples: int, label: str) -> Stage:
        """Go on for `span` in each replication, and keep at most `samples` rows in all of each wanted stream."""
        size, is_levy = len(self._model.queues), isinstance(self._model, LevyModel)
        streams = np.zeros((1 + 6 * size, 5), np.int64)
        streams[:, k.WIDTH], streams[:, k.SKIP] = size * (2 - is_levy), 2**62
        streams[1 : 1 + 2 * size, k.WIDTH] = 2
        room = max(min(samples, MOST_SAMPLE_VALUES // max(streams[wanted, k.WIDTH].sum(), 1)) // REPLICATIONS, 8)
        streams[wanted, k.ROOM], streams[wanted, k.SKIP] = room, 0
        sizes = streams[:, k.ROOM] * streams[:, k.WIDTH]
        streams[:, k.START] = np.cumsum(sizes) - sizes
        # Customers' means are integrated, so looks are for samples only. Those of a Lévy model come from looks.
        lag = 1 / (2 * self._pace.arrivals) if is_levy else span / (0.9 * room) if 0 in wanted else math.inf
        records = [(streams.copy(), np.ones(len(streams)), np.empty(sizes.sum())) for _ in self._replications]
        totals, runs = np.zeros((REPLICATIONS, BATCHES, 10, size)), []
        for replication, record, own in zip(self._replications, records, totals, strict=True):
            replication.state[1][-1] = lag * replication.observer.standard_exponential()
            runs.append(replication.advance((*self._rules, lag), record, own, span))
        while runs:
            made = list(in_threads(lambda run: next(run, None), runs, self._threads))
            self.steps += sum(filter(None, made))
            runs = [run for run, steps in zip(runs, made, strict=True) if steps and steps >= STEPS_PER_CALL]
            progress.info("%s: %.0f%%", label, min(100 * totals[:, :, k.TIME, 0].sum() / (span * REPLICATIONS), 100))
        kept = {
            stream: [
                values[own[stream, k.START] :][: own[stream, k.KEPT] * own[stream, k.WIDTH]].reshape(
                    -1, own[stream, k.WIDTH]
                )
                for own, _, values in records
            ]
            for stream in wanted
        }
        return Stage(totals, kept, 1 / np.array([chances for _, chances, _ in records]))
