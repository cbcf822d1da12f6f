"""What a model's `slot` means for its parts: every time is whole slots, and some parts are given per slot."""

import copy
from typing import TypeVar

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.arrivals import PerSlot
from ctmc_polling.model.automata.definition import Discipline
from ctmc_polling.model.distributions import Geometric, Law
from ctmc_polling.model.part import Part
from ctmc_polling.runtime import validation

SLACK = 1e-9  # relative; 0.3 is three slots of 0.1
MOST_SLOTS = 10**8  # in one time, so that the slack stays well below a slot

_PER_SLOT = Geometric, PerSlot

Value = TypeVar("Value")


def in_slots(value: Value, slot: float | None) -> Value:
    """The same part, checked against the slot, which its geometric laws and its per-slot arrivals now know."""
    if isinstance(value, _PER_SLOT):
        return _knowing(value, slot)
    if slot is None and not _needs_slot(value):
        return value
    if isinstance(value, Law):
        if (atoms := value.atoms()) is None:
            raise ModelError(
                f"the {value.kind} law is not whole slots. In a model with a slot, use a deterministic, discrete or "
                "geometric law."
            )
        require_whole("the time", atoms[0], slot)
    elif isinstance(value, Part):
        for field, time in value.times().items() if isinstance(value, Discipline) else ():
            require_whole(f"{field} =", np.array([time]), slot)
        given = value.arguments()
        if (found := in_slots(given, slot)) != given:
            return type(value)(**found)
    elif isinstance(value, dict):
        return {key: _within(key, entry, slot) for key, entry in value.items()}  # type: ignore[return-value]
    elif isinstance(value, tuple) and value and isinstance(value[0], Part):
        return tuple(in_slots(entry, slot) for entry in value)  # type: ignore[return-value]
    return value


def _needs_slot(value: object) -> bool:
    if isinstance(value, Part):
        return isinstance(value, _PER_SLOT) or (not isinstance(value, Law) and _needs_slot(vars(value)))
    if isinstance(value, dict):
        return any(map(_needs_slot, value.values()))
    return isinstance(value, tuple) and bool(value) and isinstance(value[0], Part) and any(map(_needs_slot, value))


def _within(key: str, entry: Value, slot: float | None) -> Value:
    with validation.within(key):
        return in_slots(entry, slot)


def _knowing(part: Value, slot: float | None) -> Value:
    assert isinstance(part, _PER_SLOT)
    if slot is None:
        raise ModelError(f"the {part.family} {part.kind!r} needs slotted time. Give the model a slot, as in slot = 1.")
    if isinstance(part, Geometric) and part.mean < slot * (1 - SLACK):
        raise ModelError(f"a geometric time lasts at least one slot, so mean = {part.mean:g} must be {slot:g} or more.")
    found = copy.copy(part)
    vars(found).pop("tail_rate", None)
    found.store(slot=slot)
    return found


def require_whole(what: str, times: np.ndarray, slot: float | None) -> None:
    counts = times[np.isfinite(times)] / (slot or np.inf)
    for count in counts[np.abs(counts - counts.round()) > SLACK * counts][:1].tolist():
        refusal = ModelError(f"{what} {count * (slot or 0):.12g} is not a whole number of slots of {slot:g}.")
        refusal.wants_whole_number = True
        raise refusal
    if counts.max(initial=0) > MOST_SLOTS:
        raise ModelError(f"{what} {counts.max() * (slot or 0):g} is more than {MOST_SLOTS:,} slots. Use a longer slot.")
