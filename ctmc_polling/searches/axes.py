"""What one parameter of a search may be: one of a list, a number in an interval, or a polling table."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.server_routes import Table
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.files import Cell

LONGEST_TABLE = 200
MOST_LISTED_TABLES = 1000  # with more, a search moves from table to table
WIDE = 10  # the ratio of an interval's ends from which it is searched on a log scale


@dataclass(frozen=True)
class Between:
    """Every real number from `low` to `high`, as the values of a parameter in a search.

    Parameters
    ----------
    low, high : float
        The ends, which are included.

    Raises
    ------
    ModelError
        If an end is not a finite number, or `low` is not below `high`.

    Examples
    --------
    >>> cp.Between(0.5, 20)
    Between(low=0.5, high=20.0)
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        for end in ("low", "high"):
            object.__setattr__(self, end, validation.real(end, getattr(self, end)))
        if not self.low < self.high:
            raise ModelError(
                f"Between needs low < high, not {self.low:g} and {self.high:g}. For one value give a list."
            )


@dataclass(frozen=True)
class Tables:
    """Every visit order and polling table with up to `longest` stops, as the values of the `route` in a search.

    Each table visits every queue. Tables that only start at another stop, or repeat a shorter one, count once.

    Parameters
    ----------
    longest : int
        At most 200. The number of queues gives just the visit orders.

    Raises
    ------
    ModelError
        If `longest` is not such a whole number.

    Examples
    --------
    >>> cp.Tables(5)
    Tables(longest=5)
    """

    longest: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "longest", validation.whole("longest", self.longest, 1, LONGEST_TABLE))


Place = TypeVar("Place")


class Axis(Generic[Place]):
    """A place on an axis is hashable, and stands for a value."""

    is_numeric: ClassVar[bool] = False
    places: Sequence[Place] | None = None  # all of them, the simplest first, if they can be listed

    def value(self, place: Place) -> object:
        """As the user gave it."""
        raise NotImplementedError

    def label(self, place: Place) -> Cell:
        """As in a table."""
        raise NotImplementedError

    def at(self, share: float) -> Place:
        """The place for a share from 0 to 1, so that evenly spread shares give evenly spread places."""
        raise NotImplementedError

    def beside(self, place: Place, stride: float) -> list[Place]:
        """Its neighbours. Along numbers they lie `stride` of the axis away, but at least one place."""
        raise NotImplementedError

    def simpler(self, place: Place) -> Iterator[Place]:
        """Places that are simpler than this, the simplest first."""
        raise NotImplementedError

    def starts(self) -> list[Place]:
        """Places that are likely to be good, if that can be told without a solve."""
        return []

    def promising(self, places: list[Place], here: Place, rankings: Iterable[list[Place]]) -> list[Place]:
        """Those that may beat `here`. A ranking has places that were tried with all else equal, the best first."""
        return places


class Choices(Axis[int]):
    places: range

    def __init__(self, values: Sequence[object], labels: Sequence[Cell]) -> None:
        self._values = values
        self._labels = labels
        self.places = range(len(values))

    def value(self, place: int) -> object:
        return self._values[place]

    def label(self, place: int) -> Cell:
        return self._labels[place]

    def at(self, share: float) -> int:
        return min(int(share * len(self.places)), len(self.places) - 1)

    def beside(self, place: int, stride: float) -> list[int]:
        return [other for other in self.places if other != place]

    def simpler(self, place: int) -> Iterator[int]:
        """Of a long list the first few, and then by bisection."""
        halves = (place - (place >> k) for k in range(1, place.bit_length()))
        return iter(sorted({*range(min(place, 8)), *halves}))


class Numbers(Choices):
    """In rising order."""

    is_numeric = True

    def beside(self, place: int, stride: float) -> list[int]:
        step = max(int(stride * len(self.places)), 1)
        return sorted({max(place - step, 0), min(place + step, len(self.places) - 1)} - {place})


