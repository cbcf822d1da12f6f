"""The coordinates of one queue's law: every state on its own, or a few smooth functions of a long queue's length."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ctmc_polling.embedded.algebra import triangle_of
from ctmc_polling.embedded.cells.layouts import Arrangement
from ctmc_polling.embedded.joint.interruptions import RestLaws, by_code
from ctmc_polling.embedded.tensors.norms import POWERS, Gauge
from ctmc_polling.embedded.visits.registers import BEGUN, PHASE, PLACE
from ctmc_polling.model.automata.difference_bounds import LENGTH
from ctmc_polling.runtime import require_memory
from ctmc_polling.runtime.arrays import distinct_rows

ROOT = 3  # the functions are polynomials in this root of the length, and so hold the length and its square
WORTH = 0.8  # of the states, below which functions are used in their place
LEAST_TAIL = 1e-20
BEGUN_SHARE = 0.3  # in the weights, of all states in which a service is interrupted


class Smoothing(NamedTuple):
    """How many functions a length gets, if any, and from which length on its law is wider than Poisson's.

    They are multiplied by the length's tail to the power `shape`.
    At the `singles` the law may have atoms, so each of those lengths is a coordinate of its own.
    """

    functions: int
    shape: float
    knee: float
    singles: tuple[int, ...]


class Norm(NamedTuple):
    """`work` is that of one customer, in a unit that suits the whole model.

    In each state the work may be `more` than that, in customers, since it knows their classes or a service time.
    """

    smoothing: Smoothing
    work: float
    more: np.ndarray | float = 0.0


class Counts(NamedTuple):
    """A column for each part of a queue in which its law is smooth, and the `columns` of its rows that give those."""

    parts: np.ndarray
    columns: list[int]

    def taken(self, which: np.ndarray) -> "Counts":
        return self._replace(parts=self.parts[which])


class Patch(NamedTuple):
    """Some of a queue's states, and their own trial and test functions."""

    states: np.ndarray
    trial: np.ndarray
    test: np.ndarray


def gauge_of(bases: Sequence["Basis"], climates: np.ndarray, before: np.ndarray | None = None) -> Gauge:
    """Of a train with these sites. `before` may have the powers of a first site that is no queue."""
    sites = [(basis.powers, basis.roots, basis.kin) for basis in bases]
    if before is not None:
        sites.insert(0, (before, np.ones(len(before)), np.zeros(len(before), int)))
    powers, roots, kin = map(np.concatenate, zip(*sites, strict=True))
    return Gauge(np.ascontiguousarray(powers), roots, kin, climates)


class Basis:
    """A law p has the coordinates testᵀp, and `trial` turns them back. Their length is that of p in L²(1/weights).

    Its states are the `rows`, which have a cell in place of a length. With a cap the weights are the root of the tail
    P(N >= n), and else the cells' own. They are multiplied by the `shares` of what else a state holds.
    `rests` may have laws of what is left of an interrupted service.
    Then the coordinates are in equal `blocks`: one for the states without such a service, and one for each law.
    `parts` has the functions of the first block, and those that the others share.
    """

    def __init__(
        self,
        layout: Arrangement,
        rows: np.ndarray,
        counts: Counts,
        shares: np.ndarray,
        tail: np.ndarray,
        norm: Norm,
        rests: RestLaws | None,
    ) -> None:
        smoothing, work, more = norm
        self.layout, self.rows, self.shares = layout, rows, shares
        lengths, cells = rows[:, LENGTH], layout.ruler.cells
        tails = np.maximum(tail / tail[lengths.min(initial=len(tail) - 1)], LEAST_TAIL)[lengths]
        weights = shares * np.sqrt(tails)
        if not cells.is_capped:
            tails, weights = np.square(cells.densities[lengths]), shares * np.square(cells.roots[lengths])
        roots = np.sqrt(weights / (weights.sum() or 1.0))
        shapes = tails ** (smoothing.shape / 2)
        codes = [np.arange(len(rows))] if rests is None else by_code(rows)
        self.parts = [
            Patch(own, *_functions(rows[own], counts.taken(own), roots[own], shapes[own], smoothing))
            for own in codes[:2]
        ]
        self.blocks = 1 if rests is None else 1 + rests.trial.shape[1]
        width = max(part.trial.shape[1] for part in self.parts)
        self.size = self.blocks * width
        require_memory(56.0 * len(rows) * self.size, "the coordinates of one queue")
        self.trial, self.test = both = np.zeros((2, len(rows), self.size))
        for k, (states, *functions) in enumerate(self.parts):
            padded = np.pad(functions, ((0, 0), (0, 0), (0, width - functions[0].shape[1])))
            self.parts[k] = Patch(states, *padded)
            if k and rests is not None:
                both[:, np.concatenate(codes[1:]), width:] = list(map(np.kron, rests[:2], padded))
                self.shares = shares.copy()
                self.shares[np.concatenate(codes[1:])] *= np.repeat(rests.usual, len(states))
            else:
                both[:, states, :width] = padded
        self.powers = self.trial.T @ (work * (cells.points[lengths] + more))[:, None] ** np.arange(POWERS)
        # Each coordinate lies near one length, and has the tail of that.
        squares = np.square(self.trial / np.where(roots > 0, roots, 1.0)[:, None])
        logs = np.log(tails) @ squares / (squares.sum(axis=0) + LEAST_TAIL)
        self.roots = np.exp(logs / 2)
        # A law of the rest may have no mass, so all blocks after the second take their weights from that.
        self.kin = np.repeat(width * (np.arange(self.blocks) - 1).clip(min=0), width)

    @property
    def ones(self) -> np.ndarray:
        """What gives the mass of some coordinates."""
        return self.powers[:, 0]

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        """The cell of each state."""
        return self.rows[:, LENGTH]

    @property
    def emptiness(self) -> np.ndarray:
        """What turns the coordinates into the masses of the empty states."""
        return self.trial * (self.lengths == 0)[:, None]

    def spread(self, law: np.ndarray) -> np.ndarray:
        """A law of the length, as one of the states."""
        totals = np.bincount(self.lengths, self.shares)[self.lengths]
        return law[self.lengths] * np.divide(self.shares, totals, out=0 * totals, where=totals > 0)


