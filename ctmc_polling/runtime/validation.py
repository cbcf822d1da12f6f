"""Checks that turn a user's value into a clean one, or say what is wrong with it."""

import datetime
import difflib
import itertools
import math
import numbers
import re
import reprlib
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from ctmc_polling.errors import ModelError

Vector = tuple[float, ...]
Matrix = tuple[Vector, ...]

# Products of a few such numbers stay inside the range of a double.
SMALLEST, LARGEST = 1e-60, 1e60

# The share of letters that a typo keeps: three of four after a swap, and two of three in a word that short.
# Unrelated words reach 0.71, as "servers" and "service" do.
TYPO_LIKENESS = 3 / 4
SHORT_TYPO_LIKENESS = 2 / 3
SHORTEST_STEM = 3
SMALLEST_TOL = 1e-13  # a sum over millions of states has a rounding error of about this size

_DECIMAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")

ENDLESS = ("inf", "infinite", "infinity")


def shown(value: object) -> str:
    """A short, escaped form of a user's value, for a message."""
    if isinstance(value, float):
        return repr(float(value))
    if isinstance(value, int) and abs(value) > LARGEST:
        return "a number of more than 60 digits"
    return reprlib.repr(value)


@contextmanager
def within(place: str) -> Iterator[None]:
    """Put `place` in front of any ModelError raised inside."""
    try:
        yield
    except ModelError as error:
        error.reason = f"{place}: {error.reason}"
        error.args = (error.reason,)
        raise


def suggestion(word: object, choices: Iterable[str]) -> str:
    """The sentence that follows "unknown ...": the choice that `word` is a slip for, or all of them."""
    choices = list(choices)
    typed = str(word)[:100].casefold()
    likeness = {choice: difflib.SequenceMatcher(None, choice.casefold(), typed).ratio() for choice in choices}
    slips = [choice for choice in choices if _is_slip(typed, choice.casefold(), likeness[choice])]
    if slips:
        return f"Did you mean {max(slips, key=likeness.__getitem__)!r}?"
    return f"Choose from {', '.join(map(repr, choices))}." if choices else "It takes none."


def _is_slip(typed: str, choice: str, likeness: float) -> bool:
    """Whether `typed` is `choice` with a typo, cut short, or with an ending added."""
    shorter, longer = sorted((typed, choice), key=len)
    if len(shorter) >= SHORTEST_STEM and longer.startswith(shorter):
        return True
    return likeness >= (TYPO_LIKENESS if len(longer) > SHORTEST_STEM else SHORT_TYPO_LIKENESS)


def spelled(word: str, joiner: str) -> str:
    """A key or a kind in its one spelling, so that `K_Limited` is `k-limited`."""
    return re.sub(r"[-_\s\u2010-\u2015\u2212]+", joiner, unicodedata.normalize("NFKC", word).strip().lower())


def among(word: str, choices: Iterable[str]) -> str:
    """The choice that `word` is but for its joiners, as `klimited` is `k-limited`, or else `word`."""
    letters = spelled(word, "")
    return next((choice for choice in choices if choice.replace("-", "").replace("_", "") == letters), word)


def real(field: str, value: object) -> float:
    """A finite number. A number in quotes counts."""
    if isinstance(value, str):
        if re.fullmatch(r"[+-]?[0-9.]*,[0-9.,]+([eE][+-]?[0-9]+)?", value.strip()):
            raise ModelError(
                f"{field} = {shown(value)} has a comma, which is ambiguous. "
                "Write a decimal point and no thousands separator."
            )
        if _DECIMAL.fullmatch(value.strip()):
            value = float(value)
    if type(value) is not float and (isinstance(value, datetime.timedelta) or _is_clock_data(value)):
        raise ModelError(f"{field} must be a number in the model's unit of time, not {shown(value)}.")
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ModelError(f"{field} must be a number, not {shown(value)}.")
    if value != value or value in (math.inf, -math.inf):
        raise ModelError(f"{field} must be a finite number, not {shown(value)}.")
    if value and not SMALLEST <= abs(value) <= LARGEST:  # type: ignore[operator]  # the stubs give abs(Real) no order
        raise ModelError(f"{field} = {shown(value)} is out of range: sizes run from {SMALLEST:g} to {LARGEST:g}.")
    return float(value) + 0.0


