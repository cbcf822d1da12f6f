"""Figures from any method, with how far each may be from the truth, and the points at which to compare transforms."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.errors import PollingError
from ctmc_polling.results.estimate import Estimate
from ctmc_polling.results.laws import CountLaw, DurationLaw, JointCountLaw, JointLaw, JointWorkLaw
from ctmc_polling.results.sources import Effort

AnyLaw = CountLaw | DurationLaw | JointCountLaw | JointWorkLaw


class Figures(NamedTuple):
    values: np.ndarray
    margins: np.ndarray


def figures(figure: Estimate, risk: float) -> Figures:
    """A simulated figure is allowed the interval that misses with the chance `risk`, and any other its error."""
    return Figures(np.asarray(figure), np.nan_to_num(figure.error_at(1 - risk), nan=0, posinf=math.inf))


def transform_of(law: AnyLaw, points: np.ndarray, risk: float) -> Figures:
    """Each row of `points` has one entry per queue, or a single one."""
    points = points if isinstance(law, JointLaw) else points[:, 0]
    law = law.with_effort(Effort.FRUGAL)
    return figures(law.pgf(points) if isinstance(law, CountLaw | JointCountLaw) else law.lst(points), risk)


def typical_sizes(law: AnyLaw, probes_means: bool = True) -> np.ndarray:
    """The size at which each coordinate's transform changes. That is mostly its mean.

    If the mean is infinite, or a probe shows the amount to be nearly always far below it, the transform is searched
    for half its fall.
    """
    try:
        means = np.atleast_1d(np.asarray(law.with_effort(Effort.FRUGAL).mean(), float))
    except PollingError:
        means = np.full(len(law.names) if isinstance(law, JointLaw) else 1, math.inf)
    is_known = np.isfinite(means) & (means > 0)
    is_count = isinstance(law, CountLaw | JointCountLaw)
    sizes = np.where(is_known, means, 1.0)

    def falls(steps: np.ndarray) -> np.ndarray:
        return 1 - transform_of(law, np.exp(-steps) if is_count else steps, 0.5).values.real

    with contextlib.suppress(PollingError):
        is_odd = ~is_known
        if not is_count and is_known.any() and probes_means:
            is_odd |= falls(np.diag(1 / sizes)) < 0.05
        for i in np.flatnonzero(is_odd & (means != 0)):
            powers = np.arange(-14, 2) if is_count else np.arange(-12, 1) if is_known[i] else np.arange(-40, 41)
            steps = 10.0**powers / sizes[i]
            fall = falls(np.outer(steps, np.arange(len(sizes)) == i))
            if fall[-1] > 1e-12:
                sizes[i] = 3 / steps[np.argmax(fall > fall[-1] / 2)]
    return sizes


def _spread(count: int, size: int, skip: int) -> np.ndarray:
    """Richtmyer's points. A report names the worst of them, so they must not move with a library's version."""
    primes = [n for n in range(2, 20 * (size + skip) + 20) if all(n % d for d in range(2, math.isqrt(n) + 1))]
    return np.outer(np.arange(1, count + 1), np.sqrt(primes[skip : skip + size])) % 1


def trial_points(kind: str, sizes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Real and complex points, `count` of each: some all over the domain, and some at the scale of the law.

    A transform of a large amount is almost 0 except near z = 1 or s = 0.
    """
    size = len(sizes)
    scales = np.logspace(-2, 1, count - count // 2)[:, None]
    near = _spread(len(scales), size, 0)
    far = _spread(count // 2, size, 0)
    turns = _spread(count, size, size)
    steps = scales * (0.2 + near) / math.sqrt(size)
    if kind == "lst":
        real = np.vstack([steps, 0.05 * (200 * size**-0.5) ** far]) / sizes
        return real, real * np.exp(3.1j * (turns - 0.5))
    steps = np.minimum(steps / np.maximum(sizes, 1), 0.999 - near / 3)
    angles = np.vstack([4 * steps, np.full_like(far, 2 * np.pi)]) * (turns - 0.5)
    real = np.vstack([1 - steps, 0.001 + 0.998 * far])
    return real, np.vstack([1 - steps, np.sqrt(real[len(steps) :])]) * np.exp(1j * angles)
