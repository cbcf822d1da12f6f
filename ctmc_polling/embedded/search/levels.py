"""One level after another, each with more nodes, a higher rank, more functions, finer clocks and its own caps."""

import contextlib
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ctmc_polling.embedded import controls
from ctmc_polling.embedded.joint.moves import moves_of
from ctmc_polling.embedded.joint.stations import Station
from ctmc_polling.embedded.joint.systems import Settings, System
from ctmc_polling.embedded.search import costs, regimes, scales
from ctmc_polling.embedded.search.iterate import Level
from ctmc_polling.embedded.search.profiles import first_profiles, next_profiles
from ctmc_polling.embedded.search.settling import settled
from ctmc_polling.embedded.tensors.trains import Products, Train
from ctmc_polling.embedded.visits.registers import BEGUN, PHASE, Links, RowTable
from ctmc_polling.errors import ConvergenceError, UnsupportedError
from ctmc_polling.model.automata.difference_bounds import LENGTH
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import charged
from ctmc_polling.runtime.settings import one_blas_thread

DIVERGED = "the iteration of the embedded chain diverged."
RETRY_FUNCTIONS = 1.7  # a factor for each search that has diverged
REMAINDER_BATCHES = 8  # in a cap that has room for each remainder to recur
FINEST_ACCURACY = 1e-14


@contextlib.contextmanager
def small_products() -> Iterator[None]:
    """For many products of small matrices, on which the threads of BLAS only wait for each other."""
    try:
        with one_blas_thread(), np.errstate(all="ignore"):
            yield
    except (FloatingPointError, np.linalg.LinAlgError):
        raise ConvergenceError(DIVERGED, refers=True) from None


def first_plan(model: Model, tol: float, caps: np.ndarray | None, retries: int = 0) -> Settings:
    accuracy = controls.FIRST_ACCURACY
    if len(model.queues) <= controls.FEW_QUEUES:  # which no rank holds back
        accuracy = max(min(accuracy, controls.ACCURACY_PER_TOL * tol), controls.FINEST_FIRST_ACCURACY)
    functions = round(controls.FIRST_FUNCTIONS * RETRY_FUNCTIONS**retries)
    firsts = controls.FIRST_RANK, functions, controls.FIRST_DEGREE, controls.FIRST_TERMS
    return Settings(accuracy, *firsts, first_profiles(model, accuracy, functions, caps, retries))


def next_plan(level: Level, aim: float, caps: np.ndarray | None, retries: int = 0) -> Settings:
    """With caps for the error `aim`, unless they are given."""
    plan = level.plan
    if plan.degree >= controls.MOST_DEGREE:
        raise ConvergenceError(f"the embedded chain has not converged at rank {plan.rank}.", "Ask for a larger tol.")
    gain = controls.ACCURACY_GAIN if plan.accuracy > controls.ITERATION_SHARE * aim / 2 else controls.LATE_ACCURACY_GAIN
    return Settings(
        accuracy := max(plan.accuracy / gain, FINEST_ACCURACY),
        costs.grown(plan.rank, controls.RANK_GROWTH),
        functions := costs.grown(plan.functions, controls.FUNCTION_GROWTH),
        plan.degree + 1,
        min(costs.grown(plan.terms, controls.TERM_GROWTH), controls.MOST_TERMS),
        next_profiles(level, aim, accuracy, functions, caps, retries),
    )


def solved(model: Model, plan: Settings, earlier: Level | None, error: float, change: float) -> Level:
    """From an earlier level's laws, or else from independent queues. `error` is for the iteration."""
    with small_products():
        system = System(model, plan)
        regimes.refuse_locked_counters(system)
        if earlier is None:
            cores = [station.basis.test.T @ _first_law(station) for station in system.stations]
            start = [Train.of([core[None, :, None] for core in cores])] * system.itinerary.count
        else:
            pairs = list(zip(earlier.system.stations, system.stations, strict=True))
            transfers = {pair: _transfer(*pair)[None] for pair in set(pairs)}
            products = Products([transfers[pair] for pair in pairs], np.ones(1))
            start = [train.mapped(products) for train in earlier.trains]
        moves = moves_of(system)
        level = charged(Level(system, moves, settled(system, moves, start, earlier, error), change))
        if not level.is_sound:
            raise FloatingPointError
        regimes.imbalance(level)
        level.system.release()
        return level


def refuse_kept_remainders(model: Model, queue: int) -> None:
    """If customers come and go in pairs, say, the parity of a length may never change. A cap would hide that."""
    caps = scales.least_caps(model).copy()
    caps[queue] = 2 * caps[queue] + REMAINDER_BATCHES * model.largest_batches[queue]
    with small_products():
        if System(model, first_plan(model, 1.0, caps)).stations[queue].keeps_remainders:
            raise UnsupportedError(
                f"the batches and the discipline of queue {model.names[queue]!r} keep its length's remainder, such "
                "as the parity. The long run then depends on the start, which a chain with caps cannot represent."
            )


def _first_law(station: Station) -> np.ndarray:
    """With stationary phases, and no begun service."""
    rows = station.basis.rows
    shares = station.modes.process.phase_shares()[rows[:, PHASE]] * (rows[:, BEGUN] == 0) * (station.basis.shares > 0)
    totals = np.bincount(rows[:, LENGTH], shares)[rows[:, LENGTH]]
    return station.profile.law[rows[:, LENGTH]] * np.divide(shares, totals, out=0 * shares, where=totals > 0)


def _transfer(old: Station, new: Station) -> np.ndarray:
    """From one's coordinates to the other's. What a finer clock holds starts afresh."""
    (sources, rows, weights), phases = Links.staying(old.basis.rows.copy()), new.modes.process.phase_shares()
    if new.profile.reach:
        change = new.profile.cells.from_cells(old.profile.cells)
        sources, cells = np.nonzero(change.T[rows[:, LENGTH]])
        rows, weights = rows[sources], change[cells, rows[sources, LENGTH]]
        rows[:, LENGTH] = cells
    rows[:, LENGTH:PHASE] = rows[:, LENGTH:PHASE].clip(max=new.basis.rows[:, LENGTH:PHASE].max(axis=0))
    rows[:, BEGUN] *= np.array_equal(np.unique(rows[:, BEGUN]), np.unique(new.basis.rows[:, BEGUN]))
    if len(phases) != len(old.modes.process.phase_shares()):
        sources, weights = np.repeat(sources, len(phases)), np.outer(weights, phases).ravel()
        rows = np.repeat(rows, len(phases), axis=0)
        rows[:, PHASE] = np.resize(np.arange(len(phases)), len(rows))
    table = RowTable(new.basis.rows)
    is_kept = table.has(rows)  # a begun service needs a customer
    ends = table.index(rows[is_kept]), sources[is_kept]
    moving = sp.csr_array((weights[is_kept], ends), (len(new.basis.rows), len(old.basis.rows)))
    return new.basis.test.T @ (moving @ old.basis.trial)
