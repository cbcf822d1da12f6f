"""Figures from any route, with how far each may be from the truth, and the points at which to compare transforms."""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from ctmc_polling.errors import PollingError


class Figures(NamedTuple):
    values: np.ndarray
    margins: np.ndarray


def figures(values: Any, margin: Any, risk: float) -> Figures:
    """An estimate is allowed its interval, which misses with the chance `risk`. Other values are allowed `margin`."""
    if hasattr(values, "interval"):
        plain, (low, high) = np.asarray(values), values.interval(1 - risk)
        with np.errstate(invalid="ignore"):
            return Figures(
                plain, np.nan_to_num(np.maximum(np.abs(high - plain), np.abs(plain - low)), nan=0, posinf=math.inf)
            )
    return Figures(np.asarray(values), np.broadcast_to(margin, np.shape(values)))


def transform_of(law: Any, kind: str, points: np.ndarray, risk: float) -> Figures:
    return figures(getattr(law, kind)(points), law._margin() if hasattr(law, "_margin") else math.inf, risk)


def typical_sizes(law: Any) -> np.ndarray:
    """The size at which each coordinate's transform changes. That is mostly its mean.

    If the mean is infinite, or the amount is nearly always far below it, the transform is searched for half its fall.
    """
    try:
        means = np.atleast_1d(np.asarray(law.mean(), float))
    except PollingError:
        means = np.full(len(getattr(law, "_names", [None])), math.inf)
    is_known, is_count = np.isfinite(means) & (means > 0), hasattr(law, "pgf")
    sizes = np.where(is_known, means, 1.0)

    def falls(steps: np.ndarray) -> np.ndarray:
        points = steps if hasattr(law, "_names") else steps[:, 0]
        return 1 - np.asarray(law.pgf(np.exp(-points)) if is_count else law.lst(points)).real

    with contextlib.suppress(PollingError):
        is_odd = ~is_known
        if not is_count and is_known.any():
            is_odd |= falls(np.diag(1 / sizes)) < 0.05
        for i in np.flatnonzero(is_odd & (means != 0)):
            powers = np.arange(-14, 2) if is_count else np.arange(-12, 1) if is_known[i] else np.arange(-40, 41)
            steps = 10.0**powers / sizes[i]
            fall = falls(np.outer(steps, np.arange(len(sizes)) == i))
            if fall[-1] > 1e-12:
                sizes[i] = 3 / steps[np.argmax(fall > fall[-1] / 2)]
    return sizes


def _spread(count: int, size: int, skip: int) -> np.ndarray:
    """Points that fill the unit cube evenly, and share no coordinate: multiples of the roots of primes."""
    primes = [n for n in range(2, 20 * (size + skip) + 20) if all(n % d for d in range(2, math.isqrt(n) + 1))]
    return np.outer(np.arange(1, count + 1), np.sqrt(primes[skip : skip + size])) % 1


def trial_points(kind: str, sizes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Real and complex points, `count` of each: some all over the domain, and some at the scale of the law.

    A transform of a large amount is almost 0 except near z = 1 or s = 0.
    """
    size, scales = len(sizes), np.logspace(-2, 1, count - count // 2)[:, None]
    near, far, turns = _spread(len(scales), size, 0), _spread(count // 2, size, 0), _spread(count, size, size)
    steps = scales * (0.2 + near) / math.sqrt(size)
    if kind == "lst":
        real = np.vstack([steps, 0.05 * (200 * size**-0.5) ** far]) / sizes
        return real, real * np.exp(3.1j * (turns - 0.5))
    steps = np.minimum(steps / np.maximum(sizes, 1), 0.999 - near / 3)
    angles = np.vstack([4 * steps, np.full_like(far, 2 * np.pi)]) * (turns - 0.5)
    real = np.vstack([1 - steps, 0.001 + 0.998 * far])
    return real, np.vstack([1 - steps, np.sqrt(real[len(steps) :])]) * np.exp(1j * angles)