def _is_clock_data(value: object) -> bool:
    """Whether it holds NumPy's durations or dates, which pass for whole numbers of nanoseconds."""
    return getattr(getattr(value, "dtype", None), "kind", None) in ("m", "M")


def non_negative(field: str, value: object) -> float:
    number = real(field, value)
    if number < 0:
        raise ModelError(f"{field} = {number:g} is negative. It must be 0 or more.")
    return number


def positive(field: str, value: object) -> float:
    number = real(field, value)
    if number <= 0:
        raise ModelError(f"{field} must be positive, not {number:g}.")
    return number


def is_endless(value: object) -> bool:
    return isinstance(value, float | str) and str(value).strip().lower() in ENDLESS


def positive_or_endless(field: str, value: object) -> float:
    return math.inf if is_endless(value) else positive(field, value)


def probability(field: str, value: object) -> float:
    number = real(field, value)
    if not 0 <= number <= 1:
        raise ModelError(f"{field} must be a probability from 0 to 1, not {number:g}.")
    return number


def whole(field: str, value: object, low: int, high: int = 10**9) -> int:
    number = real(field, value)
    if not number.is_integer() or not low <= number <= high:
        refusal = ModelError(f"{field} must be a whole number from {low} to {high:,}, not {number:.12g}.")
        refusal.wants_whole_number = True
        raise refusal
    return int(number)


def tolerance(value: object) -> float:
    tol = real("tol", value)
    if not SMALLEST_TOL <= tol < 1:
        raise ModelError(f"tol must be at least {SMALLEST_TOL:g} and below 1, not {tol:g}.")
    return tol


def precision(value: object) -> float:
    if (share := positive("precision", value)) >= 1:
        raise ModelError(f"precision is a relative half-width below 1, such as 0.01, not {share:g}.")
    return share


def seed(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 0:
        raise ModelError(f"seed must be a whole number from 0 up, not {shown(value)}.")
    return int(value)


def flag(field: str, value: object) -> bool:
    if isinstance(value, str) and value.strip().lower() in ("true", "false"):
        return value.strip().lower() == "true"
    if not isinstance(value, bool):
        raise ModelError(f"{field} must be true or false, not {shown(value)}.")
    return value


def as_lists(value: object) -> object:
    """An array, a NumPy number or a pandas series as Python's own. Anything else stays."""
    return value.tolist() if hasattr(value, "tolist") and not _is_clock_data(value) else value


def items(field: str, value: object, most: int) -> list[object]:
    """A list of 1 to `most` entries."""
    value = as_lists(value)
    if isinstance(value, str | bytes | Mapping | set | frozenset) or not isinstance(value, Iterable):
        raise ModelError(f"{field} must be a list, not {shown(value)}.")
    entries = list(itertools.islice(value, most + 1))
    if not 1 <= len(entries) <= most:
        raise ModelError(f"{field} has {f'more than {most:,}' if entries else 0} entries. It must have 1 to {most:,}.")
    return entries


def vector(field: str, value: object, most: int) -> Vector:
    """A list of numbers. A matrix with one row or one column counts, since MATLAB and R write vectors so."""
    entries = items(field, value, most)
    clean = [x or 0.0 for x in entries if type(x) is float and (SMALLEST <= x <= LARGEST or not x)]
    if len(clean) == len(entries):  # the fast way, for a million samples
        return tuple(clean)
    if all(isinstance(entry, list | tuple) or getattr(entry, "ndim", 0) for entry in entries):
        rows = [items(f"{field}[{i}]", row, most) for i, row in enumerate(entries)]
        if len(rows) == 1 or all(len(row) == 1 for row in rows):
            entries = list(itertools.chain(*rows))
    return tuple(real(f"{field}[{i}]", entry) for i, entry in enumerate(entries))


def rates(field: str, value: object, most: int) -> Vector:
    entries = vector(field, value, most)
    least = min(entries)
    non_negative(f"{field}[{entries.index(least)}]", least)
    return entries


def square(field: str, value: object, most: int) -> Matrix:
    rows = [items(f"{field}[{i}]", row, most) for i, row in enumerate(items(field, value, most))]
    for i, row in enumerate(rows):
        if len(row) != len(rows):
            raise ModelError(f"{field} must be square: it has {len(rows)} rows, but row {i} has {len(row)} entries.")
    return tuple(tuple(real(f"{field}[{i}][{j}]", entry) for j, entry in enumerate(row)) for i, row in enumerate(rows))
