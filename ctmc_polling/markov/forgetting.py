"""Whether plain sweeps soon forget where they started, so that a chain needs no coarser level."""

from collections.abc import Callable

import numpy as np

MOST_SWEEPS = 80  # to forget a start. Where it would take more, coarser levels pay for themselves.
FORGOTTEN = 1e-5  # and so about the chance that the random changes cancel in a part that is seldom left
SLOWEST = 0.87  # of the modes that a shortcut may cancel
MOST_KEPT, LEAST_GAIN = 6, 30  # iterates that a shortcut combines, and what it must gain on the last


def forgetting_rate(sweep: Callable[[np.ndarray], np.ndarray], size: int) -> float:
    """The factor by which `sweep` shrinks a change of the start, or 1 if that is not soon forgotten everywhere.

    Every state that is fed gets a random change. A part of the chain that is seldom left keeps the sum of its
    own, so it shows here even if no residual would show it.
    """
    noise = np.random.default_rng(0).uniform(-1, 1, size)
    noise += np.sign(noise)
    noise -= noise.mean()
    kept, left, age, rate, slowest = [noise], float(np.abs(noise).sum()), 0.0, 0.0, 0.0
    products = _square(noise)
    while not left <= FORGOTTEN:
        kept = [*kept[1 - MOST_KEPT :], sweep(kept[-1])]
        products = np.pad(products[1 - MOST_KEPT :, 1 - MOST_KEPT :], (0, 1))
        products[-1] = products[:, -1] = [np.einsum("s,s", other, kept[-1]) for other in kept]
        before, left, age = left, float(np.abs(kept[-1]).sum()), age + 1
        rate = slowest or left / before  # just after a shortcut, one step says little
        if not left * min(rate, 1) ** (MOST_SWEEPS - age) <= FORGOTTEN or age > MOST_SWEEPS:
            return 1.0
        if age > 3 and left > FORGOTTEN and (shortcut := _shortcut(kept, products)):
            combined, roots = shortcut
            products = _square(combined)
            age += float(np.abs(roots / (1 - roots)).sum())
            kept, left, slowest = [combined], float(np.abs(combined).sum()), max(slowest, float(np.abs(roots).max()))
    return rate


def _square(vector: np.ndarray) -> np.ndarray:
    return np.full((1, 1), np.einsum("s,s", vector, vector))


def _shortcut(iterates: list[np.ndarray], products: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The least mean of successive iterates, and the rates of the modes that it cancels, if it is worth taking.

    The weights sum to 1, so a mode that a sweep does not shrink stays whole.
    """
    lengths = np.sqrt(np.diag(products))
    weights = (
        np.linalg.solve(products / np.outer(lengths, lengths) + 1e-13 * np.eye(len(lengths)), 1 / lengths) / lengths
    )
    weights /= weights.sum()
    roots = np.roots(weights[::-1])
    if not (weights @ products @ weights < (lengths[-1] / LEAST_GAIN) ** 2 and np.abs(roots).max(initial=0) < SLOWEST):
        return None
    return np.sum([weight * iterate for weight, iterate in zip(weights, iterates, strict=True)], axis=0), roots
