"""What one cell holds: a name, a number or a duration, as spreadsheets write them."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ctmc_polling.errors import ModelError
from ctmc_polling.model.io.sheets.rows import UNCOMPUTED
from ctmc_polling.model.units.durations import nanoseconds
from ctmc_polling.model.units.names import SECOND, unit_length
from ctmc_polling.runtime import validation

MARKS = ".,"
LONGEST_NUMBER = 100  # characters

_INVISIBLE = re.compile("[\0\x1a\xad\u200b\u200e\u200f\u2060\ufeff]")
_DASH = re.compile("[-\u2010-\u2015\u2212]+")
_QUANTITY = re.compile(r"([+-]?)([0-9.,](?:[0-9.,'’ ]*[0-9.,])?)([eE][+-]?[0-9]{1,3})? ?(%|[^\W\d]*)")
_CLOCK = re.compile(r"(?:([0-9]+) days?,? )?([0-9]+):([0-5][0-9])(?::([0-5][0-9])(?:[.,]([0-9]{1,9}))?)?")
# The digits under each decimal mark. Thousands may be set off by the other mark, a space or an apostrophe.
_DIGITS = {
    mark: re.compile(rf"(?:[0-9]*|[1-9][0-9]{{0,2}}([{other} '’])(?:[0-9]{{3}}\1)*[0-9]{{3}})(?:[{mark}][0-9]*)?")
    for mark, other in zip(MARKS, reversed(MARKS), strict=True)
}


class CellNumber(NamedTuple):
    """A number, or a duration in nanoseconds."""

    size: float
    is_duration: bool = False


def text(cell: object) -> str:
    """Without stray spaces. A workbook holds the name 101 as a number."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFC", str(cell))).split())


def folded(cell: object) -> str:
    """What names that differ only by letter case, by width or by a closing period have in common."""
    name = unicodedata.normalize("NFKC", text(cell)).casefold()
    return name.partition(".")[0] if re.fullmatch(r"[0-9]+\.0+", name) else name.removesuffix(".") or name


def is_missing(cell: object) -> bool:
    return text(cell) in ("", UNCOMPUTED)


def is_dash(cell: object) -> bool:
    return bool(_DASH.fullmatch(text(cell)))


def is_quantity(cell: object) -> bool:
    """Under either decimal mark."""
    return bool(_clock(cell) or meanings(cell))


def meanings(cell: object) -> dict[str, CellNumber]:
    """What it is under each decimal mark that it fits."""
    if isinstance(cell, datetime.timedelta | datetime.time):
        return dict.fromkeys(MARKS, CellNumber(nanoseconds(cell), True))
    if not isinstance(cell, str):
        is_number = isinstance(cell, int | float) and not isinstance(cell, bool) and abs(cell) <= validation.LARGEST
        return dict.fromkeys(MARKS, CellNumber(float(cell))) if is_number else {}  # type: ignore[arg-type]
    if (clock := _clock(cell)) and clock[4]:
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups()[:4])
        size = (((24 * days + hours) * 60 + minutes) * 60 + seconds) * SECOND + int((clock[5] or "").ljust(9, "0"))
        return dict.fromkeys(MARKS, CellNumber(size, True))
    if not (found := _QUANTITY.fullmatch(_narrow(cell))):
        return {}
    sign, digits, exponent, unit = found.groups("")
    length = unit_length(unit)
    if (unit not in ("", "%") and length is None) or not digits.strip(MARKS):
        return {}
    power = int(exponent[1:] or 0) - 2 * (unit == "%")
    plain = {mark: re.sub(f"[^0-9{mark}]", "", digits) for mark in MARKS if _DIGITS[mark].fullmatch(digits)}
    return {
        mark: CellNumber(float(f"{sign}{number.replace(mark, '.')}e{power}") * (length or 1), length is not None)
        for mark, number in plain.items()
    }


def is_ambiguous(cell: object) -> bool:
    """As 1.234 and 1,234 are."""
    return len(set(meanings(cell).values())) > 1


def marks_shown(cells: Iterable[object]) -> Iterator[str]:
    """The decimal marks of those cells that fit only one, as 0,25 and 1,234.5 do."""
    return (mark for cell in cells if len(found := meanings(cell)) == 1 for mark in found)


def fault(cell: object) -> ModelError:
    """Why it is not one number."""
    shown = validation.shown(text(cell))
    if len(found := meanings(cell)) > 1:
        sizes = sorted(meaning.size for meaning in found.values())
        either = "" if found["."].is_duration else f" It could be {sizes[0]:g} or {sizes[1]:g}."
        return ModelError(
            f'{shown} is ambiguous.{either} Give the decimal mark, as in {{ file = "...", decimal = "," }} or with ".".'
        )
    if found:
        return ModelError(f"{shown} does not have the decimal mark that the model gives for this file.")
    if not text(cell):
        return ModelError("the cell is blank. Fill it in, or delete the row.")
    if cell == UNCOMPUTED:
        return ModelError("its formula has no stored value. Open the workbook in a spreadsheet program, and save it.")
    if _clock(cell):
        return ModelError(f"{shown} could be hours and minutes, or minutes and seconds. Write it as h:mm:ss.")
    if isinstance(cell, datetime.date):
        return ModelError(f"{shown} is a date. Give the cell the format of a number, or [h]:mm:ss for a duration.")
    return ModelError(f"{shown} is not a number. Correct it, or delete the row.")


def _narrow(cell: str) -> str:
    return unicodedata.normalize("NFKC", text(cell)).replace("\u2212", "-") if len(cell) <= LONGEST_NUMBER else ""


def _clock(cell: object) -> re.Match[str] | None:
    return _CLOCK.fullmatch(_narrow(cell)) if isinstance(cell, str) and ":" in cell else None
