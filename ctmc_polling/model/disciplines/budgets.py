"""The disciplines under which a service starts only if all of it fits."""

import math
from dataclasses import dataclass

from ctmc_polling.errors import ModelError
from ctmc_polling.model.automata.definition import Automaton, Discipline
from ctmc_polling.model.automata.modes import AutomatonMode, Decide, Move, ServeIfFits
from ctmc_polling.model.disciplines.counting import Exhaustive, unlimited
from ctmc_polling.model.disciplines.fitting import SLACK, services_that_fit
from ctmc_polling.model.distributions import Deterministic, Law
from ctmc_polling.runtime import validation


def _while_they_fit(budget: float, carries: bool) -> Automaton:
    return Automaton(
        {
            "start": Decide([Move("next", timer=Deterministic(budget))]),
            "next": Decide([Move("serve", when="length > 0"), Move("leave")]),
            "serve": ServeIfFits(then="next", on_timer="leave", carries=carries),
        }
    )


@dataclass(frozen=True)
class WorkLimited(Discipline, kind="work-limited"):
    """Starts a service only if all of it fits in what is left of the visit's `budget`. Otherwise the visit ends.

    The server sees the service time of the first in line, which stays the same until it is served.

    Parameters
    ----------
    budget : float or math.inf
        A time, and at least the longest service.
    gated : bool
        Whether only those found at the start of the visit may be served.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> time = cp.Deterministic(1)
    >>> queue = cp.Queue(arrival_rate=0.2, service=time, switchover=time, discipline=cp.WorkLimited(1.5))
    >>> round(cp.solve(cp.Model([queue])).waiting_time(0).mean(), 3)
    1.167
    """

    budget: float
    gated: bool = False
    ignores_later_arrivals = True

    def __post_init__(self) -> None:
        self.store(budget=validation.positive_or_endless("budget", self.budget))
        self.store(gated=validation.flag("gated", self.gated))

    def plain(self) -> Discipline:
        return unlimited(self.gated) if self.budget == math.inf else self

    def times(self) -> dict[str, float]:
        return {"budget": self.budget}

    def automaton(self) -> Automaton:
        if self.budget == math.inf:
            return self.plain().automaton()
        if not self.gated:
            return _while_they_fit(self.budget, False)
        modes: dict[str, AutomatonMode] = {
            "gate": Decide([Move("next", do="left = length", timer=Deterministic(self.budget))]),
            "next": Decide([Move("serve", when="left > 0"), Move("leave")]),
            "serve": ServeIfFits(then="served", on_timer="leave"),
            "served": Decide([Move("next", do="left -= 1")]),
        }
        return Automaton(modes, gate="visit")

    def check_service(self, service: Law) -> None:
        if service.longest == math.inf > self.budget:
            raise ModelError(
                "the service time has no upper limit, so a customer could need more than the whole budget and block "
                "the queue for ever. Use a bounded law, such as discrete or uniform, or deficit-round-robin."
            )
        if service.longest > self.budget * (1 + SLACK):
            raise ModelError(
                f"budget = {self.budget:g} is below the longest service, {service.longest:g}, which would block the "
                "queue for ever. Raise the budget, or use deficit-round-robin."
            )

    def most_services(self, service: Law, own_load: float | None) -> float | None:
        return math.inf if self.budget == math.inf else services_that_fit(service, self.budget)[1]

    def fewest_services(self, service: Law, own_load: float | None) -> float | None:
        return math.inf if self.budget == math.inf else services_that_fit(service, self.budget)[0]


@dataclass(frozen=True)
class DeficitRoundRobin(Discipline, kind="deficit-round-robin"):
    """Adds the `quantum` to the queue's credit at each visit, and serves while the first in line fits in that.

    What is left carries over, unless the queue is empty when the visit ends.

    Parameters
    ----------
    quantum : float or math.inf
        A time. It may be shorter than a service.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> time = cp.Deterministic(1)
    >>> queue = cp.Queue(arrival_rate=0.2, service=time, switchover=time, discipline=cp.DeficitRoundRobin(1))
    >>> round(cp.solve(cp.Model([queue])).waiting_time(0).mean(), 3)
    1.167
    """

    quantum: float
    ignores_later_arrivals = True

    def __post_init__(self) -> None:
        self.store(quantum=validation.positive_or_endless("quantum", self.quantum))

    def plain(self) -> Discipline:
        return Exhaustive() if self.quantum == math.inf else self

    def times(self) -> dict[str, float]:
        return {"quantum": self.quantum}

    def automaton(self) -> Automaton:
        return self.plain().automaton() if self.quantum == math.inf else _while_they_fit(self.quantum, True)

    def most_services(self, service: Law, own_load: float | None) -> float | None:
        return self.quantum / service.moment(1)
