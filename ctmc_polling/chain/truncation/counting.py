"""Sums over the states of how many wait in each row. One is subtracted before any sum, since at light
load the mean length and the share in service agree in many digits."""

import numpy as np

from ctmc_polling.runtime import kernel
from ctmc_polling.runtime.thread_pool import in_ranges

Array = np.ndarray

BLOCK = 4096  # terms that are added in a row, which bounds the rounding
FEW_STATES = 5000  # for which NumPy is as fast as a kernel, which then need not be compiled


def mean_waiting(modes: Array, registers: Array, serving: Array, pi: Array) -> Array:
    if len(pi) <= FEW_STATES:
        return pi @ _waiting(modes, registers, serving)
    pi = pi.view()
    pi.flags.writeable = False  # or numba would compile once more for a vector that is not
    return np.sum(in_ranges(_mean_waiting, len(pi), modes, registers, serving, pi), axis=0)


def weighed_waiting(modes: Array, registers: Array, serving: Array, each: Array, bases: Array) -> Array:
    """Per state, its mode's base, and those who wait times their queue's factor."""
    if len(modes) <= FEW_STATES:
        return bases[modes] + _waiting(modes, registers, serving) @ each
    in_ranges(_weigh_waiting, len(modes), modes, registers, serving, each, bases, out := np.empty(len(modes)))
    return out


def _waiting(modes: Array, registers: Array, serving: Array) -> Array:
    return np.subtract(registers[:, : serving.shape[1]], np.take(serving, modes, axis=0), dtype=float)


@kernel
def _mean_waiting(low: int, high: int, modes: Array, registers: Array, serving: Array, pi: Array) -> Array:
    means = np.zeros(serving.shape[1])
    part = np.zeros(serving.shape[1])
    for first in range(low, high, BLOCK):
        for state in range(np.uint64(first), np.uint64(min(first + BLOCK, high))):
            mode = np.uint32(modes[state])
            mass = pi[state]
            for queue in range(len(part)):
                part[queue] += mass * (registers[state, queue] - serving[mode, queue])
        for queue in range(len(part)):
            means[queue] = means[queue] + part[queue]
            part[queue] = 0.0
    return means


@kernel(reorder_sums=True)
def _weigh_waiting(
    low: int, high: int, modes: Array, registers: Array, serving: Array, each: Array, bases: Array, out: Array
) -> None:
    for state in range(np.uint64(low), np.uint64(high)):
        mode = np.uint32(modes[state])
        total = 0.0
        for queue in range(len(each)):
            total += each[queue] * (registers[state, queue] - serving[mode, queue])
        out[state] = bases[mode] + total
