"""Ways to make a tall or a wide matrix small."""

import numpy as np
import scipy.sparse as sp

SUMS = 256
LEAST_EFFECT = 1e-13  # of the largest, which is rounding
# Over a mean time, with their weights: where a budget is felt. The first three are those of the arrivals, and the
# others those that only a wait has.
BUDGET_FREQUENCIES: dict[complex, float] = {0: 1.0, 0.25 + 0.65j: 1.0, 2: 1.0, 3j: 0.03, 8j: 0.003}


def triangle_of(columns: np.ndarray) -> np.ndarray:
    """R of its factors QR."""
    return np.asarray(np.linalg.qr(columns, mode="r"))


def sketched(rows: np.ndarray) -> np.ndarray:
    """Sums of its columns with random signs, which keep those products roughly. Further axes count as columns."""
    rows = rows.reshape(len(rows), -1)
    if rows.shape[1] <= 2 * SUMS:
        return rows
    random = np.random.default_rng(0)
    cells = np.arange(rows.shape[1]), random.integers(SUMS, size=rows.shape[1])
    return rows @ sp.csr_array((random.choice([-1.0, 1.0], rows.shape[1]), cells), (rows.shape[1], SUMS))


def balanced(
    effects: np.ndarray, reached: np.ndarray, masses: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """Balanced truncation: few laws that stand for the columns `reached` as far as the rows of `effects` tell.

    It gives those laws as columns, and the functionals that read their shares. The first law is the commonest, and its
    functional is `masses`. The others are departures from it, and one is dropped if its effect is below `least`.
    """
    common = reached @ (weights := masses @ reached) / (weights @ weights)
    departures, of_common = reached - np.outer(common, weights), effects @ common
    left, sizes, right = np.linalg.svd(effects @ departures, full_matrices=False)
    kept = np.count_nonzero(
        sizes > max(least * np.linalg.norm(of_common) * np.linalg.norm(weights), LEAST_EFFECT * sizes[0])
    )
    trial = np.column_stack([common, departures @ right[:kept].T / sizes[:kept]])
    return trial, np.column_stack([masses, (effects - np.outer(of_common, masses)).T @ left[:, :kept]])
