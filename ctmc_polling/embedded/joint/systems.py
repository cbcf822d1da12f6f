"""A model at one resolution: its stations, and what each hop of the itinerary does to all of them."""

import collections
import copy
import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ctmc_polling.embedded.controls import PER_EDGE, PER_NODE, PER_STATION
from ctmc_polling.embedded.joint.bases import Smoothing
from ctmc_polling.embedded.joint.itinerary import Hop, Itinerary
from ctmc_polling.embedded.joint.stations import Kernel, Norm, Place, Profile, Station, spectrum_of
from ctmc_polling.embedded.joint.trains import Products
from ctmc_polling.embedded.times import densities, renewals
from ctmc_polling.embedded.times.evolution import evolved
from ctmc_polling.embedded.times.grids import Grid, Rule, panels
from ctmc_polling.embedded.visits.background import Tag, Traffic
from ctmc_polling.embedded.visits.modes import Resolution, Stage
from ctmc_polling.embedded.visits.registers import Table
from ctmc_polling.embedded.visits.spectra import Line, Spectrum, spaced
from ctmc_polling.model.distributions import Exponential, Law
from ctmc_polling.model.system import Model, Queue
from ctmc_polling.runtime import checkpoint, require_memory

NEGLIGIBLE = 1e-4  # of the accuracy: a chance that a step of a visit may drop
GRID_DEGREE = 12
OVERTONE_SHARE = 0.03  # of the accuracy
HEAVINESS = 0.4
HUMP_ROOT = 6.0  # the root of the mean length at a visit's start at which a queue gets twice the functions
SINGLES_SHARE = 0.3  # of the functions
LEAST_FUNCTIONS = 8
NORM_BUDGET = 12.0  # the logarithm of the most by which the norm of a law, squared, may pass its mass


class Plan(NamedTuple):
    """`accuracy` is that of the nodes. `functions` is for the lengths, `degree` for the clocks, and `terms` for a wait."""

    accuracy: float
    rank: int
    functions: int
    degree: int
    terms: int
    profiles: tuple[Profile, ...]
    remembers: bool = False


class Move(NamedTuple):
    """A hop as a sum of products, and the time that each of them takes."""

    hop: Hop
    times: np.ndarray
    products: Products


class Rest(NamedTuple):
    """The time in which an empty system stays empty: a rule, and each station's empty states at its times."""

    rule: Rule
    states: list[np.ndarray]


@functools.lru_cache(maxsize=16)
def itinerary_of(model: Model) -> Itinerary:
    return Itinerary(model)


@functools.lru_cache(maxsize=16)
def classes_of(model: Model) -> list[list[int]]:
    """The groups of equal queues."""
    groups: dict[Queue, list[int]] = {}
    for position, queue in enumerate(model.queues):
        groups.setdefault(dataclasses.replace(queue, name=None), []).append(position)
    return list(groups.values())


