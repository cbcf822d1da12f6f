"""The frequencies s at which the rest of the system feels a duration T, through exp(−sT)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import erfc

from ctmc_polling.embedded.visits.streams import Stream
from ctmc_polling.errors import TooLargeError

DEPTH = 25.0  # beyond exp(−DEPTH), a frequency needs no resolution
LEAST_WEIGHT = 1e-3  # so that no frequency is amplified from visit to visit, however little of it the law has
AT_ONCE = 1e30  # times any rate: the frequency that sees only durations of 0
LINE_TURN = 2.0  # from one frequency of an age to the next, over the longest duration
STEEPNESS = 6.5  # of the window of a series; a steeper one needs more terms to keep a far corner out
BUSY_SLOT = 0.4  # the chance of an arrival from which on that disc comes near 0, and its logarithm is wide
MOST_SAMPLES = 12_000  # of frequencies or of times
TURNS = np.exp(1j * np.pi * np.linspace(0, 1, 17))  # where the arrivals' generating function is sampled


class AgeLine(NamedTuple):
    """The frequencies of an age, damping + iy for y up to `top`.

    If they are summed in a window, its law is taken to change little within the time `smooth`. Otherwise that is 0.
    None weighs less than `least`, or its error might amplify it from visit to visit.
    """

    damping: float
    top: float
    smooth: float
    least: float = 0.0
    has_window: bool = True

    def weights(self, s: np.ndarray) -> np.ndarray:
        if not self.smooth:
            return np.ones(len(s))
        window = erfc((np.abs(s.imag) / self.top - 0.5) * STEEPNESS) / 2 if self.has_window else 1.0
        return np.maximum((1 + np.abs(s.imag) * self.smooth) ** -3.0 * window, self.least)


class Spectrum(NamedTuple):
    """Poisson arrivals at the total `rate` feel the circle s = rate·(1 − z), with |z| = 1.

    Phases and impatience add the real axis up to `fastest`, and arrivals that are nearly periodic add `waves`.
    After the time `memory` every queue has filled up to its cap, and so feels no more.
    `variances` are those of the lengths. The wider these are spread, the less of a high frequency they hold.
    Slots that often have an arrival, or have them in a pattern, add the imaginary axis up to `undamped`.
    Near the critical load it `needs_mean`: a queue's drift is the small difference of two mean flows.
    """

    rate: float = 0.0
    fastest: float = 0.0
    memory: float = 0.0
    waves: np.ndarray = np.zeros(0, complex)
    variances: np.ndarray = np.zeros(0)
    line: AgeLine | None = None
    needs_mean: bool = False
    undamped: float = 0.0

    @classmethod
    def of(cls, traffic: Stream, leaving: float, memory: float, variance: float, slot: float | None) -> "Spectrum":
        """Of one queue, whose customers give up at a total rate of at most `leaving`."""
        quiet, arriving, *_ = traffic
        if slot:  # exp(−s·slot) lies in the disc of 1 − q + qz, where q is the chance of an arrival
            chance = min(arriving.sum(axis=1).max() * slot, BUSY_SLOT)
            rate = max(chance / (1 - chance), -math.log1p(-2 * chance) / 2) / slot
            return cls(
                rate, 0.0, memory, variances=np.array([variance]), undamped=math.pi / slot * (chance == BUSY_SLOT)
            )
        if len(quiet) == 1:
            leaving += arriving[0, 0] * bool(traffic.sources)
            return cls(float(arriving[0, 0]), leaving, memory, variances=np.array([variance]))
        roots = -np.linalg.eigvals(quiet - np.diag((quiet + arriving).sum(axis=1)) + TURNS[:, None, None] * arriving)
        is_clock = min(quiet.min(), arriving.min()) < 0
        rate = np.abs(roots).min(axis=1).max() if is_clock else arriving.sum(axis=1).max()
        waves = roots[np.abs(roots.imag) > roots.real]
        waves = waves.real.clip(min=0) + 1j * np.abs(waves.imag)
        return cls(rate, leaving + np.abs(roots).max(), memory, waves, np.array([variance]))

    @classmethod
    def total(cls, parts: list["Spectrum"]) -> "Spectrum":
        rates, fastest, memories, waves, variances, *_, undamped = zip(cls(), *parts, strict=True)
        found = sum(rates), sum(fastest), max(memories), np.unique(np.concatenate(waves)), np.concatenate(variances)
        return cls(*found, undamped=max(undamped))

    def samples(self, scale: float, longest_at: Callable[[float, float], float]) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies that stand for all of it, and how much each matters.

        `longest_at` gives the longest duration at which a frequency of some weight and some damping is still felt.
        """
        longest = longest_at(1.0, 0.0)
        rate = max(self.rate, 0.1 / scale)  # the second moment matters however light the traffic is
        lowest = 0.01 / scale
        memory = max(self.memory, 10 / rate)
        fading = 2 / memory if longest > DEPTH * memory / 2 else 0.0
        angles = [max(lowest, fading) / rate]
        while (angle := angles[-1]) < math.pi:
            steady = 1.5 / (rate * (DEPTH / fading if fading else longest))
            _require_few(len(angles))
            angles.append(angle + min(max(angle**2 / DEPTH, steady), angle / 2, 0.2))
        ends = min(lowest, 1 / longest) if fading else rate, self.fastest + rate
        real = np.geomspace(*ends, math.ceil(2 * math.log(ends[1] / ends[0])) + bool(self.fastest))
        s = np.concatenate([fading - rate * np.expm1(-1j * np.array(angles)), real, self.waves, self.waves + rate / 2])
        _require_few(count := math.ceil(self.undamped * longest / LINE_TURN))
        s = np.append(s, 1j * np.linspace(0, self.undamped, count + 1)[1:])
        spreads = np.log1p(np.outer(np.abs(s / rate) ** 2, self.variances)).sum(axis=1)
        weights = np.maximum(np.exp(-spreads / 2), LEAST_WEIGHT)
        if self.line is None:
            return s, weights
        damping, top, *_ = self.line
        heights = np.append(0.0, np.geomspace(top / 30, top, 8)) if top else np.zeros(1)
        felt = [
            min(longest_at(weight, damping), DEPTH / damping)
            for weight in self.line.weights(1j * heights[:-1]).tolist()
        ]
        counts = np.append(0.0, np.cumsum(np.diff(heights) * felt / LINE_TURN + 0.5))
        _require_few(counts[-1])
        line = damping + 1j * np.interp(np.linspace(0, counts[-1], math.ceil(counts[-1]) + 1), counts, heights)
        return np.concatenate([s, line, [AT_ONCE / scale]]), np.concatenate([weights, self.line.weights(line), [1.0]])


def spaced(
    s: np.ndarray, shortest: float, longest: float, turn: Callable[[np.ndarray], np.ndarray], growth: float
) -> np.ndarray:
    """Times from 0 to `longest`, between which no frequency turns by more than `turn`, nor the time grows by more.

    `turn` gets a column of times, and may give a column for each frequency.
    """
    sizes = np.where(np.abs(s) * shortest < AT_ONCE**0.5, np.abs(s), 0.0)
    first = min(shortest, longest, 1 / sizes.max(initial=1e-300)) / 8
    times = np.append(0.0, np.geomspace(first, longest, 100 + int(8 * math.log(longest / first))))
    fastest = (sizes * (np.outer(times, s.real) < DEPTH) / turn(times[:, None])).max(axis=1, initial=0.0)
    density = np.maximum(fastest, 1 / (growth * (times + shortest)))
    counts = np.append(0.0, np.cumsum(density[:-1] * np.diff(times)))
    _require_few(counts[-1])
    return np.interp(np.linspace(0, counts[-1], math.ceil(counts[-1]) + 1), counts, times)


def _require_few(count: float) -> None:
    if not count <= MOST_SAMPLES:
        raise TooLargeError("a visit or a switchover can last too many of the model's shortest times to be followed.")
