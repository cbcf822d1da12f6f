"""From a PGF to probabilities, by an FFT on circles that are damped no more than needed."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from ctmc_polling.calculus.numerics import ValueWithError
from ctmc_polling.errors import TooLargeError
from ctmc_polling.runtime import in_threads

MOST_POINTS = 2**25
_NOISE = 1e-14  # of one value of a PGF

Transform = Callable[[np.ndarray], np.ndarray]  # of 1 − z, with one row per axis


class Circles(NamedTuple):
    nodes: list[int]
    radii: list[float]
    repeats: float  # a bound on what the probabilities beyond the nodes add to each one


def damped_masses(pgf: Transform, nodes: Sequence[int], radii: Sequence[float], threads: bool) -> np.ndarray:
    """P(N = n)·rⁿ for every n below `nodes`. Probabilities are real, so half of the last circle is enough."""
    axes = [
        1 - radius - radius * np.expm1(-2j * np.pi * fft.fftfreq(count))
        for count, radius in zip(nodes, radii, strict=True)
    ]
    axes[-1] = axes[-1][: nodes[-1] // 2 + 1]
    grid = [len(axis) for axis in axes]

    def part(first: int) -> np.ndarray:
        places = np.unravel_index(np.arange(first, min(first + 2**12, math.prod(grid))), grid)
        return pgf(np.array([axis[place] for axis, place in zip(axes, places, strict=True)]))

    values = np.concatenate(list((in_threads if threads else map)(part, range(0, math.prod(grid), 2**12))))
    return fft.irfftn(values.reshape(grid), nodes)


def _gains(shape: Sequence[int], radii: Sequence[float]) -> np.ndarray:
    gains = np.ones(())
    for size, radius in zip(shape, radii, strict=True):
        gains = np.multiply.outer(gains, radius ** -np.arange(size, dtype=float))
    return gains


def one_axis(pgf: Transform, size: int) -> tuple[ValueWithError, ValueWithError]:
    """P(N = n) and P(N > n) for n below `size`."""
    nodes = fft.next_fast_len(8 * size, real=True)
    _refuse_too_many(nodes, (size,))
    radius = 1e-14 ** (1 / nodes)
    gains = _gains([size], [radius])
    masses = damped_masses(pgf, [nodes], [radius], False)[:size] * gains
    error = _NOISE * gains + 1e-14
    return ValueWithError(masses.clip(0, 1), error), ValueWithError((1 - np.cumsum(masses)).clip(0, 1), 5 * error)


def box(pgf: Transform, shape: Sequence[int], beyond: Callable[[int, int], float], aim: float) -> ValueWithError:
    """P(N = n) for every n below `shape`. `beyond(axis, count)` bounds P(N[axis] >= count)."""
    chosen = circles(shape, beyond, aim)
    return undamped(damped_masses(pgf, chosen.nodes, chosen.radii, True), shape, chosen)


def undamped(damped: np.ndarray, shape: Sequence[int], chosen: Circles, noise: float = 0.0) -> ValueWithError:
    """The probabilities below `shape`. `noise` is the error of a value of the PGF, where it is more than usual."""
    gains = _gains(shape, chosen.radii)
    masses = damped[tuple(map(slice, shape))] * gains
    return ValueWithError(masses.clip(0, 1), max(noise, _NOISE) * gains + chosen.repeats)


def circles(shape: Sequence[int], beyond: Callable[[int, int], float], aim: float) -> Circles:
    """The nodes and the radius for each axis.

    A circle with M nodes and radius r adds r^M times the probabilities from M on, and multiplies the
    rounding error at n by r^−n. This takes the fewest nodes for which both stay below `aim`.
    """
    varying = sum(size > 1 for size in shape)
    best = None
    for stretch in (1, 1.5, 2, 3, 4, 6, 8, 12, 16, 32):
        nodes = [fft.next_fast_len(math.ceil(stretch * size), real=True) if size > 1 else 1 for size in shape]
        if best and math.prod(nodes) > MOST_POINTS:
            break
        _refuse_too_many(math.prod(nodes), shape)
        tails = [beyond(axis, count) if count > 1 else 0.0 for axis, count in enumerate(nodes)]
        dampings = [min(aim / (10 * varying * tail), 1.0) if tail else 1.0 for tail in tails]
        radii = [damping ** (1 / count) if count > 1 else 0.0 for damping, count in zip(dampings, nodes, strict=True)]
        best = Circles(nodes, radii, float(np.dot(tails, dampings)))
        if sum(-math.log(r) * (size - 1) for r, size in zip(radii, shape, strict=True) if r) < math.log(aim / _NOISE):
            break
    assert best is not None
    return best


def _refuse_too_many(points: int, shape: Sequence[int]) -> None:
    if points > MOST_POINTS or len(shape) > 32:
        raise TooLargeError(
            f"probabilities up to the lengths {[size - 1 for size in shape][:12]} need the PGF at more than "
            f"{MOST_POINTS:,} points, or on more than 32 axes. Ask for shorter lengths, a marginal or the total."
        )
