"""Numbers as a reader expects them, with no digit that their error does not support."""

import math
from decimal import Decimal

from ctmc_polling.results.digits import CONTEXT, end, shown, supported

DIGITS = 3  # that a decision needs; the tables of the methods have the others
GIVEN_DIGITS = 6  # of a number in the model
LEAST_PLAIN, MOST_PLAIN = -5, 9  # the powers of ten between which a number is written out
LEAST_PERCENT = 1e-5  # a smaller share is a power of ten, as losses in networks are quoted
NO_NOISE = 1e-6  # the relative error of a simulated figure that is as good as known, such as a number of slots
SPACE = "\u00a0"  # no line ends in it
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def figure(value: float, error: float, shows_error: bool = False, unit: str | None = None) -> str:
    """Such as 3.14, 1,200 ± 100 or < 0.02, for a figure that cannot be negative."""
    value, error = float(value), float(error)
    if not (math.isfinite(value) and error < math.inf):
        return {"-": "–", "inf": "infinite", "?": "unknown"}[shown(value, error)]
    if error and value <= error:
        return measured(f"<{SPACE}{bound(value + error, value + error, is_upper=True)}", unit)
    shows_error &= error > NO_NOISE * value
    digits = max(DIGITS + shows_error, len(f"{value:.0f}") * (value < 10**MOST_PLAIN))
    parts = supported(value, error, digits, shows_error)
    if error and _last_place(parts[0]) > 0 and value < 10**MOST_PLAIN:  # its last zeros would pass for digits
        parts = supported(value, error, digits, shows_error=True)
    return measured(f"{SPACE}±{SPACE}".join(_written(part, like=parts[0]) for part in parts), unit)


def share(value: float, error: float, shows_error: bool = False) -> str:
    if value + error < LEAST_PERCENT:
        return figure(value, error, shows_error)
    words = figure(100 * value, 100 * error, shows_error)
    return f"{words}%" if words[-1].isdigit() else words


def bound(value: float, reach: float, is_upper: bool) -> str:
    """An end of a range of this reach, rounded outwards."""
    return _written(Decimal(end(value, reach, is_upper, DIGITS)))


def given(value: float, unit: str | None = None, digits: int = GIVEN_DIGITS) -> str:
    """A number that has no error."""
    if math.isinf(value):
        return "infinite"
    return measured(_written(Decimal(f"{value:.{max(digits, len(f'{value:.0f}'))}g}").normalize(CONTEXT)), unit)


def measured(number: str, unit: str | None) -> str:
    return f"{number}{SPACE}{unit}" if unit else number


def _last_place(number: Decimal) -> int:
    return int(number.as_tuple().exponent)


def _written(number: Decimal, like: Decimal | None = None) -> str:
    """An error is written out if its figure is."""
    if not number or LEAST_PLAIN <= (like or number).adjusted() < MOST_PLAIN:
        return f"{number:,f}".replace("-", "−")
    lead, _, power = f"{number:e}".replace("+", "").partition("e")
    return f"{lead}×10{power.translate(_RAISED)}"
