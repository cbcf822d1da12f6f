"""One queue with its cap and its coordinates, and what the stages of the server's round do to it."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ctmc_polling.dynamics.events import UNSTARTED
from ctmc_polling.embedded.algebra import triangle_of
from ctmc_polling.embedded.cells.cells import Cells
from ctmc_polling.embedded.cells.layouts import Arrangement, Reach, Ruler
from ctmc_polling.embedded.joint.bases import Basis, Counts, Norm, shares_of
from ctmc_polling.embedded.joint.interruptions import rest_laws
from ctmc_polling.embedded.times.evolution import evolved, integrated
from ctmc_polling.embedded.visits.background import Background
from ctmc_polling.embedded.visits.extents import Extent, extent_of
from ctmc_polling.embedded.visits.machines import Machine
from ctmc_polling.embedded.visits.modes import Modes, Stage
from ctmc_polling.embedded.visits.networks import Edges
from ctmc_polling.embedded.visits.nodes import Skeleton
from ctmc_polling.embedded.visits.registers import BEGUN, PLACE, Links, RowTable
from ctmc_polling.embedded.visits.spectra import DEPTH, Spectrum
from ctmc_polling.embedded.visits.streams import UNTAGGED, Classes, Stream, Tag
from ctmc_polling.embedded.visits.timing import Resolution
from ctmc_polling.errors import UnsupportedError
from ctmc_polling.model.arrivals import ByPosition
from ctmc_polling.model.automata.definition import Automaton
from ctmc_polling.model.automata.difference_bounds import FIRST_COUNTER, LENGTH
from ctmc_polling.model.automata.lowering import AWAY
from ctmc_polling.model.disciplines import named
from ctmc_polling.model.queues import Queue
from ctmc_polling.runtime import require_memory
from ctmc_polling.runtime.arrays import distinct_rows

OWN_RULE_FUNCTIONS = 8  # times as many as a built-in discipline gets

# Beyond its nodes a rare long visit has terms of both signs, which may amplify an age's frequencies. Where their sizes
# add up to more than WILD, they get a ridge: the share TAMING of the accuracy, over the chance of that visit.
WILD, TAMING = 2.0, 0.003
COMPLEX_STEP = 1e-20  # over a duration: a frequency whose transform's imaginary part gives the mean, in all digits
IDLE_SHARE = 0.03  # of the idle rounds: the weight of an empty queue's errors
MOST_INPUTS = 24  # random combinations of the coordinates that stand for many more

Place = tuple[bool, int]  # whether the server is visiting, and where; both matter only to rates by position


class Profile(NamedTuple):
    """What is known beforehand of a queue's length: its cells' masses over time, and when its visits start.

    `between` is the mean number who come from one visit to the next. Only a queue without a cap has a `reach`.
    """

    law: np.ndarray
    polled: np.ndarray
    between: float
    cells: Cells
    reach: Reach | None = None

    @property
    def cap(self) -> int:
        """That of its machine."""
        return self.reach.cap if self.reach else self.cells.size - 1

    @property
    def variance(self) -> float:
        """When its visits start."""
        counts = self.cells.points
        return float(self.polled @ (counts - self.polled @ counts) ** 2)


class Kernel(NamedTuple):
    """What a stage does to its own queue's coordinates, jointly with each of these durations."""

    times: np.ndarray
    terms: np.ndarray
    rounding: float = 0.0
    fitting: float = 0.0  # nominal seconds


