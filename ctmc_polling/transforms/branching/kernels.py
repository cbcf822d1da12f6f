"""Laps of the infinite product for many points at once. The innermost loops run over points, in real arithmetic."""

import cmath
import math

import numpy as np

from ctmc_polling.runtime import kernel

WIDTH = 64  # points whose rows stay in the first cache
TAYLOR_REACH = 0.25  # of the series for exp(w) − 1; a larger w is halved first
MOST_NEWTON_STEPS = 30
NEWTON_END = 1e-20  # the squared relative step after which the next would be lost in rounding
# Offsets in the work array. As constants they prove to the compiler that the parts do not overlap.
X, VALUE, SLOPE, PART, SPARE, REST, ROOT, TOTAL, END = range(0, 18 * WIDTH, 2 * WIDTH)
IM = WIDTH  # from a real part to its imaginary part


@kernel(inner=True, borrows=True, reorder_sums=True)
def _fixed_time(work: np.ndarray, time: float) -> None:
    """PART = 1 − exp(−time·X), with its digits near 0."""
    powers = 0.0
    for p in range(WIDTH):
        powers += (work[X + p] ** 2 + work[X + IM + p] ** 2) ** 2
    largest = math.sqrt(math.sqrt(powers)) + 1e-70  # a bound that, unlike a maximum, is found in parallel
    halvings = max(math.frexp(time * largest / TAYLOR_REACH)[1], 0)
    scale = time * 0.5**halvings
    degree, term = 1, scale * largest
    while term > 2e-17 * (degree + 1) and degree < 20:
        degree += 1
        term *= scale * largest / degree
    for p in range(WIDTH):
        work[PART + p] = work[PART + IM + p] = 0.0
    for k in range(degree, 0, -1):
        factor = scale / k
        for p in range(WIDTH):
            a, b, c, d = factor * work[X + p], factor * work[X + IM + p], 1 - work[PART + p], -work[PART + IM + p]
            work[PART + p], work[PART + IM + p] = a * c - b * d, a * d + b * c
    for _ in range(halvings):
        for p in range(WIDTH):
            a, b = work[PART + p], work[PART + IM + p]
            work[PART + p], work[PART + IM + p] = a * (2 - a) + b * b, 2 * b * (1 - a)
    for p in range(WIDTH):
        work[SPARE + p], work[SPARE + IM + p] = time, 0.0


@kernel(inner=True, borrows=True, reorder_sums=True)
def _erlang_time(work: np.ndarray, rate: float, stages: int) -> None:
    """PART = 1 − (rate / (rate + X))^stages"""
    for p in range(WIDTH):
        a, b = work[X + p], work[X + IM + p]
        inverse = 1 / ((rate + a) ** 2 + b * b)
        work[PART + p], work[PART + IM + p] = (a * (rate + a) + b * b) * inverse, b * rate * inverse
        work[SPARE + p], work[SPARE + IM + p] = stages * (rate + a) * inverse, -stages * b * inverse
    for _ in range(stages - 1):
        for p in range(WIDTH):
            a, b = work[X + p] + work[PART + p] * rate, work[X + IM + p] + work[PART + IM + p] * rate
            c, d = work[SPARE + p] / stages, work[SPARE + IM + p] / stages
            work[PART + p], work[PART + IM + p] = a * c - b * d, a * d + b * c


