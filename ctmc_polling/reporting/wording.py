"""Any part of a model in words, read off its kind and its arguments. A new kind of part needs nothing here."""

import inspect
import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from ctmc_polling.model.distributions import Law
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.part import ByQueue, Part
from ctmc_polling.model.system import Model
from ctmc_polling.reporting.digits import DIGITS, given, measured
from ctmc_polling.results.labels import unit_of

LONGEST_LIST = 12  # numbers that are written out; of more, only the count and the range are
_OF_QUEUES = "visits", "switchovers", "order", "source", "target"  # fields that hold queues, by name or by position
_TERMS = {
    "scv": "SCV",
    "setup": "set-up",
    "switchover": "switchover after it",
    "d0": "D0",
    "d1": "D1",
    "order": "order of service",
    "service_batch": "served at once",
    "routing": "goes on to",
}
_VALUES = {
    "fcfs": "first come, first served",
    "lcfs": "last come, first served",
    "ros": "at random",
    "ps": "processor sharing",
    "sjf": "shortest job first",
}
_ABSENT = {"capacity": "unlimited", "patience": "unlimited", "arrival_rate": "–", "arrivals": "–", "service": "–"}
_KINDS = {"deterministic": "fixed", "map": "Markovian arrivals", "empirical": "measured"}


def term(field: str) -> str:
    return _TERMS.get(field) or field.replace("_", " ")


class Wording:
    """It notes in `meanings` what each kind of part that it has met does, but for the laws."""

    def __init__(self, model: Model | LevyModel) -> None:
        self._model = model
        self.meanings: dict[str, str] = {}

    def of(self, value: object, field: str = "") -> str:
        """The value of a field, such as "k-limited (k 3, gated)"."""
        unit = unit_of(field, self._model.time_unit)
        match value:
            case Law():
                return self._law(value)
            case Part():
                return self._part(value)
            case ByQueue():
                return ", ".join(f"{self.queue(key)} ({given(number)})" for key, number in value.items())
            case Mapping():
                return "; ".join(f"{key}: {self.of(entry, key)}" for key, entry in value.items())
            case str():
                return _VALUES.get(value, value) if field == "order" else value
            case bool():
                return "yes" if value else "no"
            case int() | float():
                return given(value, unit)
            case Sequence() | np.ndarray():
                return self._list(list(value), field, unit)
            case None:
                return _ABSENT.get(field, "none")
        return "a Python function"

    def queue(self, name_or_position: object) -> str:
        return self._model.names[self._model.position(name_or_position)]

    def kind(self, part: Part) -> str:
        name = _KINDS.get(part.kind, part.kind)
        if name and not isinstance(part, Law) and (meaning := _first_paragraph(part)):
            self.meanings.setdefault(name, meaning)
        return name

    def _arguments(self, part: Part) -> list[str]:
        return [
            f"{'not ' * (not value)}{term(field)}" if isinstance(value, bool) else self._argument(field, value)
            for field, value in part.arguments().items()
        ]

    def _argument(self, field: str, value: object) -> str:
        words = self.of(value, field)
        if field in ("name", "value"):
            return words
        name = field.replace("_", " ") if field in ("order", "switchover") else term(field)
        return f"{name} {words}" if isinstance(value, int | float) else f"{name}: {words}"

    def _part(self, part: Part) -> str:
        kind, arguments = self.kind(part), self._arguments(part)
        listed = ("; " if any(", " in words for words in arguments) else ", ").join(arguments)
        return f"{kind} ({listed})" if kind and listed else kind or listed

    def _law(self, law: Law) -> str:
        """With its mean and its spread, unless the arguments show them."""
        arguments, unit = self._arguments(law), self._model.time_unit
        fields = law.arguments().keys()
        if fields == {"value"}:
            return f"{self.kind(law)} {arguments[0]}"
        if "mean" not in fields:
            arguments.append(f"mean {given(law.moment(1), unit, DIGITS)}")
        if (len(fields) > 1 and "scv" not in fields) or any(
            isinstance(value, Sequence | np.ndarray) for value in law.arguments().values()
        ):
            arguments.append(f"standard deviation {given(math.sqrt(law.variance()), unit, DIGITS)}")
        return f"{self.kind(law)} ({('; ' if any(', ' in words for words in arguments) else ', ').join(arguments)})"

    def _list(self, entries: list[object], field: str, unit: str | None) -> str:
        if not entries:
            return "none"
        if field in _OF_QUEUES:
            return ", ".join(map(self.queue, entries))
        if isinstance(entries[0], Part):
            return ", then ".join(f"[{self.of(entry)}]" for entry in entries)
        numbers = np.asarray(entries, float)
        if numbers.size > LONGEST_LIST:
            count = " by ".join(f"{size:,}" for size in numbers.shape)
            return f"{count} numbers from {given(numbers.min())} to {given(numbers.max(), unit)}"
        rows = [", ".join(map(given, row)) for row in np.atleast_2d(numbers)]
        return measured(rows[0] if numbers.ndim == 1 else " ".join(f"[{row}]" for row in rows), unit)


def _first_paragraph(part: Part) -> str:
    """Of its description, without the references to papers."""
    words = " ".join((inspect.getdoc(part) or "").partition("\n\n")[0].split())
    return re.sub(r" \([^()]*(section|Lemma)[^()]*\)", "", words)
