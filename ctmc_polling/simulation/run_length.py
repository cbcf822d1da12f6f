"""How much longer than a stage a run must be, for its rare events and for a precision."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctmc_polling.results.estimate import LEVEL
from ctmc_polling.simulation.estimates.allowances import Exposure
from ctmc_polling.simulation.estimates.intervals import Spread

STEP, LONGEST = 1.25, 1e40  # of the search for a length, as factors
RESERVE = 1.5  # a run is this much longer than predicted, so that it seldom has to be repeated
HOPEFUL = 0.5  # the fluid picture may overstate an event, so only this share of its noise is planned for
MOST_SAMPLES = 2**22  # that a quantile asks for, since they must be sorted


class Mean(NamedTuple):
    """One column of the summary."""

    spread: Spread
    exposure: Exposure
    is_light: np.ndarray  # whether no heavy tail reaches each queue
    reduced: Spread  # with the controls, which may come to help only in a longer run


class Need(NamedTuple):
    factor: float
    kind: int | None  # of the rare event that asks for it, if one does


def to_see_events(means: list[Mean], share: float, least: float, is_judged: np.ndarray) -> Need:
    """The length, from `least` on, at which the events that a run may miss are at most this share of a judged mean."""

    def excess(mean: Mean, factor: float) -> np.ndarray:
        size = np.fmax(mean.spread.value, mean.exposure.contribution())
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = mean.exposure.lengthened(factor).missed_by_kind(1) / size
        return np.where(is_judged & mean.is_light & (size > 0) & np.isfinite(shares), shares, 0.0)

    return _search(means, excess, share, least)


def to_reach(means: list[Mean], precision: float) -> Need:
    """The length at which the relative half-widths will be down to `precision`."""
    widths = {id(mean): [_noise(mean.spread), _noise(mean.reduced)] for mean in means}

    def half_widths(mean: Mean, factor: float) -> np.ndarray:
        value = mean.spread.value
        longer = mean.exposure.lengthened(factor)
        shown, reduced = (
            noise * np.sqrt(RESERVE / factor) + misfit * RESERVE / factor for noise, misfit in widths[id(mean)]
        )
        seen = np.fmin(shown, reduced)
        is_known = np.isfinite(value) & (value > 0) & np.isfinite(shown)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            unseen = HOPEFUL * longer.deviations() * mean.exposure.is_seldom_seen(1) * mean.is_light
            noise = np.maximum(seen, 2 * np.sqrt((unseen**2).sum(axis=0)))
            size = value + HOPEFUL * mean.exposure.missed(1)
            # The noise is put down to the kinds of event that make it, and to none if the stage shows it already.
            by_kind = longer.missed_by_kind(1) + (noise - seen) * unseen / unseen.sum(axis=0).clip(min=1e-300)
            return np.where(is_known, np.vstack([by_kind, seen]) / size, 0.0)

    need = _search(means, half_widths, precision, 1.0)
    return need if need.kind != len(means[0].exposure.counts) else Need(need.factor, None)


def without_controls(means: list[Mean], precision: float) -> float:
    """Roughly the length that the noise alone would ask for."""
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = np.hstack([(each.spread.error**2 + each.spread.removed) / each.spread.value**2 for each in means])
    return RESERVE * float(shares[np.isfinite(shares)].max(initial=0)) * (2 / precision) ** 2


def for_noise(reached: float, precision: float) -> float:
    """The length at which an error that is all noise will be down to `precision`."""
    return RESERVE * (reached / precision) ** 2


def samples_for(levels: tuple[float, ...], error: float) -> int:
    """So many that their being few makes at most half of this relative error, in a quantile of an exponential law."""
    tails = [min(1 - level, 0.5) for level in levels]
    return int(min(max((16 / (tail * (error * math.log(tail)) ** 2) for tail in tails), default=0), MOST_SAMPLES))


def _noise(spread: Spread) -> tuple[np.ndarray, np.ndarray]:
    """The parts of a half-width that fall as the root of the length, and as the length."""
    low, high = spread.but(missed_below=0.0, missed_above=0.0, removed=0.0)(LEVEL)
    with np.errstate(invalid="ignore"):
        return (high - low) / 2, spread.misfit


def _search(means: list[Mean], parts: Callable[[Mean, float], np.ndarray], most: float, factor: float) -> Need:
    """The first length at which `parts`, which are by [kind, queue], add up to no more than `most`."""
    kind = None
    while factor < LONGEST:
        found = np.hstack([parts(mean, factor) for mean in means])
        worst = found[:, found.sum(axis=0).argmax()]
        if worst.sum() <= most:
            break
        kind = int(worst.argmax())
        factor *= STEP
    return Need(factor, kind)
