"""The modes and moves from which a discipline's automaton is written."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ctmc_polling.errors import ModelError
from ctmc_polling.model import checks
from ctmc_polling.model.laws import Law
from ctmc_polling.model.part import Part, build, keyed, plain

LEAVE = "leave"
MOST_MOVES = 200


def _check_targets(**targets: object) -> None:
    for field, target in targets.items():
        if not isinstance(target, str) and (target is not None or not field.startswith("on_")):
            raise ModelError(f"{field} must be the name of a mode or {LEAVE!r}, not {checks.shown(target)}.")


@dataclass(frozen=True)
class Move(Part):
    """Go to the mode `to` at once, if the guard `when` holds, with probability `chance`.

    `do` updates counters on the way, and `timer` starts the visit's timer with that law.
    """

    to: str
    when: str | None = None
    chance: float = 1.0
    do: str | None = None
    timer: Law | None = None

    def __post_init__(self) -> None:
        _check_targets(to=self.to)
        self._store(chance=checks.probability("chance", self.chance))
        if self.timer is not None:
            with checks.within("timer"):
                self._store(timer=Law._read(self.timer))

    def _plain(self) -> Any:
        return plain(self._parameters())


class Mode(Part, family="mode"):
    """One thing that the server can be doing during a visit."""


@dataclass(frozen=True)
class Decide(Mode, kind="decide"):
    """Takes no time: the moves are tried in order, and the first that applies is made."""

    moves: Sequence[Move]

    def __post_init__(self) -> None:
        moves = checks.items("moves", self.moves, MOST_MOVES)
        self._store(moves=tuple(m if isinstance(m, Move) else build(Move, keyed(m)) for m in moves))


@dataclass(frozen=True)
class Serve(Mode, kind="serve"):
    """Serves one customer and goes to `then`, unless the timer rings or any queue gets an arrival first.

    An event without a target is ignored. An interrupted service resumes in the next Serve mode.
    """

    then: str
    on_timer: str | None = None
    on_arrival: str | None = None

    def __post_init__(self) -> None:
        _check_targets(then=self.then, on_timer=self.on_timer, on_arrival=self.on_arrival)


@dataclass(frozen=True)
class Wait(Mode, kind="wait"):
    """Stays at the queue without serving, until the timer rings or any queue gets an arrival."""

    on_timer: str | None = None
    on_arrival: str | None = None

    def __post_init__(self) -> None:
        _check_targets(on_timer=self.on_timer, on_arrival=self.on_arrival)
        if self.on_timer is None and self.on_arrival is None:
            raise ModelError("a Wait mode would last for ever. Give it on_timer or on_arrival.")
