"""Two ways to make a tall or a wide matrix small, which keep the products between its columns or its rows."""

import numpy as np
import scipy.sparse as sp

SUMS = 256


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
