"""A finished run, and the questions that it answers."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.results.estimate import LEVEL, Estimate
from ctmc_polling.results.result import EPOCHS, Epoch, Result
from ctmc_polling.results.tables import Error, FigureTable
from ctmc_polling.results.tabulating.summary import Means
from ctmc_polling.results.tabulating.totals import membership, totals_of
from ctmc_polling.runtime import Budget
from ctmc_polling.simulation import records
from ctmc_polling.simulation.estimates import intervals
from ctmc_polling.simulation.estimates.allowances import Exposure
from ctmc_polling.simulation.estimates.fitting import Fit
from ctmc_polling.simulation.estimates.intervals import Spread, Sums
from ctmc_polling.simulation.estimates.rare_events import RareEvents
from ctmc_polling.simulation.estimates.samples import Sample
from ctmc_polling.simulation.estimates.sources import Beyond, SampledDuration, SampledLengths, SampledWork
from ctmc_polling.simulation.estimates.totals import Quotient
from ctmc_polling.simulation.estimates.unseen import unseen_shares
from ctmc_polling.simulation.levy.encoding import finest_amount
from ctmc_polling.simulation.pace import Pace, PowerTail, arrival_shares, owners_of, rare_sizes, tails_of
from ctmc_polling.simulation.replications import REPLICATIONS, Replications, RunStage
from ctmc_polling.simulation.run_length import Mean
from ctmc_polling.simulation.sharing import for_visits, pooled

LEAST_LOSS_CLUSTER = 10  # customers; a short queue can lose so many during one absence of the server


class Plan(NamedTuple):
    """All that it takes to repeat a run."""

    seed: int
    stages: list[tuple[float, int]]  # the span of each in each replication, and the series of numbers that it begins
    samples: int
    threads: int | None
    observed: tuple[int, ...] = ()  # queues whose epochs will be asked for, which spares a second run
    has_controls: bool = True


def _exposure_at(at: str, sample: Sample, exposure: Exposure) -> Exposure:
    return exposure if at == "time" else exposure.at_epochs(sample.sums(len).sum())


class Simulation(Result[Model | LevyModel]):
    """Estimates from independent replications. `time` and `customers` count what was measured, in all of them.

    Examples
    --------
    >>> simulation = cp.simulate(cp.load_example("residing"), seed=1, precision=0.1)
    >>> simulation.seed, simulation.waiting_time(0).mean().kind
    (1, 'confidence')
    """

    method = "simulate"

    def __init__(
        self, model: Model | LevyModel, pace: Pace, plan: Plan, stage: RunStage, events: RareEvents, firsts: np.ndarray
    ) -> None:
        self.model = model
        self.seed = plan.seed
        self.budget = Budget()
        self._pace = pace
        self._plan = plan
        self.events = events
        self._firsts = firsts
        self._fit = None
        if stage.controls and isinstance(model, Model):
            self._fit = Fit(stage.controls, unseen_shares(model, stage, stage.controls, events.of_queues), firsts)
        self._corrections = self._fit.for_sample if self._fit else None
        batches = np.concatenate(
            [
                pooled(stage.totals[:, :, : records.CYCLES], firsts),
                pooled(stage.totals[:, :, records.CYCLES :], for_visits(model, firsts)),
            ],
            axis=2,
        )
        self._totals = batches.sum(axis=1).swapaxes(0, 1)  # [row, replication, queue or class]
        self._fitted = (
            self._fit.totals(batches[:, :, : records.CYCLES], owners_of(model)) if self._fit else self._totals
        )
        self._samples = self._samples_of(stage)
        self._owners, is_fed = owners_of(model), arrival_shares(model) > 0
        self._size, self._queues = len(self._owners), np.s_[: len(model.queues)]
        tails, self._cycle_tail = tails_of(model)
        self._tails = [tails[owner] if fed else PowerTail() for owner, fed in zip(self._owners, is_fed, strict=True)]
        rare_work, self._rare_time = rare_sizes(model)
        self._rare_work = rare_work[self._owners] * is_fed
        self._is_levy = isinstance(model, LevyModel)
        self.time = stage.time
        self.customers = int(stage.sums(records.DEPARTED)[self._queues].sum())

    @property
    def error(self) -> Error:
        """The largest relative half-width of the 95% intervals of the means."""
        is_unseen = any(((spread.value == 0) & (spread(LEVEL)[1] > 0)).any() for spread, *_ in self.means)
        return Error.of(0.0, 1.0 if is_unseen else min(self.widest, 1.0), False)

    def _queue_lengths(self, epoch: Epoch) -> SampledLengths:
        lengths = self._lengths(epoch, self._queues)
        if self._size > len(self.model.queues):
            lengths.with_classes = self._lengths(epoch, np.s_[:])
        return lengths

    def _lengths(self, epoch: Epoch, chosen: slice) -> SampledLengths:
        sample = self._observed(epoch).mapped(lambda rows: rows[:, self._size :][:, chosen])
        tails = self._tails_at(epoch.at, self._length_tails[chosen])
        exposure = _exposure_at(epoch.at, sample, self.events.lengths.of(chosen))
        steps = 1.0 * (self._rare_work[chosen] > 0)
        return SampledLengths(sample, tails, steps, exposure, self._over_time(epoch.at, chosen, True))

    def _workload(self, epoch: Epoch) -> SampledWork:
        sample = self._observed(epoch).mapped(lambda rows: rows[:, self._queues])
        over_time = self._over_time(epoch.at, self._queues, self._is_levy)
        tails = self._tails_at(epoch.at, self._tails[self._queues])
        exposure = _exposure_at(epoch.at, sample, self.events.work.of(self._queues))
        return SampledWork(sample, tails, self._rare_work[self._queues], exposure, over_time)

    def _customer_time(self, queue: int, with_service: bool) -> SampledDuration:
        sample = self._samples[1 + queue].mapped(lambda rows: rows[:, int(with_service)])
        sample = sample.corrected(self._corrections, np.s_[queue : queue + 1])
        mean = functools.partial(
            self._ratio, records.SOJOURNING if with_service else records.WAITING, records.DEPARTED, queue
        )
        exposure = (self.events.sojourns if with_service else self.events.waits).summed(np.s_[queue : queue + 1])
        return SampledDuration(sample, self._tails[queue], self._rare_time, exposure, 1, mean)

    def _cycle_time(self, queue: int) -> SampledDuration:
        return self._server_time(queue, (1, 0), self._cycle_tail)

    def _visit_time(self, queue: int) -> SampledDuration:
        return self._server_time(queue, (0, 1), self._cycle_tail._replace(is_certain=False))

    def _intervisit_time(self, queue: int) -> SampledDuration:
        return self._server_time(queue, (1, -1), self._cycle_tail._replace(is_certain=False))

    def _server_time(self, queue: int, signs: tuple[int, int], tail: PowerTail) -> SampledDuration:
        """The sum of a cycle and of the visit that it began with, each with its sign."""
        sample = self._samples[1 + self._size + queue].mapped(lambda rows: rows @ signs)
        sums = signs @ self._totals[[records.CYCLING, records.VISITING], :, queue]
        mean = functools.partial(intervals.ratio, sums, self._totals[records.CYCLES, :, queue])
        exposure = self.events.cycles.summed(np.s_[queue : queue + 1])
        exposure = exposure.at_epochs(self._totals[records.CYCLES, :, queue].sum())
        return SampledDuration(sample, tail, self._rare_time, exposure, 0, mean)

    def server_time(self) -> FigureTable:
        rows = [records.SERVING], [records.IDLING, records.STAYING], [records.SWITCHING], [records.SETTING_UP]
        parked = float(self._totals[records.PARKING].sum() / self.time)
        return self.server_table(list(map(self._share_of_time, rows)), parked)

    def _means(self) -> Means:
        rows = [self.model.row(name) for name in self.model.row_names]
        # Classes come as Poisson streams, so each loses the same share as its queue, which has seen more.
        columns = {
            name: figure.spread.estimate()[self._owners if name == "loss_probability" else rows]
            for name, figure in self._figures.items()
        }
        members = membership(totals_of(self.model), self._size) & self._is_fed[:, None]
        totals = {name: figure.of_totals(members).estimate() for name, figure in self._figures.items()}
        joining = self._rate(self._sums(records.DEPARTED, np.s_[:])).spread.estimate()
        facts = {
            "method": "simulation",
            "seed": self.seed,
            "time": self.time,
            "customers": self.customers,
            "level": LEVEL,
        }
        length = f"time {self.time:.3g}" if self._is_levy else f"{self.customers:,} customers"
        note = f"95% intervals from {REPLICATIONS} replications, {length} in all; seed {self.seed}"
        return Means(columns, totals, joining, facts, note)

    @property
    def _is_fed(self) -> np.ndarray:
        """Whether anything can come to each row."""
        if not isinstance(self.model, Model):
            return np.ones(self._size, bool)
        return self.model.fed[self._owners] & (arrival_shares(self.model) > 0)

    @property
    def _length_tails(self) -> list[PowerTail]:
        return [
            PowerTail() if getattr(self.model.queues[owner], "room", None) else tail
            for owner, tail in zip(self._owners, self._tails, strict=True)
        ]

    @functools.cached_property
    def means(self) -> list[Mean]:
        """Those that decide the length of a run. One that may not exist is NaN."""
        if isinstance(self.model, LevyModel):
            return [self._mean(records.AREA, records.TIME, self._tails, self._rare_work, self.events.work)]
        is_fed = self._rare_work > 0
        return [
            self._mean(records.AREA, records.TIME, self._length_tails, is_fed, self.events.lengths),
            self._mean(records.WAITING, records.DEPARTED, self._tails, is_fed, self.events.waits),
        ]

    def _mean(self, sums: int, counts: int, tails: list[PowerTail], steps: np.ndarray, exposure: Exposure) -> Mean:
        plain, reduced = self._sums(sums, np.s_[:]).both_ratios(self._sums(counts, np.s_[:]))
        found = exposure.on_moment(plain.or_better(reduced), 1)
        unsure = [not tail.is_certain and tail.shape <= 2 for tail in tails]
        seen = self._totals[counts].sum(axis=0) * np.bincount(self._firsts)[self._firsts]
        few = (seen < intervals.FEWEST_OBSERVATIONS) & (counts != records.TIME)
        found = found.but(
            value=np.where(unsure, math.nan, found.value), error=np.where(few | unsure, math.nan, found.error)
        )
        is_light = np.array([not tail.is_heavy for tail in tails])
        tails = [PowerTail() if is_unsure else tail for tail, is_unsure in zip(tails, unsure, strict=True)]
        unseen = steps * self._rare_time / self._totals[counts].sum(axis=0).clip(min=1e-300)
        return Mean(intervals.moment(found, unseen, tails, 1), exposure, is_light, reduced.but(least=0.0))

    @functools.cached_property
    def _figures(self) -> dict[str, Quotient]:
        """The summary's."""
        amounts = self._quotient(self.means[0].spread, records.AREA, records.TIME)
        if isinstance(self.model, LevyModel):
            return {"mean_work": amounts}
        waits = self._quotient(self.means[1].spread, records.WAITING, records.DEPARTED)
        figures = {"mean_length": amounts, "mean_wait": waits}
        lengths = self.means[0].spread.value
        queues = [self.model.queues[owner] for owner in self._owners]
        least = LEAST_LOSS_CLUSTER * self.model.largest_batches[self._owners]
        if any(queue.capacity for queue in queues):
            limited = [(queue.capacity or math.inf) < (queue.sources or math.inf) for queue in queues]
            # Under a geometric law, one excursion to the capacity loses about as many as the mean length.
            room = [queue.capacity or 0 for queue in queues] - lengths
            cluster = least + np.minimum(lengths, room).clip(min=0)
            figures["loss_probability"] = self._share_of_arrivals(records.LOST, cluster * limited)
        if any(impatient := [bool(queue.patience) for queue in queues]):
            cluster = least + lengths
            figures["abandon_probability"] = self._share_of_arrivals(records.ABANDONED, cluster * impatient)
        left, gave_up = (self._sums(kind, np.s_[:]) for kind in (records.DEPARTED, records.ABANDONED))
        figures["throughput"] = self._rate(
            Sums(left.plain - gave_up.plain, left.fitted - gave_up.fitted, left.unproven)
        )
        kinds = records.SOJOURNING, records.DEPARTED
        sojourns = self._mean(*kinds, self._tails, self._rare_work > 0, self.events.sojourns)
        return figures | {"mean_sojourn": self._quotient(sojourns.spread, *kinds)}

    def _quotient(self, spread: Spread, sums: int, counts: int) -> Quotient:
        return Quotient(spread, self._sums(sums, np.s_[:]), self._sums(counts, np.s_[:]), counts == records.TIME)

    def _rate(self, customers: Sums) -> Quotient:
        """Of some of each row's customers, in a unit of time."""
        times = self._sums(records.TIME, np.s_[:])
        found = customers.over(times)
        batches = self.model.largest_batches[self._owners] * self._is_fed if isinstance(self.model, Model) else 0.0
        # Under fixed times all replications may be cut off at the same place between two arrivals.
        cut_off = np.minimum(batches * REPLICATIONS / self.time, found.value)
        missed = cut_off + self.events.arrivals.missed(0) * found.value
        found = found.but(least=0.0, unseen=batches / self.time, missed_below=missed, missed_above=missed)
        return Quotient(found, customers, times, True)

    def _share_of_arrivals(self, row: int, cluster: np.ndarray) -> Quotient:
        """`cluster` is how many a run may miss at once; 0 where it cannot happen."""
        found = self._ratio(row, records.OFFERED, np.s_[:])
        found = found.but(
            value=np.nan_to_num(found.value).clip(max=1),
            error=np.nan_to_num(found.error),
            least=0.0,
            most=1.0,
            unseen=np.nan_to_num(cluster) / self._totals[records.OFFERED].sum(axis=0).clip(min=1),
            missed_above=self.events.arrivals.missed(0) * (cluster != 0),
        )
        return self._quotient(found, row, records.OFFERED)

    @functools.cached_property
    def widest(self) -> float:
        widths = [0.0]
        for spread, *_ in self.means:
            low, high = spread(LEVEL)
            known = np.isfinite(spread.value) & (spread.value > 0)
            widths += list((high[known] - low[known]) / (2 * spread.value[known]))
        return float(max(widths))

    def _samples_of(self, stage: RunStage) -> dict[int, Sample]:
        finest = finest_amount(self.model)
        return {stream: Sample(rows, stage.weights[:, stream], finest) for stream, rows in stage.samples.items()}

    def _share_of_time(self, rows: list[int]) -> Estimate:
        span = self.time / REPLICATIONS
        times = np.full(REPLICATIONS, span) if self._is_levy else self._totals[records.TIME, :, 0]
        shares = intervals.ratio(self._totals[rows, :, self._queues].sum(axis=0), times)
        # Fluid under fixed times is periodic, so all replications may be cut off at the same place in a cycle.
        unseen = self._rare_work[self._queues] / self.time + self._is_levy * self._pace.cycle / span
        missed = self.events.work.missed(0)[self._queues]
        index = min(tail.shape for tail in self._tails)
        shares = shares.but(least=0.0, most=1.0, unseen=unseen, index=index, missed_below=missed, missed_above=missed)
        return shares.estimate()

    def _ratio(self, sums: int, counts: int, queues: object) -> Spread:
        return self._sums(sums, queues).over(self._sums(counts, queues))

    def _sums(self, kind: int, queues: object) -> Sums:
        return Sums(
            self._totals[kind][:, queues], self._fitted[kind][:, queues], self._fit and self._fit.unproven(queues)
        )

    def _over_time(self, at: str, chosen: slice, is_integrated: bool) -> Beyond:
        totals = (self._sums(records.AREA, chosen), self._sums(records.TIME, 0)) if is_integrated else None
        return Beyond(totals, self._firsts[chosen], self._corrections) if at == "time" else Beyond()

    def _tails_at(self, at: str, tails: list[PowerTail]) -> list[PowerTail]:
        """A long time is one epoch, but weighs its whole length over time."""
        return tails if at == "time" else [tail._replace(is_certain=False) for tail in tails]

    def _observed(self, epoch: Epoch) -> Sample:
        """Samples at epochs would take too much memory for all queues, so the run is repeated for one."""
        at, position = epoch
        first = 1 + 2 * self._size + 4 * position
        stream = 0 if at == "time" else first + EPOCHS.index(at) - 1
        if stream not in self._samples:
            plan = self._plan
            again = Replications(self.model, self._pace, plan.seed, plan.threads)
            *earlier, (span, series) = plan.stages
            for before in earlier:
                again.stage(before[0], [], plan.samples, "warming up", before[1])
            stage = again.stage(span, list(range(first, first + 4)), plan.samples, "observing epochs", series)
            self._samples |= self._samples_of(stage)
        return self._samples[stream]
