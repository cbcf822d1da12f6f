"""What a stage of a tagged customer's own queue does to it, when only a part of the stage counts as its time.

That is so in the stage in which it arrives, and wherever its wait pauses during its own service.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ctmc_polling.dynamics.events import LocalState
from ctmc_polling.embedded.algebra import sketched, triangle_of
from ctmc_polling.embedded.cells.layouts import Feed
from ctmc_polling.embedded.controls import FIRST_DEGREE
from ctmc_polling.embedded.joint.stations import Station
from ctmc_polling.embedded.passages.ages import Age, Exponentials
from ctmc_polling.embedded.times.grids import TimeGrid, gauss
from ctmc_polling.embedded.times.races import Winner
from ctmc_polling.embedded.times.slots import among_boundaries
from ctmc_polling.embedded.visits.extents import Extent
from ctmc_polling.embedded.visits.machines import Aim, Machine, Ways, summed
from ctmc_polling.embedded.visits.modes import Stage
from ctmc_polling.embedded.visits.networks import Edges, Network, merged
from ctmc_polling.embedded.visits.nodes import Skeleton, features
from ctmc_polling.embedded.visits.spectra import Spectrum, spaced
from ctmc_polling.embedded.visits.streams import UNTAGGED, Tag
from ctmc_polling.runtime import checkpoint, in_threads, kernel, require_memory

ELAPSED_TURN = 3.0  # of any arrival's frequency, over a cell of the time since a step began
FIRST_ELAPSED = 3e-3  # the error of its polynomials at the first level
AGE_SHARE = 0.02  # of the accuracy; unlike the nodes' errors, those of an age's functions spread over all ages
COUPLING = 5.0  # times the accuracy, for what the other queues feel of this one stage
PARTED_SHARE = 0.05  # of the accuracy, for the terms that are left out; two levels may leave out the same ones
COLUMN_SHARE = 0.03  # of the accuracy, for the directions of a queue's law that are left out


class Aged(NamedTuple):
    """Terms with a duration, an age's values and a matrix each, and the age's values for those who have left."""

    times: np.ndarray
    ages: np.ndarray
    matrices: np.ndarray
    gone: np.ndarray


def parted(
    ages: np.ndarray, matrices: np.ndarray, age: Age, weighted: Callable[[np.ndarray], np.ndarray], least: float
) -> tuple[np.ndarray, np.ndarray]:
    """Σ ages[p] ⊗ matrices[p] with fewer terms, which leave out less than `least`."""
    basis, triangle = np.linalg.qr((ages * age.scales).T)
    left, values, _ = np.linalg.svd(triangle @ sketched(weighted(matrices)), full_matrices=False)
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
        self._frequencies, self._values, self.fitting = _age_features(age, self._extent, accuracy)
        require_memory(64.0 * len(self._machine.points) * len(self._frequencies), "the frequencies of a wait")
        self._waves = np.exp(-np.outer(self._machine.points, self._both(1j)))
        self._basis = station.tagged(tag)
        test = self._basis.test.T
        self._test = sp.csr_array(test) if np.count_nonzero(test) < test.size / 8 else test
        self.work = 0.0  # edges times columns

    def gone(self) -> np.ndarray:
        """For each coordinate at the stage's start, the age's values over the time until the customer leaves."""
        return self._from_the_start()(0j)[:, 0].real.T @ self._values

    def pausing(self, spectrum: Spectrum) -> Aged:
        """For those who are there at the stage's start."""
        return self._aged(spectrum, functools.partial(self._station.weighted, tag=self._tag), self._from_the_start())

    def _from_the_start(self) -> Callable[[complex], np.ndarray]:
        feed = self._basis.layout.fed(self._basis.trial)
        inflow = self._network.masses(feed.inflow)
        return lambda s: self._ends(s, lambda _: inflow.copy(), feed)

    def arriving(self, spectrum: Spectrum, spread: np.ndarray) -> Aged:
        """For those who come during the stage, from the coordinates without a tag. `spread` has those that occur."""
        sizes = np.linalg.norm(spread, axis=0)
        is_kept = sizes >= COLUMN_SHARE * self._accuracy * sizes[:2].min()
        columns = spread[:, is_kept & (sizes > 0)] / sizes[0]
        plain = self._station.machine(self._stage)
        own = Spectrum.total([spectrum, self._station.spectrum])
        marking, born, rest, at_once = _arrivals(plain, self._machine, own)
        points, size = plain.points, self._machine.size
        feed = self._station.basis.layout.fed(self._station.basis.trial @ columns)

        def ends(s: complex) -> np.ndarray:
            frequency = np.array([s])
            plain.network.passed(
                plain.edges.transforms(points, frequency)[0],
                masses := plain.network.masses(feed.inflow),
            )
            within = marking.carried(marking.transforms(points, frequency)[0, 0], masses, born)
            fresh = at_once.carried(at_once.transforms(points, frequency)[0, 0], masses, size)
            tables = self._tables(rest, s)
            return self._ends(s, lambda k: fresh + rest.carried(tables[k, 0], within, size), feed)

        times, ages, matrices, gone = self._aged(spectrum, lambda transforms: transforms, ends)
        inverse = (columns / np.square(columns).sum(axis=0)).T
        return Aged(times, ages, matrices @ inverse, inverse.T @ gone)

    def _both(self, s: complex) -> np.ndarray:
        """The age's frequencies and, unless their values follow by symmetry, their conjugates."""
        return self._frequencies if not s.imag else np.append(self._frequencies, self._frequencies.conj())

    def _tables(self, edges: Edges, s: complex) -> np.ndarray:
        """The second half of the measures is for the steps in which the age pauses."""
        count = edges.measures.shape[0] // 2
        half = edges._replace(measures=edges.measures[:count])
        points, both = self._machine.points, self._both(s)
        running = half.transforms(points, s + both, self._waves[:, : len(both)] * np.exp(-s * points)[:, None])
        paused = half.transforms(points, np.array([s]))
        return np.concatenate([running, np.broadcast_to(paused, running.shape)], axis=2)

    def _ends(self, s: complex, inflow: Callable[[int], np.ndarray], feed: Feed) -> np.ndarray:
        """For each feature of the age: the transform at s of those who have left, and then of the coordinates."""
        found = []
        for k, tables in enumerate(self._tables(self._edges, s)):
            checkpoint()
            self._network.passed(tables, masses := inflow(k))
            self.work += len(self._edges.rows) * masses.shape[2]
            gone, ends = np.split(masses[self._machine.gone :], [1])
            ends = self._basis.layout.gathered(ends.swapaxes(0, 1), feed).swapaxes(0, 1)
            coordinates = (self._test @ ends.reshape(len(ends), -1)).reshape(-1, *ends.shape[1:])
            found.append(merged(np.concatenate([feed.short(gone), coordinates])))
        if not s.imag:
            return features(np.array(found)).astype(complex)
        plain, conjugate = np.split(np.array(found), 2)
        return np.concatenate([(plain + conjugate) / 2, (plain - conjugate) / 2j])

    def _aged(
        self, spectrum: Spectrum, weighted: Callable[[np.ndarray], np.ndarray], ends: Callable[[complex], np.ndarray]
    ) -> Aged:
        spectrum = spectrum._replace(line=None)
        is_felt = (spectrum.rate or spectrum.fastest) and (self._edges.targets >= self._machine.first_exit).any()
        skeleton = Skeleton(spectrum, self._extent if is_felt else None, COUPLING * self._accuracy)
        age = self._age
        require_memory(64.0 * len(skeleton.frequencies) * len(self._values) * self._basis.size**2, "a wait")
        transforms = np.array(list(in_threads(ends, skeleton.frequencies.tolist())))
        gone = transforms[0, :, 0].real.T @ self._values
        transforms = transforms[:, :, 1:]
        triangle = triangle_of((self._values * age.scales).T)
        seen = np.array([triangle @ sketched(weighted(each)) for each in transforms])
        if not (size := float(np.linalg.norm(seen[0]))):
            return Aged(np.zeros(0), np.zeros((0, len(age.scales))), transforms[0, :0].real, gone)
        nodes = skeleton.nodes(seen / size)
        least = PARTED_SHARE * self._accuracy * size
        parts = [parted(self._values, terms, age, weighted, least) for terms in nodes.terms(transforms)]
        ages, matrices = map(np.concatenate, zip(*parts, strict=True))
        return Aged(np.repeat(nodes.times, [len(part[0]) for part in parts]), ages, matrices, gone)


