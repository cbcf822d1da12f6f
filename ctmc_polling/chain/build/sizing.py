"""How large a chain would be, and whether it fits, before anything is allocated."""

import collections
import functools
from typing import NamedTuple

import numpy as np

from ctmc_polling.approximation.region import Region
from ctmc_polling.chain.build.ranking import Shape, count
from ctmc_polling.chain.build.tables import RuleTables
from ctmc_polling.errors import TooLargeError
from ctmc_polling.runtime import HUGE, bytes_in_words

# The peak of a multilevel solve, from measurements: bytes per state, entry, register and entry of a line's band.
BYTES, BYTES_WHEN_HUGE = np.array([300, 22, 4, 24]), np.array([200, 12, 1, 24])
MOST_ENTRIES = 2**31 - 1  # indices have 32 bits


class Size(NamedTuple):
    states: float
    entries: float
    memory: float

    def fits(self, memory: float) -> bool:
        return self.memory <= memory and self.entries <= MOST_ENTRIES


@functools.lru_cache(maxsize=32)
def mode_shapes(tables: RuleTables) -> list[Shape]:
    return [Shape.of(tables.composition, mode) for mode in tables.modes]


def measure(tables: RuleTables, region: Region) -> Size:
    return _measured(tables, tuple(region.caps.tolist()), tuple(region.weights.tolist()), region.total)


@functools.lru_cache(maxsize=256)
def _measured(tables: RuleTables, caps: tuple[int, ...], weights: tuple[int, ...], total: int) -> Size:
    region = Region(np.array(caps), np.array(weights), total)
    shapes = collections.Counter(mode_shapes(tables))
    counts: dict[Shape, float] = {}
    for shape in shapes:
        counts[shape] = count(tables.composition, shape, region)
        if sum(counts.values()) > 1e13:  # hopeless: the order of magnitude will do
            break
    rest = sum(counts.values()) / len(counts)
    per_mode = np.array([counts.get(shape, rest) for shape in mode_shapes(tables)])
    states = float(per_mode.sum())
    sources = np.repeat(np.arange(len(tables.rule_ptr) - 1), np.diff(tables.rule_ptr))
    if_full, queues = tables.rules[:, 1:3].T
    fired = 1 - (if_full == sources) / (region.caps[queues] + 1)  # an arrival that is lost may change nothing
    # One for the diagonal, and about one more where a rule fans out in the vanishing modes.
    entries = float(per_mode @ (np.bincount(sources, fired, len(per_mode))[: len(per_mode)] + 1.5))
    band = float(per_mode[: tables.tangible_count] @ np.minimum(np.bincount(tables.stages)[tables.stages] - 1, 24))
    return _sized(states, entries, tables.composition.zero, band)


def size_of(states: float, queues: float) -> Size:
    """The least for so many states of so many queues."""
    return _sized(states, 2 * states, queues, 0)


def _sized(states: float, entries: float, registers: float, band: float) -> Size:
    counts = np.array([states, entries, states * registers, band], float)
    return Size(states, entries, float(max(counts @ BYTES * HUGE / max(states, HUGE), counts @ BYTES_WHEN_HUGE)))


def in_words(number: float) -> str:
    return f"{number:,.0f}" if number < 1e9 else f"{number:.1e}"


def too_large(what: str, size: Size, memory: float, advice: str = "", evidence: str = "") -> TooLargeError:
    limit = f"max_memory allows {bytes_in_words(memory)}"
    if size.memory <= memory:
        limit = f"a chain may have {MOST_ENTRIES:,} transitions"
    needs = f"{what} needs about {in_words(size.states)} states and {bytes_in_words(size.memory)}"
    return TooLargeError(f"{needs}, but {limit}. {evidence}".strip(), advice)


def require_fit(tables: RuleTables, region: Region, memory: float) -> None:
    size = measure(tables, region)
    if not size.fits(memory):
        raise too_large(
            f"the chain with {region}",
            size,
            memory,
            "Smaller caps, a cap on the total or a larger max_memory would help.",
        )
