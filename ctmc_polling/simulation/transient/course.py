"""The queue lengths over time, with intervals from independent runs.

Each run is one observation, so the groups of runs give the spread. What no run has met cannot show in it. With 95%
confidence that has a chance below 3 / runs, and each interval is widened by this chance times what such a run can add.
"""

import math

import numpy as np

from ctmc_polling.model.arrivals import Map
from ctmc_polling.model.distributions import Law
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.profiles import peak_rates
from ctmc_polling.results.courses.course import TimeCourse
from ctmc_polling.results.courses.scenario import Scenario
from ctmc_polling.results.estimate import LEVEL, Estimate
from ctmc_polling.results.questions import question
from ctmc_polling.results.tables import Error
from ctmc_polling.runtime import Budget
from ctmc_polling.simulation.estimates import intervals
from ctmc_polling.simulation.estimates.allowances import Exposure
from ctmc_polling.simulation.estimates.intervals import Spread, Sums
from ctmc_polling.simulation.estimates.rare_events import NEVER_SEEN
from ctmc_polling.simulation.estimates.samples import Sample
from ctmc_polling.simulation.estimates.sources import Beyond, SampledLengths
from ctmc_polling.simulation.pace import PowerTail
from ctmc_polling.simulation.replications import REPLICATIONS
from ctmc_polling.simulation.transient.replaying import LENGTHS, SERVED, WAITED
from ctmc_polling.simulation.transient.runs import RunTally

LEAST_MEAN = 0.1  # customers; a queue that drains has means without end that no number of runs gives relatively


class SimulatedCourse(TimeCourse):
    """From so many `runs`. `error` is the largest relative half-width of a mean length."""

    method = "simulate"

    def __init__(self, scenario: Scenario, times: np.ndarray, seed: int, tally: RunTally) -> None:
        super().__init__(scenario, times)
        self.budget = Budget()
        self.seed = seed
        self.runs = tally.runs * REPLICATIONS
        self._tally = tally
        self._places = np.unique(times, return_inverse=True)[1]
        self._shifts = _shifts(scenario, times)
        self._lifts = np.minimum(self._shifts, [queue.room or math.inf for queue in scenario.model.queues])
        means = self._spread(LENGTHS, self._lifts)
        self.widest = float((np.abs(means(LEVEL) - means.value) / np.maximum(means.value, LEAST_MEAN)).max())
        self.error = Error.of(0.0, min(self.widest, 1.0), False)

    @question
    def mean(self) -> Estimate:
        """The mean queue lengths."""
        return self._spread(LENGTHS, self._lifts).estimate()

    def served(self) -> Estimate:
        """The mean number of customers whose service has ended since time 0."""
        return self._spread(SERVED, self._shifts).estimate()

    def waited(self) -> Estimate:
        """The mean time that all customers together have spent waiting since time 0."""
        return self._spread(WAITED, self._lifts * self.times[:, None]).estimate()

    def _spread(self, figure: int, lifts: np.ndarray) -> Spread:
        sums = self._tally.sums[:, figure, self._places, : lifts.shape[1]]
        found = intervals.ratio(sums, np.full(REPLICATIONS, self._tally.runs))
        missed = NEVER_SEEN / self.runs * lifts
        return found.but(least=0.0, missed_below=missed, missed_above=missed)

    def _counts(self, index: int, rows: slice) -> SampledLengths:
        tally, place = self._tally, self._places[index]
        lifts = self._lifts[index, [row.queue for row in self.scenario.model.rows[rows]]]
        sample = Sample(list(tally.lengths[:, :, place, rows].astype(float)), np.ones(REPLICATIONS))
        each = np.ones((1, len(lifts)))
        unmet = Exposure(NEVER_SEEN * each, each / sample.size, lifts[None], np.ones((1, 1), bool))
        sums, runs = tally.sums[:, LENGTHS, place, rows], np.full(REPLICATIONS, float(tally.runs))
        known = Beyond((Sums(sums, sums), Sums(runs, runs)))
        return SampledLengths(sample, [PowerTail()] * len(lifts), 1.0 * (lifts > 0), unmet, known)

    def _note(self) -> str:
        return f"95% intervals within {self.error.estimate:.1e}, from {self.runs:,} runs; seed {self.seed}"


def _shifts(scenario: Scenario, times: np.ndarray) -> np.ndarray:
    """[time, queue]: how many customers one rare event can put there, or keep from their service.

    That is a large batch, or a long time that holds the server up while a queue fills or fails to drain. It is never
    more than all who can have been there.
    """
    model, start = scenario.model, scenario.lengths
    work = np.array([queue.least_work for queue in model.queues])
    peaks = peak_rates(model)
    batches = model.largest_batches * (peaks > 0)
    coming = peaks * scenario.profile.clocks(times)
    delay = min(_longest_time(model) + max(batches[batches > 0] * work[batches > 0], default=0.0), times.max())
    everyone = start + coming + batches * (coming > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        behind = np.fmin(start, 1 + delay / work)
    held_up = behind + peaks * scenario.profile.factors.max(axis=0) * delay + batches
    shifts = np.minimum(everyone, held_up)
    is_routed_to = np.isin(np.arange(len(start)), [queue for targets in model.routing for queue, _ in targets])
    return np.where(is_routed_to, shifts.sum(axis=1, keepdims=True), shifts) * (times[:, None] > 0)


def _longest_time(model: Model) -> float:
    """The size of the rare times of any law, and of the longest stay in a phase of a Markovian stream."""
    times = list(map(_rare_size, model.laws()))
    for arrivals in (queue.arrivals for queue in model.queues if isinstance(queue.arrivals, Map)):
        leaving = -np.add(arrivals.d0, arrivals.d1).diagonal()
        times.append(1 / leaving[leaving > 0].min(initial=math.inf))
    return max(times)


def _rare_size(law: Law) -> float:
    """A time x adds about x² to a mean length, so those that matter rule the third moment and the fourth."""
    return law.moment(4) / law.moment(3) if law.moment(4) < math.inf else math.inf