def _age_features(age: Age, extent: Extent | None, accuracy: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Frequencies for an age within one stage, its values for each of their `features`, and the nominal seconds."""
    if (
        isinstance(age, Exponentials)
        and extent
        and age.line.top * extent.longest(accuracy, age.line.damping) > 2.5 * len(age.frequencies)
    ):
        count = len(age.frequencies)
        return age.frequencies, np.eye(2 * count).reshape(count, 2, -1).transpose(1, 0, 2).reshape(2 * count, -1), 0.0
    skeleton = Skeleton(
        Spectrum(line=age.line._replace(smooth=age.line.smooth / 3, least=accuracy)), extent, AGE_SHARE * accuracy
    )
    return skeleton.frequencies, skeleton.coefficients(age.values(skeleton.times).T).T, skeleton.seconds


def _with_pauses(edges: Edges, is_paused: np.ndarray) -> Edges:
    """With the measures twice, and the second for the edges from these states."""
    rows = edges.rows + edges.measures.shape[0] * is_paused[edges.sources].astype(np.int32)
    return edges._replace(rows=rows, measures=sp.vstack([edges.measures] * 2, format="csr"))


def _arrivals(plain: Machine, tagged: Machine, spectrum: Spectrum) -> tuple[Edges, int, Edges, Edges]:
    """The customer comes within a step, at one of a few times since that began. Or its arrival ends the step.

    Gives the edges to the states just after that, their number, the edges on from them, and those of the other case.
    """
    modes, tag, points = plain.modes, tagged.tag, len(plain.points)
    marking: list[Edges] = []
    rest: list[Edges] = []
    at_once: list[Edges] = []
    born = 0
    for mode in plain.inner:
        checkpoint()
        links = modes.traffic(mode).taggings(modes.passed(mode, UNTAGGED).rows, tag)
        ways, winners = plain.ways(mode)
        is_open = modes.reacts(mode) or modes.ticks(mode)
        for winner, own, at_boundary in plain.by_ending(ways, winners):
            if at_boundary or (winner == Winner.ARRIVAL):
                aims = [tagged.aim(each, own.states) for each in modes.births(mode, winner, tag)]
                at_once += plain.timed(mode, own, aims, lag=plain.slot)
        if not is_open and len(links.sources) and ways.measures[:, plain.points > plain.slot].any():
            table, pairs = modes.passed(mode, tag), len(modes.pairs[mode])
            times, remaining = (_parted_slots if plain.slot else _parted_time)(plain, ways, spectrum)
            starts = np.arange(pairs * len(times))
            measures = np.tile(modes.resolution.grid.measures(times, np.eye(len(times))), (pairs, 1))
            aim = Aim(links.sources, links.weights, born + table.index(links.rows), starts * len(table))
            marking += plain.timed(mode, Ways(starts // len(times), starts, measures), [aim], lag=plain.slot)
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


def _parted_time(machine: Machine, ways: Ways, spectrum: Spectrum) -> tuple[np.ndarray, Ways]:
    """The times since a step began that stand for all, and the ways in which it goes on from each."""
    elapsed = _elapsed(machine, ways, spectrum)
    return elapsed.inner.times.ravel(), _going_on(ways, _remaining(ways, elapsed, machine.modes.resolution.grid))


def _parted_slots(machine: Machine, ways: Ways, spectrum: Spectrum) -> tuple[np.ndarray, Ways]:
    """The same for the boundaries within a step."""
    elapsed, last = _elapsed(machine, ways, spectrum), int(ways.used.max())
    edges = np.arange(last) if spectrum.undamped else (elapsed.edges / machine.slot).clip(max=last - 1)
    nodes, polynomials = among_boundaries(edges, elapsed.degree)
    require_memory(16.0 * len(ways.pairs) * len(nodes) * len(machine.points), "the time that is left of a step")
    found = np.zeros((len(ways.pairs), len(nodes), len(machine.points)))
    for end in ways.used[ways.used > 1].tolist():
        checkpoint()
        which = np.flatnonzero(ways.measures[:, end])
        found[which, :, 1:end] += np.multiply.outer(ways.measures[which, end], polynomials[end - 2 :: -1].T)
    return machine.slot * nodes, _going_on(ways, machine.slot * found)


def _going_on(ways: Ways, measures: np.ndarray) -> Ways:
    """From a measure for each way and each elapsed time."""
    count = measures.shape[1]
    pairs = np.add.outer(ways.pairs * count, np.arange(count)).ravel()
    return Ways(pairs, np.repeat(ways.states, count, axis=0), measures.reshape(len(pairs), -1))


def _elapsed(machine: Machine, ways: Ways, spectrum: Spectrum) -> TimeGrid:
    """On which what the queues have gained since a step began is a polynomial."""
    used = ways.used[np.argsort(machine.points[ways.used])]
    times, sizes = machine.points[used], np.abs(summed(ways).measures[:, used])
    tails = np.cumsum(sizes[:, ::-1], axis=1)[:, ::-1].max(axis=0).clip(1e-300, 1)
    circle = spectrum.rate * (1 - np.exp(1j * np.geomspace(1e-4, math.pi, 40)))
    s = np.concatenate([circle, spectrum.waves, [min(spectrum.fastest, ELAPSED_TURN / times[-1])]])
    turn = min(ELAPSED_TURN, np.abs(s).max() * times[-1])
    least = next(count for count in range(2, 20) if 2 * (turn / 4) ** count < FIRST_ELAPSED * math.factorial(count))
    degree = least + machine.modes.resolution.degree - FIRST_DEGREE  # so that its error shows between levels
    edges = spaced(s, times[-1], times[-1], lambda t: ELAPSED_TURN * np.interp(t, times, tails) ** (-1 / degree), 10.0)
    return TimeGrid(edges, degree)


def _remaining(ways: Ways, elapsed: TimeGrid, grid: TimeGrid) -> np.ndarray:
    """For each way and each node u of the elapsed time: ∫ ℓᵤ(x − v) dv over v < x, for the way's duration x."""
    count, used = elapsed.inner.times.size, ways.used
    require_memory(16.0 * len(ways.pairs) * count * len(grid.points), "the time that is left of a step")
    found = np.zeros((len(ways.pairs), count, len(grid.points)))
    nodes, shares = gauss(grid.degree)
    inner, widths = (part.ravel() for part in grid.inner)
    for point, cell in zip(used.tolist(), grid.cells(grid.points[used])[0].tolist(), strict=True):
        checkpoint()
        # The whole cells before x have their own nodes, and the part of the last has its own rule.
        end, low, whole = grid.points[point], grid.edges[cell], cell * grid.degree
        firsts, factors = elapsed.spread(end - np.append(inner[:whole], low + (end - low) * nodes), False)
        last = (end - low) * shares[:, None] * grid.spread(low + (end - low) * nodes, False)[1]
        _add_rests(
            ways.measures[:, point].copy(),
            firsts - len(elapsed.edges),
            factors,
            widths[:whole],
            last,
            len(grid.edges),
            found,
        )
    return found


@kernel
def _add_rests(
    weights: np.ndarray,
    nodes: np.ndarray,
    factors: np.ndarray,
    widths: np.ndarray,
    last: np.ndarray,
    first: int,
    found: np.ndarray,
) -> None:
    for way in range(len(weights)):
        for rest in range(len(nodes) if weights[way] else 0):
            for k in range(nodes.shape[1]):
                value, row = weights[way] * factors[rest, k], found[way, nodes[rest, k]]
                if rest < len(widths):
                    row[first + rest] += value * widths[rest]
                for point in range(0 if rest < len(widths) else last.shape[1]):
                    row[first + len(widths) + point] += value * last[rest - len(widths), point]
