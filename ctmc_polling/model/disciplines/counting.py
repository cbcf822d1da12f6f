"""The disciplines that count customers."""

import math
from dataclasses import dataclass

from ctmc_polling.model.automata.definition import Automaton, Discipline, Unlimited
from ctmc_polling.model.automata.modes import AutomatonMode, Decide, Move, Serve
from ctmc_polling.model.distributions import Law
from ctmc_polling.runtime import validation

MOST_SERVICES = 10**9  # in one visit


def serve_those_counted() -> dict[str, AutomatonMode]:
    """Serve as many customers as the counter `left` says."""
    return {
        "next": Decide([Move("serve", when="left > 0"), Move("leave")]),
        "serve": Serve(then="served"),
        "served": Decide([Move("next", do="left -= 1")]),
    }


def _serve_down_to_level() -> dict[str, AutomatonMode]:
    """Serve until the queue is as short as the counter `level` says."""
    return {
        "next": Decide([Move("serve", when="length > level"), Move("leave")]),
        "serve": Serve(then="next"),
    }


@dataclass(frozen=True)
class Exhaustive(Unlimited, kind="exhaustive"):
    """Serves until the queue is empty.

    Examples
    --------
    >>> time = cp.Exponential(mean=1)
    >>> queue = cp.Queue(arrival_rate=0.2, service=time, switchover=time, discipline=cp.Exhaustive())
    >>> round(cp.solve(cp.Model([queue])).waiting_time(0).mean(), 3)
    1.25
    """

    def automaton(self) -> Automaton:
        return Automaton(
            {"next": Decide([Move("serve", when="length > 0"), Move("leave")]), "serve": Serve(then="next")}
        )


@dataclass(frozen=True)
class Gated(Unlimited, kind="gated"):
    """Serves those found at the start of the visit.

    Examples
    --------
    >>> time = cp.Exponential(mean=1)
    >>> queue = cp.Queue(arrival_rate=0.2, service=time, switchover=time, discipline=cp.Gated())
    >>> round(cp.solve(cp.Model([queue])).waiting_time(0).mean(), 3)
    1.5
    """

    ignores_later_arrivals = True

    def automaton(self) -> Automaton:
        return Automaton({"gate": Decide([Move("next", do="left = length")]), **serve_those_counted()}, gate="visit")


def unlimited(gated: bool) -> Discipline:
    return Gated() if gated else Exhaustive()


@dataclass(frozen=True)
class GloballyGated(Unlimited, kind="globally-gated"):
    """Serves those who were present when the first queue's visit began.

    Examples
    --------
    >>> time = cp.Exponential(mean=1)
    >>> queue = cp.Queue(arrival_rate=0.2, service=time, switchover=time, discipline=cp.GloballyGated())
    >>> round(cp.solve(cp.Model([queue])).waiting_time(0).mean(), 3)
    1.5
    """

    ignores_later_arrivals = True

    def automaton(self) -> Automaton:
        return Automaton(serve_those_counted(), at_cycle_start="left = length", gate="cycle")


@dataclass(frozen=True)
class _WithProbability(Discipline):
    p: float

    def __post_init__(self) -> None:
        self.store(p=validation.probability("p", self.p))


class _Binomial(_WithProbability):
    def most_services(self, service: Law, own_load: float | None) -> float | None:
        return math.inf if self.p > 0 else 0.0


class BinomialGated(_Binomial, kind="binomial-gated"):
    """Picks each customer found with probability `p`, and serves that many.

    Parameters
    ----------
    p : float
        From 0 to 1, where 1 is gated service.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> time = cp.Exponential(mean=1)
    >>> queue = cp.Queue(arrival_rate=0.2, service=time, switchover=time, discipline=cp.BinomialGated(0.5))
    >>> round(cp.solve(cp.Model([queue])).waiting_time(0).mean(), 3)
    2.75
    """

    def automaton(self) -> Automaton:
        pick = Move("next", do=f"left = binomial(length, {self.p!r})")
        return Automaton({"pick": Decide([pick]), **serve_those_counted()}, gate="visit")


class BinomialExhaustive(_Binomial, kind="binomial-exhaustive"):
    """Picks each customer found with probability `p`, and serves that many busy periods.

    Parameters
    ----------
    p : float
        From 0 to 1, where 1 is exhaustive service.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> time = cp.Exponential(mean=1)
    >>> queue = cp.Queue(arrival_rate=0.2, service=time, switchover=time, discipline=cp.BinomialExhaustive(0.5))
    >>> round(cp.solve(cp.Model([queue])).waiting_time(0).mean(), 3)
    2.25
    """

    def automaton(self) -> Automaton:
        pick = Move("next", do=f"level = binomial(length, {1 - self.p!r})")
        return Automaton({"pick": Decide([pick]), **_serve_down_to_level()})


