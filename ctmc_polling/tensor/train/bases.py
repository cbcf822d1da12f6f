"""Orthonormal bases for some long rows."""

import functools

import numpy as np

NEGLIGIBLE = 1e-13  # of the rows' norm
LEAST_NEW = 1e-7  # of a row that is to widen a basis; a smaller part outside it would come out as noise


def leading(forced: np.ndarray, rows: np.ndarray, rank: int) -> tuple[np.ndarray, float]:
    """It spans `forced`, and as much of the `rows` as the rank allows. The share of them at its end comes with it."""
    stacked = np.vstack([forced, rows])
    if not np.isfinite(stacked).all():
        raise FloatingPointError
    frame, triangle = np.linalg.qr(stacked.T)
    count = len(forced)
    if len(triangle) <= count:
        return frame.T, 0.0
    vectors, values, _ = np.linalg.svd(triangle[count:, count:], full_matrices=False)
    shares = values / (np.linalg.norm(triangle[:, count:]) or 1.0)
    more = min(rank - count, int((shares > NEGLIGIBLE).sum()))
    basis = np.vstack([frame[:, :count].T, vectors[:, :more].T @ frame[:, count:].T])
    return basis, float(shares[: more + 1].min(initial=1.0)) * (len(basis) < len(frame))


def new_rows(basis: np.ndarray, rows: np.ndarray, most: int) -> np.ndarray:
    """What the rows add to a basis."""
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    if not np.isfinite(norms).all():
        raise FloatingPointError
    rows = rows / np.maximum(norms, 1e-300)
    rows -= (rows @ basis.T) @ basis
    vectors, values, _ = np.linalg.svd(rows.T, full_matrices=False)
    rows = vectors[:, : min(most, int((values > LEAST_NEW).sum()))].T
    return rows - (rows @ basis.T) @ basis


@functools.lru_cache(maxsize=1024)
def mixtures(count: int, size: int) -> np.ndarray:
    """Weights for `count` mixtures of `size` rows. They are the same in every run."""
    return np.random.default_rng([count, size]).standard_normal((count, size))
