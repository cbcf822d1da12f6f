"""The factors of a sub-generator, diag(killing + leaving) − rates = (I − L) S (I − U), by GTH elimination.

Each pivot in S is the sum of the rates that still leave its state, so nothing is subtracted.
Each number is a mantissa with an exponent of its own, so nothing underflows.
Every entry then has a small relative error (O'Cinneide, 1993), even in a nearly decomposable chain.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ctmc_polling.errors import ConvergenceError
from ctmc_polling.markov.direct.ordering import NONE
from ctmc_polling.markov.direct.pattern import Pattern, require_room
from ctmc_polling.runtime import checkpoint, kernel, progress
from ctmc_polling.runtime.arrays import Array

# Exponents have 32 bits, and three are added at a time.
LEAST_PIVOT_EXPONENT = -(2**27)
LEAST_EXPONENT = -(2**28)
ZERO_EXPONENT = -(2**29)
LEAST_SHIFT = -200  # a term that is this many bits below another no longer counts, and stays clear of subnormals
OPERATIONS_PER_CALL = 10**8  # some tens of milliseconds, so that Ctrl-C is heard


class Wide(NamedTuple):
    """The numbers mantissas · 2^exponents."""

    mantissas: Array
    exponents: Array

    @classmethod
    def of(cls, values: Array) -> "Wide":
        exponents = np.frexp(np.abs(values))[1]
        mantissas = np.ldexp(values.real, -exponents)
        if np.iscomplexobj(values):
            mantissas = mantissas + 1j * np.ldexp(values.imag, -exponents)
        return cls(mantissas, np.where(values == 0, ZERO_EXPONENT, exponents).astype(np.int32))

    def into_doubles(self) -> Array:
        """In place of the mantissas. What would be subnormal, and so slow, becomes 0."""
        mantissas = self.mantissas
        for part in (mantissas.real, mantissas.imag) if np.iscomplexobj(mantissas) else (mantissas,):
            np.ldexp(part, self.exponents, out=part)
            part[self.exponents < np.finfo(float).minexp] = 0
        return mantissas


class Factors(NamedTuple):
    pattern: Pattern
    entries: Wide  # side 0 is U, with the jumps out of each pivot; side 1 is L, with those into it
    pivots: Wide

    def times_from(self, source: Array) -> Wide:
        """The mean time in each state until the chain is killed, from a source that is nowhere negative."""
        pattern = self.pattern
        times = Wide.of(source[pattern.order])
        _substitute(*pattern.lists, *self.entries, *self.pivots, *times)
        return Wide(times.mantissas[pattern.places], times.exponents[pattern.places])


def beyond_range() -> ConvergenceError:
    return ConvergenceError(
        "some part of the chain is left so seldom that the time spent in it overflows double precision. "
        "A smaller capacity or a lower load usually shortens that time."
    )


def factorise(pattern: Pattern, rates: sp.csr_array, killing: Array) -> Factors:
    """`rates` lies within the pattern, with nothing on its diagonal. `killing` may be complex."""
    size = len(killing)
    supernodes = len(pattern.firsts) - 1
    kind = killing.dtype
    require_room(rates, pattern.entries, kind)
    pivots = Wide.of(killing[pattern.order])
    entries = Wide(np.zeros(2 * pattern.entries, kind), np.full(2 * pattern.entries, ZERO_EXPONENT, np.int32))
    for side, lists in enumerate((rates, rates.tocsc())):
        given = lists.indptr.astype(np.int64), lists.indices.astype(np.int32, copy=False), lists.data
        _load(side, pattern.order, pattern.places, *pattern.lists, *given, *entries)

    widest = int(np.diff(pattern.index_starts).max())
    row = Wide(np.empty(widest, kind), np.empty(widest, np.int32))
    waiting = np.full((3, supernodes), NONE, np.int32)
    positions = np.empty(size, np.int32)
    done = 0
    while done < supernodes:
        checkpoint()
        done = _eliminate(done, *pattern.lists, *entries, *pivots, *row, *waiting, positions)
        if done < supernodes:
            progress.info("%s states: %s left to eliminate", f"{size:,}", f"{size - pattern.firsts[done]:,}")
    if pivots.exponents.min() < LEAST_PIVOT_EXPONENT:
        raise beyond_range()
    return Factors(pattern, entries, pivots)


@kernel(inline=True)
def _shift(bits: int | np.int32) -> float:
    """2^bits, for bits <= 0."""
    return np.int64(np.int64(max(np.int32(bits), np.int32(LEAST_SHIFT)) + 1023) << 52).view(np.float64)


@kernel(inline=True)
def _sum(one: complex, one_exponent: int, other: complex, other_exponent: int) -> tuple[complex, int]:
    exponent = max(one_exponent, other_exponent)
    return one * _shift(one_exponent - exponent) + other * _shift(other_exponent - exponent), exponent


@kernel(inline=True)
def _normalised(mantissa: complex, exponent: int) -> tuple[complex, int]:
    """With a mantissa of size 1 to 2."""
    excess = (np.float64(abs(mantissa)).view(np.int64) >> 52) - 1023
    factor = np.int64((1023 - excess) << 52).view(np.float64)
    return mantissa * factor, max(exponent + excess, LEAST_EXPONENT) if mantissa != 0 else ZERO_EXPONENT  # type: ignore[return-value]


@kernel
def _load(
    side: int,
    order: Array,
    places: Array,
    owners: Array,
    firsts: Array,
    index_starts: Array,
    indices: Array,
    bases: Array,
    half: int,
    starts: Array,
    others: Array,
    rates: Array,
    mantissas: Array,
    exponents: Array,
) -> None:
    """Put each state's rates to, or from, later pivots into one side."""
    positions = np.empty(len(order), np.int32)
    for supernode in range(len(firsts) - 1):
        for position in range(index_starts[supernode + 1] - index_starts[supernode]):
            positions[indices[index_starts[supernode] + position]] = position
        for pivot in range(firsts[supernode], firsts[supernode + 1]):
            for link in range(starts[order[pivot]], starts[order[pivot] + 1]):
                if places[others[link]] > pivot and rates[link] != 0:
                    entry = side * half + bases[pivot] + positions[places[others[link]]]
                    mantissas[entry], exponents[entry] = math.frexp(rates[link])


