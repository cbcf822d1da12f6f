"""A first passage at one site, between its two projected sides, as a short sum of exponentials.

With T the mask of the timed states, the transform of the tail is 1ᵀ T (sT − A)⁻¹ b. Arnoldi's process on
(γT − A)⁻¹ T gives it near the rate γ, and so the tail for times around 1/γ.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ctmc_polling.markov.arnoldi import Arnoldi
from ctmc_polling.runtime import progress, require_memory
from ctmc_polling.tensor.sites.operators import Operator
from ctmc_polling.tensor.train.centre import Centre, Side, Sources
from ctmc_polling.tensor.train.kronecker import SITE
from ctmc_polling.tensor.train.route import Block

FEWEST_STEPS, MOST_STEPS = 9, 48
STRIDE = 3  # the error of a sum is its distance from those that are one and two strides shorter
SPAN = 12.0  # the ratio of the longest to the shortest time that one rate serves
MOST_SPANS = 10  # below the typical time; a shorter time counts as the shortest of the last span
# The rate γ times the shortest time of its span. The sums for a traffic light do not converge at the smaller one.
SMOOTH_SHIFT, CORNER_SHIFT = 1.5, 4.0
STEP_SAFETY = 2.0
SOLVE_SHARE = 0.01  # of the aim, for each linear solve
LEAST_REDUCTION = 1e-14


class Points(NamedTuple):
    tails: np.ndarray
    densities: np.ndarray
    tail_errors: np.ndarray
    density_errors: np.ndarray


class Subject(NamedTuple):
    """A site that lets its mass leave, with the mask of its `timed` states here, and the roots of its weights."""

    operator: Operator
    timed: np.ndarray
    away_roots: np.ndarray
    here_roots: np.ndarray
    has_corners: bool


class _Exponentials(NamedTuple):
    """The tail Σ weights · exp(rates · t)."""

    rates: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, hessenberg: np.ndarray, outputs: np.ndarray, shift: float) -> "_Exponentials":
        values, vectors = np.linalg.eig(hessenberg)
        weights = (outputs @ vectors) * np.linalg.solve(vectors, np.eye(len(values))[0])
        values = np.where(values == 0, 1e-300, values)
        return cls(shift - 1 / values, weights / values)

    def at(self, times: np.ndarray) -> np.ndarray:
        """The tail, the density, and the sizes of their terms. A rate that grows is an artefact of short times."""
        is_stable = self.rates.real < 0
        terms = np.exp(np.multiply.outer(times, self.rates[is_stable])) * self.weights[is_stable]
        slopes = -terms * self.rates[is_stable]
        return np.array([terms.sum(axis=-1).real, slopes.sum(axis=-1).real, *np.abs([terms, slopes]).sum(axis=-1)])

    def transform(self, s: np.ndarray) -> np.ndarray:
        return 1 - s * (self.weights / np.subtract.outer(s, self.rates)).sum(axis=-1)


class TrainPassage:
    """The time until what the `sources` bring, of mass 1, has left. `aim` is the relative error that is worth work."""

    def __init__(
        self, subject: Subject, sides: tuple[Side, Side], blocks: list[Block], sources: Sources, aim: float
    ) -> None:
        self._subject = subject
        self._sides = sides
        self._blocks = blocks
        self._sources = sources
        self._aim = aim
        self._reduction = max(SOLVE_SHARE * aim, LEAST_REDUCTION)
        places = [(block.sectors, block.axis == SITE) for block in blocks]
        places += [((0, 0), False)] * (sources.parked is not None)
        self._roots = [subject.here_roots if is_here else subject.away_roots for _, is_here in places]
        self._masks = [subject.timed if is_here else 1.0 for _, is_here in places]
        ones = [
            np.multiply.outer(np.outer(sides[0].powers[left][:, 0], sides[1].powers[right][:, 0]), roots)
            for ((left, right), _), roots in zip(places, self._roots, strict=True)
        ]
        self._shapes = [part.shape for part in ones]
        self._ones = np.concatenate([part.ravel() for part in ones])
        self._noise = 0.0
        self._latest: np.ndarray | None = None
        self._moments = [1.0]
        self._sums: dict[int, list[_Exponentials]] = {}
        self._positive: float | None = None

    def moment(self, order: int) -> float:
        if order >= len(self._moments):
            centre = self._centre(0.0)
            for k in range(len(self._moments), order + 1):
                self._latest = self._occupied(centre, self._latest)
                self._moments.append(math.factorial(k) * float(self._ones @ self._latest))
        return self._moments[order]

    @property
    def chance_of_any(self) -> float:
        """P(T > 0), from the transform far out."""
        if self._positive is None:
            rate = 1e14 / (abs(self.moment(1)) or 1.0)
            self._positive = rate * float(self._ones @ self._occupied(self._centre(rate), None))
        return self._positive

    @property
    def typical(self) -> float:
        """The mean of the time, given that it is not 0."""
        return abs(self.moment(1) / (self.chance_of_any or 1.0))

    def at(self, times: np.ndarray) -> Points:
        """For finite times from 0 on."""
        found = np.zeros((4, len(times)))
        spans = self._spans(times)
        for span in np.unique(spans).tolist() if self.moment(1) else ():
            last, *earlier = (
                each.at(times[spans == span].clip(min=self._start(MOST_SPANS))) for each in self._sums_of(span)
            )
            changes = np.abs([values[:2] - last[:2] for values in earlier]).max(axis=0)
            found[:, spans == span] = [
                *last[:2],
                *(STEP_SAFETY * changes + 1e-14 * last[2:] + self._noise * abs(last[:2])),
            ]
        found[0, times == 0] = self.chance_of_any
        found[2, times == 0] = (self._noise + 1e-12) * self.chance_of_any
        return Points(*found)

    def transform(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, errors = np.ones(len(s), complex), np.zeros(len(s))
        spans = self._spans(3 / np.maximum(np.abs(s), 1e-300))
        for span in np.unique(spans).tolist() if self.moment(1) else ():
            last, *earlier = (each.transform(s[spans == span]) for each in self._sums_of(span))
            values[spans == span] = last
            errors[spans == span] = STEP_SAFETY * np.abs(earlier - last).max(axis=0) + self._noise * np.abs(1 - last)
        return values, errors

    def _spans(self, times: np.ndarray) -> np.ndarray:
        """0 from the typical time on, one more for each factor `SPAN` below, and −1 for the far tail."""
        ratios = (self.typical or 1.0) / np.maximum(times, 1e-300)
        return np.ceil(np.log(ratios.clip(1 / SPAN, SPAN**MOST_SPANS)) / math.log(SPAN) - 1e-9).astype(int)

    def _start(self, span: int) -> float:
        return self.typical / SPAN**span

    def _sums_of(self, span: int) -> list[_Exponentials]:
        """The longest sum, and two shorter ones."""
        if span not in self._sums:
            progress.info("following a time from %.3g on", self._start(span))
            self._sums[span] = self._arnoldi(span)
        return self._sums[span]

    def _arnoldi(self, span: int) -> list[_Exponentials]:
        shift = (CORNER_SHIFT if self._subject.has_corners else SMOOTH_SHIFT) / self._start(span)
        times = self._start(span) * np.geomspace(1, SPAN, 12)
        require_memory(8 * (MOST_STEPS + 12) * len(self._ones), "the distribution of a time")
        centre = self._centre(shift)
        first = self._occupied(centre, None)
        norm = np.linalg.norm(first)
        arnoldi = Arnoldi(functools.partial(self._occupied, centre), first / norm, MOST_STEPS)
        basis, hessenberg = arnoldi.basis, arnoldi.hessenberg
        sums: list[_Exponentials] = []
        for k in arnoldi:
            is_whole = arnoldi.is_invariant(k, 1e-13)
            if is_whole or k % STRIDE == 0:
                sums.insert(0, _Exponentials.of(hessenberg[:k, :k], norm * (basis[:k] @ self._ones), shift))
                if is_whole:
                    return sums[:1] * 3
                if k >= FEWEST_STEPS and self._agree(sums[:3], times):
                    break
        return sums[:3]

    def _agree(self, sums: list[_Exponentials], times: np.ndarray) -> bool:
        """A tail is worth its relative aim down to that aim, and beyond only as many digits as the train has."""
        last, *earlier = (each.at(times)[0] for each in sums)
        allowed = np.sqrt(self._aim * np.abs(last * self.chance_of_any)) * math.sqrt(self._aim)
        return bool((np.abs(earlier - last).max(axis=0) <= allowed + 1e-20).all())

    def _centre(self, shift: float) -> Centre:
        operator, timed, roots, *_ = self._subject
        everywhere = shift * sp.eye_array(len(roots), format="csr")
        shifted = dataclasses.replace(
            operator,
            here=sp.csr_array(operator.here - sp.diags_array(shift * timed)),
            away=operator.away - everywhere,
            quiet=operator.quiet - everywhere,
        )
        return Centre(shifted, *self._sides, self._blocks, roots)

    def _occupied(self, centre: Centre, vector: np.ndarray | None) -> np.ndarray:
        """The timed part of what a scaled vector leads to or, without one, of what the sources do."""
        sources = self._sources
        if vector is not None:
            pieces = np.split(vector, np.cumsum([math.prod(shape) for shape in self._shapes[:-1]]))
            parts = [
                x.reshape(shape) * roots for x, shape, roots in zip(pieces, self._shapes, self._roots, strict=True)
            ]
            count = len(self._blocks)
            sources = Sources(parts[:count], [None] * (count + 1), *parts[count:])
        cycle, solved = centre.absorbed(sources, self._reduction)
        self._noise = max(self._noise, solved.error)
        times = zip([*cycle.times, cycle.parked], self._masks, self._roots, strict=False)
        return np.concatenate([(x * (mask / roots)).ravel() for x, mask, roots in times])