def shares_of(rows: np.ndarray, phase_shares: np.ndarray, has_classes: bool = False) -> np.ndarray:
    """Rough chances of what the states hold beside their lengths. None is 0, since a site may start in any."""
    phases = np.abs(phase_shares)[rows[:, PHASE]] + 1e-3 / len(phase_shares)
    codes = max(len(np.unique(rows[:, BEGUN])) - 1, 1)
    places = np.where((rows[:, PLACE] > 0) | has_classes, np.bincount(rows[:, LENGTH])[rows[:, LENGTH]], 1)
    return phases * np.where(rows[:, BEGUN] > 0, BEGUN_SHARE / codes, 1.0) / places


def _functions(
    rows: np.ndarray, counts: Counts, roots: np.ndarray, shapes: np.ndarray, smoothing: Smoothing
) -> np.ndarray:
    """The trial and the test functions. Each lies within states that differ in nothing but their counts."""
    others = rows.copy()
    others[:, counts.columns] = 0
    others[:, LENGTH] = np.where(np.isin(rows[:, LENGTH], smoothing.singles), rows[:, LENGTH] + 1, 0)
    _, groups = distinct_rows(others)
    members = [np.flatnonzero((groups == group) & (roots > 0)) for group in range(groups.max(initial=-1) + 1)]
    blocks = [(own, _block(counts.parts[own], roots[own], shapes[own], smoothing)) for own in members if len(own)]
    size = sum(trial.shape[1] for _, (trial, _) in blocks)
    require_memory(16.0 * len(rows) * size, "the coordinates of one queue")
    found, first = np.zeros((2, len(rows), size)), 0
    for own, functions in blocks:
        found[:, own, first : (first := first + functions[0].shape[1])] = functions
    return found


def _block(
    parts: np.ndarray, roots: np.ndarray, shapes: np.ndarray, smoothing: Smoothing
) -> tuple[np.ndarray, np.ndarray]:
    """Classes and a tagged customer part a queue into several counts, whose polynomials are multiplied.

    The functions are then turned so that each lies near one length, as at the nodes of Gauss's rule.
    """
    counts = [count for count in parts.T if np.ptp(count)]
    size = math.comb(smoothing.functions + len(counts) - 1, len(counts)) if smoothing.functions else math.inf
    require_memory(40.0 * len(parts) * min(size, len(parts)), "the coordinates of one queue")
    if size > WORTH * len(parts):
        return np.diag(roots), np.diag(1 / roots)
    degrees = np.indices([smoothing.functions] * len(counts)).reshape(len(counts), -1)
    degrees = degrees[:, degrees.sum(axis=0) < smoothing.functions]
    functions = shapes[:, None]
    for count, own in zip(counts, degrees, strict=True):
        values, which = np.unique(count, return_inverse=True)
        masses = np.sqrt(np.bincount(which, shapes**2))
        points = (values + smoothing.knee) ** (1 / ROOT)
        polynomials = _orthonormal(points, masses, min(smoothing.functions, len(values))) / masses[:, None]
        functions = functions * polynomials[which][:, own.clip(max=len(values) - 1)]
    if len(counts) > 1:
        functions = np.linalg.qr(functions)[0]
    triangle = triangle_of(functions * (shapes / roots)[:, None])
    trial = solve_triangular(triangle, (functions * shapes[:, None]).T, trans="T").T
    whitened = trial / roots[:, None]
    _, turn = np.linalg.eigh(whitened.T * (parts.sum(axis=1) + smoothing.knee) ** (1 / ROOT) @ whitened)
    return trial @ turn, (functions / shapes[:, None]) @ (triangle.T @ turn)


def _orthonormal(points: np.ndarray, start: np.ndarray, count: int) -> np.ndarray:
    """The columns start·polynomial(points), by Stieltjes's process."""
    vectors = np.zeros((count, len(points)))
    vector = start
    for row in vectors:
        for _ in range(2):
            vector = vector - (vectors @ vector) @ vectors
        row[:] = vector / np.linalg.norm(vector)
        vector = points * row
    return vectors.T
