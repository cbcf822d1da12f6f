"""A solved chain, and the questions that it answers."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from ctmc_polling.chain import accuracy
from ctmc_polling.chain.composition import compose
from ctmc_polling.chain.customers import follow
from ctmc_polling.chain.epochs import EpochView
from ctmc_polling.chain.escape import find_escape
from ctmc_polling.chain.peaks import require_poisson_solve, sensitivity_peak
from ctmc_polling.chain.sensitivity import sensitivity_table
from ctmc_polling.chain.sizing import measure
from ctmc_polling.chain.space import Chain
from ctmc_polling.chain.tables import Epoch, tabulate
from ctmc_polling.chain.truncation import Region, capacities
from ctmc_polling.markov.equilibrium import Equilibrium, Report
from ctmc_polling.markov.runtime import Budget, charged, current_budget, memory_budget, require_memory
from ctmc_polling.model.system import Model
from ctmc_polling.results.counts import JointCountLaw
from ctmc_polling.results.durations import DurationLaw, DurationSource
from ctmc_polling.results.epochs import epoch_queue
from ctmc_polling.results.points import Margin
from ctmc_polling.results.questions import question
from ctmc_polling.results.tables import Error, Table
from ctmc_polling.results.workload import JointWorkLaw
from ctmc_polling.results.writing import FilePath

# A duration also feels the truncation while it runs. This factor is an allowance, not a bound.
DURATION_LEVERAGE = 10
ADVICE = "Raise max_memory, solve with a larger tol, or use simulate."


class Solution:
    """The stationary law `pi` of a truncated `chain`. `solver` tells how it was found.

    It keeps the limit of the memory budget in which it is made, for itself and the laws that it gives.
    """

    def __init__(
        self,
        chain: Chain,
        pi: np.ndarray,
        solver: Report,
        equilibrium: Equilibrium | None,
        shortfall: accuracy.Shortfall | None,
    ) -> None:
        self.chain, self.pi, self.solver = chain, pi, solver
        self.pi.flags.writeable = False
        self._equilibrium, self._shortfall = equilibrium, shortfall
        self._views: dict[Epoch, EpochView] = {}
        self._durations: dict[tuple[str, int], DurationLaw] = {}
        self._budget = Budget(current_budget().limit, ADVICE, self._release)
        self._budget.charge(self)

    @classmethod
    def _of(cls, chain: Chain, tol: float) -> "Solution":
        equilibrium = accuracy.equilibrium_of(chain)
        equilibrium.refine(tol)
        return cls(chain, equilibrium.pi, equilibrium.report, equilibrium, None)

    @property
    def model(self) -> Model:
        return self.chain.model

    @functools.cached_property
    @question
    def error(self) -> Error:
        """The error against the model without truncation."""
        if self._shortfall is None:
            assert self._equilibrium is not None
            require_poisson_solve(self.chain, "the error of the truncation")
            self._shortfall = accuracy.truncation_error(self.chain, self._equilibrium)
            if not self._shortfall.certified and find_escape(self.chain, self._equilibrium):
                self._shortfall = self._shortfall._replace(size=1.0)
        if self._shortfall.certified and self._equilibrium is not None:
            self._shortfall = accuracy.with_proven_solve(self._shortfall, self.chain, self._equilibrium)
        return Error._of(self._shortfall.size, self.solver.error, self._shortfall.certified)

    @question
    def queue_lengths(self, at: str = "time", queue: int | str | None = None) -> JointCountLaw:
        """The joint law of the queue lengths, over time or at an epoch of `queue`.

        A customer counts at the start of its service, and no longer at the end.
        """
        chain, states, masses, margin = self._observed(at, queue)
        return JointCountLaw(self.model.names, chain._lengths[states], masses, self._truncated, margin)

    @question
    def workload(self, at: str = "time", queue: int | str | None = None) -> JointWorkLaw:
        """The joint law of the work in each queue, over time or at an epoch of `queue`."""
        chain, states, masses, margin = self._observed(at, queue)
        require_memory(2 * chain._lengths[states].size + masses.nbytes, "the joint workload")
        phases = charged(np.array([mode.started for mode in chain._tables.modes], np.int16)[chain._kinds[states]])
        return JointWorkLaw(
            self.model.names, chain._composition.services, chain._lengths[states], phases, masses, margin
        )

    def waiting_time(self, queue: int | str) -> DurationLaw:
        """The time that a customer spends in `queue` while not in service, interruptions included."""
        return self._duration("wait", queue)

    def sojourn_time(self, queue: int | str) -> DurationLaw:
        """The time from a customer's arrival at `queue` to its departure."""
        return self._duration("sojourn", queue)

    def cycle_time(self, queue: int | str) -> DurationLaw:
        """The time from the start of one visit to `queue` to the start of the next."""
        return self._duration("cycle", queue)

    @question
    def summary(self) -> Table:
        """Per queue: the offered load, the mean and variance of the length, the mean wait, the share lost."""
        chain, size, law = self.chain, len(self.model.queues), self.queue_lengths()
        shares, arrivals = chain._per_mode(self.pi), chain._tables.mode_rates("arrival")
        offered, served = shares @ arrivals, shares @ chain._tables.mode_rates("service")
        means = accuracy.mean_counts(chain, self.pi)
        lost = np.zeros(size)
        for queue in np.flatnonzero(chain._region.caps >= (limits := capacities(self.model))):
            full = chain._lengths[:, queue] == limits[queue]
            lost[queue] = self.pi[full] @ arrivals[chain._kinds[full], queue] / (offered[queue] or 1.0)
        columns = {
            "load": offered * [queue.service._moment(1) for queue in self.model.queues],
            "mean_length": means[:size],
            "variance_length": [law.marginal(queue).variance() for queue in range(size)],
            "mean_wait": np.divide(means[size:], served, out=np.full(size, np.nan), where=served > 0),
            "loss_probability": lost,
        }
        truncation = {
            key: value if isinstance(value, int | None) else list(value)
            for key, value in dataclasses.asdict(chain.truncation).items()
        }
        facts = {"states": chain.states, "method": self.solver.method, "truncation": truncation}
        note = f"{chain.states:,} states, with {chain._region}; solved by {self.solver.method}"
        return Table("queues", {"name": self.model.names}, columns, self.error, facts, note)

    def server_time(self) -> Table:
        """The shares of time that the server spends serving each queue, idle at it, and switching from it."""
        shares, doing = self.chain._per_mode(self.pi), self.chain._tables.doing
        columns = {
            "serving": shares @ doing("serve"),
            "idle": shares @ doing("wait"),
            "switching": shares @ doing("switch"),
        }
        parked = float((shares @ doing("parked")).sum())
        return Table(
            "queues", {"name": self.model.names}, columns, self.error, {"parked": parked}, f"parked {parked:.6g}"
        )

    @question
    def sensitivity(self) -> Table:
        """The derivative of each mean length and mean wait by each continuous parameter, with its error.

        At an end of its range it is one-sided. One that cannot be found is NaN, and the note says why.
        """
        needed = sensitivity_peak(self.chain)
        if self._equilibrium is None:
            require_memory(needed + measure(self.chain._tables, self.chain._region).memory, "the sensitivity")
            equilibrium = accuracy.equilibrium_of(self.chain)
            equilibrium.refine(max(self.solver.error, 1e-12))
            self._equilibrium = equilibrium
        require_memory(needed, "the sensitivity")
        return sensitivity_table(self.chain, self._equilibrium, self.error)

    @question
    def save(self, path: FilePath) -> None:
        """Write the model, the truncation, the vector and its error to an .npz file, for `load_solution`."""
        from ctmc_polling.chain.saving import save

        save(self, path)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __reduce__(self) -> tuple[Any, ...]:
        _ = self.error  # it needs the solver's setup, which stays behind
        return _rebuilt, (self.model, self.chain._region, self.pi, self.solver, self._shortfall, self._budget.limit)

    def _release(self) -> bool:
        """Drop what can be computed again, and say whether there was any."""
        is_setup_spare = self._equilibrium is not None and self._shortfall is not None
        if is_setup_spare:
            _ = self.error  # a proof needs the setup
        had_any = is_setup_spare or bool(self._views or self._durations)
        self._views.clear()
        self._durations.clear()
        if is_setup_spare:
            self._equilibrium = None
        return had_any

    @functools.cached_property
    def _truncated(self) -> np.ndarray:
        return accuracy.truncated_queues(self.chain)

    def _observed(self, at: str, queue: int | str | None) -> tuple[Chain, slice, np.ndarray, Margin]:
        position = epoch_queue(self.model, at, queue)
        if at == "time":
            return self.chain, slice(None), self.pi, functools.partial(self._margin, 1.0)
        view = self._view(Epoch(at, position))
        return view.chain, slice(view.first, None), view.masses, functools.partial(self._margin, 2 * view.leverage)

    def _margin(self, leverage: float) -> float:
        return 2 * leverage * self.error.estimate + 1e-12

    def _view(self, epoch: Epoch) -> EpochView:
        if epoch not in self._views:
            solution = self
            if epoch.at == "service_start" and epoch.queue in self.chain._composition.forgetful:
                tables = tabulate(compose(self.model, frozenset([epoch.queue])))
                require_memory(measure(tables, self.chain._region).memory, "the law at a service start")
                tol = min(max(self.solver.error, 1e-12), 1e-6)
                solution = charged(Solution._of(Chain(tables, self.chain._region), tol))
            self._views[epoch] = EpochView(solution.chain, solution.pi, epoch)
        return self._views[epoch]

    @question
    def _duration(self, kind: str, queue: int | str) -> DurationLaw:
        position = self.model._position(queue)
        if (kind, position) not in self._durations:
            tol = min(self.error.estimate, 1e-6) / 10  # what a distribution may add to the chain's own error
            source: DurationSource
            if kind == "cycle":
                view = self._view(Epoch("visit_start", position))
                source, leverage = view.time_to_next(tol), view.leverage
            else:
                source = follow(self.chain, self.pi, position, kind == "sojourn", tol)
                rates = self.chain._tables.mode_rates("arrival")[:, position]
                leverage = rates.max() / (self.chain._per_mode(self.pi) @ rates)
            self._durations[kind, position] = DurationLaw(
                source, functools.partial(self._margin, DURATION_LEVERAGE * leverage)
            )
        return self._durations[kind, position]


def _rebuilt(
    model: Model,
    region: Region,
    pi: np.ndarray,
    solver: Report,
    shortfall: accuracy.Shortfall,
    max_memory: float = math.inf,
) -> Solution:
    with memory_budget(max_memory):
        return Solution(Chain(tabulate(compose(model)), region), pi, solver, None, shortfall)
