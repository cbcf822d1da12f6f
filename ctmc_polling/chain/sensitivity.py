"""Derivatives of the mean lengths and waits: dE f/dθ = π (dQ/dθ) D f, with one solve for D f per measure."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import norm

from ctmc_polling.approximation.differences import Slope, derivative_table, is_near_corner, natural_scale
from ctmc_polling.chain.build.generator import assemble, generator_of
from ctmc_polling.chain.build.state_space import StateSpace, row_shares
from ctmc_polling.chain.build.tables import RuleTables
from ctmc_polling.chain.differences import Differences
from ctmc_polling.chain.truncation import accuracy
from ctmc_polling.dynamics.events import EventKind
from ctmc_polling.dynamics.server import ServerModes
from ctmc_polling.errors import ConvergenceError, ModelError
from ctmc_polling.markov.residuals import drift_by_rows
from ctmc_polling.markov.stationary_solver import StationarySolver
from ctmc_polling.model.arrivals import ByPosition
from ctmc_polling.model.features import abandonment_rates, may_waste_service
from ctmc_polling.model.stability import loses, rates_by_place
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.parameters import Parameter, shifted
from ctmc_polling.results.tables import Error, FigureTable
from ctmc_polling.runtime import cores, in_threads

STEP = 1e-5  # of central differences in the rule tables, which are smooth and known to the last bit
STEP_ERROR = 1e-9
# The share of a derivative's natural size that the adjoint's noise may have. Regimes that rarely meet go far beyond.
MOST_NOISE = 1e-4


def sensitivity_table(
    chain: StateSpace, solver: StationarySolver, error: Error, listed: list[Parameter]
) -> FigureTable:
    model = chain.model
    tol = float(np.clip(error.estimate, 1e-10, 1e-7))
    means = accuracy.mean_figures(chain, solver.pi)[:2]
    slopes = _adjoint_slopes(chain, solver, listed, means, tol)

    # A truncation error falls like (a ratio of rates) ** cap, so differentiating multiplies it by the cap.
    relative = 2 * (chain.region.caps.sum() + 1) * error.estimate + 10 * tol + STEP_ERROR
    differences = Differences(chain)

    def slope(index: int) -> Slope:
        value, own_error = slopes[index] or differences.slope(listed[index])
        return Slope(value, own_error + relative * (means / natural_scale(model, listed[index]) + abs(value)))

    return derivative_table(model.row_names, listed, slope, error)


def _adjoint_slopes(
    chain: StateSpace, solver: StationarySolver, listed: list[Parameter], means: np.ndarray, tol: float
) -> list[Slope | None]:
    """None where the chain changes its shape, and where the potentials leave a derivative too few digits."""
    model = chain.model
    pi = solver.pi
    size = len(model.rows)
    owners = [row.queue for row in model.rows]
    counts = accuracy.measures(chain)
    waits = means[1]
    waiting = accuracy.mean_counts(chain, pi)[size:]
    serving = accuracy.mean_in_service(chain, pi)
    services = _mean_services(model)
    leaving = abandonment_rates(model)[owners]
    busy = serving + services * leaving * waiting  # the rate of those who join, times a service
    inverse_busy = np.divide(1, busy, out=np.full(size, np.nan), where=busy > 0)
    if any(map(may_waste_service, model.queues)):
        return [None] * len(listed)

    # Where all who come are served, the mean number in service is their rate times a service, and needs no solve.
    is_varying = [loses(queue) or isinstance(queue.arrivals, ByPosition) for queue in model.queues]
    unknown = [i for i in range(size) if is_varying[owners[i]] or (any(model.routing) and any(is_varying))]
    rewards = [*counts[:, size:].T, *(counts[:, i] - counts[:, size + i] for i in unknown)]
    try:
        response = _Response(chain, solver, rewards, tol)
    except ConvergenceError:
        return [None] * len(listed)

    def slope(parameter: Parameter) -> Slope | None:
        # A step that the parameter takes without rounding, however small its reach.
        step = (parameter.value + STEP * parameter.reach) - parameter.value
        if is_near_corner(parameter) or (sides := _neighbours(chain, parameter, step)) is None:
            return None
        below, above = (tables.composition.model for tables in sides)
        changes, noise = response.to(_generator_change(chain, *sides)) / (2 * step)
        d_waiting = changes[:size]
        d_serving = (_in_service(above) - _in_service(below)) / (2 * step)
        d_serving[unknown] = changes[size:]
        d_services = (_mean_services(above) - _mean_services(below)) / (2 * step)
        d_leaving = (abandonment_rates(above) - abandonment_rates(below))[owners] / (2 * step)
        d_held = d_waiting * services + waiting * d_services
        d_busy = d_serving + leaving * d_held + d_leaving * services * waiting
        d_waits = (d_held - waits * d_busy) * inverse_busy
        value = np.array([d_waiting + d_serving, d_waits])

        serving_noise = np.bincount(np.array(unknown, int), noise[size:], size)
        wait_noise = (noise[:size] * services + waits * serving_noise) * inverse_busy
        error = np.array([noise[:size] + serving_noise, wait_noise])
        has_digits = error <= MOST_NOISE * (means / parameter.scale + abs(value))
        if not (has_digits & np.isfinite(error))[np.isfinite(means)].all():
            return None
        return Slope(value, error + STEP_ERROR * means * (1 / parameter.reach - 1 / parameter.scale))

    with np.errstate(over="ignore", invalid="ignore"):  # potentials beyond the range of a double have no digits
        return [slope(parameter) for parameter in listed]


class _Response:
    """The change in the means of some rewards when the generator changes: π dQ h, with h = D · reward."""

    def __init__(self, chain: StateSpace, solver: StationarySolver, rewards: list[np.ndarray], tol: float) -> None:
        generator = generator_of(chain)
        self._pi = solver.pi
        self._leaving = -generator.diagonal()
        potentials = list(
            in_threads(lambda reward: solver.right_poisson(reward.astype(float), tol), rewards, min(cores(), 4))
        )
        self._noise = np.array([tol * norm(np.sqrt(self._pi) * h, check_finite=False) for h in potentials])
        # Two vectors of random signs show how much of the noise in h gets through.
        self._vectors = [*potentials, *np.random.default_rng(0).uniform(-1, 1, (2, chain.states))]
        centred = [*(reward - self._pi @ reward for reward in rewards), 0.0, 0.0]
        self._residuals = [drift_by_rows(generator, h) + f for h, f in zip(self._vectors, centred, strict=True)]

    def to(self, change: sp.csr_array) -> np.ndarray:
        """Two rows: the changes, and their noise.

        Speeding up a whole row of Q multiplies that row's residual, which is zero but for noise that a
        fast rate magnifies. So that part is taken out again.
        """
        speed_up = np.divide(-change.diagonal(), self._leaving, out=np.zeros(len(self._pi)), where=self._leaving > 0)
        weights = self._pi * speed_up
        pairs = zip(self._vectors, self._residuals, strict=True)
        *changes, one, other = (
            np.einsum("s,s", self._pi, drift_by_rows(change, h)) - np.einsum("s,s", weights, residual)
            for h, residual in pairs
        )
        return np.array([changes, self._noise * (abs(one) + abs(other))])


def _mean_services(model: Model) -> np.ndarray:
    """Of each row."""
    laws = *(queue.service for queue in model.queues), *(c.service for queue in model.queues for c in queue.classes)
    return np.array([law.moment(1) for law in laws])


def _in_service(model: Model) -> np.ndarray:
    return _mean_services(model) * (rates_by_place(model, True)[:, 0] @ row_shares(model))


def _neighbours(chain: StateSpace, parameter: Parameter, step: float) -> tuple[RuleTables, RuleTables] | None:
    """The tables a step to each side; None at a point where the chain changes its shape."""
    if step == 0:
        return None
    try:
        models = [shifted(chain.model, parameter, sign * step) for sign in (-1, 1)]
    except ModelError:
        return None
    below, above = (RuleTables(ServerModes(model, frozenset(), -1), None) for model in models)
    is_alike = all(np.array_equal(tables.rules, chain.tables.rules) for tables in (below, above))
    return (below, above) if is_alike else None


def _generator_change(chain: StateSpace, below: RuleTables, above: RuleTables) -> sp.csr_array:
    """Q above − Q below. Q is linear in the rates, so a change of those alone takes one light assembly."""
    instant = chain.tables.select(EventKind.INSTANT)
    if np.array_equal(below.weights[instant], above.weights[instant]) and np.array_equal(below.keeps, above.keeps):
        return assemble(chain, above.weights - below.weights, as_generator=True)
    lower, upper = (assemble(chain, tables.weights, True, tables) for tables in (below, above))
    return upper - lower