class System:
    """Equal queues with equal caps have equal profiles in the plan."""

    def __init__(self, model: Model, plan: Plan) -> None:
        self.model, self.plan = model, plan
        self.itinerary = itinerary_of(model)
        self.line: Line | None = None
        self.seconds = 0.0  # nominal, for its kernels
        self._spectra: dict[Place, list[Spectrum]] = {}
        resolution, norms = self._resolution(), _norms(model, plan)
        stations: dict[tuple[int, int], Station] = {}
        by_queue = {}
        for members in classes_of(model):
            for queue in members:
                checkpoint()
                profile, visit = plan.profiles[queue], self.itinerary.visit_of(members[0])
                if (key := (members[0], profile.cap)) not in stations:
                    stations[key] = Station(
                        model.queues[queue], profile, norms[queue], visit, resolution, plan.remembers
                    )
                by_queue[queue] = stations[key]
        self.stations = [by_queue[queue] for queue in range(len(model.queues))]
        self.powers = np.vstack([station.basis.powers for station in self.stations])
        self.firsts = np.cumsum([0, *(station.basis.size for station in self.stations)])

    def release(self) -> None:
        vars(self).pop("moves", None)
        for station in self.stations:
            station.release()

    def aged(self, line: Line, accuracy: float) -> "System":
        """With the same coordinates, and nodes that also serve an age."""
        other = copy.copy(self)
        vars(other).pop("moves", None)
        other.seconds = 0.0
        other.line, other.plan = line, self.plan._replace(accuracy=accuracy)
        resolution = other._resolution()._replace(negligible=self.stations[0].resolution.negligible)  # noqa: SLF001
        finer = {id(station): station.resolved(resolution) for station in self.stations}
        other.stations = [finer[id(station)] for station in self.stations]
        return other

    def spectrum(self, place: Place, without: int = -1) -> Spectrum:
        if place not in self._spectra:
            self._spectra[place] = [
                spectrum_of(queue, Traffic.of(renewals.process_of(queue, self.plan.degree), *place), profile)
                for queue, profile in zip(self.model.queues, self.plan.profiles, strict=True)
            ]
        parts = [part for queue, part in enumerate(self._spectra[place]) if queue != without]
        return Spectrum.total(parts)._replace(line=self.line)

    @functools.cached_property
    def moves(self) -> list[Move]:
        return self.moves_of(self.itinerary.hops)

    def moves_of(self, hops: list[Hop], tagged: int = -1, tag: Tag = Tag.NONE) -> list[Move]:
        """With a tagged queue, they act on the coordinates that hold its tagged customer."""
        tags = [tag if queue == tagged else Tag.NONE for queue in range(len(self.stations))]
        kernels: dict[tuple[Station, Stage, Tag], Kernel] = {}
        keys = {}
        for hop in hops:
            if hop.stage:
                station = self.stations[hop.queue]
                if (key := (station, hop.stage, tags[hop.queue])) not in kernels:
                    kernels[key] = station.kernel(
                        hop.stage, self.spectrum(hop.place, hop.queue), self.plan.accuracy, key[2]
                    )
                    work = len(station.machine(hop.stage, key[2]).edges.rows) * station.basis.size
                    self.seconds += PER_STATION + len(kernels[key].times) * (
                        PER_EDGE * work + PER_NODE * len(kernels[key].times)
                    )
                keys[hop] = key
        by_place: dict[Place, dict[tuple[Station, Stage, Tag], None]] = collections.defaultdict(dict)
        for hop, key in keys.items():
            by_place[hop.place][key] = None
        passings = {}
        for place, own in by_place.items():
            times = [kernels[key].times for key in own]
            for site in set(zip(self.stations, tags, strict=True)):
                checkpoint()
                stacks = np.split(
                    site[0].passing(place, np.concatenate(times), site[1]), np.cumsum(list(map(len, times)))[:-1]
                )
                passings |= {(place, key, site): stack for key, stack in zip(own, stacks, strict=True)}
        moves = []
        for hop in hops:
            if not hop.stage:
                moves.append(self._instead_of_a_stage(hop._replace(kind="handover") if tagged >= 0 else hop))
                continue
            times, terms = kernels[keys[hop]]
            stacks = [passings[hop.place, keys[hop], site] for site in zip(self.stations, tags, strict=True)]
            stacks[hop.queue] = terms
            moves.append(Move(hop, times, Products(stacks, np.full(len(times), hop.chance))))
        return moves

    def emptiness(self, station: Station) -> np.ndarray:
        """What turns its coordinates into the masses of its empty states."""
        return station.basis.trial * (station.basis.lengths == 0)[:, None]

    def rest(self, place: Place) -> Rest:
        rule = self._resting_rule(place)
        states = {}
        for station in set(self.stations):
            empty = np.flatnonzero(station.basis.lengths == 0)
            states[station] = evolved(
                station.generator(place, is_quiet=True)[empty][:, empty], station.basis.trial[empty], rule.times
            )
        return Rest(rule, [states[station] for station in self.stations])

    def _instead_of_a_stage(self, hop: Hop) -> Move:
        if hop.kind == "handover":
            return Move(hop, np.zeros(1), Products.identity(len(self.stations), hop.chance))
        if hop.kind == "busy":
            stacks = [
                np.array([np.eye(each.basis.size), each.basis.test.T @ self.emptiness(each)]) for each in self.stations
            ]
            return Move(hop, np.zeros(2), Products(stacks, np.array([1.0, -1.0])))
        (times, weights), states = self.rest(hop.place)
        stacks = []
        for queue, (station, quiet) in enumerate(zip(self.stations, states, strict=True)):
            basis = station.basis
            joining = station.traffic(hop.place).joinings(basis.rows)
            arrival = sp.csr_array(
                (joining.weights, (Table(basis.rows).index(joining.rows), joining.sources)), (len(basis.rows),) * 2
            )
            require_memory(16.0 * len(hop.wakers) * len(times) * basis.size**2, "the rest of an idle server")
            still, woken = (each[basis.lengths == 0].T @ quiet for each in (basis.test, arrival.T @ basis.test))
            stacks.append(np.concatenate([woken if waker == queue else still for waker in hop.wakers]))
        if len(stacks) == 1 and self.line is None:
            return Move(hop, np.zeros(1), Products([np.tensordot(weights, stacks[0], 1)[None]], np.ones(1)))
        return Move(hop, np.tile(times, len(hop.wakers)), Products(stacks, np.tile(weights, len(hop.wakers))))

    def _resting_rule(self, place: Place) -> Rule:
        """It integrates over all times. Without phases and without an age, the integrand is one exponential."""
        slowest, fastest = (
            sum(ends) for ends in zip(*(_quiet_rates(each.traffic(place)) for each in self.stations), strict=True)
        )
        if slowest == fastest and self.line is None:
            return Rule(np.array([1 / slowest]), np.array([math.e / slowest]))
        longest = -math.log(NEGLIGIBLE * self.plan.accuracy) / slowest
        s, _ = self.spectrum(place).samples(1 / slowest, lambda *_: longest)
        edges = spaced(s + slowest, 1 / fastest, longest, lambda t: 3 * np.exp(slowest * t / 8), 2.0)
        times, weights = map(np.ravel, panels(edges, self.plan.degree + 4))
        return Rule(times, weights)

    def _resolution(self) -> Resolution:
        """The cells are so narrow that every frequency is a polynomial on them, but wider where the laws are rare."""
        model, negligible = self.model, NEGLIGIBLE * self.plan.accuracy
        places = {hop.place for hop in self.itinerary.hops}
        laws: set[Law] = set(model.laws())
        for queue, program in zip(model.queues, model.programs, strict=True):
            if any(node.activity == "wait" and node.after("timer") is None for node in program.nodes):
                process = renewals.process_of(queue, self.plan.degree)
                rates = [_quiet_rates(Traffic.of(process, *place))[0] for place in places]
                laws |= {Exponential(rate=rate / 1.5) for rate in rates if rate}
        longest = max(densities.reach(law, negligible) for law in laws)
        s = np.concatenate([self.spectrum(place).samples(longest, lambda *_: longest)[0] for place in places])
        # The overtones of a renewal clock and the frequencies of an age need fewer digits than the arrivals do.
        is_arrival = np.abs(s) <= 3 * max(0.1 / longest, *(self.spectrum(place).rate for place in places))
        shares = np.where(is_arrival | (s.imag == 0), negligible, OVERTONE_SHARE * self.plan.accuracy)
        shares = shares / np.cbrt(self.line.weights(s)) if self.line else shares
        turn = 4 * (shares * math.factorial(GRID_DEGREE) / 2) ** (1 / GRID_DEGREE)

        def widened(times: np.ndarray) -> np.ndarray:
            tails = np.max([densities.survival(law, times) for law in laws], axis=0)
            return turn * np.maximum(tails, negligible * (tails.max() or 1.0)) ** (-1 / GRID_DEGREE)

        edges = spaced(s, min(law.moment(1) for law in laws), longest, widened, 1.0)
        atoms = [atoms for law in laws if (atoms := densities.few_atoms(law)) is not None and len(laws) < 100]
        return Resolution(Grid(np.concatenate([edges, *atoms]), GRID_DEGREE), self.plan.degree, negligible, {})


