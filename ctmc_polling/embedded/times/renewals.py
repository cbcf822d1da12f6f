"""The time between two arrivals as a small linear system, in the form of phases whose rates may be negative."""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import roots_jacobi

from ctmc_polling.calculus.numerics import gauss_rule_of
from ctmc_polling.embedded.times.grids import gauss
from ctmc_polling.embedded.times.slots import at_boundaries
from ctmc_polling.model.arrivals import Arrivals, Renewal
from ctmc_polling.model.distributions import Deterministic, Erlang, Gamma, Law, Lomax, Phases, Uniform
from ctmc_polling.model.distributions.measured import Discrete, Measured
from ctmc_polling.model.queues import Queue

NodesAndWeights = tuple[np.ndarray, np.ndarray]

# A Lomax law's mixture gains one digit with each degree, beside these.
EXTRA_DIGITS = 1.3
MOST_RATES = 400  # that are tried for that mixture
MOST_STAGES = 8  # a gamma law of a larger shape is narrow enough for polynomials, which diverge below shape 1
# Polynomials in the age follow a wide law slowly, so a measured law has them in log(1 + age / (LOG_KNEE · mean)).
LOG_KNEE = 0.6
PHASES_PER_DEGREE = 2  # such a clock matches no moment but the first, so it gets more
BINS = 1000  # of the logarithm, each of which keeps three moments of the samples in it
LEAST_CLUMP = 1e-13
MOST_MORE = 10  # phases, beside the degree's own
SPARE_NODES = 12  # of a quadrature whose integrand is a polynomial times an exponential


class _Clumps(Arrivals):
    """Gaps of 0 make geometric batches, which no clock could follow.

    The clock's fresh state takes the place of one phase. Or each batch would lead from every phase to every other.
    """

    def __init__(self, firsts: Arrivals, chance: float) -> None:
        quiet, arriving = firsts.matrices(True, 0)
        fresh, states = arriving.sum(axis=0) / arriving.sum(), np.eye(len(quiet))
        states[start := np.abs(fresh).argmax()] = fresh
        back = np.linalg.inv(states)
        quiet = states @ (quiet - np.diag((quiet + arriving).sum(axis=1))) @ back
        np.fill_diagonal(quiet, 0.0)
        self._matrices = quiet, np.outer(states @ arriving.sum(axis=1), np.arange(len(quiet)) == start)
        self._shares, self._chance = firsts.phase_shares() @ back, chance

    def matrices(self, visiting: bool, queue: int) -> tuple[np.ndarray, np.ndarray]:
        return self._matrices

    def phase_shares(self) -> np.ndarray:
        return self._shares

    def batches(self) -> dict[int, float]:
        chances = self._chance ** np.arange(math.ceil(math.log(LEAST_CLUMP) / math.log(self._chance)))
        return dict(enumerate((chances / chances.sum()).tolist(), 1))


def is_signed(queue: Queue) -> bool:
    """Whether its clock has negative rates, which leave rounding errors in chances that should be tiny."""
    law = queue.arrivals.interarrival if isinstance(queue.arrivals, Renewal) and not queue.slot else None
    return isinstance(law, Deterministic | Uniform | Measured) or (isinstance(law, Gamma) and law.shape >= MOST_STAGES)


