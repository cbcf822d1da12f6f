"""The few laws that visits leave on the states of a begun service's clock."""

from typing import NamedTuple

import numpy as np

from ctmc_polling.embedded.algebra import BUDGET_FREQUENCIES, balanced, sketched, triangle_of
from ctmc_polling.embedded.visits.machines import Machine
from ctmc_polling.embedded.visits.nodes import features
from ctmc_polling.embedded.visits.registers import BEGUN
from ctmc_polling.model.automata.difference_bounds import LENGTH
from ctmc_polling.runtime.arrays import in_chunks

FEW_CODES = 4  # are kept as they are
SAMPLES = 24  # random combinations of the states in which a visit starts
REST_SHARE = 0.2  # of the accuracy, for a law that is left out
START_HEAVINESS = 0.5  # one interruption leaves a long queue, and so makes the next likelier
FELT_SHARE = 2.0  # the same for the effect of a law, which is a far stricter measure
FREQUENCIES: dict[complex, float] = {0: 1.0, 1: 1.0, 3j: 1.0}  # over the mean visit, with their weights
LATER_VISITS = 4  # over which the effects of a law are summed
LEAST_USUAL = 1e-6  # share of a state in the usual law, so that none is left without a weight


class RestLaws(NamedTuple):
    """The laws as columns, and the functions that read a law's share of each. The first of those is constant.

    `usual` has each state's weight in a rough law, with the mean 1.
    """

    trial: np.ndarray
    test: np.ndarray
    usual: np.ndarray


def by_code(rows: np.ndarray) -> list[np.ndarray]:
    """The states without an interrupted service, and then those for each state of its clock."""
    return [np.flatnonzero(rows[:, BEGUN] == code) for code in np.unique(rows[:, BEGUN])]


def rest_laws(machine: Machine, polled: np.ndarray, mean: float, accuracy: float) -> RestLaws | None:
    """`polled` is a rough law of the length, and `mean` of the visit.

    It is None if no service is interrupted, or if the queue's other states can then change with what is left.
    """
    plain, *begun = by_code(machine.entries)
    if not begun or machine.modes.queue.patience:
        return None
    has_budget, laws = machine.modes.logic.program.budget, np.eye(len(begun))
    if len(begun) > FEW_CODES or has_budget:
        heavy = polled**START_HEAVINESS
        roots = np.sqrt(heavy / heavy[1:].sum())[machine.entries[:, LENGTH], None]
        frequencies, weights = np.array(list((BUDGET_FREQUENCIES if has_budget else FREQUENCIES).items())).T
        visit = _Visit(machine, plain, np.array(begun), roots, frequencies / mean, weights[:, None, None])
        laws, reached = _reached(visit, accuracy)
        if has_budget:
            return _felt(visit, laws, reached, accuracy)
    return RestLaws(laws, laws, np.ones(len(begun)))


class _Visit(NamedTuple):
    """Its states without a begun service, a row of them for each state of that, and the roots of their weights."""

    machine: Machine
    plain: np.ndarray
    begun: np.ndarray
    roots: np.ndarray
    frequencies: np.ndarray
    weights: np.ndarray

    def ends(self, inflow: np.ndarray) -> np.ndarray:
        return features(self.weights * self.machine.transforms(self.roots * inflow, self.frequencies))


def _reached(visit: _Visit, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal laws that span the constant and all that visits leave, and those with their sizes."""
    random, states = np.random.default_rng(0), visit.begun
    inflow = np.zeros((len(visit.roots), SAMPLES))
    inflow[visit.plain] = random.standard_normal((len(visit.plain), SAMPLES))
    found, reached = np.full((len(states), 1), len(states) ** -0.5), []
    while True:
        left = visit.ends(inflow / SAMPLES**0.5)[:, states]
        laws, sizes, _ = np.linalg.svd(sketched(left.swapaxes(0, 1)), full_matrices=False)
        reached.append(laws := laws * sizes / max(sizes[0], 1.0))
        new, sizes, _ = np.linalg.svd(laws - found @ (found.T @ laws), full_matrices=False)
        if not (is_new := sizes > max(REST_SHARE * accuracy, 1e-13)).any() or found.shape[1] == len(states):
            return found, np.hstack(reached)
        found = np.linalg.qr(np.hstack([found, new[:, is_new]]))[0]
        inflow[visit.plain] = 0.0
        inflow[states] = np.tensordot(laws, random.standard_normal((laws.shape[1], states.shape[1], SAMPLES)), 1)


def _felt(visit: _Visit, laws: np.ndarray, reached: np.ndarray, accuracy: float) -> RestLaws:
    """By balanced truncation. A budget leaves many sharp laws, of which later visits tell only a few apart."""
    states, count = visit.begun, laws.shape[1]
    lengths = np.column_stack([np.ones(states.shape[1]), np.random.default_rng(0).standard_normal(states.shape[1])])
    direct, onward = [], []
    for chunk in in_chunks(count, SAMPLES):
        inflow = np.zeros((len(visit.roots), len(range(count)[chunk]), 2))
        inflow[states] = laws[:, None, chunk, None] * lengths[:, None]
        ends = visit.ends(inflow.reshape(len(inflow), -1)).reshape(-1, *inflow.shape)
        direct.append(np.concatenate([ends[:, visit.plain], ends[:, states].sum(axis=1)], axis=1))
        onward.append(np.tensordot(laws, ends[:, states], (0, 1)))
    effects = first = triangle_of(np.concatenate(direct, axis=2).swapaxes(2, 3).reshape(-1, count))
    steps = np.concatenate(onward, axis=3).swapaxes(3, 4).reshape(count, -1)
    for _ in range(LATER_VISITS):
        effects = triangle_of(np.vstack([first, (effects @ steps).reshape(-1, count) / len(visit.frequencies)]))
    reached, masses = laws.T @ reached, laws.sum(axis=0)
    least = FELT_SHARE * accuracy / np.linalg.norm(masses @ reached)  # since few visits may leave a begun service
    trial, test = (laws @ each for each in balanced(effects, reached, masses, least))
    usual = np.abs(trial[:, 0]) + LEAST_USUAL / len(states)
    scales = np.sqrt(usual @ np.square(test) / usual.sum() * len(states))
    return RestLaws(trial * scales, test / scales, usual / usual.mean())
