"""Short runs that start where a run from empty may never get: at long queues, or on the rare side of a coin.

Their replications must come back and agree with those that start empty. What they gather on the way is the size of
an excursion that the real run may miss.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ctmc_polling.errors import ConvergenceError, UnstableError
from ctmc_polling.model.automata.definition import Automaton
from ctmc_polling.model.regimes import has_one_cycle, has_one_regime, threshold_levels
from ctmc_polling.model.stability import check_stability
from ctmc_polling.model.system import Model
from ctmc_polling.simulation import records
from ctmc_polling.simulation.customers.encoding import Start, first_nodes
from ctmc_polling.simulation.estimates.allowances import enough_events, most_missed
from ctmc_polling.simulation.estimates.rare_events import RareEvent, events_of
from ctmc_polling.simulation.mixing import GROWTH, growing_queues, has_mixed
from ctmc_polling.simulation.pace import Pace
from ctmc_polling.simulation.replications import BATCHES, MOST_POOLED, REPLICATIONS, Replications, RunStage

CONTROLS = 8  # the first replications of a pilot start empty, with fair coins
LEVELS = 16  # the next start at lengths that rise geometrically; the rest have random sets of queues at the last
BEYOND = 50  # the last level is twice the last threshold plus this, from where an upward drift is hardly overcome
MOST_GAP = 4  # between the controls' mean and the others', in standard errors
RARE_SIDE = 0.01  # a likelier side of a coin comes up in any run that tosses it often
COIN_MARGIN = 2  # for a mean of 24 squared exponential times is below half its expectation in one case of twelve


class _Excursions(NamedTuple):
    """For each replication of a pilot and each queue."""

    areas: np.ndarray  # under the length, beyond the controls' mean
    peaks: np.ndarray


class Pilots:
    """`most_steps` is what each pilot may take."""

    def __init__(
        self, model: Model, pace: Pace, seed: int, threads: int | None, warm: RunStage, most_steps: float
    ) -> None:
        self._model = model
        self._pace = pace
        self._seed = seed
        self._threads = threads
        self._most_steps = most_steps
        # A rare event's size needs a formula for how fast the queues drain. Without one, a pilot shows it.
        has_rare_events = any(0 < event.expected < enough_events(1) for event in events_of(model, warm))
        is_plain = has_one_regime(model) or (has_one_cycle(model) and not has_rare_events)
        self._long_starts = None if is_plain else self._start_long()
        self._coins = {coin: self._force(*coin) for coin in _rare_coins(model, warm)}

    def events(self, stage: RunStage) -> Iterator[RareEvent]:
        """The excursions that this stage may have missed."""
        stage = stage.without_classes
        for (queue, node), found in self._coins.items():
            count = _rare_side(self._model, queue, node) * stage.branches[queue][node].sum()
            areas = COIN_MARGIN * found.areas[CONTROLS:].mean(axis=0)
            yield self._event(self._move(queue, node), count, areas, found.peaks[CONTROLS:].mean(axis=0), stage)
        if self._long_starts is None:
            return
        levels, found = self._long_starts
        # An excursion that passes one level is taken to be as large as one from the next.
        passing = _times_reached(np.vstack([0 * levels[0], levels[:-1]]), stage)
        ending = passing - np.vstack([passing[1:], 0 * passing[0]])
        areas = np.maximum.accumulate(found.areas[CONTROLS:][:LEVELS])
        areas[-1] = np.maximum(areas[-1], found.areas[CONTROLS + LEVELS :].max(axis=0))
        peaks = np.maximum.accumulate(found.peaks[CONTROLS:][:LEVELS])
        for level, queue in np.argwhere((ending > 0) & (areas > 0)):
            is_own = np.arange(len(self._model.queues)) == queue
            cause = f"a length of {levels[level, queue]:,} or more at queue {self._model.names[queue]!r}"
            event = self._event(cause, ending[level, queue], areas[level] * is_own, peaks[level], stage)
            yield event._replace(is_bound=True)

    def _event(self, cause: str, count: float, areas: np.ndarray, peaks: np.ndarray, stage: RunStage) -> RareEvent:
        """While one queue is out, any other may be off by as much as its mean."""
        durations = areas.clip(min=0) / peaks.clip(min=1)
        duration = durations.max()
        length = np.maximum(areas / duration, stage.means) if duration else 0 * areas
        throughput = stage.sums(records.DEPARTED).clip(min=1) / stage.time
        work = length * [queue.service.moment(1) for queue in self._model.queues]
        delay = length / throughput  # Little's law
        no_service = np.zeros(len(areas), bool)
        return RareEvent(
            cause, count, np.full(len(areas), duration), delay, length, work, duration * throughput, no_service
        )

    def _start_long(self) -> tuple[np.ndarray, _Excursions]:
        model = self._model
        capacities = [queue.room or math.inf for queue in model.queues]
        top = np.minimum(2 * threshold_levels(model) + BEYOND, capacities) * check_stability(model).fed
        if len(top) * top.max() > MOST_POOLED:
            raise ConvergenceError(
                f"a discipline may act differently when queue {model.names[top.argmax()]!r} holds about "
                f"{top.max() / 2:,.0f} customers, which is more than a run can try. Lower that threshold."
            )
        levels = np.ceil(top ** (np.arange(1, LEVELS + 1)[:, None] / LEVELS)).astype(np.int64)
        chosen = np.random.default_rng(self._seed).random((REPLICATIONS - CONTROLS - LEVELS, len(top))) < 0.5
        starts = [Start(lengths) for lengths in (*levels, *(levels[-1] * chosen))]
        return levels, self._run(starts, "started at long queues")

    def _force(self, queue: int, node: int) -> _Excursions:
        start = Start(forced_coin=int(first_nodes(self._model)[queue]) + node)
        return self._run([start] * (REPLICATIONS - CONTROLS), f"made {self._move(queue, node)}")

    def _move(self, queue: int, node: int) -> str:
        mode = self._model.programs[queue].nodes[node].mode
        return f"the rare move of mode {mode!r} at queue {self._model.names[queue]!r}"

    def _run(self, starts: list[Start], what: str) -> _Excursions:
        starts = [Start()] * CONTROLS + starts
        replications = Replications(self._model, self._pace, self._seed, self._threads, starts)
        span = self._pace.first_span
        stages: list[RunStage] = []
        is_tossed = replications.have_tossed()  # a forced coin must fall before the stage that judges
        while True:
            stages.append(replications.stage(span, [], 0, "trying rare states").without_classes)
            means = stages[-1].totals[:, :, records.AREA].sum(axis=1) / span
            if is_tossed and has_mixed(stages[-1]) and _agree(means):
                break
            if GROWTH * replications.steps > self._most_steps:
                raise self._refusal(stages, means, what)
            span *= GROWTH
            is_tossed = replications.have_tossed()
        areas = sum(stage.totals[:, :, records.AREA].sum(axis=1) for stage in stages)
        usual = means[:CONTROLS].mean(axis=0) * sum(stage.span for stage in stages)
        return _Excursions(
            areas - usual, np.max([stage.totals[:, :, records.PEAK].max(axis=1) for stage in stages], (0,))
        )

    def _refusal(self, stages: list[RunStage], means: np.ndarray, what: str) -> Exception:
        names = self._model.names
        highest = [stage.totals[:, :, records.AREA].sum(axis=1).max(axis=0) / stage.span for stage in stages]
        for queue in growing_queues(self._model, highest):
            return UnstableError(
                f"queue {names[queue]!r} grows in proportion to time in replications that {what}, to "
                f"{highest[-1][queue]:,.0f} customers so far. Serve a long queue faster, or give it a capacity."
            )
        usual = np.median(means[:CONTROLS], axis=0)
        gaps = np.abs(means - usual) / (1 + usual)
        replication, queue = np.unravel_index(gaps.argmax(), gaps.shape)
        return ConvergenceError(
            f"replications that {what} have not come back after a time of {stages[-1].span:.2g}: queue "
            f"{names[queue]!r} has a mean length of {means[replication, queue]:.3g} in one of them, and "
            f"{usual[queue]:.3g} from empty. No run sees often enough how the model passes between these regimes.",
            refers=True,
        )


def _agree(means: np.ndarray) -> bool:
    controls = means[:CONTROLS]
    others = means[CONTROLS:]
    error = np.sqrt(controls.var(axis=0, ddof=1) / len(controls) + others.var(axis=0, ddof=1) / len(others))
    # With many queues, the largest gap is larger by chance.
    most_gap = -special.ndtri(special.ndtr(-MOST_GAP) / means.shape[1])
    return bool((np.abs(others.mean(axis=0) - controls.mean(axis=0)) <= most_gap * error + 1e-9).all())


def _rare_side(model: Model, queue: int, node: int) -> float:
    return min(edge.chance for edge in model.programs[queue].nodes[node].edges)


def _rare_coins(model: Model, stage: RunStage) -> Iterator[tuple[int, int]]:
    """The coins of a user's automata that were tossed, but seldom fell on one side. No built-in coin leads far."""
    for queue, branches in enumerate(stage.branches):
        if isinstance(model.queues[queue].discipline, Automaton):
            for node in np.flatnonzero(branches.any(axis=1)).tolist():
                if 0 < _rare_side(model, queue, node) < RARE_SIDE and branches[node].min() < enough_events(1):
                    yield queue, node


def _times_reached(levels: np.ndarray, stage: RunStage) -> np.ndarray:
    """How often each queue may be expected to reach its levels in this stage, up to the most that a run can miss.

    Beyond the batches' peaks this follows a Gumbel law fitted to them, as it must for a geometric tail.
    """
    peaks = stage.totals[:, :, records.PEAK].reshape(REPLICATIONS * BATCHES, -1)
    scale = np.maximum(peaks.std(axis=0), 0.5)  # the Gumbel scale is 0.78 of this, so the tail errs on the heavy side
    fitted = len(peaks) * np.exp(np.minimum((peaks.mean(axis=0) - levels) / scale, 0))
    return np.maximum(fitted, (peaks >= levels[:, None]).sum(axis=1)).clip(max=most_missed(0))
