"""A model at one resolution: its stations, and the frequencies at which they feel time."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctmc_polling.embedded.joint.bases import gauge_of
from ctmc_polling.embedded.joint.itinerary import Itinerary
from ctmc_polling.embedded.joint.smoothings import norms_of
from ctmc_polling.embedded.joint.stations import Place, Profile, Station, spectrum_of
from ctmc_polling.embedded.tensors.norms import climates_for
from ctmc_polling.embedded.times import densities, renewals
from ctmc_polling.embedded.times.grids import TimeGrid
from ctmc_polling.embedded.times.slots import SlotGrid
from ctmc_polling.embedded.visits.spectra import AgeLine, Spectrum, spaced
from ctmc_polling.embedded.visits.streams import Stream
from ctmc_polling.embedded.visits.timing import Resolution
from ctmc_polling.model.distributions import Exponential, Law
from ctmc_polling.model.queues import Queue
from ctmc_polling.model.stability import check_stability
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import checkpoint

NEGLIGIBLE = 1e-4  # of the accuracy: a chance that a step of a visit may drop
LEAST_DROPPED = 1e-18
GRID_DEGREE = 12
AMPLIFICATION = 0.05  # the largest error of a visit's transform, at any frequency of an age
OVERTONE_SHARE = 0.03  # of the accuracy


class Settings(NamedTuple):
    """`accuracy` is for the nodes, `functions` for the lengths, `degree` for the clocks, and `terms` for a wait."""

    accuracy: float
    rank: int
    functions: int
    degree: int
    terms: int
    profiles: tuple[Profile, ...]
    remembers: bool = False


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


def idle_rounds(model: Model) -> float:
    """How often the server goes round an empty system before somebody comes, unless it rests."""
    walking = sum(stop.frequency * model.mean_switchover(stop) for stop in model.stops)
    return 1 / float(walking * check_stability(model).arrival_rates.sum()) if walking and model.idle == "cycle" else 0.0


class System:
    """Equal queues with as many cells have equal profiles in the plan."""

    def __init__(self, model: Model, plan: Settings) -> None:
        self.model, self.plan = model, plan
        self.itinerary = itinerary_of(model)
        self.line: AgeLine | None = None
        self.seconds = self.fitting = 0.0  # nominal, for its kernels and for the choice of their frequencies
        self.rounding = 0.0  # the most that any of them has
        self._spectra: dict[Place, list[Spectrum]] = {}
        # Near the critical load, a sweep changes the law by about the inverse square of the longest scale.
        self.scale = max(1.0, *(profile.cells.scale for profile in plan.profiles))
        resolution = self._resolution(max(NEGLIGIBLE * plan.accuracy / self.scale**2, LEAST_DROPPED))
        norms = norms_of(model, plan.profiles, plan.functions, plan.degree)
        idle = idle_rounds(model)
        stations: dict[tuple[int, int], Station] = {}
        by_queue = {}
        for members in classes_of(model):
            for queue in members:
                checkpoint()
                profile, visit = plan.profiles[queue], self.itinerary.visit_of(members[0])
                if (key := (members[0], profile.cells.size)) not in stations:
                    stations[key] = Station(
                        model.queues[queue],
                        profile,
                        norms[queue],
                        visit,
                        resolution,
                        plan.accuracy,
                        plan.remembers,
                        idle,
                    )
                by_queue[queue] = stations[key]
        self.stations = [by_queue[queue] for queue in range(len(model.queues))]
        self._measure()

    def _measure(self) -> None:
        climates = climates_for(len(self.stations), any(law.is_heavy_tailed for law in self.model.laws()))
        self.gauge = gauge_of([station.basis for station in self.stations], climates)
        self.powers = self.gauge.powers
        self.firsts = np.cumsum([0, *(station.basis.size for station in self.stations)])
        # Roughly each queue's mean work when its visits start, and its mean square
        bases = [(station.basis, station.profile.polled) for station in self.stations]
        self.polled_powers = np.array([basis.spread(law) @ basis.test @ basis.powers[:, 1:] for basis, law in bases])

    def reordered(self, order: list[int]) -> "System":
        """With its stations in this order, for a train's sake. Its model and its plan keep theirs."""
        other = copy.copy(self)
        other.stations = [self.stations[queue] for queue in order]
        other._measure()  # noqa: SLF001
        return other

    def release(self) -> None:
        for station in self.stations:
            station.release()

    def aged(self, line: AgeLine, accuracy: float) -> "System":
        """With the same coordinates, and nodes that also serve an age."""
        other = copy.copy(self)
        other.seconds = other.fitting = 0.0
        other.line, other.plan = (
            line._replace(least=min(accuracy / AMPLIFICATION, 1.0)),
            self.plan._replace(accuracy=accuracy),
        )
        resolution = other._resolution(self.stations[0].resolution.negligible)  # noqa: SLF001
        finer = {id(station): station.resolved(resolution) for station in self.stations}
        other.stations = [finer[id(station)] for station in self.stations]
        return other

    def spectrum(self, place: Place, without: int = -1) -> Spectrum:
        if place not in self._spectra:
            self._spectra[place] = [
                spectrum_of(queue, Stream.of(renewals.process_of(queue, self.plan.degree), *place), profile)
                for queue, profile in zip(self.model.queues, self.plan.profiles, strict=True)
            ]
        parts = [part for queue, part in enumerate(self._spectra[place]) if queue != without]
        return Spectrum.total(parts)._replace(line=self.line, needs_mean=self.scale > 1 and not self.line)

    def _resolution(self, dropped: float) -> Resolution:
        return resolution_for(self.model, self.spectrum, self.plan.degree, self.plan.accuracy, dropped)