def _quiet_rates(traffic: Traffic) -> tuple[float, float]:
    """The slowest and the fastest at which the chance falls that nobody has come."""
    roots = np.linalg.eigvals(np.diag((traffic.quiet + traffic.arriving).sum(axis=1)) - traffic.quiet)
    return max(float(roots.real.min()), 0.0), float(np.abs(roots).max())


def _norms(model: Model, plan: Plan) -> list[Norm]:
    """Heavy weights suit correlated queues. But among many queues they would leave the mass no digits."""
    tails = [np.maximum(np.cumsum(profile.law[::-1])[::-1], 1e-300) for profile in plan.profiles]
    heaviness = HEAVINESS
    for heaviness in np.arange(HEAVINESS, 0.9, 0.05).tolist():
        pairs = zip(plan.profiles, tails, strict=True)
        if (
            sum(math.log((tail**heaviness).sum() * (each.law**2 / tail**heaviness).sum()) for each, tail in pairs)
            < NORM_BUDGET
        ):
            break
    services = np.array([queue.service.moment(1) for queue in model.queues])
    means = np.array([tail[1:].sum() for tail in tails])
    unit = max(services @ means, services.max())
    return [
        Norm(heaviness, _smoothing(plan, *each), service / unit)
        for service, *each in zip(services, model.queues, plan.profiles, strict=True)
    ]


def _smoothing(plan: Plan, queue: Queue, profile: Profile) -> Smoothing:
    """A long visit needs more functions, since its queue is near a narrow Poisson law at every instant."""
    hump = min(profile.between, float(profile.polled @ np.arange(profile.cap + 1)))
    functions = round(plan.functions * (1 + math.sqrt(hump) / HUMP_ROOT))
    # An idle server finds one arrival, or a few. The longer the queues at its visits, the rarer that is.
    firsts = 1 + int(SINGLES_SHARE * functions * profile.polled[:3].sum() ** 0.25)
    sizes = list(renewals.process_of(queue, plan.degree).batches())
    singles = {*range(firsts), *sizes[: functions * (firsts > 1)], queue.capacity or 0}
    return Smoothing(max(functions - firsts // 2, LEAST_FUNCTIONS), 1 + hump, tuple(singles))
