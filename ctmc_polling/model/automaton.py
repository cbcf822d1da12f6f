"""A discipline as data: a small automaton that says what the server does during a visit."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from ctmc_polling.errors import ModelError
from ctmc_polling.model import checks
from ctmc_polling.model.laws import Law
from ctmc_polling.model.modes import LEAVE, Mode
from ctmc_polling.model.part import Part
from ctmc_polling.model.program import Program
from ctmc_polling.model.proof import prove

MOST_MODES = 200


class Discipline(Part, family="discipline"):
    """What the server does during a visit.

    The private members are facts that a discipline knows of itself. Their defaults claim nothing.
    """

    # Whether a customer's FCFS wait is the same whoever comes to its queue after it.
    _ignores_later_arrivals: ClassVar[bool] = False

    def automaton(self) -> "Automaton":
        """The automaton that defines this discipline."""
        raise NotImplementedError

    def _most_services(self, service: Law, own_load: float | None) -> float | None:
        """The mean number of services in a visit to an endless queue; None if no formula gives it.

        `own_load` is the work that Poisson arrivals bring to the queue per unit time of its visit,
        or None for other arrivals.
        """
        return None

    def _has_gate(self) -> bool:
        """Whether those who come after some gate has closed are not among those whom the order may choose."""
        return False

    def _fixed_stay(self) -> Law | None:
        """The law of the visit's length, if that depends on no queue."""
        return None


@dataclass(frozen=True, init=False)
class Automaton(Discipline, kind="automaton"):
    """A discipline given by named modes. A visit starts in the first, and ends by a move to "leave".

    Counters are named by use, start at zero and keep their values between visits. `at_cycle_start`
    updates them whenever a visit to the model's first queue begins. The definition is checked here.
    """

    modes: tuple[tuple[str, Mode], ...]
    at_cycle_start: str | None = None

    def __init__(self, modes: Mapping[str, Mode], at_cycle_start: str | None = None) -> None:
        if not isinstance(modes, Mapping) or not 1 <= len(modes) <= MOST_MODES:
            raise ModelError(f"modes must map 1 to {MOST_MODES} names to Decide, Serve or Wait modes.")
        named = []
        for name, mode in modes.items():
            if not isinstance(name, str) or name == LEAVE:
                raise ModelError(f"{checks.shown(name)} cannot name a mode. Use any text but {LEAVE!r}.")
            with checks.within(f"mode {name!r}"):
                named.append((name, Mode._read(mode)))
        self._store(modes=tuple(named), at_cycle_start=at_cycle_start)
        self._store(_program=Program(dict(named), at_cycle_start))
        prove(self._program)  # type: ignore[attr-defined]

    def automaton(self) -> "Automaton":
        return self

    def _parameters(self) -> dict[str, Any]:
        return super()._parameters() | {"modes": dict(self.modes)}


@functools.lru_cache(maxsize=256)
def program_of(discipline: Discipline) -> Program:
    return vars(discipline.automaton())["_program"]


class Unlimited(Discipline):
    """A discipline under which a visit to an endless queue is endless."""

    def _most_services(self, service: Law, own_load: float | None) -> float | None:
        return math.inf
