"""The modes and moves from which a discipline's automaton is written."""

from collections.abc import Sequence
from dataclasses import dataclass

from ctmc_polling.errors import ModelError
from ctmc_polling.model.distributions import Law, lasting
from ctmc_polling.model.part import Part, build, keyed
from ctmc_polling.runtime import validation

LEAVE = "leave"
MOST_MOVES = 200


def _check_targets(**targets: object) -> None:
    for field, target in targets.items():
        if not isinstance(target, str) and (target is not None or not field.startswith("on_")):
            raise ModelError(f"{field} must be the name of a mode or {LEAVE!r}, not {validation.shown(target)}.")


@dataclass(frozen=True)
class Move(Part):
    """Go to the mode `to` at once, if the guard `when` holds, with probability `chance`.

    `do` updates counters on the way, and `timer` starts the visit's timer with that law.

    Parameters
    ----------
    to : str
        A mode's name, or "leave".
    when : str, optional
        A guard on lengths and counters, such as "length > 0".
    chance : float
        From 0 to 1.
    do : str, optional
        Updates such as "left = left - 1".
    timer : law, optional
        The time until the timer rings.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> mostly = cp.Move("serve", when="length > 0", chance=0.9)
    """

    to: str
    when: str | None = None
    chance: float = 1.0
    do: str | None = None
    timer: Law | None = None

    def __post_init__(self) -> None:
        _check_targets(to=self.to)
        self.store(chance=validation.probability("chance", self.chance))
        if self.timer is not None:
            with validation.within("timer"):
                self.store(timer=lasting(Law.read(self.timer)))


class AutomatonMode(Part, family="mode"):
    """One thing that the server can be doing during a visit."""


@dataclass(frozen=True)
class Decide(AutomatonMode, kind="decide"):
    """Takes no time: the moves are tried in order, and the first that applies is made.

    Parameters
    ----------
    moves : list of Move
        The last must always apply.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> look = cp.Decide([cp.Move("serve", when="length >= 3"), cp.Move("leave")])
    """

    moves: Sequence[Move]

    def __post_init__(self) -> None:
        moves = validation.items("moves", self.moves, MOST_MOVES)
        self.store(moves=tuple(m if isinstance(m, Move) else build(Move, keyed(m)) for m in moves))


@dataclass(frozen=True)
class Serve(AutomatonMode, kind="serve"):
    """Serves one customer and goes to `then`, unless the timer rings or any queue gets an arrival first.

    An event without a target is ignored. An interrupted service resumes in the next Serve mode.

    Parameters
    ----------
    then : str
        The mode after the service, or "leave".
    on_timer, on_arrival : str, optional
        The mode after that event.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> until_the_timer = cp.Serve(then="look", on_timer="leave")
    """

    then: str
    on_timer: str | None = None
    on_arrival: str | None = None

    def __post_init__(self) -> None:
        _check_targets(then=self.then, on_timer=self.on_timer, on_arrival=self.on_arrival)


@dataclass(frozen=True)
class Wait(AutomatonMode, kind="wait"):
    """Stays at the queue without serving, until the timer rings or any queue gets an arrival.

    Parameters
    ----------
    on_timer, on_arrival : str, optional
        The mode after that event. Give at least one.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> linger = cp.Wait(on_timer="leave", on_arrival="look")
    """

    on_timer: str | None = None
    on_arrival: str | None = None

    def __post_init__(self) -> None:
        _check_targets(on_timer=self.on_timer, on_arrival=self.on_arrival)
        if self.on_timer is None and self.on_arrival is None:
            raise ModelError("a Wait mode would last for ever. Give it on_timer or on_arrival.")


# Only built-in disciplines use the following, so they have no kind in a model file.


@dataclass(frozen=True)
class ServeIfFits(Serve):
    """Its timer is a budget. A service that is longer than what is left does not start, and the timer rings at once.

    If it `carries`, what was left is added to the next budget, for as long as the queue is not empty at a visit's end.
    """

    carries: bool = False


@dataclass(frozen=True)
class WaitForGap(Wait):
    """Goes to `on_gap` once nobody has joined this queue for the time `gap`, which may be at once."""

    gap: float = 0.0
    on_gap: str = LEAVE


class MoveAsIfJoined(Move):
    """A gap counts from this move, as it does from an arrival."""
