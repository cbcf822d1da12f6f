"""The simulation method: how long to warm up, and how long to run."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from time import perf_counter

import numpy as np

from ctmc_polling.errors import REFUSALS, ConvergenceError, ModelError, TooLargeError, UnstableError
from ctmc_polling.model import scope
from ctmc_polling.model.advice import referring
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.symmetry import first_alike
from ctmc_polling.runtime import cores, validation
from ctmc_polling.runtime.deadline import Incumbent, seconds_left, time_limit
from ctmc_polling.runtime.status import progress_shown, progress_within
from ctmc_polling.simulation import mixing, records, run_length
from ctmc_polling.simulation.demands import TAIL_FACTOR, Demand, Quantiles
from ctmc_polling.simulation.estimates.rare_events import RareEvents, events_of
from ctmc_polling.simulation.pace import owners_of, pace_of, tails_of
from ctmc_polling.simulation.pilots import Pilots
from ctmc_polling.simulation.replications import REPLICATIONS, Replications, RunStage
from ctmc_polling.simulation.result import Plan, Simulation

DEFAULT_PRECISION = 0.02
SAMPLES, MAX_STEPS = 2**18, 1e10
LEAST_ARRIVALS = 200_000  # about fills the default samples
BRIEF_ARRIVALS = 25_000  # for a run that only guides a search; a shorter one would save less than its set-up costs
# Controls help a tail less than a mean. So by default a run is as long as it would be without them, up to here.
# A tail that is asked for gets as many at the default precision, and more by the square of a finer one.
TAIL_ARRIVALS = 4_000_000
HEAVY_TAIL_ARRIVALS = 20_000_000  # such means converge too slowly for a precision, so they get some seconds
STEPS_PER_ARRIVAL, HEAVY_STEPS_PER_ARRIVAL = 100, 10  # the most that those two pay for, if the server circles idly
WARM_UP_SHARE = 1 / 16  # of a run of a given length, at least
MOST_GROWTH = 64  # of a run over the stage that planned it, whose figures may be rough
FINAL_GROWTH = 8  # controls gain less in short batches, so a stage that is much shorter would plan too long a run
CYCLES_TO_WARM_UP = 4  # in each replication
FEWEST_CYCLES = 100  # in a whole run, at every queue
MOST_MISSED_SHARE = 0.25  # of a mean, that the events which a run of a given length may miss can make up
FEW_CUSTOMERS = 500  # to a queue with fewer, any service is a rare event: it gets wide intervals, and stops no run
# A run has to be far longer than an excursion, so a pilot may take this share of max_steps, or so many warm-ups.
PILOT_SHARE, PILOT_WARM_UPS = 0.01, 64
LIMIT_SHARE = 0.6  # of the seconds left, for a stage that must end in time; it also samples, which a warm-up does not
MOST_STEPS_PER_SECOND = 2e8  # on one core, and some times what any machine does
USUAL_STEPS_PER_SECOND = 1e7  # on one core, with the controls


def simulate(
    model: Model | LevyModel,
    seed: int | None = None,
    *,
    precision: float | None = None,
    customers: int | None = None,
    time: float | None = None,
    samples: int = SAMPLES,
    max_steps: float = MAX_STEPS,
    threads: int | None = None,
    max_time: float | None = None,
    controls: bool = True,
    quantiles: Sequence[float] | float = (),
) -> Simulation:
    """Estimate a model's laws by simulation, with 95% intervals.

    Give at most one of `precision`, `customers` and `time`.

    Parameters
    ----------
    model : Model or LevyModel
        Any but one with a `LaplaceExponent`.
    seed : int, optional
        The same seed gives the same figures.
    precision : float, optional
        The relative half-width of the means; by default 0.02.
    customers, time : optional
        The length of the run. Warm-up comes on top.
    samples : int
        Laws are estimated from so many observations, and means from all.
    max_steps : float
        The most events to simulate.
    threads : int, optional
        By default one for each core.
    max_time : float, optional
        In seconds. A run that ends within it gives the same figures as without it.
    controls : bool
        Whether to take noise out by control variates, and by sharing observations among equal queues.
    quantiles : list of float
        Levels such as 0.99. The run goes on until these quantiles of every wait are within four times the precision.

    Returns
    -------
    Simulation
        Its figures carry their intervals.

    Raises
    ------
    UnstableError
        If a queue grows without bound.
    ConvergenceError, TooLargeError
        If the given length is too short for honest intervals, or the run would pass `max_steps`.
    TimeLimitError
        If the time is up. Its `best` is a shorter run with wider intervals, or None.

    Examples
    --------
    >>> wait = cp.simulate(cp.load_example("voice-and-data"), seed=1).waiting_time("data").mean()
    >>> wait.low < 2.5244 < wait.high
    True
    """
    scope.require_model(model)
    if sum(value is not None for value in (precision, customers, time)) > 1:
        raise ModelError("give at most one of precision, customers and time.")
    precision = None if precision is None else validation.precision(precision)
    if customers is not None and isinstance(model, LevyModel):
        raise ModelError("a Lévy model has no customers. Give its length as time.")
    plan = Plan(
        int(np.random.default_rng().integers(2**32)) if seed is None else validation.seed(seed),
        [],
        validation.whole("samples", samples, 2**10, 2**26),
        None if threads is None else validation.whole("threads", threads, 1, 1024),
        has_controls=validation.flag("controls", controls),
    )
    steps = validation.positive("max_steps", max_steps)
    count = None if customers is None else validation.whole("customers", customers, 1, 10**15)
    time = None if time is None else validation.positive("time", time)
    demand = Quantiles.of_waits(model, quantiles)
    with time_limit(max_time):
        return _simulated(model, plan, steps, precision, demand, count, time)


def simulated(model: Model | LevyModel, seed: int, precision: float | None, demand: Demand) -> Simulation:
    """`simulate`, for arguments that have been checked."""
    return _simulated(model, Plan(seed, [], SAMPLES, demand.threads), MAX_STEPS, precision, demand)


def simulated_beside(
    rival: Callable[[float], None],
    model: Model | LevyModel,
    seed: int,
    precision: float,
    demand: Demand,
    best: Incumbent,
) -> Simulation:
    """Before each stage, the `rival` is told the nominal seconds that the run still needs at least, and may end it."""
    plan = _with_samples(Plan(seed, [], SAMPLES, demand.threads), precision, demand)
    with progress_within(best.stage):
        return Run(model, plan, MAX_STEPS, best, rival).to_precision(precision, demand)


def _simulated(
    model: Model | LevyModel,
    plan: Plan,
    steps: float,
    precision: float | None,
    demand: Demand,
    count: int | None = None,
    time: float | None = None,
) -> Simulation:
    is_heavy = precision is None and any(tail.is_heavy for tail in tails_of(model)[0])
    aim = precision or DEFAULT_PRECISION
    best = Incumbent(None if count or time or is_heavy else aim)
    with best.kept(), referring(model, "simulate"), progress_shown(), progress_within(best.stage):
        run = Run(model, _with_samples(plan, aim, demand), steps, best)
        if count or time:
            return run.for_time(time or (count or 0) / run.pace.arrivals)
        if is_heavy:
            rate = max(run.pace.arrivals, run.pace.steps / HEAVY_STEPS_PER_ARRIVAL)
            return run.for_time(HEAVY_TAIL_ARRIVALS / rate, may_lengthen=True)
        return run.to_precision(aim, demand, 0 if precision else TAIL_ARRIVALS)


def _with_samples(plan: Plan, precision: float, demand: Demand) -> Plan:
    return plan._replace(samples=max(plan.samples, run_length.samples_for(demand.levels, TAIL_FACTOR * precision)))


class Run:
    """Each stage starts where the last one ended, and only the last one is reported.

    Its length, and whether it is run at all, is settled before it starts. So neither stopping at a lucky moment nor
    refusing at an unlucky one shrinks the intervals.
    """

    def __init__(
        self,
        model: Model | LevyModel,
        plan: Plan,
        max_steps: float,
        best: Incumbent | None = None,
        rival: Callable[[float], None] = lambda _: None,
    ) -> None:
        scope.require("simulate", model)
        model = model.with_named_disciplines() if isinstance(model, Model) else model
        self.pace = pace_of(model)
        self._model = model
        self._plan = plan
        self._max_steps = max_steps
        self._firsts = first_alike(model) if plan.has_controls else np.arange(len(owners_of(model)))
        self._replications = Replications(
            model, self.pace, plan.seed, plan.threads, firsts=self._firsts, has_controls=plan.has_controls
        )
        self._pilots: Pilots | None = None
        self._best, self._rival = best or Incumbent(), rival
        self._speed = math.inf  # the time simulated in a second, in the last stage
        self._longest_measured = 0.0
        self._shortest: Callable[[], float] = lambda: math.inf  # the least time that gives honest intervals

    def for_time(self, time: float, may_lengthen: bool = False) -> Simulation:
        self._afford(time, "this length")
        longest = math.inf if may_lengthen else time
        reach = seconds_left() * MOST_STEPS_PER_SECOND * cores() / self.pace.steps
        first = WARM_UP_SHARE * (time if time < reach else min(reach, LEAST_ARRIVALS / self.pace.arrivals))
        needed = self._warm_up(first, time, longest, MOST_MISSED_SHARE, FEWEST_CYCLES)[1]
        if needed > time:
            self._stage(WARM_UP_SHARE * needed, [], "warming up")
        return self._measure(needed, True)

    def to_precision(self, precision: float, demand: Demand, for_tails: int = 0) -> Simulation:
        """Up to `for_tails` arrivals, the run is as long as it would be without controls.

        A loss that is never seen, or a quantile at a step of its law, gets no sharper. So what a run spends on the
        `demand` has a bound, at which its figures keep their wider intervals.
        """
        rate = max(self.pace.arrivals, self.pace.steps / STEPS_PER_ARRIVAL)
        least = (BRIEF_ARRIVALS if demand.is_brief else LEAST_ARRIVALS) / rate
        # A mean that rests on n long visits has a relative half-width of about 1/√n or more.
        cycles = max(precision**-2, FEWEST_CYCLES)
        result, least = self._warm_up(least / mixing.GROWTH, least, math.inf, 2 * precision, cycles)
        least = max(least, min(result.time * run_length.without_controls(result.means, precision), for_tails / rate))
        longest = 0.0
        while True:
            need = run_length.to_reach(result.means, precision)
            needed = result.time * (need.factor if math.isfinite(result.widest) else max(need.factor, MOST_GROWTH))
            self._afford(needed / 2, f"a precision of {precision:g}{_because(result, need)}")
            is_final = needed <= max(FINAL_GROWTH * result.time, least)
            time = needed if is_final else min(needed / FINAL_GROWTH, MOST_GROWTH * result.time)
            result = self._measure(max(time, 2 * result.time, least), is_final)
            if result.widest > precision:
                continue
            for_demand = TAIL_ARRIVALS * (DEFAULT_PRECISION / precision) ** 2 / rate
            longest = min(longest or max(for_demand, FINAL_GROWTH * result.time), self._affordable() / 2)
            if 2 * result.time > longest or (reached := _reached(demand, result)) <= precision:
                return result
            growth = run_length.for_noise(reached, precision) if math.isfinite(reached) else FINAL_GROWTH
            least = min(min(growth, MOST_GROWTH) * result.time, longest)

    def _warm_up(
        self, first: float, least: float, longest: float, missed_share: float, cycles: float
    ) -> tuple[Simulation, float]:
        """Run ever longer stages until one is many times as long as the system's memory.

        Give that stage, and the time from `least` on that a run needs to see enough. While the server hardly comes
        round, that is so many `cycles`.
        """
        time = max(first, REPLICATIONS * self.pace.first_span)
        medians = []
        counting = 0.0  # a time in which the counters may mix
        while True:
            self._afford(time, "the warm-up")
            stage = self._stage(time, [], "warming up")
            medians.append(np.median(stage.totals[:, :, records.AREA].sum(axis=1), axis=0) / stage.span)
            self._refuse_growth(medians)
            absence = mixing.longest_absence(self._model, stage)
            comes_round = stage.span >= CYCLES_TO_WARM_UP * absence.time
            needed = max(least, absence.time * (FEWEST_CYCLES if comes_round else cycles))
            name = self._model.names[absence.queue]
            what = f"enough visits to queue {name!r} (the warm-up saw {absence.visits:,} in a time of {time:.2g})"
            self._allow(needed, least, longest, what)

            if not mixing.counters_have_mixed(stage):
                counting = mixing.GROWTH * time
            self._allow(max(least, counting), least, longest, "a discipline's counters go through their range")
            needed = max(needed, counting)

            is_warm = comes_round and mixing.has_mixed(stage)
            if is_warm and isinstance(self._model, Model):
                most_steps = max(PILOT_SHARE * self._max_steps, PILOT_WARM_UPS * self._replications.steps)
                most_steps = min(most_steps, self._max_steps)
                self._pilots = Pilots(self._model, self.pace, self._plan.seed, self._plan.threads, stage, most_steps)
            result = self._result(stage)
            is_busy = (stage.sums(records.DEPARTED) * needed / time >= FEW_CUSTOMERS) | isinstance(
                self._model, LevyModel
            )
            need = run_length.to_see_events(result.means, missed_share, needed / time, is_busy)
            if need.kind is not None:
                needed = need.factor * time
                what = f"the rare events that dominate the means (such as {result.events.causes[need.kind]})"
                self._allow(needed, least, longest, what)
            if is_warm:
                least_seen = max(time, absence.time * FEWEST_CYCLES)
                self._shortest = functools.partial(_shortest_run, result, least_seen, is_busy)
                return result, needed
            time *= mixing.GROWTH

    def _refuse_growth(self, lengths: list[np.ndarray]) -> None:
        if isinstance(self._model, Model) and not self.pace.is_stable:
            for queue in mixing.growing_queues(self._model, lengths):
                raise UnstableError(
                    f"queue {self._model.names[queue]!r} grows in proportion to time, "
                    f"to {lengths[-1][queue]:,.0f} customers so far. Lower the load, or give it a capacity."
                )

    def _allow(self, needed: float, least: float, longest: float, what: str) -> None:
        if needed > longest:
            arrivals = f", or {needed * self.pace.arrivals:.2g} arrivals" if isinstance(self._model, Model) else ""
            raise ConvergenceError(
                f"the run is too short to see {what}. It needs at least time = {needed:.2g}{arrivals}. "
                "Leave the length out, and it is chosen for you."
            )
        if needed > least:
            self._afford(needed, f"a run that sees {what}")

    def _measure(self, time: float, is_final: bool) -> Simulation:
        """A stage that is meant to be the last has the same random numbers in every model, if the seed is the same."""
        self._afford(time, "this run")
        self._provide_for_the_limit(time)
        return self._measured(time, is_final * (1 + max(series for _, series in self._plan.stages)))

    def _provide_for_the_limit(self, time: float) -> None:
        """Before a stage that will not end in time, a copy of the run makes the longest one that will."""
        while (reach := seconds_left() * self._speed) < time:
            shorter = max(LIMIT_SHARE * reach, self._shortest())
            if not self._longest_measured < shorter < reach:
                return
            own = self._replications, self._plan
            self._replications, self._plan = copy.deepcopy(own, {id(self._model): self._model})
            self._measured(shorter)
            self._replications, self._plan = own

    def _measured(self, time: float, series: int = 0) -> Simulation:
        usual = 1 + 2 * len(owners_of(self._model))
        epochs = [usual + 4 * queue + k for queue in self._plan.observed for k in range(4)]
        result = self._result(self._stage(time, [*range(usual), *epochs], "simulating", series))
        self._longest_measured = time
        self._best.offer("simulate", result.widest, lambda: result)
        return result

    def _result(self, stage: RunStage) -> Simulation:
        events = [*events_of(self._model, stage), *(self._pilots.events(stage) if self._pilots else ())]
        plan = self._plan._replace(stages=list(self._plan.stages))
        return Simulation(self._model, self.pace, plan, stage, RareEvents(self._model, events, stage), self._firsts)

    def _stage(self, time: float, wanted: list[int], label: str, series: int = 0) -> RunStage:
        if isinstance(self._model, Model) and (slot := self._model.slot):
            time = math.ceil(time / (REPLICATIONS * slot)) * REPLICATIONS * slot
        self._plan.stages.append((time / REPLICATIONS, series))
        begun = perf_counter()
        stage = self._replications.stage(time / REPLICATIONS, wanted, self._plan.samples, label, series)
        self._speed = time / (perf_counter() - begun)
        return stage

    @property
    def _steps_per_time(self) -> float:
        done = sum(span for span, _ in self._plan.stages) * REPLICATIONS
        return self._replications.steps / done if done else self.pace.steps

    def _affordable(self) -> float:
        return (self._max_steps - self._replications.steps) / max(self._steps_per_time, 1e-300)

    def _afford(self, time: float, what: str) -> None:
        more = time * self._steps_per_time
        steps = self._replications.steps + more
        if steps > self._max_steps:
            raise TooLargeError(
                f"{what} needs {steps:.1e} steps of the simulator or more, which is more than max_steps = "
                f"{self._max_steps:.1e}.",
                "Raise max_steps, or ask for a shorter run.",
                refers=True,
            )
        self._rival(more / USUAL_STEPS_PER_SECOND / (self._plan.threads or cores()))


def _reached(demand: Demand, result: Simulation) -> float:
    """No run is lengthened for a figure that it refuses. The caller hears of that when it asks."""
    try:
        return demand.precision(result)
    except REFUSALS:
        return 0.0


def _shortest_run(warm: Simulation, least: float, is_busy: np.ndarray) -> float:
    """From `least` on, the time that a run of a given length would need to see the rare events."""
    return warm.time * run_length.to_see_events(warm.means, MOST_MISSED_SHARE, least / warm.time, is_busy).factor


def _because(result: Simulation, need: run_length.Need) -> str:
    return "" if need.kind is None else f", with events as rare as {result.events.causes[need.kind]},"
