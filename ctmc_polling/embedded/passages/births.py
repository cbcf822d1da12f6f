"""What a stage of a tagged customer's own queue does to it, when only a part of the stage counts as its time.

That is so in the stage in which it arrives, and wherever its wait pauses during its own service.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ctmc_polling.dynamics.events import LocalState
from ctmc_polling.embedded.joint.stations import Station
from ctmc_polling.embedded.passages.ages import Age
from ctmc_polling.embedded.times.grids import Grid, gauss
from ctmc_polling.embedded.times.races import Winner
from ctmc_polling.embedded.visits.background import Tag
from ctmc_polling.embedded.visits.machines import Aim, Machine, Ways, summed
from ctmc_polling.embedded.visits.modes import Stage
from ctmc_polling.embedded.visits.networks import Edges, Network, merged
from ctmc_polling.embedded.visits.nodes import Skeleton, features
from ctmc_polling.embedded.visits.spectra import Spectrum, spaced
from ctmc_polling.runtime import checkpoint, in_threads, require_memory
from ctmc_polling.runtime.arrays import in_chunks

ELAPSED_TURN = 3.0  # of any arrival's frequency, over a cell of the time since a step began
ENTRIES_AT_ONCE = 2**22


class Aged(NamedTuple):
    """Terms with a duration, an age's values and a matrix each, and the age's values for those who have left."""

    times: np.ndarray
    ages: np.ndarray
    matrices: np.ndarray
    gone: np.ndarray


def parted(ages: np.ndarray, matrices: np.ndarray, age: Age, weighted: Callable[[np.ndarray], np.ndarray], least: float) -> tuple[np.ndarray, np.ndarray]:
    """Σ ages[p] ⊗ matrices[p] with fewer terms, which leave out less than `least`."""
    basis, triangle = np.linalg.qr((ages * age.scales).T)
    left, values, _ = np.linalg.svd(triangle @ weighted(matrices).reshape(len(matrices), -1), full_matrices=False)
    left = left[:, : max(np.count_nonzero(values > least), 1)]
    return (basis @ left).T / age.scales, np.tensordot(left.T @ triangle, matrices, 1)


class Follower:
    """One stage of one queue, with a tagged customer. Its age runs during its own service only `with_service`."""

    def __init__(self, station: Station, stage: Stage, tag: Tag, with_service: bool, age: Age, accuracy: float) -> None:
        self._station, self._stage, self._tag, self._age, self._accuracy = station, stage, tag, age, accuracy
        self._machine = station.machine(stage, tag)
        self._is_paused = self._machine.is_in_service & (not with_service)
        self._edges = _with_pauses(self._machine.edges, self._is_paused)
        self._network = Network(self._edges, self._machine.lengths)
        self._extent = station.extent(stage, accuracy)
        skeleton = Skeleton(Spectrum(line=age.line._replace(smooth=0.0)), self._extent, 10 * accuracy)
        self._frequencies = skeleton.frequencies
        self._values = skeleton.coefficients(age.values(skeleton.times).T).T  # of the age, for each feature
        self._basis = station.tagged(tag)

    def gone(self) -> np.ndarray:
        """For each coordinate at the stage's start, the age's values over the time until the customer leaves."""
        inflow = self._network.masses(self._basis.trial)
        return self._ends(0j, lambda _: inflow.copy())[:, 0].real.T @ self._values

    def pausing(self, spectrum: Spectrum) -> Aged:
        """For those who are there at the stage's start."""
        inflow = self._network.masses(self._basis.trial)
        return self._aged(spectrum, self._tag, lambda s: self._ends(s, lambda _: inflow.copy()))

    def arriving(self, spectrum: Spectrum) -> Aged:
        """For those who come during the stage, from the coordinates without a tag."""
        plain = self._station.machine(self._stage)
        own = Spectrum.total([spectrum, self._station.spectrum])
        marking, born, rest, at_once = _arrivals(plain, self._machine, own, self._accuracy)
        points, size = plain.points, self._machine.size

        def ends(s: complex) -> np.ndarray:
            frequency = np.array([s])
            plain.network.passed(plain.edges.transforms(points, frequency)[0], masses := plain.network.masses(self._station.basis.trial))
            within = marking.carried(marking.transforms(points, frequency)[0, 0], masses, born)
            fresh = at_once.carried(at_once.transforms(points, frequency)[0, 0], masses, size)
            tables = self._tables(rest, s)
            return self._ends(s, lambda k: fresh + rest.carried(tables[k, 0], within, size))

        return self._aged(spectrum, Tag.NONE, ends)

    def _both(self, s: complex) -> np.ndarray:
        """The age's frequencies and, unless their values follow by symmetry, their conjugates."""
        return self._frequencies if not s.imag else np.append(self._frequencies, self._frequencies.conj())

    def _tables(self, edges: Edges, s: complex) -> np.ndarray:
        """The second half of the measures is for the steps in which the age pauses."""
        count = edges.measures.shape[0] // 2
        half = edges._replace(measures=edges.measures[:count])
        running, paused = (half.transforms(self._machine.points, each) for each in (s + self._both(s), np.array([s])))
        return np.concatenate([running, np.broadcast_to(paused, running.shape)], axis=2)

    def _ends(self, s: complex, inflow: Callable[[int], np.ndarray]) -> np.ndarray:
        """For each feature of the age: the transform at s of those who have left, and then of the coordinates."""
        found = []
        for k, tables in enumerate(self._tables(self._edges, s)):
            checkpoint()
            self._network.passed(tables, masses := inflow(k))
            ends = masses[self._machine.gone :]
            coordinates = (self._basis.test.T @ ends[1:].reshape(len(ends) - 1, -1)).reshape(-1, *ends.shape[1:])
            found.append(merged(np.concatenate([ends[:1], coordinates])))
        if not s.imag:
            return features(np.array(found)).astype(complex)
        plain, conjugate = np.split(np.array(found), 2)
        return np.concatenate([(plain + conjugate) / 2, (plain - conjugate) / 2j])

    def _aged(self, spectrum: Spectrum, tag: Tag, ends: Callable[[complex], np.ndarray]) -> Aged:
        skeleton = Skeleton(spectrum._replace(line=None), self._extent, self._accuracy)
        station, age = self._station, self._age
        require_memory(64.0 * len(skeleton.frequencies) * len(self._values) * self._basis.size * station.tagged(tag).size, "a wait")
        transforms = np.array(list(in_threads(ends, skeleton.frequencies.tolist())))
        gone = transforms[0, :, 0].real.T @ self._values
        # Orthogonal combinations of the features, in which the age has its scales.
        basis, triangle = np.linalg.qr((self._values * age.scales).T)
        transforms = np.einsum("kf,sf...->sk...", triangle, transforms[:, :, 1:], optimize=True)
        size = float(np.linalg.norm(station.weighted(transforms[0], tag)))
        if not size:
            return Aged(np.zeros(0), np.zeros((0, len(age.scales))), transforms[0, :0].real, gone)
        nodes = skeleton.nodes(station.weighted(transforms, tag) / size)
        parts = [
            parted(basis.T / age.scales, terms, age, lambda each: station.weighted(each, tag), self._accuracy * size / 3)
            for terms in nodes.terms(transforms)
        ]
        ages, matrices = map(np.concatenate, zip(*parts, strict=True))
        return Aged(np.repeat(nodes.times, [len(part[0]) for part in parts]), ages, matrices, gone)


