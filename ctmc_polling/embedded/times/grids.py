"""Piecewise polynomials in time."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ctmc_polling.runtime import kernel

TIE = 1e-9  # the relative gap below which two times are one, as sums of fixed times are


class Quadrature(NamedTuple):
    """A measure on finitely many times. Its weights may be negative."""

    times: np.ndarray
    weights: np.ndarray


@functools.cache
def gauss(count: int) -> Quadrature:
    """Gauss's rule on the unit interval."""
    nodes, weights = legendre.leggauss(count)
    return Quadrature((nodes + 1) / 2, weights / 2)


def panels(edges: np.ndarray, count: int) -> Quadrature:
    """Gauss's rule between each two edges, with a row for each."""
    nodes, weights = gauss(count)
    widths = np.diff(edges)[:, None]
    return Quadrature(edges[:-1, None] + widths * nodes, widths * weights)


@functools.cache
def _barycentric(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes = gauss(count).times
    return nodes, 1 / (nodes[:, None] - nodes + np.eye(count)).prod(axis=1)


def lagrange(shares: np.ndarray, count: int) -> np.ndarray:
    """The polynomials that interpolate at Gauss's nodes, along a new last axis."""
    return _spread(np.array([0.0, 1.0]), *_barycentric(count), shares.ravel(), -1.0)[1].reshape(*shares.shape, count)


@kernel
def _spread(
    edges: np.ndarray, nodes: np.ndarray, factors: np.ndarray, times: np.ndarray, tie: float
) -> tuple[np.ndarray, np.ndarray]:
    points, weights = np.empty((len(times), len(nodes)), np.int64), np.zeros((len(times), len(nodes)))
    for k, time in enumerate(times):
        cell, end = 0, len(edges) - 1
        while end - cell > 1:
            cell, end = ((cell + end) // 2, end) if edges[(cell + end) // 2] <= time else (cell, (cell + end) // 2)
        share = (time - edges[cell]) / (edges[end] - edges[cell])
        nearest = end if share > 0.5 else cell
        is_edge = tie >= 0 and abs(time - edges[nearest]) <= tie * time
        for a in range(len(nodes)):
            points[k, a] = nearest if is_edge else len(edges) + len(nodes) * cell + a
            weights[k, a] = a == 0 if is_edge else factors[a]
            for b in range(0 if is_edge else len(nodes)):
                weights[k, a] *= 1.0 if a == b else share - nodes[b]
    return points, weights


@kernel
def _deposit(points: np.ndarray, shares: np.ndarray, weights: np.ndarray, found: np.ndarray) -> None:
    for k in range(len(points)):
        for row in range(len(found)):
            for a in range(points.shape[1] if weights[k, row] else 0):
                found[row, points[k, a]] += weights[k, row] * shares[k, a]


def distinct(times: np.ndarray) -> np.ndarray:
    """In ascending order, and without ties."""
    times = np.sort(times, axis=None)
    return times[np.diff(times, prepend=-np.inf) > TIE * np.abs(times)]


def sums(starts: np.ndarray, steps: np.ndarray, longest: float, most: int) -> np.ndarray | None:
    """All times from 0 to `longest` that a start and any number of steps add up to. None if they are too many."""
    found = distinct(starts)
    for step in steps[steps != 0]:
        if (count := int(longest / abs(step) + TIE) + 1) > most:
            return None
        every = np.add.outer(found, step * np.arange(count))
        found = distinct(every[(every > TIE * longest) & (every <= (1 + TIE) * longest) | (every == 0)])
        if len(found) > most:
            return None
    return found


class TimeGrid:
    """Its points are the edges, which stand for themselves, and then `degree` nodes for the inside of each cell."""

    slot = 0.0  # if time is slotted

    def __init__(self, edges: np.ndarray, degree: int) -> None:
        self.edges = distinct(np.append(edges, 0.0))
        self.degree = degree
        self.inner = panels(self.edges, degree)
        self.points = np.append(self.edges, self.inner.times)

    def cells(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each time, and the share of that cell which lies before it."""
        cells = (np.searchsorted(self.edges, times, "right") - 1).clip(0, len(self.edges) - 2)
        return cells, (times - self.edges[cells]) / (self.edges[cells + 1] - self.edges[cells])

    def spread(self, times: np.ndarray, with_edges: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """For each time, the points that stand for it and their weights."""
        return _spread(self.edges, *_barycentric(self.degree), np.ascontiguousarray(times), TIE if with_edges else -1.0)

    def measures(self, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A row of weights on the points, for each column of weights on these times."""
        found = np.zeros((weights.shape[1], len(self.points)))
        _deposit(*self.spread(times), np.ascontiguousarray(weights), found)
        return found

    def survivals(self, measures: np.ndarray) -> np.ndarray:
        """For each row of weights on the points, those that integrate up to a time with that law."""
        count = len(self.edges)
        inside = measures[:, count:].reshape(len(measures), count - 1, self.degree)
        by_cell = measures[:, 1:count] + np.pad(inside.sum(axis=2)[:, 1:], ((0, 0), (0, 1)))
        beyond = np.cumsum(by_cell[:, ::-1], axis=1)[:, ::-1]
        unit = TimeGrid(np.ones(1), self.degree)
        partial = unit.integrals(unit.points[2:])[:, 2:]
        found = beyond[..., None] * self.inner.weights + np.diff(self.edges)[:, None] * (inside @ partial)
        return np.pad(found.reshape(len(measures), -1), ((0, 0), (count, 0)))

    def integrals(self, times: np.ndarray) -> np.ndarray:
        """The weights on the points that integrate from 0 to each time."""
        cells, shares = self.cells(times)
        nodes, weights = gauss(self.degree)
        found = self.inner.weights * (np.arange(len(self.edges) - 1) < cells[:, None])[..., None]
        parts = weights @ lagrange(np.outer(shares, nodes), self.degree)
        found[np.arange(len(times)), cells] = parts * (times - self.edges[cells])[:, None]
        return np.hstack([np.zeros((len(times), len(self.edges))), found.reshape(len(times), -1)])
