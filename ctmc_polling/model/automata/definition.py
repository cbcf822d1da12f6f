"""A discipline as data: a small automaton that says what the server does during a visit."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

from ctmc_polling.errors import ModelError
from ctmc_polling.model.automata.invariants import Traffic, analyse_invariants
from ctmc_polling.model.automata.lowering import Program
from ctmc_polling.model.automata.modes import LEAVE, AutomatonMode
from ctmc_polling.model.distributions import Law
from ctmc_polling.model.part import Part
from ctmc_polling.runtime import validation

MOST_MODES = 200
GATES = ("visit", "cycle")


class Discipline(Part, family="discipline"):
    """What the server does during a visit.

    The automaton defines it. The other members are facts that follow from that, and their defaults claim only
    what it plainly shows.
    """

    @property
    def ignores_later_arrivals(self) -> bool:
        """Whether a customer's FCFS wait is the same whoever comes to its queue after it."""
        return program_of(self).asks_only_if_empty

    def automaton(self) -> "Automaton":
        """The automaton that defines this discipline."""
        raise NotImplementedError

    def among_leavers(self) -> "Automaton":
        """The automaton for a queue whose customers may leave while they wait, or along with the one in service."""
        return self.automaton()

    def plain(self) -> "Discipline":
        """The discipline that it is if its limit is infinite, and else itself."""
        return self

    def times(self) -> dict[str, float]:
        """Its parameters that are fixed times."""
        return {}

    def check_service(self, service: Law) -> None:
        """Refuse service times that it could not serve."""

    def most_services(self, service: Law, own_load: float | None) -> float | None:
        """The mean number of services in a visit to an endless queue, or an upper bound; None if there is neither.

        `own_load` is the mean number who join the queue for each service there, or None if their stream has a memory.
        """
        return None

    def fewest_services(self, service: Law, own_load: float | None) -> float | None:
        """A lower bound on the same."""
        return self.most_services(service, own_load)

    def fixed_stay(self) -> Law | None:
        """The law of the visit's length, if that depends on no queue."""
        return None


@dataclass(frozen=True, init=False)
class Automaton(Discipline, kind="automaton"):
    """A discipline given by named modes. A visit starts in the first, and ends by a move to "leave".

    Counters are named by use, start at zero and keep their values between visits. `at_cycle_start`
    updates them whenever a visit to the model's first queue begins. The definition is checked here.

    A `gate` closes at the start of each "visit", or of each "cycle". The order of service then chooses among those
    before it, for as long as any are left.

    Parameters
    ----------
    modes : dict
        A `Decide`, a `Serve` or a `Wait` for each name.
    at_cycle_start : str, optional
        Updates of the counters, such as "left = length".
    gate : {"visit", "cycle"}, optional
        When the gate closes.

    Raises
    ------
    ModelError
        If a guard cannot be read, a mode is unknown, or the server could serve an empty queue or decide for ever.

    Examples
    --------
    >>> look = cp.Decide([cp.Move("serve", when="length > 0"), cp.Move("leave")])
    >>> one_limited = cp.Automaton({"look": look, "serve": cp.Serve(then="leave")})
    >>> time = cp.Exponential(mean=1)
    >>> queue = cp.Queue(arrival_rate=0.2, service=time, switchover=time, discipline=one_limited)
    >>> round(cp.solve(cp.Model([queue])).waiting_time(0).mean(), 3)
    2.0
    """

    modes: tuple[tuple[str, AutomatonMode], ...]
    at_cycle_start: str | None = None
    gate: str | None = None

    def __init__(
        self, modes: Mapping[str, AutomatonMode], at_cycle_start: str | None = None, gate: str | None = None
    ) -> None:
        gate = validation.spelled(gate, "-") if isinstance(gate, str) else gate
        if gate is not None and gate not in GATES:
            raise ModelError(f"unknown gate {validation.shown(gate)}. {validation.suggestion(gate, GATES)}")
        if not isinstance(modes, Mapping) or not 1 <= len(modes) <= MOST_MODES:
            raise ModelError(f"modes must map 1 to {MOST_MODES} names to Decide, Serve or Wait modes.")
        named = []
        for name, mode in modes.items():
            if not isinstance(name, str) or name == LEAVE:
                raise ModelError(f"{validation.shown(name)} cannot name a mode. Use any text but {LEAVE!r}.")
            with validation.within(f"mode {name!r}"):
                named.append((name, AutomatonMode.read(mode)))
        self.store(modes=tuple(named), at_cycle_start=at_cycle_start, gate=gate)
        self.store(_program=self._lowered(Traffic()))

    def _lowered(self, traffic: Traffic) -> Program:
        program = Program(dict(self.modes), self.at_cycle_start)
        program.gate = self.gate
        analyse_invariants(program, traffic)
        return program

    def automaton(self) -> "Automaton":
        return self

    def arguments(self) -> dict[str, object]:
        return super().arguments() | {"modes": dict(self.modes)}


@functools.lru_cache(maxsize=256)
def program_of(discipline: Discipline, traffic: Traffic = Traffic()) -> Program:  # noqa: B008 - it is immutable
    if not any(traffic):
        return vars(discipline.automaton())["_program"]
    automaton = discipline.among_leavers() if traffic.leavers else discipline.automaton()
    return automaton._lowered(traffic)  # noqa: SLF001 - this is the cache in front of it


class Unlimited(Discipline):
    """A discipline under which a visit to an endless queue is endless."""

    def most_services(self, service: Law, own_load: float | None) -> float | None:
        return math.inf
