"""The laws at all instants of the itinerary that one more sweep leaves as they are."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ctmc_polling.embedded.joint.systems import Move, System
from ctmc_polling.embedded.joint.trains import Products, Train, rounded
from ctmc_polling.markov.arnoldi import Arnoldi
from ctmc_polling.runtime import checkpoint, require_memory, usable_memory

ROUNDING = 4e-16  # of a sweep, beside the law
LONGEST_BASIS = 1000
MOST_RESTARTS = 6
HISTORY = 30  # sweeps that an extrapolation mixes
RIDGE = 1e-4  # on their shares, since a rounding is not quite linear
GAP_NOISE = 1e-2  # of the largest singular value of their changes, below which those say nothing of the gap
STALLED = 4.0  # sweeps without progress, over the root of the gap

Value = TypeVar("Value")


class Target(NamedTuple):
    """The relative `error` to reach. `gap` is what is known beforehand of how little a sweep may contract."""

    error: float
    gap: float


class FixedPoint(NamedTuple):
    """A train for each instant. `error` is relative, and `gap` the least by which a sweep was seen to contract."""

    trains: list[Train]
    sweeps: int
    error: float
    gap: float


def incoming(moves: list[Move], count: int) -> list[list[Move]]:
    found: list[list[Move]] = [[] for _ in range(count)]
    for move in moves:
        found[move.hop.target].append(move)
    return found


def _sweep(into: list[list[Move]], laws: list[Value], gathered: Callable[[list[Move], int], Value]) -> None:
    for instant, moves in enumerate(into):
        checkpoint()
        laws[instant] = gathered(moves, instant)


def in_full(system: System, start: list[Train], target: Target) -> FixedPoint:
    """By GMRES on (I − sweep + start·1ᵀ) x = start, over the full product of the queues' coordinates."""
    into, feedback = incoming(system.moves, system.itinerary.count), system.itinerary.feedback
    shape = tuple(start[0].sizes)
    widest = max(len(move.times) for move in system.moves)
    require_memory(8.0 * math.prod(shape) * (3 * widest + 3 * len(into) + 30 * len(feedback)), "the joint law")
    ones = functools.reduce(np.multiply.outer, [station.basis.ones for station in system.stations])
    ones = np.tile(ones.ravel(), len(feedback))
    laws = [np.zeros(shape)] * len(into)

    def swept(vector: np.ndarray) -> np.ndarray:
        for instant, law in zip(feedback, vector.reshape(-1, *shape), strict=True):
            laws[instant] = law
        _sweep(into, laws, lambda moves, _: sum(move.products.on_array(laws[move.hop.source]) for move in moves))  # type: ignore[arg-type, return-value]
        return np.concatenate([laws[instant].ravel() for instant in feedback])

    first = np.concatenate([start[instant].array().ravel() for instant in feedback])
    law = first = first / (ones @ first)
    scale = _occupied(system, Train.of_array(swept(first)[: math.prod(shape)].reshape(shape)))
    gap, sweeps, error = target.gap, 0, math.inf
    for restart in range(MOST_RESTARTS + 1):
        residual = swept(law) - law + first * (1 - ones @ law)
        norm, size = float(np.linalg.norm(residual)), float(np.linalg.norm(law))
        earlier, error = error, (norm / size + ROUNDING) / gap / scale
        if (error <= target.error and restart) or not error < earlier / 2 or restart == MOST_RESTARTS or not norm:
            break
        most = int(min(LONGEST_BASIS, len(law), max(usable_memory() / 16 / len(law), 20)))
        wanted = max(min(target.error * scale * size / norm / 2, 0.01 / gap), 0.0)
        step, count, seen = _gmres(
            lambda x: x - swept(x) + first * (ones @ x), residual / norm, most, wanted, gap, ROUNDING * size / norm
        )
        error *= gap / seen
        law, sweeps, gap = law + norm * step, sweeps + count, seen
    return FixedPoint([Train.of_array(each) for each in laws], sweeps, error, gap)


def _gmres(
    apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, most: int, wanted: float, gap: float, floor: float
) -> tuple[np.ndarray, int, float]:
    """Until the residual over the gap is `wanted`, or is down to the `floor`. Also gives the steps and the gap."""
    arnoldi = Arnoldi(apply, start, most, is_rough=wanted * gap > 1e-6)
    null = np.ones(1)  # the residual of the least squares is 1 over the length of this left null vector
    for size in arnoldi:
        column = arnoldi.hessenberg[: size + 1, size - 1]
        null = np.append(null, -(null @ column[:-1]) / max(column[-1], 1e-100))
        residual = 1 / np.linalg.norm(null)
        if not residual > max(wanted * gap, floor) or size == most or arnoldi.is_invariant(size, 1e-14):
            matrix = arnoldi.hessenberg[: size + 1, :size]
            gap = max(min(gap, float(np.abs(np.linalg.eigvals(matrix[:-1])).min())), ROUNDING)
            if not residual > max(wanted * gap, floor) or size == most or arnoldi.is_invariant(size, 1e-14):
                break
    return np.linalg.lstsq(matrix, np.eye(size + 1)[0], rcond=1e-15)[0] @ arnoldi.basis[:size], size, gap