@kernel(inner=True, borrows=True, reorder_sums=True)
def _curve(work: np.ndarray, pieces: np.ndarray, first: int, end: int, wants_slope: bool) -> None:
    """VALUE = one minus the LST at X, and its SLOPE. Each piece leaves its slope over its LST in SPARE."""
    for p in range(WIDTH):
        work[VALUE + p] = work[VALUE + IM + p] = work[SLOPE + p] = work[SLOPE + IM + p] = 0.0
    for piece in range(first, end):
        weight, mean, stages = pieces[piece, 0], pieces[piece, 1], int(pieces[piece, 2])
        if stages:
            _erlang_time(work, stages / mean, stages)
        else:
            _fixed_time(work, mean)
        for p in range(WIDTH):
            work[VALUE + p] += weight * work[PART + p]
            work[VALUE + IM + p] += weight * work[PART + IM + p]
        for p in range(WIDTH if wants_slope else 0):
            a, b, c, d = (
                weight * (1 - work[PART + p]),
                -weight * work[PART + IM + p],
                work[SPARE + p],
                work[SPARE + IM + p],
            )
            work[SLOPE + p] += a * c - b * d
            work[SLOPE + IM + p] += a * d + b * c


@kernel(inner=True, borrows=True, reorder_sums=True)
def _inflow(work: np.ndarray, rates: np.ndarray, y: np.ndarray, without: int) -> None:
    for p in range(WIDTH):
        work[X + p] = work[X + IM + p] = 0.0
    for row in range(len(rates)):
        rate = rates[row] * (row != without)
        for p in range(WIDTH):
            work[X + p] += rate * y[row, 0, p]
            work[X + IM + p] += rate * y[row, 1, p]


@kernel(inner=True, borrows=True, reorder_sums=True)
def _busy_period(work: np.ndarray, pieces: np.ndarray, first: int, end: int, own: float, going_on: float) -> bool:
    """VALUE = the θ = 1 − going_on + going_on·curve(X + own·θ), by Newton's method.

    It is the right one if X and θ lie right of 0.
    """
    outside = 0
    stopping = 1 - going_on
    for p in range(WIDTH):
        work[REST + p], work[REST + IM + p] = work[X + p], work[X + IM + p]
        work[ROOT + p] = work[ROOT + IM + p] = 0.0
        outside += work[X + p] < -1e-14
    for _ in range(MOST_NEWTON_STEPS):
        _curve(work, pieces, first, end, True)
        moving = 0
        for p in range(WIDTH):
            a = stopping + going_on * work[VALUE + p] - work[ROOT + p]
            b = going_on * work[VALUE + IM + p] - work[ROOT + IM + p]
            c, d = 1 - going_on * own * work[SLOPE + p], -going_on * own * work[SLOPE + IM + p]
            inverse = 1 / (c * c + d * d)
            a, b = (a * c + b * d) * inverse, (b * c - a * d) * inverse
            c, d = work[ROOT + p] + a, work[ROOT + IM + p] + b
            work[ROOT + p], work[ROOT + IM + p] = work[VALUE + p], work[VALUE + IM + p] = c, d
            work[X + p], work[X + IM + p] = work[REST + p] + own * c, work[REST + IM + p] + own * d
            moving += not a * a + b * b <= NEWTON_END * (c * c + d * d)
        if not moving:
            for p in range(WIDTH):
                outside += work[ROOT + p] < -1e-14
            return not outside
    return False


@kernel(inner=True, borrows=True)
def _divided_difference(pieces: np.ndarray, first: int, end: int, a: complex, b: complex) -> complex:
    """Of the curve between two points, without cancellation where they meet."""
    a, b = (a, b) if a.real >= b.real else (b, a)
    total = 0j
    for piece in range(first, end):
        weight, mean, stages = pieces[piece, 0], pieces[piece, 1], int(pieces[piece, 2])
        if stages:
            u, v = 1 / (1 + a * mean / stages), 1 / (1 + b * mean / stages)
            power = terms = u * v
            for _ in range(stages - 1):
                power *= u
                terms = terms * v + power
            total += weight * mean / stages * terms
        else:
            w = mean * (a - b) / 2
            if abs(w) > 1:
                total += weight * (cmath.exp(-mean * b) - cmath.exp(-mean * a)) / (a - b)
            else:
                total += weight * mean * cmath.exp(-mean * (a + b) / 2) * (cmath.sinh(w) / w if w else 1)
    return total


