"""The truncation that the tails of a solved chain call for."""

import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.approximation.region import LARGEST_CAP, capacities
from ctmc_polling.approximation.tails import LEAST_FALL, GeometricTail, windows
from ctmc_polling.chain import controls
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.truncation.accuracy import TruncationEstimate, importance
from ctmc_polling.chain.truncation.initial import Outline

TOTAL_BINS = 1000  # of the histogram from which the tail of the total is read
SHORT_CAP = 8  # in a shorter queue the weights jump by orders of magnitude, which would hide the decay
HIDDEN_RATIO = 3  # of the error that a cap causes to the one that its visible tail explains
LEAST_HIDDEN_FALL = 0.5  # of the logarithm of the error over a whole cap
MOST_SHRINK = 0.4  # of a cap that is larger than needed, which gives up only half of its surplus
KEPT_SURPLUS = 0.1  # of such a cap
ROUGH_ERROR = 0.1  # above this an estimate tells little of which cap is at fault
SHALLOWEST = 0.05  # the largest tail of the total from which to extrapolate
TINY = 1e-250  # keeps the logarithms finite


class Tails(NamedTuple):
    """What one solved chain shows of each queue's tail."""

    caps: np.ndarray
    slopes: np.ndarray  # the decay of the log-probability per customer; 0 where none is seen
    errors: np.ndarray  # the error that each cap causes, or would cause without the total
    caused: np.ndarray  # the error that each cap does cause
    masses: np.ndarray  # per state, weighted by importance


def read_tails(chain: StateSpace, pi: np.ndarray, cut_error: TruncationEstimate, earlier: Tails | None) -> Tails:
    caps = chain.region.caps
    masses = pi * importance(chain, pi)
    masses *= controls.ERROR_PER_TAIL / masses.sum()
    slopes = np.zeros(len(caps))
    errors = np.zeros(len(caps))
    for queue, cap in enumerate(caps.tolist()):
        start, width = windows(cap)
        weighted, plain = (
            np.bincount(chain.lengths[:, queue], values, cap + 2)[start : start + 2 * width] + TINY
            for values in (masses, pi)
        )
        near, far = (weighted if cap > SHORT_CAP else plain).reshape(2, -1).sum(axis=1)
        if cap and far < near * math.exp(-LEAST_FALL):
            tail = GeometricTail.of_windows(near, far, cap)
            slopes[queue] = tail.slope
            errors[queue] = controls.ERROR_PER_TAIL * tail.at_least(cap + 1) * weighted[width:].sum() / far

    caused = cut_error.size * cut_error.contributions[:-1]
    if earlier is not None:
        # A slow and light part of a tail piles up on the edge. It shows only in how slowly the error falls.
        hidden = (caused > HIDDEN_RATIO * errors) & (caps > earlier.caps)
        hidden &= (earlier.caused > 0) & (earlier.caused < ROUGH_ERROR)
        fall = np.log(earlier.caused[hidden] / caused[hidden]) / (caps - earlier.caps)[hidden]
        slopes[hidden] = np.minimum(slopes[hidden], np.where(fall * caps[hidden] > LEAST_HIDDEN_FALL, fall, 0.0))
    return Tails(caps, slopes, np.maximum(errors, caused), caused, masses)


def next_outline(chain: StateSpace, tails: Tails, error: float, target: float, whole: np.ndarray) -> Outline:
    """Extrapolate each tail, and that of their weighted total, to where together they cause `target`."""
    caps = tails.caps
    free = ~whole & (caps > 0)
    decays = tails.slopes > 0
    each = target / 2 / max(int(free.sum()), 1)  # the total gets the other half
    extra = GeometricTail(caps, np.maximum(tails.errors, TINY), np.where(decays, tails.slopes, 1.0)).steps_to(each)
    extra = np.maximum(extra, np.clip(extra / 2 + KEPT_SURPLUS * caps, -MOST_SHRINK * caps, 0))
    blind = np.where((tails.errors > each) | (error > ROUGH_ERROR), controls.BLIND_GROWTH * caps + 2, caps)
    wanted = np.where(decays, caps + extra, blind)
    wanted = np.where(free, np.minimum(wanted, np.minimum(capacities(chain.model), LARGEST_CAP)), caps)
    slopes = np.where(free & decays, tails.slopes, 0.0)
    reach = float((slopes * wanted).max())
    if np.count_nonzero(slopes) >= 2:
        reach = max(reach, _reach_of_total(chain.lengths @ slopes, tails.masses, error, target / 2))
    return Outline(wanted, slopes, reach)


def _reach_of_total(levels: np.ndarray, masses: np.ndarray, error: float, target: float) -> float:
    """The tail of the weighted total is read between two quantiles that the present truncation leaves alone."""
    bins = TOTAL_BINS / levels.max()
    log_tail = np.log(np.cumsum(np.bincount((levels * bins).astype(np.int64), masses)[::-1]) + TINY)
    positions = np.arange(len(log_tail), 0, -1) / bins
    deep = math.log(min(max(error, 2 * target), SHALLOWEST))
    halfway = (deep + math.log(controls.ERROR_PER_TAIL / 2)) / 2
    far, near = np.interp([deep, halfway], log_tail, positions)
    run = max((far - near) / (halfway - deep), 1.0)  # no total decays faster than its parts
    return float(far + run * (deep - math.log(target / controls.ERROR_PER_TAIL)))
