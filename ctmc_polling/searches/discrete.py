"""The search over the discrete parameters: all combinations if they are few, and else a pattern search.

A setting fixes the discrete parameters. Its cost is the least that `intervals.py` finds over the continuous ones.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from ctmc_polling.searches.axes import Numbers
from ctmc_polling.searches.cache import HEAVY, EvaluationCache
from ctmc_polling.searches.family import SCREENED, SearchPoint
from ctmc_polling.searches.intervals import Section
from ctmc_polling.searches.objective import Evaluation, Range

# So many settings are all tried. Along numbers a descent needs far fewer, but choices and tables have no slope.
FEW_NUMBERS, FEW_CHOICES = 64, 1000
SOLVES_PER_SECTION = 8  # by which both are divided if there are intervals too
MOST_DESCENTS = 12  # one for each combination of the choices, if they are that few
TABLE_STARTS = 3  # descents among choices or tables, which have many local optima
FIRST_STRIDE = 0.25  # of an axis
MOST_SCREENED = 5000  # settings that may all be tried if few of them are stable
ROUGH_DOUBT = 5e-3  # the share of its cost that a rough run through the intervals may have left, beside any noise
MOST_DIAGONAL_AXES = 6  # the diagonal moves grow with the square of this


class DiscreteSearch:
    """A setting is a point with None for each interval."""

    def __init__(self, cache: EvaluationCache) -> None:
        self._cache = cache
        self._family = family = cache.family
        self._found: dict[SearchPoint, Evaluation] = {}
        self._refined: set[SearchPoint] = set()
        self._confirmed: set[SearchPoint] = set()
        self._free = [i for i in range(len(family.axes)) if i not in family.intervals]
        self._numeric = [i for i in self._free if isinstance(family.axes[i], Numbers)]
        self._unordered = [i for i in self._free if i not in self._numeric]
        self._own = self._setting(family.own)
        share = SOLVES_PER_SECTION if family.intervals else 1
        self.tries_all = self._count(self._free) <= FEW_NUMBERS / share or (
            self._count(self._free) <= FEW_CHOICES / share and self._count(self._numeric) <= 4
        )

    def run(self) -> list[Evaluation]:
        """The best point, and after it those that the errors cannot tell from it."""
        self.tries_all = self.tries_all or self._has_few_stable()
        if self.tries_all:
            self._try(self._combinations(self._own, self._free))
        elif likely := _varied(self._own, self._unordered, lambda i: self._family.axes[i].starts()):
            self._try(likely)
            self._descend(self._start(min(likely, key=self._merit), self._numeric), self._free)
        elif 1 < self._count(self._unordered) <= MOST_DESCENTS:
            for start in self._combinations(self._own, self._unordered):
                self._descend(self._start(start, self._numeric), self._numeric)
        else:
            self._descend(self._start(self._own, self._free), self._free)
            for shares in self._family.spread(TABLE_STARTS - 1) if self._unordered else ():
                self._descend(self._start(self._setting(self._family.at(shares)), self._free), self._free)
        while True:
            best = self._settled(self._found)
            winner, *ties = self._tied_with(best) or [best]
            if not self._confirm(winner):
                return [self._found[setting] for setting in (winner, *ties)]
            # To choose anew among the ties would be to pick by luck again.
            trial = self._found[winner]
            if trial.is_feasible and not any(other.beats(trial) for other in self._found.values()):
                return [trial, *(self._found[setting] for setting in self._tied_with(winner) if setting != winner)]

    def _tied_with(self, best: SearchPoint) -> list[SearchPoint]:
        ties = [setting for setting, trial in self._found.items() if trial.is_feasible and self._ties(setting, best)]
        return sorted(ties, key=_plainness)

    def _confirm(self, setting: SearchPoint) -> bool:
        """Run a simulated winner again with fresh random numbers. False if it needs none."""
        cache, trial = self._cache, self._found[setting]
        if setting in self._confirmed or not (trial.is_feasible and cache.is_unconfirmed(trial)):
            return False
        self._found[setting] = (
            Section(cache, setting).confirmed(trial) if self._family.intervals else cache.afresh(trial.point)
        )
        self._confirmed.add(setting)
        self._refined.add(setting)
        return True

    def _awaits_last_run(self, setting: SearchPoint) -> bool:
        """Whether confirming it does all that sharpening it would."""
        trial = self._found[setting]
        is_direct = self._cache.is_line or not self._family.intervals
        return is_direct and trial.is_feasible and self._cache.is_unconfirmed(trial)

    def _has_few_stable(self) -> bool:
        """Whether a sample shows few stable settings. They may lie along a ridge, which a descent does not follow."""
        family, count = self._family, self._count(self._free)
        if family.intervals or count > MOST_SCREENED:
            return False
        stable = sum(family.utilisation(family.at(shares)) < 1 for shares in family.spread(SCREENED // 2))
        return stable / (SCREENED // 2) * count <= 1.5 * FEW_NUMBERS

    def _ties(self, setting: SearchPoint, best: SearchPoint) -> bool:
        return not self._found[best].beats(self._found[setting])

    def _setting(self, point: SearchPoint) -> SearchPoint:
        return tuple(None if i in self._family.intervals else place for i, place in enumerate(point))

    def _count(self, axes: Sequence[int]) -> float:
        listed = [self._family.axes[i].places for i in axes]
        return math.prod(math.inf if places is None else len(places) for places in listed)

    def _combinations(self, setting: SearchPoint, axes: Sequence[int]) -> list[SearchPoint]:
        choices = [axis.places or () if i in axes else [setting[i]] for i, axis in enumerate(self._family.axes)]
        return list(itertools.product(*choices))

    def _utilisation(self, setting: SearchPoint) -> float:
        """With intervals it is not the setting's alone, so it counts as light."""
        return 0.0 if self._family.intervals else self._family.utilisation(setting)

    def _try(self, settings: Iterable[SearchPoint]) -> None:
        fresh = [setting for setting in dict.fromkeys(settings) if setting not in self._found]
        if not self._family.intervals:
            self._found |= zip(fresh, self._cache.tried(fresh), strict=True)
            return
        for setting in fresh:
            solved = [other for other, trial in self._found.items() if trial.is_solved]
            nearest = sorted(solved, key=lambda other: (self._distance(setting, other), self._found[other].rank))[:1]
            is_first = not nearest or any(nearest[0][i] != setting[i] for i in self._unordered)
            starts = [self._found[other].point for other in nearest] or [self._family.own]
            trial = Section(self._cache, setting).rough(starts, is_first)
            if trial.is_solved:
                cost, breach = trial.cost, trial.breach
                share = max(ROUGH_DOUBT, trial.reached, trial.breach.error * trial.is_simulated)
                doubt = share * abs(cost.value) if math.isfinite(cost.value) else 0.0
                trial = trial._replace(
                    cost=Range(cost.value, cost.error + doubt),
                    breach=breach if trial.is_feasible else Range(breach.value, breach.error + ROUGH_DOUBT),
                )
            self._found[setting] = trial

    def _distance(self, one: SearchPoint, other: SearchPoint) -> tuple[int, int]:
        return sum(one[i] != other[i] for i in self._unordered), sum(abs(one[i] - other[i]) for i in self._numeric)

    def _can_sharpen(self, setting: SearchPoint) -> bool:
        trial = self._found[setting]
        if self._family.intervals:
            return trial.is_solved and setting not in self._refined
        return self._cache.next_tol(trial) is not None

    def _sharpen(self, settings: Sequence[SearchPoint]) -> None:
        settings = list(filter(self._can_sharpen, settings))
        if self._family.intervals:
            self._found |= {setting: Section(self._cache, setting).fine(self._found[setting]) for setting in settings}
            self._refined.update(settings)
        elif settings:
            tol = max(self._cache.next_tol(self._found[setting]) or 0.0 for setting in settings)
            self._found |= zip(settings, self._cache.tried(settings, tol), strict=True)

    def _best(self, settings: Iterable[SearchPoint]) -> SearchPoint:
        return min(settings, key=lambda setting: (self._found[setting].rank, _plainness(setting)))

    def _merit(self, setting: SearchPoint) -> tuple[tuple[bool, float], float]:
        """Of two that cost the same, the one with more room under the limits leads further."""
        return self._found[setting].rank, self._found[setting].breach.value

    def _settled(self, settings: Iterable[SearchPoint]) -> SearchPoint:
        """The best of these settings, once it and those within its error are solved as tightly as needed."""
        settings = list(settings)
        while True:
            best = self._best(settings)
            rivals = [setting for setting in settings if setting != best and self._ties(setting, best)]
            if not rivals and self._awaits_last_run(best):
                return best
            # The best alone may become sharp enough to beat them all, unless noise has made it the best.
            is_due = self._can_sharpen(best) and (not rivals or (len(rivals) > 2 and not self._cache.is_noisy))
            if not (open_ones := [best] if is_due else list(filter(self._can_sharpen, [best, *rivals]))):
                return best
            self._sharpen(open_ones)

    def _start(self, setting: SearchPoint, axes: Sequence[int]) -> SearchPoint:
        """The better of this and the middle, if they are not near the critical load, and else the lightest."""
        family = self._family

        def placed(shares: Iterable[float]) -> SearchPoint:
            places = family.at(list(shares))
            return tuple(places[i] if i in axes else own for i, own in enumerate(setting))

        middle = tuple(family.axes[i].at(0.5) if i in self._numeric else own for i, own in enumerate(setting))
        starts = [each for each in (setting, middle) if self._utilisation(each) < HEAVY]
        self._try(starts)
        if not any(self._found[each].is_solved for each in starts):
            ends = [[end] * len(family.axes) for end in (0.0, 1.0)]
            sample = sorted(map(placed, [*family.spread(SCREENED), *ends]), key=self._utilisation)
            self._try(starts := [*starts, *sample[:4]])
        return self._best(starts)

    def _descend(self, here: SearchPoint, axes: Sequence[int]) -> None:
        """A pattern search, whose stride halves down to one place."""
        longest = max((len(self._family.axes[i].places or ()) for i in self._numeric), default=1)
        stride = FIRST_STRIDE
        while stride * longest >= 2:
            limit = max(HEAVY, self._utilisation(here))
            near = [
                each for each in self._beside(here, self._numeric, stride) if not limit < self._utilisation(each) < 1
            ]
            self._try(near)
            best = self._best([here, *near])
            here, stride = (best, stride) if self._found[best].beats(self._found[here]) else (here, stride / 2)
        self._bottom(here, axes)

    def _bottom(self, here: SearchPoint, axes: Sequence[int]) -> SearchPoint:
        while (better := self._better(here, axes)) is not None:
            here = better
        return here

    def _better(self, here: SearchPoint, axes: Sequence[int]) -> SearchPoint | None:
        """A setting that beats this one: along one axis, along two, along a limit, and last by tighter solves."""
        near = [here]
        for more in itertools.chain(self._promising(here, axes), [self._diagonals(here)]):
            self._try(more)
            near += more
            if self._found[best := self._best(near)].beats(self._found[here]):
                return best
        if not self._found[here].is_solved:
            return None
        near += self._along_limits(here, near, axes)
        if not self._found[best := self._best(near)].beats(self._found[here]):
            best = self._settled(near)
        return best if self._found[best].beats(self._found[here]) else None

    def _beside(self, setting: SearchPoint, axes: Sequence[int], stride: float) -> list[SearchPoint]:
        return _varied(setting, axes, lambda i: self._family.axes[i].beside(setting[i], stride))

    def _promising(self, here: SearchPoint, axes: Sequence[int]) -> Iterator[list[SearchPoint]]:
        """The neighbours that are worth a solve, and then those that the results of these make worth one."""
        left = {i: self._family.axes[i].beside(here[i], 0) for i in axes}
        while True:
            due = {i: self._family.axes[i].promising(left[i], here[i], self._rankings(i)) for i in axes}
            if not any(due.values()):
                return
            yield _varied(here, axes, due.__getitem__)
            left = {i: sorted({*left[i]} - {*due[i]}) for i in axes}

    def _rankings(self, axis: int) -> Iterator[list[Any]]:
        """The places on this axis of the settings that differ in nothing else, the best first."""
        found: dict[SearchPoint, list[Any]] = {}
        for setting in sorted(self._found, key=self._merit):
            found.setdefault(setting[:axis] + setting[axis + 1 :], []).append(setting[axis])
        yield from found.values()

    def _diagonals(self, setting: SearchPoint) -> list[SearchPoint]:
        pairs = itertools.combinations(self._numeric, 2) if len(self._numeric) <= MOST_DIAGONAL_AXES else ()
        return [far for i, j in pairs for near in self._beside(setting, [i], 0) for far in self._beside(near, [j], 0)]

    def _along_limits(self, here: SearchPoint, near: list[SearchPoint], axes: Sequence[int]) -> list[SearchPoint]:
        """A limit cuts a grid in steps, each with a local optimum. Follow it while those just beyond cost less."""
        found, seen, followed = self._found, list(near), set[SearchPoint]()
        while (
            found[here].is_feasible and len(followed) < FEW_NUMBERS and not found[self._best(seen)].beats(found[here])
        ):
            tempting = [
                each
                for each in seen
                if each not in followed
                and not found[each].is_feasible
                and found[each].cost.low < found[here].cost.high
                and any(other in found and found[other].is_feasible for other in self._around(each))
            ]
            if not tempting:
                break
            followed.add(beyond := min(tempting, key=lambda each: found[each].cost.value))
            self._try(more := self._around(beyond))
            seen += more
            if unordered := [i for i in axes if i in self._unordered]:  # another order or choice may meet the limit
                seen.append(self._bottom(beyond, unordered))
        return seen[len(near) :]

    def _around(self, setting: SearchPoint) -> list[SearchPoint]:
        return self._beside(setting, self._numeric, 0) + self._diagonals(setting)


def _varied(setting: SearchPoint, axes: Sequence[int], places: Callable[[int], Iterable[Any]]) -> list[SearchPoint]:
    """With each of the `places` of one axis at a time."""
    return [(*setting[:i], place, *setting[i + 1 :]) for i in axes for place in places(i)]


def _plainness(setting: SearchPoint) -> tuple[tuple[int, ...], ...]:
    """A key that breaks ties: earlier choices, smaller numbers and shorter tables come first."""
    return tuple((len(place), *place) if isinstance(place, tuple) else (place or 0,) for place in setting)
