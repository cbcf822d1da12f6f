"""The truncation that the tails of a solved chain call for."""

import math
from typing import NamedTuple

import numpy as np

from ctmc_polling.chain.accuracy import Shortfall, importance
from ctmc_polling.chain.guessing import Outline
from ctmc_polling.chain.space import Chain
from ctmc_polling.chain.truncation import LARGEST_CAP, capacities

ERROR_PER_TAIL = 4.0  # the usual ratio of the error estimate to the weighted mass that is cut off
BLIND_GROWTH = 5.0  # for a cap beyond which no decay is in sight


class Tails(NamedTuple):
    """What one solved chain shows of each queue's tail."""

    caps: np.ndarray
    slopes: np.ndarray  # the decay of the log-probability per customer; 0 where none is seen
    errors: np.ndarray  # the error that each cap causes, or would cause without the total
    blamed: np.ndarray  # the error that each cap does cause
    masses: np.ndarray  # per state, weighted by importance


def read_tails(chain: Chain, pi: np.ndarray, shortfall: Shortfall, earlier: Tails | None) -> Tails:
    caps, size = chain._region.caps, chain._composition.size
    masses = pi * importance(chain, pi)
    masses *= 4 / masses.sum()
    slopes, errors = np.zeros(size), np.zeros(size)
    for queue, cap in enumerate(caps.tolist()):
        # Two windows, as clear of both the bulk and the edge as the cap allows.
        width = max(round(0.2 * cap), 1)
        start = max(round(0.38 * cap), min(cap - 1, 2))
        weighted, plain = (
            np.bincount(chain._lengths[:, queue], values, cap + 2)[start : start + 2 * width] + 1e-250
            for values in (masses, pi)
        )
        # In a short queue the weights jump by orders of magnitude, which would hide the decay.
        near, far = (weighted if cap > 8 else plain).reshape(2, -1).sum(axis=1)
        if cap and far < near * math.exp(-0.2):
            slopes[queue] = slope = math.log(near / far) / width
            beyond = weighted[width:].sum() / (1 - far / near) * math.exp(-slope * (cap + 1 - start - width))
            errors[queue] = ERROR_PER_TAIL * beyond
    blamed = shortfall.size * shortfall.blame[:-1]
    if earlier is not None:
        # A slow and light part of a tail piles up on the edge. It shows only in how slowly the error falls.
        hidden = (blamed > 3 * errors) & (caps > earlier.caps) & (earlier.blamed > 0) & (earlier.blamed < 0.1)
        fall = np.log(earlier.blamed[hidden] / blamed[hidden]) / (caps - earlier.caps)[hidden]
        slopes[hidden] = np.minimum(slopes[hidden], np.where(fall * caps[hidden] > 0.5, fall, 0.0))
    return Tails(caps, slopes, np.maximum(errors, blamed), blamed, masses)


def chance_of_length(chain: Chain, pi: np.ndarray, queue: int, length: int) -> float:
    """Roughly, P(N = length) at or beyond the queue's cap, from the decay where the truncation is felt little."""
    cap = int(chain._region.caps[queue])
    chances, near, far = np.bincount(chain._lengths[:, queue], pi, cap + 1), int(0.4 * cap), int(0.8 * cap)
    decay = min(chances[far] / chances[near], 1.0) ** (1 / max(far - near, 1)) if chances[near] else 0.0
    return float(max(chances[far] * decay ** (length - far), chances[cap] * (cap == length)))


def next_outline(chain: Chain, tails: Tails, error: float, target: float, whole: np.ndarray) -> Outline:
    """Extrapolate each tail, and that of their weighted total, to where together they cause `target`."""
    caps, limits, free = tails.caps, capacities(chain.model), ~whole & (tails.caps > 0)
    each = target / 2 / max(int(free.sum()), 1)
    decays = tails.slopes > 0
    extra = np.log(np.maximum(tails.errors, 1e-300) / each) / np.where(decays, tails.slopes, 1.0)
    blind = np.where((tails.errors > each) | (error > 0.1), BLIND_GROWTH * caps + 2, caps)
    wanted = np.where(decays, caps + np.maximum(extra, np.clip(extra / 2 + 0.1 * caps, -0.4 * caps, 0)), blind)
    wanted = np.where(free, np.minimum(wanted, np.minimum(limits, LARGEST_CAP)), caps)

    slopes = np.where(free & decays, tails.slopes, 0.0)
    longest = float((slopes * wanted).max())
    if np.count_nonzero(slopes) < 2:
        return Outline(wanted, slopes, longest)
    # The tail of the total is read between two quantiles that the present truncation leaves alone.
    level = chain._lengths @ slopes
    bins = 1000 / level.max()
    log_tail = np.log(np.cumsum(np.bincount((level * bins).astype(np.int64), tails.masses)[::-1]) + 1e-300)
    positions = np.arange(len(log_tail), 0, -1) / bins
    deep = math.log(min(max(error, target), 0.05))
    far, near = np.interp([deep, deep / 2 + 0.3], log_tail, positions)
    run = max((far - near) / (0.3 - deep / 2), 1.0)
    reach = far + run * (deep - math.log(target / 2 / ERROR_PER_TAIL))
    return Outline(wanted, slopes, max(float(reach), longest))
