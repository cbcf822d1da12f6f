"""The digits of a figure that its error supports, for every table that is printed."""

import decimal
import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

MOST_DIGITS = 6

# Every field is given, since a caller may have changed both the current context and the default one.
CONTEXT = decimal.Context(40, decimal.ROUND_HALF_EVEN, -999, 999, 1, 0, [], [decimal.InvalidOperation])


def supported(value: float, error: float, digits: int, shows_error: bool = False) -> list[Decimal]:
    """A finite figure with at most `digits`, rounded to a unit of at least twice its finite error.

    So its last digit is off by at most one. If that leaves one digit or none, the figure is rounded to the first digit
    of its error instead, and followed by an error that covers the rounding too.
    """
    with decimal.localcontext(CONTEXT):
        leading = Decimal(f"{value:.{digits}g}")
        if not error:
            return [leading.normalize()]
        size = leading.adjusted() if value else -999
        unit = max(math.ceil(math.log10(error) + math.log10(2)), size - digits + 1)
        if (size > unit or unit > math.log10(error) + math.log10(20)) and not shows_error:
            return [_to_unit(Decimal(value), unit)]
        unit = max(math.floor(math.log10(error)), size - digits + 1)
        rounded = _to_unit(Decimal(value), unit)
        return [rounded, _to_unit(Decimal(str(error)) + abs(rounded - Decimal(value)), unit, ROUND_CEILING)]


def shown(
    value: complex, error: float = 0.0, digits: int = MOST_DIGITS, is_signed: bool = False, shows_error: bool = False
) -> str:
    """Such as 3.14, or 3.1 ± 0.4. A figure that cannot be negative, and is within its error of 0, is only "< 8e-09"."""
    if isinstance(value, complex):
        real, imaginary = (shown(part, error, digits, is_signed=True) for part in (value.real, value.imag))
        return f"({real}) + ({imaginary})j"
    value, error = float(value), float(error)
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    if not error < math.inf:
        return "?"
    if not error:
        return f"{value:.{digits}g}"
    if 0 <= value <= error and not is_signed:
        return f"< {end(value + error, value + error, is_upper=True)}"
    parts = supported(value, error, digits, shows_error)
    return _text(parts[0], keeps_zeros=False) if len(parts) == 1 else " ± ".join(map(_text, parts))


def end(value: float, error: float, is_upper: bool, digits: int = MOST_DIGITS) -> str:
    """An end of a range that reaches `error` from its figure, rounded outwards at the first digit of that error."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return shown(value, 0.0, digits)
    with decimal.localcontext(CONTEXT):
        number = Decimal(str(value))
        unit = max(min(math.floor(math.log10(error)), number.adjusted()), number.adjusted() - digits + 1)
        return _text(_to_unit(number, unit, ROUND_CEILING if is_upper else ROUND_FLOOR))


def shown_error(error: float) -> str:
    """One digit, rounded up."""
    return f"{float(end(error, error, is_upper=True)):.0e}" if not math.isnan(error) else "-"


def with_its_error(value: complex, error: float, ends: tuple[complex, complex] | None = None) -> str:
    """Down to the second digit of the error, which stands beside it, or else of the nearer of `ends`."""
    if ends is None:
        number = f"{value:.{_down_to(abs(value), error)}g}"
        return f"{f'({number})' if isinstance(value, complex) else number} ± {error:.2g}"
    low, high = ends
    digits = _down_to(abs(value), min(abs(high - value), abs(value - low)) or abs(high - low))
    return f"{value:.{digits}g} [{low:.{digits}g}, {high:.{digits}g}]"


def _down_to(size: float, error: float) -> int:
    if not (0 < error < math.inf and 0 < size < math.inf):
        return 6 if error else 15
    return min(max(2 - math.floor(math.log10(error) - math.log10(size)), 2), 15)


def _to_unit(number: Decimal, unit: int, rounding: str | None = None) -> Decimal:
    return +number.quantize(Decimal(1).scaleb(unit), rounding)  # the plus drops the sign of a zero


def _text(number: Decimal, keeps_zeros: bool = True) -> str:
    """As Python prints a float, which has a power of ten where the zeros before its point are not known."""
    form = f"{'#' * keeps_zeros}.{len(number.as_tuple().digits)}g"
    return format(float(number), form).replace(".e", "e").removesuffix(".")