def resolution_for(
    model: Model, spectrum_at: Callable[[Place], Spectrum], degree: int, accuracy: float, dropped: float
) -> Resolution:
    """The grid's cells are so narrow that every frequency is a polynomial on them, but wider where the laws are rare.

    They reach as far as the laws do, less the share that is `dropped`, since nothing may be extrapolated.
    """
    if model.slot:
        longest = max(densities.reach(law, dropped) for law in model.laws())
        return Resolution(SlotGrid(model.slot, longest), degree, dropped, {})
    negligible, places = NEGLIGIBLE * accuracy, {hop.place for hop in itinerary_of(model).hops}
    spectra = list(map(spectrum_at, places))
    laws: set[Law] = set(model.laws())
    for queue, program in zip(model.queues, model.programs, strict=True):
        if any(node.activity == "wait" and node.after("timer") is None for node in program.nodes):
            process = renewals.process_of(queue, degree)
            rates = [quiet_rates(Stream.of(process, *place))[0] for place in places]
            laws |= {Exponential(rate=rate / 1.5) for rate in rates if rate}
    longest = max(densities.reach(law, dropped) for law in laws)
    s = np.concatenate([each.samples(longest, lambda _, damping: longest * (not damping))[0] for each in spectra])
    # The overtones of a renewal clock and the frequencies of an age need fewer digits than the arrivals do.
    is_arrival = np.abs(s) <= 3 * max(0.1 / longest, *(each.rate for each in spectra))
    shares = np.where(is_arrival | (s.imag == 0), negligible, OVERTONE_SHARE * accuracy)
    shares = shares / np.cbrt(line.weights(s)) if (line := spectra[0].line) else shares
    turn = 4 * (shares * math.factorial(GRID_DEGREE) / 2) ** (1 / GRID_DEGREE)

    def widened(times: np.ndarray) -> np.ndarray:
        tails = np.max([densities.survival(law, times) for law in laws], axis=0)
        return turn * np.maximum(tails, negligible * (tails.max() or 1.0)) ** (-1 / GRID_DEGREE)

    edges = spaced(s, min(law.moment(1) for law in laws), longest, widened, 1.0)
    atoms = [atoms for law in laws if (atoms := densities.few_atoms(law)) is not None and len(laws) < 100]
    return Resolution(TimeGrid(np.concatenate([edges, *atoms]), GRID_DEGREE), degree, dropped, {})


def quiet_rates(traffic: Stream) -> tuple[float, float]:
    """The slowest and the fastest at which the chance falls that nobody has come."""
    roots = np.linalg.eigvals(np.diag((traffic.quiet + traffic.arriving).sum(axis=1)) - traffic.quiet)
    return max(float(roots.real.min()), 0.0), float(np.abs(roots).max())
