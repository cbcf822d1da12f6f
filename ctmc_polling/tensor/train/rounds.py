"""One round of the alternating scheme: from both ends to the middle, and back out, on two threads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctmc_polling.runtime import checkpoint, in_threads
from ctmc_polling.tensor import controls
from ctmc_polling.tensor.sites.local import Local
from ctmc_polling.tensor.sites.weights import WeightedSite, transfer
from ctmc_polling.tensor.train.centre import Centre, ServerPass, Side
from ctmc_polling.tensor.train.joining import Core, Joining, plain_side
from ctmc_polling.tensor.train.kronecker import LEFT, RIGHT, SITE, on_axis
from ctmc_polling.tensor.train.krylov import KrylovTarget
from ctmc_polling.tensor.train.route import TrainRoute

LEAST_THREADED = 8000  # entries of a block; with fewer, two threads only take turns at the interpreter


class JoinedSide(NamedTuple):
    """A side, with the cores of its newest site and that site's form. A stand-in has neither."""

    side: Side
    cores: Sequence[Core] = ()
    local: Local | None = None


class Masses(NamedTuple):
    """The time per cycle in each state of a site, with the server `here`, `away` or `parked`, and its entries."""

    here: np.ndarray
    away: np.ndarray
    parked: np.ndarray
    entries: np.ndarray
    parkings: float

    @classmethod
    def of(cls, centre: Centre, cycle: ServerPass) -> "Masses":
        here, away, entries = np.zeros(centre.site.here.shape[0]), *np.zeros((2, centre.shape[SITE]))
        for block, time, flux in zip(centre.blocks, cycle.times, cycle.fluxes, strict=False):
            if block.axis == SITE:
                here += centre.summed(time, block.sectors)
                entries += centre.summed(flux, block.sectors)
            elif time.size:
                away += centre.summed(time, block.sectors)
        if cycle.parked is None or cycle.parking is None:
            return cls(here, away, 0 * away, entries, 0.0)
        return cls(here, away, centre.summed(cycle.parked, (0, 0)), entries, centre.summed(cycle.parking, (0, 0)).sum())

    @property
    def time(self) -> float:
        return float(self.here.sum() + self.away.sum() + self.parked.sum())


class Found(NamedTuple):
    """The solution at one site, with the steps, the error and the gap of its solve."""

    flux: np.ndarray
    masses: Masses
    steps: int
    error: float
    gap: float


class Train:
    """`joined[axis][position]` is a side of a site, and `found[position]` the solution between its two sides."""

    def __init__(self, route: TrainRoute, sites: list[WeightedSite], rank: int, joined: list[list[JoinedSide]]) -> None:
        self.route = route
        self.sites = sites
        self.rank = rank
        self.middle = len(sites) // 2
        self.joined = [list(sides) for sides in joined]
        self.found: dict[int, Found] = {}
        self.last_shares: list[float] = []  # of each join

    @classmethod
    def first(
        cls, route: TrainRoute, sites: list[WeightedSite], durations: np.ndarray, arrivals: np.ndarray
    ) -> "Train":
        """Each site on its own, with vacations of the mean `durations` of the other stops."""
        joined = [
            [JoinedSide(plain_side(blocks, axis, durations, arrivals, route.parks)) for blocks in route.blocks]
            for axis in (LEFT, RIGHT)
        ]
        train = cls(route, sites, 1, joined)
        for position in range(len(sites)):
            train.solve(position, None, KrylovTarget(controls.MIDDLE_REDUCTION))
        return train

    def inward(self, axis: int, count: int) -> range:
        """So many positions from one end."""
        return range(count) if axis == LEFT else range(len(self.sites) - 1, len(self.sites) - 1 - count, -1)

    def sides(self, position: int) -> tuple[Side, Side]:
        return self.joined[LEFT][position].side, self.joined[RIGHT][position].side

    def centre(self, position: int) -> Centre:
        site = self.sites[position]
        return Centre(site.local.operator, *self.sides(position), self.route.blocks[position], site.roots)

    def solve(self, position: int, guess: np.ndarray | None, goal: KrylovTarget) -> tuple[Centre, ServerPass]:
        checkpoint()
        centre = self.centre(position)
        cycle, solved = centre.stationary(guess, goal)
        self.found[position] = Found(cycle.fluxes[-1], Masses.of(centre, cycle), *solved[1:])
        return centre, cycle

    def improved(self, sites: list[WeightedSite], rank: int, goal: KrylovTarget) -> "Train":
        """The train after one more round, with other forms of the sites. This one stays as it is."""
        train = Train(self.route, sites, rank, self.joined)
        _Round(self, train, goal).run()
        return train