@kernel
def _eliminate(
    supernode: int,
    owners: Array,
    firsts: Array,
    index_starts: Array,
    indices: Array,
    bases: Array,
    half: int,
    mantissas: Array,
    exponents: Array,
    pivots: Array,
    pivot_exponents: Array,
    row: Array,
    row_exponents: Array,
    first_waiting: Array,
    next_waiting: Array,
    reached: Array,
    positions: Array,
) -> int:
    """Left-looking elimination, from a supernode on, for a while. Returns the next supernode.

    An earlier supernode waits at the owner of the next index that it has `reached`.
    Until its turn, a pivot holds its state's killing rate.
    """
    operations = 0
    while supernode < len(firsts) - 1 and operations < OPERATIONS_PER_CALL:
        for position in range(index_starts[supernode + 1] - index_starts[supernode]):
            positions[indices[index_starts[supernode] + position]] = position
        reached[supernode] = 0
        source = first_waiting[supernode]
        is_own = False
        while not is_own:
            is_own = source == NONE  # the supernode's own pivots come last
            source = supernode if is_own else source
            start = index_starts[source]
            width = index_starts[source + 1] - start
            at = np.int64(reached[source])
            while at < width and indices[start + at] < firsts[supernode + 1]:
                target = np.int64(indices[start + at])
                end = min(np.int64(firsts[source + 1]), target)
                count = np.uint64(width - at - 1)
                for side in range(2 if count else 0):
                    own = side * half
                    other = (1 - side) * half
                    if _combine_rows(
                        firsts[source], end, own + at + 1, other + at, count,
                        bases, mantissas, exponents, pivots, pivot_exponents, row, row_exponents,
                    ):  # fmt: skip
                        for j in range(count):
                            index = np.uint32(indices[np.uint64(start + at + 1) + j])
                            entry = np.uint64(own + bases[target] + positions[index])
                            mantissas[entry], exponents[entry] = _sum(
                                mantissas[entry], exponents[entry], row[j], row_exponents[j]
                            )
                if is_own:
                    _finish_pivot(
                        target, at + 1, width, start, half, indices, bases,
                        mantissas, exponents, pivots, pivot_exponents,
                    )  # fmt: skip
                operations += 2 * (end - firsts[source] + 1) * (width - at + 10)
                at += 1
            following = next_waiting[source]
            reached[source] = at
            if at < width:
                next_waiting[source] = first_waiting[owners[indices[start + at]]]
                first_waiting[owners[indices[start + at]]] = source
            source = following
        supernode += 1
    return supernode