@functools.lru_cache(maxsize=256)
def process_of(queue: Queue, degree: int) -> Arrivals:
    """Its arrivals, with phases. `degree` is that of the other clocks, which have several cells."""
    process = queue.arrival_process
    if queue.slot:
        return at_boundaries(process, queue.slot)
    atoms = process.interarrival.atoms() if isinstance(process, Renewal) else None
    if atoms:
        values, chances = (part[atoms[0] > 0] for part in atoms)
        gap = Discrete(values.tolist(), (chances / chances.sum()).tolist()) if 1 < len(values) < len(atoms[0]) else None
        process = Renewal(Deterministic(float(values[0]))) if len(values) == 1 else Renewal(gap) if gap else process
    # A nearly fixed gap needs a high degree to tell how rarely a short service outlasts it.
    more = int(2 * math.sqrt(1 / process.mean_rate(True, 0) / queue.service.moment(1))) if is_signed(queue) else 0
    process = process.with_phases(lambda law: clock(law, degree * (degree + 4) // 6 + min(more, MOST_MORE)))
    return _Clumps(process, float(atoms[1][0])) if atoms and not atoms[0][0] else process


@functools.lru_cache(maxsize=512)
def clock(law: Law, degree: int) -> Phases:
    """A phase-type law's own phases, or an approximation that improves with the degree."""
    match law:
        case Deterministic(value=value):
            return _galerkin((np.array([value]), np.ones(1)), degree)
        case Uniform(low=low, high=high):
            nodes, weights = gauss(degree + 1)
            return _galerkin((low + (high - low) * nodes, weights), degree)
        case Gamma(shape=shape, mean=mean) if shape < MOST_STAGES:
            return _stages(shape, shape / mean, degree)
        case Gamma(shape=shape, mean=mean):
            nodes, weights = _laguerre(shape, degree + 1)
            return _galerkin((nodes * mean / shape, weights), degree)
        case Lomax(shape=shape):
            return _exponential_mixture(shape, law.moment(1), degree + EXTRA_DIGITS)
        case Measured():
            return _on_log_scale(_condensed(law), PHASES_PER_DEGREE * degree)
    return law.phases()


def _laguerre(shape: float, count: int) -> NodesAndWeights:
    """By Golub and Welsch, since SciPy's weights overflow at a large shape."""
    k = np.arange(count)
    nodes, vectors = eigh_tridiagonal(2 * k + shape, np.sqrt(k[1:] * (k[1:] + shape - 1)))
    return nodes, vectors[0] ** 2


def _galerkin(law: NodesAndWeights, degree: int) -> Phases:
    """The age equation on the polynomials below `degree`, which matches degree + 1 moments of any law.

    Of a fixed time it matches 2·degree − 1, and is Padé's approximant.
    Phase j is the mass ∫ f(a) l_j(a) da, where l_j interpolates at Gauss's nodes for the survival function.
    Then moves[j, k] = l_k'(a_j) − E l_j(X) l_k(X) / w_j, and exits[j] = E l_j(X) / w_j.
    """
    values, chances = law
    shares, weights = gauss(degree + 1)
    ages, survival = gauss_rule_of(
        (np.outer(values, shares).ravel(), np.outer(values * chances, weights).ravel()), degree
    )
    slopes, interpolating = _lagrange(ages)
    at_ends = interpolating(values)
    moves = slopes - (at_ends.T * chances) @ at_ends / survival[:, None]
    np.fill_diagonal(moves, 0)
    return Phases(interpolating(np.zeros(1))[0], moves, chances @ at_ends / survival)


def _on_log_scale(law: NodesAndWeights, degree: int) -> Phases:
    """The same on polynomials in t(a), so that l_k'(a_j) becomes ∫ l_j l_k' P(X > a) dt / w_j."""
    values, chances = law
    knee = LOG_KNEE * (chances @ values)
    ends = np.log1p(values / knee)
    shares, weights = gauss(degree + SPARE_NODES)
    points, steps = np.outer(ends, shares).ravel(), np.outer(ends * chances, weights).ravel()
    ages, survival = gauss_rule_of((points, knee * np.exp(points) * steps), degree)
    slopes, interpolating = _lagrange(ages)
    points, steps = gauss_rule_of((points, steps), degree)
    inside, at_ends = interpolating(points), interpolating(ends)
    moves = ((inside.T * steps) @ inside @ slopes - (at_ends.T * chances) @ at_ends) / survival[:, None]
    np.fill_diagonal(moves, 0)
    return Phases(interpolating(np.zeros(1))[0], moves, chances @ at_ends / survival)


def _lagrange(nodes: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The slopes l_k'(nodes[j]), and the function that gives all l_k at some points."""
    unit = nodes[-1]
    is_own = np.eye(len(nodes), dtype=bool)
    gaps = (nodes[:, None] - nodes) / unit + is_own
    products = gaps.prod(axis=1)
    slopes = np.where(is_own, 0.0, np.outer(products, 1 / products) / gaps / unit)

    def interpolating(x: np.ndarray) -> np.ndarray:
        return np.where(is_own, 1.0, (x[:, None, None] - nodes) / unit).prod(axis=2) / products

    return slopes - np.diag(slopes.sum(axis=1)), interpolating


@functools.lru_cache(maxsize=64)
def _condensed(law: Measured) -> NodesAndWeights:
    """At most two values for each bin, by Gauss's rule."""
    values, chances = law.fine_atoms()
    if len(values) <= 2 * BINS:
        return values, chances
    logs = np.log1p(values / law.moment(1))
    _, bins = np.unique((logs * (BINS / logs[-1])).astype(int), return_inverse=True)
    masses = np.bincount(bins, chances)
    means = np.bincount(bins, chances * values) / masses
    second, third = (np.bincount(bins, chances * (values - means[bins]) ** k) / masses for k in (2, 3))
    lean = third / np.maximum(2 * second, 1e-300)
    reach = np.sqrt(second + lean**2)
    upper = (1 - lean / np.maximum(reach, 1e-300)) / 2
    nodes = np.append(means + lean - reach, means + lean + reach)
    return nodes.clip(min=0), np.append(masses * (1 - upper), masses * upper).clip(min=0)


def transform_error(law: Law, degree: int, rates: np.ndarray) -> float:
    """How far a measured law's clock is from it, at Laplace transforms with these rates."""
    if not isinstance(law, Measured):
        return 0.0
    values, chances = _condensed(law)
    phases = clock(law, degree)
    resolvents = np.multiply.outer(rates, np.eye(len(phases.initial))) - phases.generator
    found = np.linalg.solve(resolvents, phases.exits[:, None])[..., 0] @ phases.initial
    return float(np.abs(found - np.exp(-np.outer(rates, values)) @ chances).max())


def _stages(shape: float, rate: float, degree: int) -> Phases:
    """Whole stages, after a gamma time of a shape f < 1. That is exponential, with a mean that is beta(f, 1 − f).

    Gauss's rule for that mean matches 2·degree − 1 moments.
    """
    whole, part = divmod(shape, 1.0)
    if min(part, 1 - part) < 1e-12:
        return Erlang(round(shape), shape / rate).phases()
    with np.errstate(invalid="ignore"):  # SciPy's recurrence has a 0/0 that it does not use
        nodes, chances = roots_jacobi(degree, -part, part - 1)
    rates = np.append(2 * rate / (nodes + 1), np.full(int(whole), rate))
    onward = np.zeros((len(rates), len(rates) + 1))
    onward[np.arange(len(rates)), np.arange(1, len(rates) + 1).clip(min=degree)] = rates
    return Phases(np.pad(chances / chances.sum(), (0, int(whole))), onward[:, :-1], onward[:, -1])


def _exponential_mixture(shape: float, mean: float, digits: float) -> Phases:
    """A Lomax time is exponential with a gamma rate. This is the trapezoidal rule in that rate's logarithm.

    It leaves out the rates that add less than 10^−digits to the second moment.
    """
    depth = digits * math.log(10)
    step = min(math.pi * math.sqrt(2 / (shape * depth)), 0.6 * math.pi**2 / depth)
    logs = step * np.arange(-MOST_RATES, math.ceil(3 / step))
    log_chances = shape * (logs - np.expm1(logs))
    is_kept = np.maximum(log_chances, log_chances - 2 * logs) > -depth
    chances = np.exp(log_chances[is_kept])
    chances /= chances.sum()
    rates = np.exp(logs[is_kept])
    return Phases(chances, np.zeros((len(rates),) * 2), rates * (chances @ (1 / rates)) / mean)
