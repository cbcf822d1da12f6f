"""Any law of time as a rule, whose panels can be cut wherever the integrand jumps."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtr

from ctmc_polling.calculus.times import time_of
from ctmc_polling.embedded.times.evolution import evolved
from ctmc_polling.embedded.times.grids import TIE, Quadrature, TimeGrid, distinct, panels
from ctmc_polling.errors import UnsupportedError
from ctmc_polling.model.distributions import Erlang, Exponential, Geometric, Hyperexponential, Law, Phases, Uniform
from ctmc_polling.model.distributions.measured import Smooth, Weibull

FEW_ATOMS = 48  # more are gathered into panels
NODES = 8  # of a panel
NARROWEST = 1e-13  # panel, over the mean; it ends the halving beside a density's pole at 0
MASS_ERROR = 1e-14  # of a panel's rule
FARTHEST = 2.0**60  # means

Curve = Callable[[np.ndarray], np.ndarray]


@functools.lru_cache(maxsize=1024)
def phases_of(law: Law) -> Phases | None:
    try:
        return law.phases()
    except UnsupportedError:
        return None


def few_atoms(law: Law) -> np.ndarray | None:
    atoms = law.atoms()
    return atoms[0] if atoms and len(atoms[0]) <= FEW_ATOMS else None


def in_phases(phases: Phases, initial: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The chance of each phase after each time, along a new last axis."""
    if not phases.moves.any():
        return initial * np.exp(-np.multiply.outer(times, phases.exits))
    found = evolved(sp.csr_array(phases.generator.T), initial[:, None], times.ravel())
    return found.reshape(*times.shape, len(initial))


def survival(law: Law, times: np.ndarray) -> np.ndarray:
    """P(X > t)"""
    if atoms := law.atoms():
        return np.append(np.cumsum(atoms[1][::-1])[::-1], 0.0)[np.searchsorted(atoms[0], times, "right")]
    if isinstance(law, Geometric):
        return (1 - law.chance) ** np.floor(times / law.slot + TIE)
    return _curves(law)[1](times)


def _curves(law: Law) -> tuple[Curve, Curve]:
    """The density and the survival function."""
    if isinstance(law, Smooth):
        centre, spread = law.logarithm

        def standard(times: np.ndarray) -> np.ndarray:
            return ((np.log(np.maximum(times, 1e-300)) - centre) / spread).clip(max=700)

        return (
            lambda times: law.standard_density(standard(times)) / (spread * times),
            lambda times: np.exp(-np.exp(standard(times))) if isinstance(law, Weibull) else ndtr(-standard(times)),
        )
    if (phases := phases_of(law)) and not isinstance(law, Exponential | Hyperexponential | Erlang):
        chances = functools.partial(in_phases, phases, phases.initial)
        return lambda times: chances(times) @ phases.exits, lambda times: chances(times).sum(axis=-1)
    return time_of(law).density, time_of(law).survival


@functools.lru_cache(maxsize=4096)
def reach(law: Law, negligible: float) -> float:
    """Beyond this time lies a negligible share of the law's second moment."""
    if atoms := law.atoms():
        return float(atoms[0][-1])
    if isinstance(law, Uniform):
        return law.high
    mean, second = law.moment(1), law.moment(2)
    farthest = FARTHEST * mean
    if phases := phases_of(law):
        farthest = -4 * math.log(negligible) * max(phases.residual_moments(1))
    times = mean * 2 ** np.arange(0, math.log2(farthest / mean), 0.125)
    return float(times[np.flatnonzero(survival(law, times) * times**2 > negligible * second).max(initial=0)] * 2**0.125)


@functools.lru_cache(maxsize=4096)
def own_edges(law: Law, negligible: float) -> np.ndarray:
    """Of panels on which the law is smooth."""
    mean, longest = law.moment(1), reach(law, negligible)
    edges = np.append(mean * 2 ** np.arange(-1, math.log2(longest / mean)), [0.0, longest])
    if isinstance(law, Uniform):
        return np.array([0.0, law.low, law.high])
    if law.atoms():
        return distinct(edges)
    if (spread := math.sqrt(law.variance())) < mean / 4:
        edges = np.append(edges, (mean + spread * np.arange(-8, 9, 2)).clip(0, longest))
    edges = distinct(edges)
    density, tail = _curves(law)
    while True:
        times, weights = panels(edges, NODES)
        is_rough = np.abs((weights * density(times)).sum(axis=1) + np.diff(tail(edges))) > MASS_ERROR
        is_rough &= np.diff(edges) > NARROWEST * mean
        if not is_rough.any() or len(edges) > 400:
            return edges
        edges = np.sort(np.append(edges, (edges[:-1] + np.diff(edges) / 2)[is_rough]))


def cut_edges(law: Law, negligible: float, cuts: np.ndarray) -> np.ndarray:
    edges = own_edges(law, negligible)
    return distinct(np.append(edges, cuts[(cuts > 0) & (cuts < edges[-1])]))


def rule_of(law: Law, negligible: float, cuts: np.ndarray) -> Quadrature:
    """Each panel has its exact mass, and the last one also what lies beyond."""
    if (atoms := law.atoms()) and few_atoms(law) is not None:
        return Quadrature(*atoms)
    edges = cut_edges(law, negligible, cuts)
    if atoms:
        grid = TimeGrid(edges, NODES)
        weights = grid.measures(atoms[0], atoms[1][:, None])[0]
        return Quadrature(grid.points[weights != 0], weights[weights != 0])
    density, tail = _curves(law)
    times, weights = panels(edges, NODES)
    weights = weights * density(times)
    rough = weights.sum(axis=1)
    masses = -np.diff(np.append(tail(edges[:-1]), 0.0))
    weights *= np.divide(masses, rough, out=0 * rough, where=rough > 0)[:, None]
    return Quadrature(times[weights > 0], weights[weights > 0])