class Interval(Axis[float]):
    """A place is the number itself."""

    is_numeric = True

    def __init__(self, ends: Between, typical: object = None) -> None:
        """A wide one has a log scale. If it starts at 0, that scale ends at the `typical` value."""
        self.low, self.high = ends.low, ends.high
        self._is_wide = self.low >= 0 and self.high >= WIDE * self.low
        least = typical if isinstance(typical, float) and 0 < typical < self.high else self.high / WIDE**2
        self._shift = 0.0 if self.low else least

    def value(self, place: float) -> float:
        return place

    label = value

    def at(self, share: float) -> float:
        if not 1e-13 < share < 1 - 1e-13:
            return self.low if share < 0.5 else self.high
        if not self._is_wide:
            return float(self.low + share * (self.high - self.low))
        return self.low + (self.low + self._shift) * math.expm1(share * self._log(self.high))

    def share(self, place: float) -> float:
        return self._log(place) / self._log(self.high) if self._is_wide else (place - self.low) / (self.high - self.low)

    def _log(self, place: float) -> float:
        return math.log1p((place - self.low) / (self.low + self._shift))

    def simpler(self, place: float) -> Iterator[float]:
        """Numbers of one digit, and then this one rounded ever less."""
        top = math.floor(math.log10(max(abs(self.low), abs(self.high))))
        plain = [float(f"{digit}e{power}") for digit in range(10) for power in range(top - 3, top + 1)]
        rounded = [
            float(f"{direction(place / 10.0**power)}e{power}")
            for power in range(top, top - 12, -1)
            for direction in (math.floor, math.ceil)
        ]
        found = {each for each in (*plain, *rounded, self.low, self.high) if self.low <= each <= self.high}
        return iter(sorted((each for each in found if _intricacy(each) < _intricacy(place)), key=_intricacy))


def _intricacy(number: float) -> tuple[int, int, bool, float]:
    """1 comes before 2, 0.5, 0.1, 0.3 and 0.25. A zero takes a part out of the model, so it is simplest."""
    digits, _, power = f"{abs(number):.14e}".partition("e")
    digits = digits.replace(".", "").rstrip("0")
    return len(digits), abs(int(power)), digits not in ("1", "2", "5"), abs(math.log(abs(number) or 1.0))


class Routes(Axis[tuple[int, ...]]):
    """A place is a tuple of the queues' positions. If `is_anchored`, it matters where a table starts."""

    def __init__(self, names: Sequence[str], longest: int, is_anchored: bool) -> None:
        if longest < len(names):
            raise ModelError(f"a table must visit all {len(names)} queues, so Tables({longest}) holds none.")
        self._names = names
        self.longest = longest
        self._is_anchored = is_anchored
        listed = list(itertools.islice(self._all(), MOST_LISTED_TABLES + 1))
        self.places = listed if len(listed) <= MOST_LISTED_TABLES else None

    def value(self, place: tuple[int, ...]) -> Table:
        return Table(tuple(self._names[queue] for queue in place))

    def label(self, place: tuple[int, ...]) -> str:
        return ", ".join(self._names[queue] for queue in place)

    def at(self, share: float) -> tuple[int, ...]:
        if self.places is not None:
            return self.places[min(int(share * len(self.places)), len(self.places) - 1)]
        size = len(self._names)
        draws = np.random.default_rng(int(share * 2**32))
        more = draws.integers(size, size=round(share * (self.longest - size)))
        return self.usual(draws.permutation([*range(size), *more]).tolist())

    def beside(self, place: tuple[int, ...], stride: float) -> list[tuple[int, ...]]:
        """With one stop taken out, put in, moved or changed, with two exchanged, or with a pair repeated."""
        shorter = [place[:k] + place[k + 1 :] for k in range(len(place))]
        queues = range(len(self._names))
        found = [
            (*rest[:k], stop, *rest[k:]) for rest, stop in zip(shorter, place, strict=True) for k in range(len(place))
        ]
        found += [
            (*place[:k], queue, *place[k + cut :]) for k in range(len(place)) for queue in queues for cut in (0, 1)
        ]
        for i, j in itertools.combinations(range(len(place)), 2):
            found.append((*place[:i], place[j], *place[i + 1 : j], place[i], *place[j + 1 :]))
        found += [(*place[:k], place[k], place[k - 1], *place[k:]) for k in range(len(place))]
        whole = (table for table in shorter + found if len(table) <= self.longest and len(set(table)) == len(queues))
        return sorted(set(map(self.usual, whole)) - {place}, key=_length_first)

    def simpler(self, place: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
        found = {tuple(range(len(self._names))), *self.beside(place, 0)}
        return iter(
            sorted((table for table in found if _length_first(table) < _length_first(place)), key=_length_first)
        )

    def usual(self, table: Sequence[int]) -> tuple[int, ...]:
        """The one that stands for all tables that give the same model."""
        stops = tuple(table)
        if self._is_anchored:
            return stops
        turns = [stops[k:] + stops[:k] for k in range(len(stops))]
        return min(turns)[: len(set(turns))]

    def _all(self) -> Iterator[tuple[int, ...]]:
        for length in range(len(self._names), self.longest + 1):
            start = () if self._is_anchored else (0,)
            yield from (table for table in self._completed(start, length) if self.usual(table) == table)

    def _completed(self, start: tuple[int, ...], length: int) -> Iterator[tuple[int, ...]]:
        if len(start) == length:
            yield start
            return
        queues = range(len(self._names))
        missing = [queue for queue in queues if queue not in start]
        for queue in missing if len(start) + len(missing) == length else queues:
            yield from self._completed((*start, queue), length)


def _length_first(table: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
    return len(table), table