def _with_pauses(edges: Edges, is_paused: np.ndarray) -> Edges:
    """With the measures twice, and the second for the edges from these states."""
    rows = edges.rows + edges.measures.shape[0] * is_paused[edges.sources].astype(np.int32)
    return edges._replace(rows=rows, measures=sp.vstack([edges.measures] * 2, format="csr"))


def _arrivals(
    plain: Machine, tagged: Machine, spectrum: Spectrum, accuracy: float
) -> tuple[Edges, int, Edges, Edges]:
    """The customer comes within a step, at one of a few times since that began. Or its arrival ends the step.

    Gives the edges to the states just after it came, their number, the edges from those on, and those of the other case.
    """
    modes, tag, points = plain.modes, tagged.tag, len(plain.points)
    marking: list[Edges] = []
    rest: list[Edges] = []
    at_once: list[Edges] = []
    born = 0
    for mode in plain.inner:
        checkpoint()
        links = modes.traffic(mode).taggings(modes.passed(mode, Tag.NONE).rows, tag)
        ways, winners = plain.ways(mode)
        if modes.reacts(mode):
            ways = ways.taken(np.flatnonzero(winners == Winner.ARRIVAL))
            at_once += plain.timed(mode, ways, [tagged.aim(each, ways.states) for each in modes.ended(mode, Winner.ARRIVAL, links)])
        elif len(links.sources) and ways.measures[:, 1:].any():
            table, pairs = modes.passed(mode, tag), len(modes.pairs[mode])
            elapsed = _elapsed(plain, ways, spectrum, accuracy)
            times = elapsed.inner.times.ravel()
            starts = np.arange(pairs * len(times))
            measures = np.tile(modes.resolution.grid.measures(times, np.eye(len(times))), (pairs, 1))
            aim = Aim(links.sources, links.weights, born + table.index(links.rows), starts * len(table))
            marking += plain.timed(mode, Ways(starts // len(times), starts, measures), [aim])
            remaining = _remaining(ways, elapsed, modes.resolution.grid)
            is_used = np.flatnonzero(remaining.measures.any(axis=1))
            remaining = remaining.taken(is_used)
            rest += tagged.steps(mode, remaining, np.repeat(winners, len(times))[is_used], None, tagged.aim, born)
            rest += tagged.giving_up(mode, _staying(tagged, remaining), born)
            born += len(starts) * len(table)
    # One who comes within a step is not the one whom that step serves.
    later = _with_pauses(Edges.joined(rest, points), np.zeros(born, bool))
    return Edges.joined(marking, points), born, later, Edges.joined(at_once, points)


def _staying(machine: Machine, ways: Ways) -> Callable[[LocalState], Ways]:
    return lambda mode: machine.until_ends(summed(ways))


def _elapsed(machine: Machine, ways: Ways, spectrum: Spectrum, accuracy: float) -> Grid:
    """On which what the queues have gained since a step began is a polynomial."""
    used = ways.used[np.argsort(machine.points[ways.used])]
    times, sizes = machine.points[used], np.abs(summed(ways).measures[:, used])
    tails = np.cumsum(sizes[:, ::-1], axis=1)[:, ::-1].max(axis=0).clip(1e-300, 1)
    circle = spectrum.rate * (1 - np.exp(1j * np.geomspace(1e-4, math.pi, 40)))
    s = np.concatenate([circle, spectrum.waves, [min(spectrum.fastest, ELAPSED_TURN / times[-1])]])
    turn = min(ELAPSED_TURN, np.abs(s).max() * times[-1])
    degree = next(count for count in range(2, 20) if 2 * (turn / 4) ** count < accuracy * math.factorial(count))
    edges = spaced(s, times[-1], times[-1], lambda t: ELAPSED_TURN * np.interp(t, times, tails) ** (-1 / degree), 10.0)
    return Grid(edges, degree + 1)


def _remaining(ways: Ways, elapsed: Grid, grid: Grid) -> Ways:
    """For each way and each node u of the elapsed time: ∫ ℓᵤ(x − v) dv over v < x, for the way's duration x."""
    count, used = elapsed.inner.times.size, ways.used
    require_memory(16.0 * len(ways.pairs) * count * len(grid.points), "the time that is left of a step")
    found = np.zeros((len(ways.pairs), count * len(grid.points)))
    for chunk in in_chunks(len(used), max(ENTRIES_AT_ONCE // found.shape[1], 1)):
        checkpoint()
        ends = grid.points[used[chunk]]
        cells, _ = grid.cells(ends)
        # The whole cells before x have their own nodes, and the part of the last has its own rule.
        which, points = np.nonzero(np.repeat(np.arange(len(grid.edges) - 1), grid.degree) < cells[:, None])
        rests, weights = grid.inner.times.ravel()[points], grid.inner.weights.ravel()[points]
        nodes, shares = elapsed.spread(ends[which] - rests, False)
        cell = ((which[:, None] * count + nodes - len(elapsed.edges)) * len(grid.points)) + (len(grid.edges) + points)[:, None]
        each = np.bincount(cell.ravel(), (weights[:, None] * shares).ravel(), len(ends) * found.shape[1])
        widths = ends - grid.edges[cells]
        rests, weights = (np.outer(widths, part).ravel() for part in gauss(grid.degree))
        which = np.repeat(np.arange(len(ends)), grid.degree)
        nodes, shares = elapsed.spread(widths[which] - rests, False)
        points, parts = grid.spread(grid.edges[cells][which] + rests)
        cell = ((which[:, None] * count + nodes - len(elapsed.edges)) * len(grid.points))[:, :, None] + points[:, None, :]
        each += np.bincount(cell.ravel(), ((weights[:, None] * shares)[:, :, None] * parts[:, None, :]).ravel(), len(each))
        found += ways.measures[:, used[chunk]] @ each.reshape(len(ends), -1)
    pairs = np.add.outer(ways.pairs * count, np.arange(count)).ravel()
    return Ways(pairs, np.repeat(ways.states, count, axis=0), found.reshape(len(pairs), -1))