def imbalance_of(system: System, trains: list[Train]) -> float:
    """By how much the marginals at any instant differ from those that its hops bring, beside the largest."""
    ones = system.powers[:, :1].T
    found = np.array([train.marginals(ones)[0] for train in trains])
    brought = np.zeros_like(found)
    for move in system.moves:
        brought[move.hop.target] += move.products.marginals(
            trains[move.hop.source], [each.basis.ones for each in system.stations]
        )
    return float(np.abs(brought - found).max() / np.abs(found).max())


def _means(system: System, marginals: np.ndarray) -> np.ndarray:
    """Each queue's mean work and its mean square, from a row of marginals."""
    return np.add.reduceat(marginals[:, None] * system.powers[:, 1:], system.firsts[:-1])


def _occupied(system: System, train: Train) -> float:
    """About the chance that anybody is there. With tiny switchovers, all that matters is so small a part of the law."""
    marginals = train.marginals(system.powers[:, :1].T)[0]
    counts = np.concatenate([station.basis.lengths @ station.basis.trial for station in system.stations])
    mass = marginals @ system.powers[:, 0] / len(system.stations)
    return float(np.clip(abs(marginals @ counts / mass), 1e-12, 1.0))


def as_trains(system: System, start: list[Train], target: Target) -> FixedPoint:
    """Sweeps, whose results are mixed so that the marginals change least (Anderson's extrapolation)."""
    into, feedback = incoming(system.moves, system.itinerary.count), system.itinerary.feedback
    rank, sites, ones = system.plan.rank, len(system.stations), system.powers[:, :1].T
    require_memory(8.0 * len(system.powers) * rank**2 * (len(into) + HISTORY * len(feedback)), f"trains of rank {rank}")
    trains, guesses = list(start), list(start)

    def gathered(moves: list[Move], instant: int) -> Train:
        images = [(move.products, trains[move.hop.source]) for move in moves]
        guesses[instant] = rounded(images, guesses[instant], system.powers, rank)
        return guesses[instant]

    def features() -> np.ndarray:
        return np.concatenate([trains[instant].marginals(ones)[0] for instant in feedback])

    masses = np.tile(system.powers[:, 0], len(feedback)) / sites
    history: list[tuple[list[Train], np.ndarray, np.ndarray]] = []
    gap, errors = target.gap, []
    identity = [Products.identity(sites) for _ in range(HISTORY)]
    while True:
        before = features()
        _sweep(into, trains, gathered)
        after = features()
        mass = float(after @ masses)
        history = [
            *history[1 - HISTORY :],
            ([trains[instant] for instant in feedback], before / (before @ masses), after / mass, mass),
        ]
        _, starts, ends, totals = map(list, zip(*history, strict=True))
        changes = np.array(ends) - np.array(starts)
        if not np.isfinite(changes).all():
            raise FloatingPointError
        shares, seen = _mixture(np.array(starts), changes)
        gap = min(gap, seen)
        means = lambda row: _means(system, row.reshape(len(feedback), -1).sum(axis=0))  # noqa: E731
        sizes = np.abs(means(ends[-1]))
        sizes = np.maximum(sizes, 1e-3 * sizes.mean(axis=0)) + 1e-300
        change = float(np.abs(means(changes[-1]) / sizes).max())
        ahead = float(np.abs(means(shares @ np.array(ends) - ends[-1]) / sizes).max())
        errors.append(max((change + ROUNDING) / gap, ahead))
        error = max(errors[-1], errors[-2] / 4) if len(errors) > 2 else math.inf
        if error <= target.error or min(errors[: -4 - int(STALLED / gap**0.5)], default=math.inf) < 2 * min(errors):
            return FixedPoint([train.scaled(1 / mass) for train in trains], len(errors), error, gap)
        for products, share, total in zip(identity, shares, totals, strict=False):
            products.weights[0] = share / total
        for k, instant in enumerate(feedback if len(history) > 1 else ()):
            images = [(products, entry[0][k]) for products, entry in zip(identity, history, strict=False)]
            trains[instant] = rounded(images, trains[instant], system.powers, rank)
        if len(errors) == 1:
            history.clear()  # the first sweep has rounded with poor guesses


def _mixture(starts: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, float]:
    """The shares of the sweeps, and the least Ritz value of I − sweep on the differences of their starts."""
    if len(starts) < 2:
        return np.ones(1), 1.0
    steps, responses = np.diff(starts, axis=0), np.diff(changes, axis=0)
    lengths = np.linalg.norm(responses, axis=1) + 1e-300
    steps, responses = steps / lengths[:, None], responses / lengths[:, None]
    ridge = RIDGE * np.eye(len(lengths))
    weights = np.linalg.lstsq(np.vstack([responses.T, ridge]), np.append(changes[-1], 0 * lengths))[0]
    shares = np.diff(np.concatenate([[0.0], weights / lengths, [1.0]]))
    inverse = np.linalg.lstsq(responses.T, -steps.T, rcond=GAP_NOISE)[0]
    return shares, min(1 / max(np.linalg.eigvals(inverse).real.max(), 1.0), 1.0)