def onward(axis: int, position: int) -> int:
    return position + 1 if axis == LEFT else position - 1


def _carried(x: np.ndarray, old: Local, new: Local) -> np.ndarray:
    return x if old is new else on_axis(transfer(old, new), x, SITE)


class _Round:
    """Each thread builds the sides of one axis. Up to the middle it sees the other axis of the old train."""

    def __init__(self, old: Train, new: Train, goal: KrylovTarget) -> None:
        self._old = old
        self._new = new
        self._goal = goal
        self._counts = new.middle, len(new.sites) - 1 - new.middle

    def run(self) -> None:
        entries = self._new.rank**2 * np.mean([len(site.local.here.steps) for site in self._new.sites])
        threads = 1 if entries < LEAST_THREADED else None
        (guess, _), (_, overlap) = in_threads(self._towards_middle, (LEFT, RIGHT), threads)
        if not self._old.joined[RIGHT][0].cores and len(self._new.sites) > 1:
            guess = None
        guess = None if guess is None else on_axis(overlap, guess, RIGHT)
        reduction = controls.MIDDLE_REDUCTION if len(self._new.sites) != 2 else controls.PAIR_REDUCTION
        goal = self._last_goal(self._new.middle)._replace(reduction=reduction)
        solved = self._new.solve(self._new.middle, guess, goal)
        list(in_threads(lambda axis: self._from_middle(axis, solved), (LEFT, RIGHT), threads))

    def _towards_middle(self, axis: int) -> tuple[np.ndarray | None, np.ndarray]:
        """The guess at the middle, and the map from the old basis of this side's sector 0 to the new."""
        old, new = self._old, self._new
        (end,) = new.inward(axis, 1)
        guess: np.ndarray | None = _carried(old.found[end].flux, old.sites[end].local, new.sites[end].local)
        overlap = np.eye(1)
        for position in new.inward(axis, self._counts[axis]):
            # A guess that was carried to other clocks is rough, and a basis would keep what a short solve left of that.
            is_carried = new.sites[position].local.degree != old.sites[position].local.degree
            goal = self._last_goal(position) if is_carried else KrylovTarget(self._goal.reduction)
            guess, functions = self._step(axis, position, *new.solve(position, guess, goal))
            if axis == RIGHT and (core := self._first_core(old.joined[axis][position - 1], position)) is not None:
                overlap = functions @ on_axis(overlap, core, RIGHT).reshape(len(core), -1).T
        return guess, overlap

    def _from_middle(self, axis: int, solved: tuple[Centre, ServerPass]) -> None:
        position = self._new.middle
        for _ in range(self._counts[1 - axis]):
            guess, _ = self._step(axis, position, *solved)
            position = onward(axis, position)
            solved = self._new.solve(position, guess, self._last_goal(position))

    def _last_goal(self, position: int) -> KrylovTarget:
        """Only a site's last solve gives figures. A gap may widen again, since a poor train can show a false one."""
        return self._goal._replace(gap=min(self._goal.gap, controls.GAP_RECOVERY * self._old.found[position].gap))

    def _step(
        self, axis: int, position: int, centre: Centre, cycle: ServerPass
    ) -> tuple[np.ndarray | None, np.ndarray]:
        """Join the site to its side. Give the flux as the next site sees it, and the functions of sector 0."""
        new = self._new
        site = new.sites[position]
        joining = Joining(site, centre, cycle, axis, new.rank)
        new.joined[axis][onward(axis, position)] = JoinedSide(joining.side, joining.cores, site.local)
        new.last_shares.append(joining.last_share)
        beyond = self._first_core(new.joined[1 - axis][position], onward(axis, position))
        if beyond is None:
            return None, joining.functions
        flux = cycle.fluxes[-1].transpose(1, 0, 2) if axis == LEFT else cycle.fluxes[-1]
        guess = on_axis(joining.functions @ flux.reshape(len(flux), -1).T, beyond, LEFT)
        return (guess if axis == LEFT else np.ascontiguousarray(guess.transpose(1, 0, 2))), joining.functions

    def _first_core(self, joined: JoinedSide, position: int) -> np.ndarray | None:
        """That of sector 0, for the present form of its site."""
        if joined.local is None:
            return None
        return _carried(joined.cores[0].arrays[0], joined.local, self._new.sites[position].local)
