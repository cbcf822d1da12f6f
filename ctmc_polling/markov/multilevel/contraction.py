"""Whether plain sweeps soon forget where they started, so that a chain needs no coarser level."""

from collections.abc import Callable

import numpy as np

from ctmc_polling.runtime import kernel
from ctmc_polling.runtime.thread_pool import in_ranges

MOST_SWEEPS = 80  # to forget a start. Where it would take more, coarser levels pay for themselves.
FORGOTTEN = 5e-6  # and so about the chance that the random changes cancel in a metastable set
SLOWEST = 0.87  # of the modes that reduced-rank extrapolation may cancel
MOST_KEPT, LEAST_GAIN = 12, 30  # iterates that an extrapolation combines, and what it must gain on the last


def contraction_factor(sweep: Callable[[np.ndarray, np.ndarray], None], size: int) -> float:
    """The factor by which sweep(change, out) shrinks a change of the start, or 1 if that is not soon forgotten.

    Every state that is fed gets a random change. A metastable set keeps the sum of its own
    changes, so it shows here even if no residual would show it.
    """
    iterates = np.empty((MOST_KEPT, size))
    products = np.empty((MOST_KEPT, MOST_KEPT))

    def measured(last: int) -> float:
        *row, total = np.sum(in_ranges(_products, size, iterates[: last + 1]), axis=0)
        products[last, : last + 1] = products[: last + 1, last] = row
        return float(total)

    noise = np.random.default_rng(0).random(out=iterates[0])
    noise -= noise < 0.5  # so that no change is small
    noise -= noise.mean()
    last = 0
    left = measured(0)
    age = 0.0
    rate = 0.0
    slowest = 0.0
    while not left <= FORGOTTEN:
        sweep(iterates[last], iterates[last + 1])
        before = left
        left = measured(last + 1)
        last = last + 1
        age = age + 1
        rate = slowest or left / before  # just after an extrapolation, one step says little
        if age > MOST_SWEEPS or not left * min(rate, 1) ** (MOST_SWEEPS - age) <= FORGOTTEN:
            return 1.0
        weights, roots = _least_mean(products[: last + 1, : last + 1])
        is_full = last + 1 == MOST_KEPT
        largest = float(np.abs(roots).max(initial=0))
        gain = products[last, last] / max(weights @ products[: last + 1, : last + 1] @ weights, 1e-300)
        if age > 3 and largest < SLOWEST and gain > (2 if is_full else LEAST_GAIN) ** 2:
            age = age + float(np.abs(roots / (1 - roots)).sum())
            slowest = max(slowest, largest)
        elif is_full:
            weights = np.eye(MOST_KEPT)[last]
        else:
            continue
        in_ranges(_combine, size, weights, iterates)
        last = 0
        left = measured(0)
    return rate


def _least_mean(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the shortest mean of successive iterates, and the rates of the modes that it cancels.

    They sum to 1, so a mode that a sweep does not shrink stays whole.
    """
    inverses = 1 / np.sqrt(np.maximum(np.diag(products), 1e-200))
    cosines = products * np.outer(inverses, inverses) + 1e-13 * np.eye(len(products))
    weights = np.linalg.solve(cosines, inverses) * inverses
    return weights / weights.sum(), np.roots(weights[::-1])


@kernel(reorder_sums=True)
def _products(low: int, high: int, rows: np.ndarray) -> np.ndarray:
    """Of the last row with each, and then the sum of its absolute values."""
    totals = np.zeros(len(rows) + 1)
    last = rows[-1, low:high]
    for k in range(len(rows)):
        row = rows[k, low:high]
        product = 0.0
        size = 0.0
        for j in range(len(row)):
            product = product + row[j] * last[j]
            size = size + abs(last[j])
        totals[k], totals[-1] = product, size
    return totals


@kernel
def _combine(low: int, high: int, weights: np.ndarray, rows: np.ndarray) -> None:
    """Into the first row."""
    for j in range(np.uint64(low), np.uint64(high)):
        total = 0.0
        for k in range(len(weights)):
            total += weights[k] * rows[k, j]
        rows[0, j] = total