class BernoulliType(_WithProbability, Unlimited, kind="bernoulli-type"):
    """Starts a busy period for each customer found, and goes on with it with probability `p` after
    each service (Resing, Lemma 1). So 0 is gated and 1 is exhaustive.

    Parameters
    ----------
    p : float
        From 0 to 1.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> time = cp.Exponential(mean=1)
    >>> queue = cp.Queue(arrival_rate=0.2, service=time, switchover=time, discipline=cp.BernoulliType(0.5))
    >>> round(cp.solve(cp.Model([queue])).waiting_time(0).mean(), 3)
    1.387
    """

    def automaton(self) -> Automaton:
        begin_busy_period = Move("serve", when="left > 0", do="left -= 1; level = length - 1")
        return Automaton(
            {
                "gate": Decide([Move("next", do="left = length")]),
                "next": Decide([begin_busy_period, Move("leave")]),
                "serve": Serve(then="served"),
                "served": Decide([Move("serve", when="length > level", chance=self.p), Move("next")]),
            },
            gate="visit" if self.p == 0 else None,
        )

    def among_leavers(self) -> Automaton:
        """A customer found is counted off when its busy period ends."""
        if self.p in (0, 1):
            return (Exhaustive() if self.p else Gated()).automaton()
        going_on = Move("serve", when="length > level", chance=self.p)
        return Automaton(
            {
                "gate": Decide([Move("next", do="left = length")]),
                "next": Decide([Move("serve", when="left > 0", do="level = length - 1"), Move("leave")]),
                "serve": Serve(then="served"),
                "served": Decide([going_on, Move("next", do="left -= 1")]),
            }
        )


@dataclass(frozen=True)
class KLimited(Discipline, kind="k-limited"):
    """Serves at most `k` customers, which may be infinite. Those who come during the visit count, unless `gated`.

    Parameters
    ----------
    k : int or math.inf
        At least 1.
    gated : bool
        Whether only those found at the start of the visit count.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> time = cp.Exponential(mean=1)
    >>> queue = cp.Queue(arrival_rate=0.2, service=time, switchover=time, discipline=cp.KLimited(1))
    >>> round(cp.solve(cp.Model([queue])).waiting_time(0).mean(), 3)
    2.0
    """

    k: int | float
    gated: bool = False
    ignores_later_arrivals = True

    def __post_init__(self) -> None:
        self.store(k=math.inf if validation.is_endless(self.k) else validation.whole("k", self.k, 1, MOST_SERVICES))
        self.store(gated=validation.flag("gated", self.gated))

    def plain(self) -> Discipline:
        return unlimited(self.gated) if self.k == math.inf else self

    def among_leavers(self) -> Automaton:
        """One who leaves makes room for another of those found, so the gate and the limit each need a counter."""
        if not self.gated or self.k == math.inf:
            return self.automaton()
        modes: dict[str, AutomatonMode] = {
            "gate": Decide([Move("next", do="left = length; served = 0")]),
            "next": Decide([Move("serve", when=f"left > 0 and served < {self.k}"), Move("leave")]),
            "serve": Serve(then="count"),
            "count": Decide([Move("next", do="left -= 1; served += 1")]),
        }
        return Automaton(modes, gate="visit")

    def automaton(self) -> Automaton:
        if self.k == math.inf:
            return self.plain().automaton()
        if self.gated:
            full = Move("next", when=f"length >= {self.k}", do=f"left = {self.k}")
            count = Decide([full, Move("next", do="left = length")])
            return Automaton({"gate": count, **serve_those_counted()}, gate="visit")
        return Automaton(
            {
                "start": Decide([Move("next", do="served = 0")]),
                "next": Decide([Move("serve", when=f"length > 0 and served < {self.k}"), Move("leave")]),
                "serve": Serve(then="count"),
                "count": Decide([Move("next", do="served += 1")]),
            }
        )

    def most_services(self, service: Law, own_load: float | None) -> float | None:
        return self.k


class Bernoulli(_WithProbability, kind="bernoulli"):
    """After each service goes on with probability `p`, if anyone is left.

    Parameters
    ----------
    p : float
        From 0, which is 1-limited service, to 1, which is exhaustive.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> time = cp.Exponential(mean=1)
    >>> queue = cp.Queue(arrival_rate=0.2, service=time, switchover=time, discipline=cp.Bernoulli(0.5))
    >>> round(cp.solve(cp.Model([queue])).waiting_time(0).mean(), 3)
    1.571
    """

    def automaton(self) -> Automaton:
        return Automaton(
            {
                "start": Decide([Move("serve", when="length > 0"), Move("leave")]),
                "serve": Serve(then="toss"),
                "toss": Decide([Move("serve", when="length > 0", chance=self.p), Move("leave")]),
            }
        )

    def most_services(self, service: Law, own_load: float | None) -> float | None:
        return 1 / (1 - self.p) if self.p < 1 else math.inf


@dataclass(frozen=True)
class Decrementing(Discipline, kind="decrementing"):
    """Serves until the queue is one shorter than at the start of the visit.

    Examples
    --------
    >>> time = cp.Exponential(mean=1)
    >>> queue = cp.Queue(arrival_rate=0.2, service=time, switchover=time, discipline=cp.Decrementing())
    >>> round(cp.solve(cp.Model([queue])).waiting_time(0).mean(), 3)
    1.5
    """

    def automaton(self) -> Automaton:
        start = Decide([Move("next", when="length > 0", do="level = length - 1"), Move("leave")])
        return Automaton({"start": start, **_serve_down_to_level()})

    def most_services(self, service: Law, own_load: float | None) -> float | None:
        return None if own_load is None or own_load >= 1 else 1 / (1 - own_load)
