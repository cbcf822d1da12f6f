"""Two ways to the action of a matrix exponential: Poisson weights, and a small model of a resolvent."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ctmc_polling.markov.arnoldi import Arnoldi
from ctmc_polling.runtime import require_memory, usable_memory

MOST_KRYLOV_STEPS = 160
KRYLOV_TOLERANCE = 1e-11
LEAST_LEFT = 1e-18  # a smaller mass needs no digits of its own
WORK_VECTORS = 48  # beside the basis: those of a linear solve by restarted GMRES, and one for each probe


def poisson_reach(mean: float) -> float:
    """A count beyond which a Poisson law has less than 1e-18 of its mass."""
    return mean + 9.5 * math.sqrt(mean) + 25


def poisson_weights(mean: float) -> tuple[int, np.ndarray]:
    """The first count that matters, and the probabilities from there on."""
    peak = int(mean)
    last = int(poisson_reach(mean))
    first = max(2 * peak - last, 0)
    above = np.cumprod(mean / np.arange(peak + 1, last + 1))
    below = np.cumprod(np.arange(peak, first, -1) / (mean or 1.0))[::-1]
    weights = np.concatenate([below, [1.0], above])
    return first, weights / weights.sum()


def _pade_polynomials(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Numerator and denominator of the Padé approximant of exp with degrees order − 1 and order."""
    total = 2 * order - 1
    top = [math.comb(order - 1, k) / math.perm(total, k) for k in range(order + 1)]
    bottom = [math.comb(order, k) * (-1) ** k / math.perm(total, k) for k in range(order + 1)]
    return np.array(top), np.array(bottom)


_TOP, _BOTTOM = _pade_polynomials(6)
_POLES, _ZEROS, _INTEGRAL_ZEROS = (np.roots(c[::-1]) for c in (_BOTTOM, _TOP, (_TOP - _BOTTOM)[1:]))
SQUARINGS = 8


class Reduced(NamedTuple):
    """start · exp(A t) ≈ coefficients @ basis, where A acts as shift · (I − H⁻¹) and H is `resolvent`.

    H⁻¹ is never formed, since its huge entries would drown the slow modes in rounding. A Padé step
    that vanishes at infinity is written in terms of H and squared.
    """

    basis: np.ndarray
    resolvent: np.ndarray
    shift: float

    def at(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and their derivative."""
        part = self._rational(_ZEROS, time)
        with np.errstate(all="ignore"):  # a model that has not converged may overflow
            power = self.resolvent @ part
            before = part[:, 0]
            for _ in range(SQUARINGS):
                power, before = power @ power, power @ before
            now = self.resolvent @ before
            return now, self.shift * (now - before)

    def integral(self, time: float) -> np.ndarray:
        """The integral of the coefficients from 0 to `time`."""
        power = self.resolvent @ self._rational(_ZEROS, time)
        total = self.resolvent @ self._rational(_INTEGRAL_ZEROS, time)[:, 0]
        for _ in range(SQUARINGS):
            power, total = power @ power, total + power @ total
        return total * time / 2**SQUARINGS

    def _rational(self, zeros: np.ndarray, time: float) -> np.ndarray:
        """H⁻¹ Π (1 − Z / zero) / Π (1 − Z / pole), where Z is A times the length of one step."""
        step = self.shift * time / 2**SQUARINGS
        identity = np.eye(len(self.resolvent))

        def factor(root: complex) -> np.ndarray:
            return self.resolvent + step / root * (identity - self.resolvent)

        product = np.linalg.inv(factor(_POLES[-1]))
        for zero, pole in zip(zeros, _POLES[:-1], strict=True):
            product = np.linalg.solve(factor(pole), factor(zero) @ product)
        return np.ascontiguousarray(product.real)


def reduce(
    resolvent: Callable[[np.ndarray], np.ndarray],
    shift: float,
    start: np.ndarray,
    probes: Sequence[float],
    tol: float = KRYLOV_TOLERANCE,
    only_mass: bool = False,
    is_relative: bool = False,
) -> Reduced | None:
    """Shift-and-invert Arnoldi, whose cost does not grow with stiffness. None if it does not settle.

    `resolvent` maps x to shift · x (shift − A)⁻¹. The model grows until, at each of the times in
    `probes`, it no longer changes in the sum of absolute values. With `only_mass` it keeps, and is judged
    by, only the sum of each vector. If `is_relative`, a change counts beside what is left at its probe.
    """
    wanted = min(MOST_KRYLOV_STEPS, len(start))
    copies = 1 if only_mass else 2  # the model gets a scaled copy of the basis
    most = min(wanted, max(usable_memory() // start.nbytes - WORK_VECTORS, 0) // copies)
    masses = np.zeros((most, 1))
    scale = float(np.linalg.norm(start))
    previous = np.zeros((len(probes), most))
    arnoldi = Arnoldi(resolvent, start / scale, most)
    basis, hessenberg = arnoldi.basis, arnoldi.hessenberg
    for size in arnoldi:
        masses[size - 1] = basis[size - 1].sum()
        is_complete = size == len(start) or arnoldi.is_invariant(size, 1e-14)
        if is_complete or size % 8 == 0:
            model = Reduced((masses if only_mass else basis)[:size], hessenberg[:size, :size], shift)
            values = np.array([model.at(time)[0] for time in probes])
            is_sane = bool((np.abs(values) < 10 / scale).all())
            if is_sane:
                changes = np.abs((values - previous[:, :size]) @ model.basis).sum(axis=1)
                left = np.abs(values @ model.basis).sum(axis=1) + LEAST_LEFT / scale if is_relative else 1 / scale
                change = (changes / left).max()
                previous[:, :size] = values
                if is_complete or (size > 8 and change <= tol):
                    return model._replace(basis=model.basis * scale)
            if is_complete:
                return None
    if most < wanted:
        require_memory((copies * wanted + WORK_VECTORS) * start.nbytes, "the distribution over long times")
    return None