@kernel(inline=True, reorder_sums=True)
def _combine_rows(
    first: int,
    end: int,
    own: int,
    other: int,
    count: np.uint64,
    bases: Array,
    mantissas: Array,
    exponents: Array,
    pivots: Array,
    pivot_exponents: Array,
    row: Array,
    row_exponents: Array,
) -> bool:
    """The rates of the paths through some pivots: their rows from `own` on, times their entries at `other`.

    One pass finds each sum's largest exponent, so that the second can add without a branch. False if there is no path.
    """
    has_paths = False
    for pivot in range(first, end):
        if mantissas[bases[pivot] + other] != 0:
            if not has_paths:
                for j in range(count):
                    row[j] = 0
                    row_exponents[j] = ZERO_EXPONENT
            has_paths = True
            start = np.uint64(bases[pivot] + own)
            exponent = np.int32(exponents[bases[pivot] + other] + pivot_exponents[pivot])
            for j in range(count):
                row_exponents[j] = max(row_exponents[j], np.int32(exponent + exponents[start + j]))
    for pivot in range(first, end):
        if mantissas[bases[pivot] + other] != 0:
            start = np.uint64(bases[pivot] + own)
            factor = mantissas[bases[pivot] + other] * pivots[pivot]
            exponent = np.int32(exponents[bases[pivot] + other] + pivot_exponents[pivot])
            for j in range(count):
                row[j] += factor * mantissas[start + j] * _shift(exponent + exponents[start + j] - row_exponents[j])
    return has_paths


@kernel(inline=True)
def _finish_pivot(
    pivot: int,
    first: int,
    width: int,
    start: int,
    half: int,
    indices: Array,
    bases: Array,
    mantissas: Array,
    exponents: Array,
    pivots: Array,
    pivot_exponents: Array,
) -> None:
    """Sum the rates out of a state, divide its entries by that, and pass its killing rate on."""
    killing, killing_exponent = _normalised(pivots[pivot], pivot_exponents[pivot])
    total, exponent = killing, killing_exponent
    for entry in range(bases[pivot] + first, bases[pivot] + width):
        total, exponent = _sum(total, exponent, mantissas[entry], exponents[entry])
    total, exponent = _normalised(total, exponent)
    pivots[pivot] = total
    pivot_exponents[pivot] = exponent
    divisor = total if total != 0 else 1.0  # the caller refuses a pivot of 0
    for position in range(first, width):
        for side in range(2):
            entry = side * half + bases[pivot] + position
            mantissas[entry], exponents[entry] = _normalised(mantissas[entry] / divisor, exponents[entry] - exponent)
        if killing != 0 and mantissas[entry] != 0:
            later = indices[start + position]
            pivots[later], pivot_exponents[later] = _sum(
                pivots[later], pivot_exponents[later], mantissas[entry] * killing, exponents[entry] + killing_exponent
            )


@kernel
def _substitute(
    owners: Array,
    firsts: Array,
    index_starts: Array,
    indices: Array,
    bases: Array,
    half: int,
    mantissas: Array,
    exponents: Array,
    pivots: Array,
    pivot_exponents: Array,
    x: Array,
    x_exponents: Array,
) -> None:
    """x ← x (I − U)⁻¹ S⁻¹ (I − L)⁻¹"""
    for step in range(2 * len(x)):
        is_forward = step < len(x)
        pivot = step if is_forward else 2 * len(x) - 1 - step
        start = index_starts[owners[pivot]]
        value, exponent = _normalised(x[pivot], x_exponents[pivot])
        for position in range(pivot - firsts[owners[pivot]] + 1, index_starts[owners[pivot] + 1] - start):
            later = indices[start + position]
            entry = bases[pivot] + position + (0 if is_forward else half)
            if is_forward:
                x[later], x_exponents[later] = _sum(
                    x[later], x_exponents[later], value * mantissas[entry], exponent + exponents[entry]
                )
            else:
                value, exponent = _sum(
                    value, exponent, x[later] * mantissas[entry], x_exponents[later] + exponents[entry]
                )
        if is_forward:
            value /= pivots[pivot]
            exponent -= pivot_exponents[pivot]
        x[pivot], x_exponents[pivot] = _normalised(value, exponent)
