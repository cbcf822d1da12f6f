"""Kernels for sums over the states of how many wait in each queue. One is subtracted before any sum, since at light
load the mean length and the share in service agree in many digits."""

import numpy as np

from ctmc_polling.runtime import kernel

Array = np.ndarray

BLOCK = 4096  # terms that are added in a row, which bounds the rounding


@kernel
def mean_waiting(low: int, high: int, modes: Array, registers: Array, serving: Array, pi: Array) -> Array:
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
def weigh_waiting(
    low: int, high: int, modes: Array, registers: Array, serving: Array, each: Array, bases: Array, out: Array
) -> None:
    for state in range(np.uint64(low), np.uint64(high)):
        mode = np.uint32(modes[state])
        total = 0.0
        for queue in range(len(each)):
            total += each[queue] * (registers[state, queue] - serving[mode, queue])
        out[state] = bases[mode] + total
