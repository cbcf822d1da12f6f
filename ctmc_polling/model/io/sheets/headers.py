"""Where a table starts: the row that holds the names that are looked for."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ctmc_polling.errors import ModelError
from ctmc_polling.model.io.sheets import cells
from ctmc_polling.model.io.sheets.rows import UNCOMPUTED, Reading, Row
from ctmc_polling.runtime import validation

TOP_ROWS = 100  # among which the header lies; titles and the details of an export take a few
SHOWN_NAMES = 12


class KnownNames:
    """Names to look a cell up in: as it is written, or else folded, if that leaves only one."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = list(dict.fromkeys(names))
        self._written = {cells.text(name): name for name in self.names}
        self._folded: dict[str, list[str]] = {}
        for name in self.names:
            self._folded.setdefault(cells.folded(name), []).append(name)

    def matching(self, cell: object) -> list[str]:
        if cell == "":
            return []
        name = self._written.get(cells.text(cell))
        return self._folded.get(cells.folded(cell), []) if name is None else [name]

    def places(self, line: Row) -> dict[str, list[int]]:
        """Of each name along a row or a column."""
        found: dict[str, list[int]] = {}
        for place, cell in enumerate(line):
            for name in self.matching(cell):
                found.setdefault(name, []).append(place)
        return found


class TableHead(NamedTuple):
    reading: Reading
    top: list[Row]  # the first rows of the file
    position: int  # of the header among them

    @property
    def header(self) -> Row:
        return self.top[self.position]


def find_head(readings: Sequence[Reading], wanted: KnownNames, needed: int) -> TableHead:
    """The first row with the most of the names. One with other headings beside them goes before a title."""
    heads = []
    for reading in readings:
        top = list(itertools.islice(reading.rows(0, None), TOP_ROWS))
        for position, row in enumerate(top):
            if filled := [cell for cell in row if cells.text(cell)]:
                count = len(wanted.places(filled))
                is_heading = len(filled) > 1 and not any(map(cells.is_quantity, filled))
                width = 0 if count else len(filled)
                heads.append(((count, is_heading, width), TableHead(reading, top, position)))
    if not heads:
        raise ModelError(f"it is empty, or its first {TOP_ROWS} rows are.")
    (count, *_), best = max(heads, key=lambda head: head[0])
    sheets = list(dict.fromkeys(head.reading.sheet for (found, *_), head in heads if found == count))
    if count >= needed and len(sheets) > 1:
        raise ModelError(
            f'the sheets {listed(sheets)} each have these columns. Name one, as in {{ file = "...", sheet = "..." }}.'
        )
    return best


def one_place(name: str, places: dict[str, list[int]], line: Row, what: str, group: str, first: int = 1) -> int:
    """The `what`, a row or a column, with this name or else its `group`. A message counts them from `first`."""
    found = places.get(name) or places.get(group, [])
    if len(found) > 1:
        both = " and ".join(str(place + first) for place in found[:2])
        raise ModelError(f"the {what}s {both} are both named {validation.shown(name)}. Rename or delete one.")
    if not found:
        either = " or ".join(map(validation.shown, dict.fromkeys([name, group])))
        raise ModelError(f"no {what} is named {either}. {nearest(name, line)}")
    return found[0]


def nearest(name: str, line: Iterable[object]) -> str:
    """The sentence that follows a name that was not found."""
    others = list(dict.fromkeys(filter(None, map(cells.text, line))))
    if UNCOMPUTED in others:
        return f"One of the names is missing: {cells.fault(UNCOMPUTED).reason}"
    hint = validation.suggestion(name, [other[:100] for other in others[:TOP_ROWS]])
    return hint if hint.startswith("Did") else f"It has {listed(others)}." if others else "It has no names."


def listed(names: Sequence[object]) -> str:
    more = f" and {len(names) - SHOWN_NAMES:,} more" * (len(names) > SHOWN_NAMES)
    return ", ".join(map(validation.shown, names[:SHOWN_NAMES])) + more
