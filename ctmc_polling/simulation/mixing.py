"""Tests of the warm-up: whether batch means are uncorrelated, a queue keeps growing, or the server neglects one."""

from typing import NamedTuple

import numpy as np

from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.server_routes import Random
from ctmc_polling.model.stability import check_stability, loses
from ctmc_polling.model.system import Model
from ctmc_polling.simulation import records
from ctmc_polling.simulation.estimates.rare_events import NEVER_SEEN
from ctmc_polling.simulation.replications import RunStage

GROWTH = 4  # of one stage over the last
MOST_CORRELATION = 0.3  # five standard errors above that of independent batches
LONG_QUEUE = 1000  # a shorter queue that grows may still be settling


class Absence(NamedTuple):
    """The queue that the server neglects most, and the length of the cycle there that a random instant falls in."""

    queue: int
    time: float
    visits: int


def has_mixed(stage: RunStage) -> bool:
    """Whether one batch's mean is hardly correlated with the next one's, in any queue, and so are the counters.

    Deviations are from the mean of all replications. So a trend counts, and so does a replication that stays apart.
    """
    areas = stage.totals[:, :, records.AREA]
    deviations = areas - stage.means * stage.totals[:, :, records.TIME]
    varies = np.abs(deviations).max(axis=(0, 1)) > 1e-9 * areas.mean(axis=(0, 1))
    return _is_uncorrelated(deviations[:, :, varies]) and counters_have_mixed(stage)


def counters_have_mixed(stage: RunStage) -> bool:
    """A counter that is still on its way to a threshold shows a trend."""
    deviations = stage.counters - stage.counters.mean(axis=(0, 1))
    return _is_uncorrelated(deviations[:, :, deviations.any(axis=(0, 1))])


def _is_uncorrelated(deviations: np.ndarray) -> bool:
    products = (deviations[:, 1:] * deviations[:, :-1]).mean(axis=(0, 1))
    return bool((products < MOST_CORRELATION * (deviations**2).mean(axis=(0, 1))).all())


def growing_queues(model: Model, levels: list[np.ndarray]) -> np.ndarray:
    """The unbounded queues whose `levels`, one for each stage, grow about as fast as the stages do."""
    if len(levels) < 4:
        return np.zeros(0, int)
    grows = (levels[-1] > LONG_QUEUE) & (levels[-1] > 0.6 * GROWTH**2 * levels[-3])
    return np.flatnonzero([not loses(queue) for queue in model.queues] & grows[: len(model.queues)])


def longest_absence(model: Model | LevyModel, stage: RunStage) -> Absence:
    """Cycles are weighed by their length, since many quick rounds can hide a few endless visits.

    The median replication speaks, so that one very long time of a heavy-tailed law does not.
    """
    stage = stage.without_classes
    unfinished = stage.totals[:, -1, records.ABSENCE]
    squares = stage.totals[:, :, records.SQUARED_CYCLES].sum(axis=1) + unfinished**2
    covered = stage.totals[:, :, records.CYCLING].sum(axis=1) + unfinished
    visits = stage.sums(records.CYCLES)
    times = np.maximum(np.median(squares / covered, axis=0), stage.time / (visits + NEVER_SEEN))
    if isinstance(model, Model):
        fed = check_stability(model).fed
        # The only queue with customers loses nothing if the server stays there.
        times = times * fed * (fed.sum() > 1 or isinstance(model.route, Random))
    queue = int(times.argmax())
    return Absence(queue, float(times[queue]), int(visits[queue]))