@kernel(inner=True, borrows=True)
def _bernoulli_type(
    work: np.ndarray, pieces: np.ndarray, first: int, end: int, own: float, going_on: float, y: np.ndarray
) -> None:
    """VALUE = what `GoOn.left` gives for the served type's `y`, after `_busy_period` has found the root."""
    for p in range(WIDTH):
        work[X + p], work[X + IM + p] = work[REST + p] + own * y[0, p], work[REST + IM + p] + own * y[1, p]
    _curve(work, pieces, first, end, False)
    for p in range(WIDTH):
        at_root = complex(work[REST + p] + own * work[ROOT + p], work[REST + IM + p] + own * work[ROOT + IM + p])
        slope = _divided_difference(pieces, first, end, complex(work[X + p], work[X + IM + p]), at_root)
        feedback = going_on * own * slope
        left = (complex(work[VALUE + p], work[VALUE + IM + p]) - complex(y[0, p], y[1, p]) * feedback) / (1 - feedback)
        work[VALUE + p], work[VALUE + IM + p] = left.real, left.imag


@kernel(reorder_sums=True)
def laps(
    low: int,
    high: int,
    count: int,
    points: np.ndarray,
    totals: np.ndarray,
    stops: np.ndarray,
    chances: np.ndarray,
    rates: np.ndarray,
    pieces: np.ndarray,
) -> bool:
    """Move these columns of `points` so many cycles back, and give their factors. False if a root was not found.

    A row of `stops` has the type served, whether the global gate closes after the stop, and the ranges in `pieces` of
    the service and the switchover. `rates[stop]` has the inflows during those two. `chances[stop]` has the chance that
    a customer is picked, and that service goes on to one who came meanwhile.
    """
    types = len(points)
    y = np.zeros((types, 2, WIDTH))
    work = np.zeros(END)
    for start in range(low, high, WIDTH):
        width = min(WIDTH, high - start)
        for p in range(WIDTH):
            work[TOTAL + p] = work[TOTAL + IM + p] = 0.0
            for row in range(types):
                point = points[row, start + min(p, width - 1)]
                y[row, 0, p], y[row, 1, p] = point.real, point.imag
        for step in range(count * len(stops)):
            stop = len(stops) - 1 - step % len(stops)
            row, service, switchover, end = stops[stop, 0], stops[stop, 2], stops[stop, 3], stops[stop, 4]
            share, going_on, own = chances[stop, 0], chances[stop, 1], rates[stop, 0, row]
            for behind in range(types // 2 if stops[stop, 1] else 0):
                for p in range(WIDTH):
                    y[behind, 0, p], y[behind, 1, p] = y[types // 2 + behind, 0, p], y[types // 2 + behind, 1, p]
            _inflow(work, rates[stop, 1], y, -1)
            _curve(work, pieces, switchover, end, False)
            for p in range(WIDTH):
                a, b, c, d = work[VALUE + p], work[VALUE + IM + p], 1 - work[TOTAL + p], -work[TOTAL + IM + p]
                work[TOTAL + p] += a * c - b * d
                work[TOTAL + IM + p] += a * d + b * c
            _inflow(work, rates[stop, 0], y, row if going_on else -1)
            if not going_on:
                _curve(work, pieces, service, switchover, False)
            elif not _busy_period(work, pieces, service, switchover, own, going_on):
                return False
            if 0 < going_on < 1:
                _bernoulli_type(work, pieces, service, switchover, own, going_on, y[row])
            for p in range(WIDTH):
                y[row, 0, p] = share * work[VALUE + p] + (1 - share) * y[row, 0, p]
                y[row, 1, p] = share * work[VALUE + IM + p] + (1 - share) * y[row, 1, p]
        for p in range(width):
            totals[start + p] = complex(work[TOTAL + p], work[TOTAL + IM + p])
            for row in range(types):
                points[row, start + p] = complex(y[row, 0, p], y[row, 1, p])
    return True