class Station:
    """Equal queues share one. `visit` is one of its stages that has a visit."""

    def __init__(
        self,
        queue: Queue,
        profile: Profile,
        norm: Norm,
        visit: Stage,
        resolution: Resolution,
        accuracy: float,
        remembers: bool,
        idle_rounds: float,
    ) -> None:
        self.queue, self.profile, self.norm, self.visit, self.resolution = queue, profile, norm, visit, resolution
        self._remembers, self.ruler = remembers, Ruler(profile.cells, profile.reach)
        self._idle_rounds = idle_rounds
        self.is_own_rule = isinstance(named(queue.discipline), Automaton)
        self.modes = self._modes_of(visit, None)
        self._classes = Classes.of(self.modes.logic, AWAY, UNSTARTED)
        self._modes = {visit: self.modes}
        self._machines: dict[tuple[Stage, Tag], Machine] = {}
        self._extents: dict[Stage, Extent | None] = {}
        self._weightings: dict[tuple[Tag, bool], np.ndarray] = {}
        self._generators: dict[tuple[Place, Tag, bool], sp.csr_array] = {}
        self._bases: dict[Tag, Basis] = {}
        self._states: dict[Tag, np.ndarray] = {}  # by length
        self._rests = None
        if not self.is_own_rule:  # under which some states of the clock may not recur
            mean = max(profile.between, 1.0) * queue.service.moment(1)
            short = np.abs(self.ruler.short @ profile.polled) if profile.reach else profile.polled
            polled = np.pad(np.append(short, max(1 - short.sum(), 0.0)), (0, profile.cap))[: profile.cap + 1]
            self._rests = rest_laws(self.machine(visit), polled, mean, accuracy)
        self.basis = self.tagged(UNTAGGED)

    def resolved(self, grid_of: Resolution) -> "Station":
        """The same, with the same coordinates, on another grid of durations."""
        other = Station.__new__(Station)
        vars(other).update(vars(self), resolution=grid_of, _modes={}, _machines={})
        return other

    def release(self) -> None:
        self._machines.clear()

    def machine(self, stage: Stage, tag: Tag = UNTAGGED) -> Machine:
        if stage not in self._modes:
            self._modes[stage] = self._modes_of(stage, self.modes.begun)
        if (stage, tag) not in self._machines:
            self._machines[stage, tag] = Machine(self._modes[stage], tag)
        return self._machines[stage, tag]

    def _modes_of(self, stage: Stage, begun: list[int] | None) -> Modes:
        most = self.ruler.generic + self.ruler.behind
        return Modes(self.queue, self.profile.cap, stage, self.resolution, self._remembers, begun, most)

    def tagged(self, tag: Tag) -> Basis:
        if tag not in self._bases:
            states = self._states[tag] = self.machine(self.visit, tag).entries
            layout, rows = self._laid_out(states, tag)
            counts = self._counts(rows, tag)
            shares = shares_of(
                rows, np.ones(1) if tag.is_shut else self.modes.process.phase_shares(), bool(self._classes)
            )
            if not tag.is_set and self.is_own_rule:
                shares *= self.recurrent[layout.samples]
            tail = np.cumsum(self.profile.law[::-1])[::-1]
            smoothing = self.norm.smoothing
            # A threshold leaves a kink, and a rare regime must keep its digits.
            if self.is_own_rule and not tag.is_set:
                smoothing = smoothing._replace(functions=smoothing.functions * OWN_RULE_FUNCTIONS)
            tail = tail if not tag.is_set else np.append(1.0, tail[:-1])
            norm = self.norm._replace(smoothing=smoothing, more=self._more_work(rows))
            self._bases[tag] = Basis(layout, rows, counts, shares, tail, norm, self._rests)
        return self._bases[tag]

    def _more_work(self, rows: np.ndarray) -> np.ndarray | float:
        mean = self.queue.service.moment(1)
        if budget := self.modes.timing.budget:
            return np.where(rows[:, BEGUN] > 0, budget.sizes(rows[:, BEGUN] - 1) / mean - 1, 0.0)
        if self._classes:
            return self._classes.counts(rows) @ [law.moment(1) / mean - 1 for law in self.queue.services]
        return 0.0

    def _counts(self, rows: np.ndarray, tag: Tag) -> Counts:
        """Each class, and in a tagged customer's own those up to its place and those behind it."""
        classes = self.traffic((True, 0)).classes
        counts = classes.counts(rows) if classes else rows[:, [LENGTH]]
        counts[:, tag.rank] -= rows[:, PLACE]
        return Counts(np.column_stack([rows[:, PLACE], counts]), [LENGTH, PLACE, *self.modes.logic.marks.ends(AWAY)])

    def _laid_out(self, states: np.ndarray, tag: Tag) -> tuple[Arrangement, np.ndarray]:
        """Without a cap, the cells are those of a tagged customer's place, and those behind it are part of its kind."""
        if not self.profile.reach:
            return Arrangement(self.ruler, states[:, LENGTH], np.zeros(len(states), int)), states
        counts, others = states[:, LENGTH if not tag.is_set else PLACE], states.copy()
        others[:, LENGTH], others[:, PLACE] = np.minimum(states[:, LENGTH] - counts, self.ruler.behind), 0
        layout = Arrangement(self.ruler, counts, distinct_rows(others)[1])
        rows = states[layout.samples]
        rows[:, LENGTH], rows[:, PLACE] = layout.cells, layout.cells * (tag.is_set)
        return layout, rows

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        """Its own, where its arrivals are fastest."""
        places = range(len(self.queue.arrivals.visit)) if isinstance(self.queue.arrivals, ByPosition) else [0]
        spectra = [
            spectrum_of(self.queue, self.traffic((is_visiting, place)), self.profile)
            for place in places
            for is_visiting in (False, True)
        ]
        return max(spectra, key=lambda each: each.rate)

    def traffic(self, place: Place) -> Stream:
        return Stream.of(self.modes.process, *place)._replace(classes=self._classes)

    def generator(self, place: Place, tag: Tag = UNTAGGED, is_quiet: bool = False) -> sp.csr_array:
        """While the server is elsewhere or, if it `is_quiet`, until somebody comes. It acts on masses over `_roots`."""
        if (key := (place, tag, is_quiet)) not in self._generators:
            layout = self.tagged(tag).layout
            by_length = self._background(place, tag, is_quiet).generator(RowTable(self._states[tag]))
            self._generators[key] = layout.raised(by_length, is_whitened=True)
        return self._generators[key]

    def _background(self, place: Place, tag: Tag = UNTAGGED, is_quiet: bool = False) -> Background:
        return Background(self.modes.logic, self.traffic(place).seen(tag), "away", AWAY, is_quiet)

    def _roots(self, tag: Tag) -> np.ndarray:
        """Those of the cells' weights, as a column. The masses themselves would have rates of all sizes."""
        return self.profile.cells.roots[self.tagged(tag).lengths, None]

    def evolved(self, place: Place, masses: np.ndarray, times: np.ndarray, tag: Tag = UNTAGGED) -> np.ndarray:
        """While the server is elsewhere, along a new first axis."""
        found = evolved(self.generator(place, tag), masses / (roots := self._roots(tag)), times, self.queue.slot)
        return np.multiply(found, roots, out=found)

    def integrated(self, place: Place, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        return (
            integrated(self.generator(place), starts / (roots := self._roots(UNTAGGED)), times, self.queue.slot) * roots
        )

    def arrivals(self, links_from: Callable[[np.ndarray], Links], tag: Tag = UNTAGGED) -> sp.csr_array:
        """The rates of these links, from the states without a tag to those with this one."""
        target, links = self.tagged(tag).layout, links_from(states := self._states[UNTAGGED])
        ends = RowTable(self._states[tag]).index(links.rows), links.sources
        return self.basis.layout.raised(
            sp.csr_array((links.weights, ends), (len(self._states[tag]), len(states))), target
        )

    def passing(self, place: Place, times: np.ndarray, tag: Tag = UNTAGGED) -> np.ndarray:
        """What each of these times does to each block of the coordinates."""
        basis, generator, roots = self.tagged(tag), self.generator(place, tag), self._roots(tag)
        parts = [
            (test * roots[own]).T @ evolved(generator[own][:, own], trial / roots[own], times, self.queue.slot)
            for own, trial, test in basis.parts
        ]
        require_memory(8.0 * basis.blocks * parts[0].size, "what a visit does to the queues")
        return np.stack([parts[0], *parts[1:] * (basis.blocks - 1)], axis=1)

    def probed(
        self, stage: Stage, masses: np.ndarray, s: np.ndarray, probe: Edges, lengths: np.ndarray, kinds: np.ndarray
    ) -> tuple[Arrangement, np.ndarray]:
        """What these masses bring to a probe's targets, which have these lengths and kinds."""
        machine, target = self.machine(stage), Arrangement(self.ruler, lengths, kinds)
        return target, self.basis.layout.through(
            lambda inflow: machine.transforms(inflow, s, probe, len(lengths)), masses, target
        )

    def extent(self, stage: Stage, accuracy: float) -> Extent | None:
        if stage not in self._extents:
            law = np.abs(self.basis.layout.lumped(self.basis.spread(self.profile.polled)))
            self._extents[stage] = extent_of(self.machine(stage), law, accuracy)
        return self._extents[stage]

    def weighted(self, transforms: np.ndarray, tag: Tag = UNTAGGED, is_away: bool = False) -> np.ndarray:
        """So that their sum of squares is the mean of that for each state in which a visit starts.

        While the server `is_away`, the queue also has states that no visit finds, such as the empty one.
        """
        if (key := (tag, is_away)) not in self._weightings:
            law = self._start(tag)
            law = (law + self.basis.spread(self.profile.law)) / 2 if is_away else law
            triangle = triangle_of(np.sqrt(law)[:, None] * self.tagged(tag).test).T
            random = np.random.default_rng(0).standard_normal((triangle.shape[1], MOST_INPUTS)) / MOST_INPUTS**0.5
            self._weightings[key] = triangle @ random if len(random) > 2 * MOST_INPUTS else triangle
        return (transforms.reshape(-1, transforms.shape[-1]) @ self._weightings[key]).reshape(
            *transforms.shape[:-1], -1
        )

    def kernel(self, stage: Stage, spectrum: Spectrum, accuracy: float, tag: Tag = UNTAGGED) -> Kernel:
        basis = self.tagged(tag)
        machine = self.machine(stage, tag)
        if tag.is_set and not (machine.edges.targets >= machine.first_exit).any():
            return Kernel(np.zeros(1), np.zeros((1, basis.size, basis.size)))  # every tagged customer is served
        is_felt = len(spectrum.variances) or spectrum.line  # by another queue, or by an age
        skeleton = Skeleton(spectrum, extent := self.extent(stage, accuracy) if is_felt else None, accuracy)
        steps = [COMPLEX_STEP / extent.scale] if extent and spectrum.needs_mean else []
        s = np.append(skeleton.frequencies, np.multiply(-1j, steps))
        transforms, slopes = np.split(
            basis.layout.through(lambda inflow: machine.transforms(inflow, s), basis.trial), [len(s) - len(steps)]
        )
        nodes = skeleton.nodes(self.weighted(transforms, tag))
        terms = nodes.terms(transforms)
        terms = basis.test.T @ (nodes.with_mean(terms, slopes[0].imag / steps[0]) if steps else terms)
        if spectrum.line and spectrum.line.smooth:
            chances = np.square(basis.ones) * (
                np.square(basis.test).T @ (self._start(tag) + basis.spread(self.profile.law))
            )
            is_wild = np.abs(basis.ones @ terms).sum(axis=0) > WILD * np.abs(basis.ones)
            kin = np.arange(basis.size) - basis.kin  # a coordinate without mass still matters
            terms = np.where(is_wild[kin], nodes.tamed(terms, TAMING * accuracy / (chances[kin] + 1e-100)), terms)
        return Kernel(nodes.times, terms, skeleton.rounding, skeleton.seconds)

    def _start(self, tag: Tag) -> np.ndarray:
        """A rough law of the states in which a visit starts.

        Without a cap the short lengths are rare, but they turn the queue back, so each cell counts as one length does.
        The errors of an empty queue add up over its idle rounds.
        """
        profile, cells = self.profile, self.profile.cells
        law = profile.polled if not tag.is_set else np.append(0.0, profile.law[:-1])
        if cells.is_capped:
            return (law := self.tagged(tag).spread(law)) / law.sum()
        law = np.exp(-cells.points / cells.scale)
        return self.tagged(tag).spread(law / law.sum() + (IDLE_SHARE * self._idle_rounds) ** 2 * (cells.points == 0))

    @functools.cached_property
    def period(self) -> int:
        """The greatest common divisor of the numbers of visits after which the counters can come back."""
        if not self.basis.rows[self.basis.shares > 0, FIRST_COUNTER:-3].any():
            return 1
        from scipy.sparse.csgraph import shortest_path

        links, first = self._links, int(self.basis.layout.samples[np.argmax(self.basis.shares > 0)])
        depths = shortest_path(links.tocsr(), indices=first)
        rows, columns = (ends[np.isfinite(depths[links.row])] for ends in links.coords)
        counts = links.data[np.isfinite(depths[links.row])] > 0.5
        return int(np.gcd.reduce(depths[rows].astype(int) + counts - depths[columns].astype(int))) or 1

    @functools.cached_property
    def _links(self) -> sp.coo_array:
        """From each state to those that can follow. The end of a visit has the length 1, and all else nearly 0."""
        machine = self.machine(self.visit)
        edges = machine.edges
        away = self._background((True, self.visit.place)).generator(RowTable(machine.entries)).tocoo()
        count = len(machine.entries)
        ends = np.append(edges.sources, away.col), np.append(edges.targets, away.row)
        links = sp.coo_array((np.ones(len(ends[0])), ends), (machine.size,) * 2)
        links.sum_duplicates()
        links.data[:] = 1e-9
        return sp.coo_array(links + sp.eye_array(machine.size, k=count - machine.size))

    @functools.cached_property
    def recurrent(self) -> np.ndarray:
        """Whether each state by length recurs after a start from empty."""
        links = self._links
        reached = breadth_first_order(links.tocsr(), 0, return_predecessors=False)
        _, labels = connected_components(links, connection="strong")
        closed = np.setdiff1d(labels[reached], labels[links.row[labels[links.row] != labels[links.col]]])
        if len(closed) > 1:
            raise UnsupportedError(
                "the counters of a discipline can settle in several ways, so the long run depends on chance at the "
                "start. The embedded chain cannot represent that."
            )
        return labels[: len(self.machine(self.visit).entries)] == closed[0]

    @property
    def keeps_remainders(self) -> bool:
        """Whether its lengths fall into several classes, between which only the losses at a cap can lead."""
        links, lengths = self._links, self.machine(self.visit).lengths
        is_inner = (lengths[links.row] < self.profile.cap) & (lengths[links.col] < self.profile.cap)
        rows, columns = links.row[is_inner], links.col[is_inner]
        inner = sp.coo_array((links.data[is_inner], (rows, columns)), links.shape)
        _, labels = connected_components(inner, connection="strong")
        closed = np.setdiff1d(labels[lengths < self.profile.cap / 2], labels[rows[labels[rows] != labels[columns]]])
        return bool(np.count_nonzero(np.bincount(labels)[closed] > 1) > 1)


def spectrum_of(queue: Queue, traffic: Stream, profile: Profile) -> Spectrum:
    leaving = profile.cap / queue.patience.moment(1) if queue.patience else 0.0
    rate = queue.arrival_process.mean_rate(True, 0) if len(traffic.quiet) > 1 else traffic.arriving[0, 0]
    memory = (profile.cap + 5 * math.sqrt(profile.cap) + 10) / rate if rate else 0.0
    if traffic.sources and rate:  # the last idle one is the slowest
        memory = max(memory, (DEPTH + math.log(traffic.sources)) * traffic.sources / rate)
    if profile.reach:  # it never fills up, and its short lengths matter however rare they are
        return Spectrum.of(traffic, 0.0, math.inf, 0.0, queue.slot)
    return Spectrum.of(traffic, leaving, memory, profile.variance, queue.slot)
