"""The disciplines that watch a clock."""

import math
from dataclasses import dataclass

from ctmc_polling.errors import ModelError, UnsupportedError
from ctmc_polling.model.automata.definition import Automaton, Discipline
from ctmc_polling.model.automata.modes import AutomatonMode, Decide, Move, MoveAsIfJoined, Serve, Wait, WaitForGap
from ctmc_polling.model.disciplines.counting import KLimited
from ctmc_polling.model.disciplines.fitting import services_that_start
from ctmc_polling.model.distributions import Deterministic, Exponential, Law
from ctmc_polling.runtime import validation


def _in_no_time(preemptive: bool) -> Automaton:
    """A timer that rings at once lets one service finish, or none."""
    return Automaton({"start": Decide([Move("leave")])}) if preemptive else KLimited(1).automaton()


def _services_within(timer: Law, service: Law, preemptive: bool) -> float | None:
    if preemptive or not timer:
        return timer.moment(1) / service.moment(1) + (not preemptive)
    try:
        renewals = service.phases().renewals_within(timer.phases())
    except UnsupportedError:
        return None
    # One service, and one more for each that ends before the timer does.
    return None if renewals is None else 1 + renewals


@dataclass(frozen=True)
class TimeLimited(Discipline, kind="time-limited"):
    """Serves until the queue is empty or the timer rings.

    An interrupted service resumes at the next visit, or is finished first if not `preemptive`.

    Parameters
    ----------
    timer : law
        It starts with each visit.
    preemptive : bool
        Whether it interrupts a service.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> time = cp.Exponential(mean=1)
    >>> queue = cp.Queue(arrival_rate=0.2, service=time, switchover=time, discipline=cp.TimeLimited(time))
    >>> round(cp.solve(cp.Model([queue])).waiting_time(0).mean(), 3)
    3.667
    """

    timer: Law
    preemptive: bool = True

    def __post_init__(self) -> None:
        with validation.within("timer"):
            self.store(timer=Law.read(self.timer))
        self.store(preemptive=validation.flag("preemptive", self.preemptive))

    def automaton(self) -> Automaton:
        if not self.timer:
            return _in_no_time(self.preemptive)
        modes: dict[str, AutomatonMode] = {
            "start": Decide([Move("serve", when="length > 0", timer=self.timer), Move("leave")]),
            "serve": Serve(then="next", on_timer="leave" if self.preemptive else "finish"),
            "next": Decide([Move("serve", when="length > 0"), Move("leave")]),
        }
        return Automaton(modes if self.preemptive else modes | {"finish": Serve(then="leave")})

    def most_services(self, service: Law, own_load: float | None) -> float | None:
        return _services_within(self.timer, service, self.preemptive)


@dataclass(frozen=True)
class Residing(Discipline, kind="residing"):
    """Stays for `time`, even at an empty queue (Saxena et al., section 2).

    An interrupted service resumes at the next visit, or is finished first if not `preemptive`.

    Parameters
    ----------
    time : law
        The length of a visit.
    preemptive : bool
        Whether its end interrupts a service.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> time = cp.Exponential(mean=1)
    >>> queue = cp.Queue(arrival_rate=0.2, service=time, switchover=time, discipline=cp.Residing(time))
    >>> round(cp.solve(cp.Model([queue])).waiting_time(0).mean(), 3)
    3.167
    """

    time: Law
    preemptive: bool = True
    ignores_later_arrivals = True

    def __post_init__(self) -> None:
        with validation.within("time"):
            self.store(time=Law.read(self.time))
        self.store(preemptive=validation.flag("preemptive", self.preemptive))

    def automaton(self) -> Automaton:
        if not self.time:
            return _in_no_time(self.preemptive)
        modes: dict[str, AutomatonMode] = {
            "start": Decide([Move("next", timer=self.time)]),
            "next": Decide([Move("serve", when="length > 0"), Move("idle")]),
            "serve": Serve(then="next", on_timer="leave" if self.preemptive else "finish"),
            "idle": Wait(on_timer="leave", on_arrival="next"),
        }
        return Automaton(modes if self.preemptive else modes | {"finish": Serve(then="leave")})

    def most_services(self, service: Law, own_load: float | None) -> float | None:
        return _services_within(self.time, service, self.preemptive)

    def fixed_stay(self) -> Law | None:
        return self.time if self.preemptive and self.time else None


@dataclass(frozen=True)
class Actuated(Discipline, kind="actuated"):
    """Stays for at least `minimum`, like a green light that senses cars.

    After that the visit ends once the queue is empty and nobody has joined it for `gap`, or at `maximum`. A service
    in hand is finished.

    Parameters
    ----------
    minimum, maximum : float
        Times from the start of the visit. The `minimum` may be 0, and the `maximum` may be `math.inf`.
    gap : float
        A time since the latest arrival, even if that came before the visit.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> time = cp.Deterministic(2)
    >>> road = cp.Queue(arrival_rate=0.1, service=time, switchover=time, discipline=cp.Actuated(5, 30))
    >>> 5 < cp.solve(cp.Model([road] * 2), 1e-4).visit_time(0).mean() < 6
    True
    """

    minimum: float
    maximum: float
    gap: float = 0.0
    ignores_later_arrivals = True

    def __post_init__(self) -> None:
        self.store(
            minimum=validation.non_negative("minimum", self.minimum),
            maximum=validation.positive_or_endless("maximum", self.maximum),
            gap=validation.non_negative("gap", self.gap),
        )
        if self.maximum < self.minimum:
            raise ModelError(f"maximum = {self.maximum:g} is below minimum = {self.minimum:g}. Swap them, or raise it.")

    def times(self) -> dict[str, float]:
        return {"minimum": self.minimum, "maximum": self.maximum, "gap": self.gap}

    def automaton(self) -> Automaton:
        """Nobody who comes earlier than `gap` before the minimum can extend the visit, and at that instant the server
        acts as if somebody came. So the gap's clock also keeps the minimum, unless the gap is the longer."""
        if self.minimum == self.maximum:
            return Residing(Deterministic(self.minimum), preemptive=False).automaton()
        holds = 0 < self.gap <= self.minimum
        early = self.minimum - self.gap * holds
        timer = Deterministic(self.maximum - early) if self.maximum < math.inf else None
        modes: dict[str, AutomatonMode] = {}
        if early:
            modes["start"] = Decide([Move("early", timer=Deterministic(early))])
            modes["early"] = Decide([Move("serve early", when="length > 0"), Move("idle")])
            modes["serve early"] = Serve(then="early", on_timer="extend")
            modes["idle"] = Wait(on_timer="extend", on_arrival="early")
        modes["extend"] = Decide([(MoveAsIfJoined if holds else Move)("next", timer=timer)])
        modes["next"] = Decide([Move("serve", when="length > 0"), Move("linger" if self.gap else "leave")])
        modes["serve"] = Serve(then="next", on_timer="finish" if timer else None)
        if timer:
            modes["finish"] = Serve(then="leave")
        if self.gap:
            modes["linger"] = WaitForGap("leave" if timer else None, on_arrival="next", gap=self.gap, on_gap="leave")
        return Automaton(modes)

    def most_services(self, service: Law, own_load: float | None) -> float | None:
        return self._services(service)[1]

    def fewest_services(self, service: Law, own_load: float | None) -> float | None:
        return self._services(service)[0]

    def _services(self, service: Law) -> tuple[float, float]:
        if self.maximum == math.inf:
            return math.inf, math.inf
        if isinstance(service, Exponential):
            return (count := 1 + self.maximum / service.mean), count
        return services_that_start(service, self.maximum)
