"""The simulation route: how long to warm up, and how long to run."""

import math
import numbers

import numpy as np

from ctmc_polling.errors import ConvergenceError, ModelError, TooLargeError, UnstableError
from ctmc_polling.model import checks
from ctmc_polling.model.levy import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.simulation import kernels as k
from ctmc_polling.simulation.pace import Pace, pace_of, tails_of
from ctmc_polling.simulation.replications import REPLICATIONS, Replications, Stage
from ctmc_polling.simulation.result import Plan, Simulation

DEFAULT_PRECISION = 0.02
LEAST_ARRIVALS, HEAVY_TAIL_ARRIVALS = 200_000, 20_000_000


def simulate(
    model: Model | LevyModel,
    seed: int | None = None,
    *,
    precision: float | None = None,
    customers: int | None = None,
    time: float | None = None,
    samples: int = 2**18,
    max_steps: float = 1e10,
    threads: int | None = None,
) -> Simulation:
    """Estimate a model's laws by simulation, with 95% intervals.

    Give at most one of `precision`, the relative half-width of the means, and a length in `customers` or `time`.
    Warm-up comes on top. Laws are estimated from `samples` observations, and means from all.
    """
    if not isinstance(model, Model | LevyModel):
        raise ModelError(f"expected a Model or a LevyModel, not {checks.shown(model)}. Build one with load_model.")
    if sum(value is not None for value in (precision, customers, time)) > 1:
        raise ModelError("give at most one of precision, customers and time.")
    if seed is not None and (isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0):
        raise ModelError(f"seed must be a whole number from 0 up, not {checks.shown(seed)}.")
    if precision is not None and not 0 < (precision := checks.positive("precision", precision)) < 1:
        raise ModelError(f"precision is a relative half-width below 1, such as 0.01, not {precision:g}.")
    if customers is not None and isinstance(model, LevyModel):
        raise ModelError("a Lévy model has no customers. Give its length as time.")
    pace = pace_of(model)
    if customers is not None:
        time = checks.whole("customers", customers, 1, 10**15) / pace.arrivals
    plan = Plan(
        int(np.random.default_rng().integers(2**32) if seed is None else seed),
        [],
        checks.whole("samples", samples, 2**10, 2**26),
        None if threads is None else checks.whole("threads", threads, 1, 1024),
    )
    run = _Run(model, pace, plan, checks.positive("max_steps", max_steps))
    if time is not None:
        return run.for_time(checks.positive("time", time))
    if precision is None and any(tail.shape <= 4 for tail in tails_of(model)[0]):  # such means converge too slowly
        return run.for_time(max(min(HEAVY_TAIL_ARRIVALS / pace.arrivals, 2e8 / pace.steps), pace.rarest))
    return run.to_precision(precision or DEFAULT_PRECISION)


class _Run:
    """Each stage starts where the last one ended, and only the last one is reported. Its length is fixed
    before it starts, so that stopping at a lucky moment does not shrink the intervals."""

    def __init__(self, model: Model | LevyModel, pace: Pace, plan: Plan, max_steps: float) -> None:
        self._model, self._pace, self._plan, self._max_steps = model, pace, plan, max_steps
        self._replications = Replications(model, pace, plan.seed, plan.threads)

    def for_time(self, time: float) -> Simulation:
        if time < self._pace.rarest / 4:
            raise ConvergenceError(
                f"the run is too short to see the rare long times that rule the means. It needs time = "
                f"{self._pace.rarest / 4:.2g}, or about {self._pace.rarest / 4 * self._pace.arrivals:.2g} arrivals."
            )
        self._afford(time / REPLICATIONS, "this length")
        self._warm_up(time / REPLICATIONS / 16)
        return self._measure(time / REPLICATIONS)

    def to_precision(self, precision: float) -> Simulation:
        pace = self._pace
        least = max(min(LEAST_ARRIVALS / pace.arrivals, 2e7 / pace.steps), pace.rarest) / REPLICATIONS
        stage = self._warm_up(least / 4)
        result = Simulation(self._model, pace, self._plan, stage)
        while True:
            span, width = self._plan.spans[-1], result._widest
            needed = span * 1.5 * (width / precision) ** 2 if math.isfinite(width) else 64 * span
            self._afford(needed / 2, f"a precision of {precision:g}")
            result = self._measure(max(min(needed, 64 * span), 2 * span, least))
            if result._widest <= precision:
                return result

    def _warm_up(self, least: float) -> Stage:
        """Run ever longer stages until one is many times as long as the system's memory."""
        pace = self._pace
        span, means = max(least, min(200 / pace.arrivals, 2e4 / pace.steps), 20 * pace.slowest), []
        while True:
            self._afford(span, "the warm-up")
            stage = self._stage(span, [], "warming up")
            areas, times = (stage.totals[:, :, row] for row in (k.AREA, k.TIME))
            means.append(areas.sum(axis=(0, 1)) / times.sum(axis=(0, 1)).clip(min=1e-300))
            if _memory(areas - means[-1] * times, areas) < 0.3:
                return stage
            if (
                not pace.is_stable
                and len(means) > 3
                and (growing := (means[-1] > 1000) & (means[-1] > 10 * means[-3])).any()
            ):
                raise UnstableError(
                    f"queue {self._model.names[int(growing.argmax())]!r} grows in proportion to time, "
                    f"to {means[-1][growing][0]:,.0f} customers so far. Lower the load, or give it a capacity."
                )
            span *= 4

    def _measure(self, span: float) -> Simulation:
        self._afford(span, "this run")
        stage = self._stage(span, list(range(1 + 2 * len(self._model.queues))), "simulating")
        return Simulation(self._model, self._pace, self._plan._replace(spans=list(self._plan.spans)), stage)

    def _stage(self, span: float, wanted: list[int], label: str) -> Stage:
        self._plan.spans.append(span)
        return self._replications.stage(span, wanted, self._plan.samples, label)

    def _afford(self, span: float, what: str) -> None:
        so_far, done = self._replications.steps, sum(self._plan.spans) * REPLICATIONS
        steps = so_far + span * REPLICATIONS * (so_far / done if done else self._pace.steps)
        if steps > self._max_steps:
            raise TooLargeError(
                f"{what} needs about {steps:.1e} steps of the simulator, which is more than max_steps = "
                f"{self._max_steps:.1e}. Raise that, ask for less, or use solve or analyze."
            )


def _memory(deviations: np.ndarray, areas: np.ndarray) -> float:
    """The largest correlation, over the queues, between one batch's mean and the next one's.

    Deviations are from the mean of all replications, so a trend that they share counts too.
    """
    varies = np.abs(deviations).max(axis=(0, 1)) > 1e-9 * areas.mean(axis=(0, 1))
    products = (deviations[:, 1:] * deviations[:, :-1]).mean(axis=(0, 1))
    return float((products[varies] / (deviations**2).mean(axis=(0, 1))[varies]).max(initial=0))
