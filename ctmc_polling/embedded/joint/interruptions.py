"""The few laws that visits leave on the grid of an interrupted service's clock."""

import numpy as np

from ctmc_polling.embedded.algebra import sketched
from ctmc_polling.embedded.joint.bases import by_code
from ctmc_polling.embedded.visits.machines import Machine
from ctmc_polling.embedded.visits.nodes import features
from ctmc_polling.model.automata.difference_bounds import LENGTH

FEW_CODES = 4  # are kept as they are
SAMPLES = 24  # random combinations of the states in which a visit starts
REST_SHARE = 0.2  # of the accuracy, for a law that is left out
START_HEAVINESS = 0.5  # one interruption leaves a long queue, and so makes the next likelier


def rest_laws(machine: Machine, polled: np.ndarray, mean: float, accuracy: float) -> np.ndarray | None:
    """As orthonormal columns that span the constant. `polled` is a rough law of the length, and `mean` of the visit.

    It is None if no service is interrupted, or if the queue's other states can then change with what is left.
    """
    plain, *begun = by_code(machine.entries)
    if not begun or machine.modes.queue.patience:
        return None
    if len(begun) <= FEW_CODES and not machine.modes.logic.program.budget:  # where the first may be very rare
        return np.eye(len(begun))
    heavy = polled**START_HEAVINESS
    roots = np.sqrt(heavy / heavy[1:].sum())[machine.entries[:, LENGTH], None]
    random, states = np.random.default_rng(0), np.array(begun)
    inflow = np.zeros((len(roots), SAMPLES))
    inflow[plain] = random.standard_normal((len(plain), SAMPLES))
    found = np.full((len(begun), 1), len(begun) ** -0.5)
    while True:
        left = machine.transforms(roots * inflow / SAMPLES**0.5, np.array([0, 1, 3j]) / mean)[:, states]
        laws, sizes, _ = np.linalg.svd(sketched(features(left).swapaxes(0, 1)), full_matrices=False)
        laws = laws * sizes / max(sizes[0], 1.0)
        new, sizes, _ = np.linalg.svd(laws - found @ (found.T @ laws), full_matrices=False)
        if not (is_new := sizes > max(REST_SHARE * accuracy, 1e-13)).any() or found.shape[1] == len(begun):
            return found
        found = np.linalg.qr(np.hstack([found, new[:, is_new]]))[0]
        inflow[plain] = 0.0
        inflow[states] = np.tensordot(laws, random.standard_normal((laws.shape[1], states.shape[1], SAMPLES)), 1)
