"""The units of time that have a fixed length."""

import unicodedata

from ctmc_polling.errors import ModelError
from ctmc_polling.runtime import validation

SECOND = 10**9  # nanoseconds, in which every length here is whole

# "m" could be minutes or months, and months and years differ in length.
_SPELLINGS = {
    1: "ns nanosecond nanoseconds",
    10**3: "us μs microsecond microseconds",
    10**6: "ms msec millisecond milliseconds",
    SECOND: "s sec secs second seconds",
    60 * SECOND: "min mins minute minutes",
    3600 * SECOND: "h hr hrs hour hours",
    86400 * SECOND: "d day days",
    604800 * SECOND: "wk week weeks",
}
_LENGTHS = {name: length for length, names in _SPELLINGS.items() for name in names.split()}


def unit_length(unit: object) -> int | None:
    """In nanoseconds, if it is a known unit."""
    return _LENGTHS.get(unicodedata.normalize("NFKC", unit).strip().lower()) if isinstance(unit, str) else None


def required_length(unit: object) -> int:
    """That of a model's `time_unit`, once a duration has been met."""
    if (length := unit_length(unit)) is None:
        found = "has no time_unit" if unit is None else f"has time_unit = {validation.shown(unit)}, of unknown length"
        known = ", ".join(f'"{names.split()[0]}"' for names in _SPELLINGS.values())
        raise ModelError(f"a duration needs a unit, but the model {found}. Set time_unit to one of {known}.")
    return length
