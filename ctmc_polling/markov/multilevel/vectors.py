"""The numba kernels for a multilevel solve's passes over vectors. Most work on a range, so threads can share them."""

import numpy as np

from ctmc_polling.runtime import kernel
from ctmc_polling.runtime.arrays import Array

TINY = 1e-200


@kernel
def add_by_aggregate(flows: Array, factors: Array, aggregate: Array, totals: Array) -> None:
    """Empty `factors` stand for ones."""
    for j in range(len(flows)):
        totals[aggregate[j]] += flows[j] * factors[j] if len(factors) else flows[j]


@kernel
def divide_by(low: int, high: int, values: Array, indices: Array, divisors: Array, out: Array) -> None:
    for e in range(np.uint64(low), np.uint64(high)):
        out[e] = values[e] / divisors[indices[e]]


@kernel
def product_form(low: int, high: int, states: Array, coordinates: Array, factors: Array, out: Array) -> None:
    """`factors` has a row for each axis."""
    for j in range(np.uint64(low), np.uint64(high)):
        state = states[j]
        axis = np.uint64(0)
        product = 1.0
        while axis < np.uint64(len(factors)):
            product *= factors[axis, np.uint32(coordinates[state, axis])]
            axis += np.uint64(1)
        out[j] = product + TINY


@kernel
def rescale(low: int, high: int, x: Array, factor: float) -> None:
    """Keep a positive iterate clear of underflow and overflow."""
    for j in range(np.uint64(low), np.uint64(high)):
        x[j] = max(abs(x[j]) * factor, TINY)


@kernel(reorder_sums=True)
def total_of(low: int, high: int, x: Array) -> float:
    total = 0.0
    for j in range(np.uint64(low), np.uint64(high)):
        total += x[j]
    return total


@kernel(reorder_sums=True)
def shift_of_times(low: int, high: int, before: Array, flows: Array, leaving: Array, factor: float) -> float:
    """How far the probabilities have moved from those in `before`, which they then replace."""
    total = 0.0
    for j in range(np.uint64(low), np.uint64(high)):
        time = flows[j] * factor / leaving[j]
        total = total + abs(time - before[j])
        before[j] = time
    return total


@kernel
def shares_of(
    low: int, high: int, flows: Array, states: Array, outflows: Array, aggregates: Array, boost: float, out: Array
) -> None:
    for k in range(np.uint64(low), np.uint64(high)):
        out[k] = boost * flows[states[k]] / outflows[aggregates[k]]


@kernel(reorder_sums=True)
def total_time(low: int, high: int, flows: Array, leaving: Array) -> float:
    total = 0.0
    for j in range(np.uint64(low), np.uint64(high)):
        total += flows[j] / leaving[j]
    return total


@kernel
def spread_times(low: int, high: int, flows: Array, leaving: Array, states: Array, factor: float, times: Array) -> None:
    for j in range(np.uint64(low), np.uint64(high)):
        flows[j] *= factor
        times[states[j]] = flows[j] / leaving[j]


@kernel
def norm_scale(
    low: int, high: int, flows: Array, leaving: Array, states: Array, importance: Array, least: float, scale: Array
) -> None:
    """The factors that turn changes of flow into terms of the error norm."""
    for j in range(np.uint64(low), np.uint64(high)):
        scale[j] = np.sqrt(importance[states[j]] / (leaving[j] * max(flows[j], least * leaving[j])))


@kernel(reorder_sums=True)
def scaled_products(low: int, high: int, x: Array, null: Array, scale: Array) -> Array:
    """The products x·x, x·null and null·null in the norm of `scale`."""
    square = product = own = 0.0
    for j in range(np.uint64(low), np.uint64(high)):
        y = x[j] * scale[j]
        unit = null[j] * scale[j]
        square = square + y * y
        product = product + y * unit
        own = own + unit * unit
    return np.array([square, product, own])


@kernel(reorder_sums=True)
def take_out(low: int, high: int, x: Array, null: Array, multiple: float, scale: Array) -> float:
    """Returns x·x for what is left, in the norm of `scale`."""
    square = 0.0
    for j in range(np.uint64(low), np.uint64(high)):
        x[j] -= multiple * null[j]
        square += (x[j] * scale[j]) ** 2
    return square


@kernel(reorder_sums=True)
def add_change(low: int, high: int, flows: Array, change: Array, leaving: Array) -> float:
    """The flows stay positive. Returns the time that they then stand for."""
    total = 0.0
    for j in range(np.uint64(low), np.uint64(high)):
        flows[j] = max(abs(flows[j] + change[j]), TINY)
        total += flows[j] / leaving[j]
    return total
